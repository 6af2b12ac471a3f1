"""The free parts of a design, as an optimizer's parameters."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch6dma.backends.coverage import redefines
from torch6dma.channel import Ensemble
from torch6dma.hardware import Design
from torch6dma.hardware.design_file import EXTRA
from torch6dma.numerics.spacing import pushed, separated
from torch6dma.receivers import LSFD, Local
from torch6dma.receivers.rates import abs2

from .problem import Problem
from .settings import Solver

POSE = ("positions", "orientations")
WEIGHT_SCALE_FLOOR = 0.05  # a weight at zero still steps at √floor of its user's RMS weight


class Variables:
    """``params`` are the free parts by name, ``groups`` their steps and bounds, and ``fixed`` holds the rest.

    Weights are real pairs, because not every torch optimizer takes complex parameters, and are in units of ``scale``.
    Where users fade apart, only the diagonal of c has a gradient that is not zero on average. A solver may then keep
    to it, and ``system`` has the receiver of diagonal weights.
    """

    def __init__(self, problem: Problem, solver: Solver, start: Design) -> None:
        system = problem.system
        panel = problem.system.panel
        boxes = problem.bounds(start)
        diagonal = solver.relative_weights if solver.diagonal is None else solver.diagonal
        plain = type(system.receiver) is Local and not system.overrides.sample_rates
        self.reduced = bool(diagonal and plain and start.weights is not None)
        if self.reduced:
            with torch.no_grad():
                ensemble = problem.prepared.checked()(start)
            self.reduced = type(ensemble) is Ensemble and ensemble.streams is None and ensemble.mix is None
        if self.reduced and start.weights is not None:
            system = replace(system, receiver=LSFD())
            start = replace(start, weights=start.weights.diagonal(0, -2, -1)[:, :, None], origin=None)
        self.system = system
        self.fixed = (start := start.map(Tensor.contiguous))
        self.origin = problem.system.made(problem.csi, start).origin
        self.own_clip = system.overrides.clip
        self.own_optimizer = redefines(solver, "build", "advance")
        self.scale: Tensor | None = None
        free: dict[str, tuple[Tensor, float, Any]] = {}
        if problem.move and panel.moves:
            free["positions"] = (start.positions, solver.position_step, boxes[0])
        if problem.turn and panel.turns:
            free["orientations"] = (start.orientations, solver.orientation_step, boxes[1])
        for name, value in start.named().items():
            if (variable := problem.free.get(name)) is not None:
                free[name] = (value, variable.step if name.startswith(EXTRA) else solver.power_step, variable.bounds)
        if start.weights is not None and system.receiver.trainable:
            pairs = torch.view_as_real(start.weights)
            if solver.relative_weights:
                size = abs2(start.weights)
                scale = (size + WEIGHT_SCALE_FLOOR * size.mean((1, 2), keepdim=True) + 1e-30).sqrt()
                self.scale = scale[..., None].expand_as(pairs).contiguous()
                pairs = pairs / self.scale
            free["weights"] = (pairs, solver.weight_step, None)
        self.params = {name: value.clone().requires_grad_() for name, (value, *_) in free.items()}
        self.steps = {name: step for name, (_, step, _) in free.items()}
        self.bounds = {name: bounds for name, (*_, bounds) in free.items() if bounds is not None}
        self.groups = [{"params": [self.params[name]], "lr": lr, "bounds": b} for name, (_, lr, b) in free.items()]

    def design(self) -> Design:
        """Return the current design for the problem's own system."""
        design = self.working()
        weights = LSFD().matrices(design.weights) if self.reduced else design.weights
        return replace(design, weights=weights, origin=self.origin)

    def working(self) -> Design:
        """Return the current design for ``system``. It shares memory with the parameters."""
        values: dict[str, Any] = dict(self.params)
        if "weights" in values:
            pairs = values["weights"]
            values["weights"] = torch.view_as_complex(pairs if self.scale is None else pairs * self.scale)
        return self.fixed.with_values(values)

    @torch.no_grad()
    def keep_feasible(self, last: bool) -> None:
        """After a step, see to the gap in a shared region, a subclass's `Panel.clip`, and a user's optimizer's box."""
        panel = self.system.panel
        params = self.params
        if self.own_optimizer:
            for name, bounds in self.bounds.items():
                params[name].clamp_(*bounds)
        if panel.shared and "positions" in params:
            positions = params["positions"]
            box = self.bounds["positions"]
            positions.copy_(pushed(positions, box, panel.min_spacing_wavelengths, panel.present))
            if last:
                positions.copy_(
                    separated(positions, box, self.fixed.positions, panel.min_spacing_wavelengths, panel.present)
                )
        if self.own_clip:
            design = self.working()
            for name, value in zip(POSE, panel.clip(design.positions, design.orientations), strict=True):
                if name in params:
                    params[name].copy_(value)
