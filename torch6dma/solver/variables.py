"""The free parts of a design, as an optimizer's parameters."""

from dataclasses import replace
from typing import Any, NamedTuple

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


class _Free(NamedTuple):
    start: Tensor
    step: float
    bounds: Any  # a pair of tensors, or None


class Variables:
    """``params`` are the free parts by name, ``groups`` their steps and bounds, and ``fixed`` holds the rest.

    Weights are real pairs, because not every torch optimizer takes complex parameters, and are in units of ``scale``.
    If they are ``reduced`` to the diagonal of c, ``system`` has the receiver of diagonal weights.
    """

    def __init__(self, problem: Problem, solver: Solver, start: Design) -> None:
        self.system = problem.system
        self.reduced = _keeps_to_the_diagonal(problem, solver, start)
        if self.reduced and start.weights is not None:
            self.system = replace(self.system, receiver=LSFD())
            start = replace(start, weights=start.weights.diagonal(0, -2, -1)[:, :, None], origin=None)
        self.fixed = start.map(Tensor.contiguous)
        self.origin = problem.system.made(problem.csi, self.fixed).origin
        self.own_clip = self.system.overrides.clip
        self.own_optimizer = redefines(solver, "build", "advance")

        free = _free_but_weights(problem, solver, self.fixed)
        self.scale: Tensor | None = None
        if self.fixed.weights is not None and self.system.receiver.trainable:
            pairs = torch.view_as_real(self.fixed.weights)
            if solver.relative_weights:
                self.scale = _sizes(self.fixed.weights)[..., None].expand_as(pairs).contiguous()
                pairs = pairs / self.scale
            free["weights"] = _Free(pairs, solver.weight_step, None)

        self.params = {name: each.start.clone().requires_grad_() for name, each in free.items()}
        self.steps = {name: each.step for name, each in free.items()}
        self.bounds = {name: each.bounds for name, each in free.items() if each.bounds is not None}
        self.groups = [
            {"params": [self.params[name]], "lr": each.step, "bounds": each.bounds} for name, each in free.items()
        ]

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


def _keeps_to_the_diagonal(problem: Problem, solver: Solver, start: Design) -> bool:
    """Where users fade apart, only the diagonal of c has a gradient that is not zero on average."""
    is_wanted = solver.relative_weights if solver.diagonal is None else solver.diagonal
    is_the_papers = type(problem.system.receiver) is Local and not problem.system.overrides.sample_rates
    if not (is_wanted and is_the_papers and start.weights is not None):
        return False
    with torch.no_grad():
        ensemble = problem.prepared.checked()(start)
    return type(ensemble) is Ensemble and ensemble.streams is None and ensemble.mix is None


def _free_but_weights(problem: Problem, solver: Solver, start: Design) -> dict[str, _Free]:
    """Return the free parts of the pose, the powers and the extra variables."""
    panel = problem.system.panel
    position_bounds, orientation_bounds = problem.bounds(start)
    free = {}
    if problem.move and panel.moves:
        free["positions"] = _Free(start.positions, solver.position_step, position_bounds)
    if problem.turn and panel.turns:
        free["orientations"] = _Free(start.orientations, solver.orientation_step, orientation_bounds)
    for name, value in start.named().items():
        if (variable := problem.free.get(name)) is not None:
            step = variable.step if name.startswith(EXTRA) else solver.power_step
            free[name] = _Free(value, step, variable.bounds)
    return free


def _sizes(weights: Tensor) -> Tensor:
    """Return each weight's modulus, raised a little so that none is 0."""
    squares = abs2(weights)
    return (squares + WEIGHT_SCALE_FLOOR * squares.mean((1, 2), keepdim=True) + 1e-30).sqrt()
