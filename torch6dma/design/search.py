"""One run of an optimizer from one starting design. Without constraints, a step never waits for the device."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch6dma.channel import Fading, StatisticalCSI, Stream, cosine
from torch6dma.kernels import use_fused
from torch6dma.receivers import Local
from torch6dma.receivers.rates import abs2

from .objective import Objective
from .solver import Solver
from .system import Design, System

if TYPE_CHECKING:
    from torch6dma.kernels.step import DirectGradient

REFIT_SAMPLES = 64
RATE_SAMPLES = 64  # for the first estimate of the rates that set the fair priorities
RATE_SMOOTHING = 0.1
WEIGHT_SCALE_FLOOR = 0.05  # a weight at zero still steps at √floor of its user's RMS weight


@dataclass(frozen=True)
class Problem:
    """Drops to design for, and which parts of the pose may change. Power is free whenever the system controls it."""

    csi: StatisticalCSI
    system: System
    objective: Objective
    seed: int = 0
    move: bool = True
    turn: bool = True

    @property
    def reachable(self) -> Tensor:
        """Mark the users that have a path, ``[drops, users]``."""
        return self.csi.power.sum((1, 3)) > 0

    def fading(self, stream: Stream, samples: int, start: int = 0, paired: bool = False) -> Fading:
        return Fading.of(self.csi.drops, self.seed, stream, samples, start, paired)

    @torch.no_grad()
    def rates(self, design: Design, stream: Stream, samples: int) -> Tensor:
        return self.system.rates(self.csi, design, self.fading(stream, samples))

    def score(self, design: Design, samples: int) -> Tensor:
        """Return `Objective.score` on validation fading. A design that is not finite ranks last."""
        score = self.objective.score(self.rates(design, Stream.VALIDATION, samples), self.reachable)
        return score.nan_to_num(-torch.inf, -torch.inf)


class Search:
    """The variables, the optimizer and the fading of ``steps`` steps, numbered from ``first_step``."""

    def __init__(self, problem: Problem, solver: Solver, start: Design, steps: int, first_step: int = 0) -> None:
        self.problem, self.solver, self.steps, self.taken = problem, solver, steps, 0
        system, like = problem.system, problem.csi.power
        self.fading = problem.fading(Stream.TRAINING, solver.samples, first_step * solver.samples, solver.antithetic)
        self.fixed = start = start.map(Tensor.contiguous)
        self.scale: Tensor | None = None

        variables: dict[str, tuple[Tensor, float, Any]] = {}
        if problem.move and system.panel.moves:
            variables["positions"] = (start.positions, solver.position_step, system.panel.position_bounds(like))
        if problem.turn and system.panel.turns:
            variables["orientations"] = (
                start.orientations,
                solver.orientation_step,
                system.panel.orientation_bounds(like),
            )
        if start.power_db is not None:
            variables["power_db"] = (start.power_db, solver.power_step, (-system.power_range_db, 0.0))
        if start.weights is not None and system.receiver.trainable:
            weights = start.weights
            if solver.relative_weights:
                size = abs2(weights)
                self.scale = (size + WEIGHT_SCALE_FLOOR * size.mean((1, 2), keepdim=True) + 1e-30).sqrt()
                self.scale = self.scale[..., None].expand(*size.shape, 2).contiguous()
            # Real pairs, because not every torch optimizer takes complex parameters.
            pairs = torch.view_as_real(weights)
            variables["weights"] = (pairs if self.scale is None else pairs / self.scale, solver.weight_step, None)
        self.params = {name: value.clone().requires_grad_() for name, (value, *_) in variables.items()}
        groups = [{"params": [self.params[name]], "lr": lr, "bounds": b} for name, (_, lr, b) in variables.items()]

        objective = problem.objective
        self.constrained = objective.min_rate > 0
        self.optimizer = solver.build(groups, steps, self.constrained) if groups else None
        self.user_weights = objective.user_weights(like[:, 0, :, 0])
        self.mean_rates = torch.zeros_like(self.user_weights)
        if objective.kind != "sum_rate" or self.constrained:
            self.mean_rates = problem.rates(start, Stream.FIT, RATE_SAMPLES)
        self.heard = self.mean_rates > 0
        self.direct = None if self.constrained else self._bind_kernels()

    def design(self) -> Design:
        """Return the current design. It shares memory with the variables."""
        values: dict[str, Tensor] = dict(self.params)
        if "weights" in values:
            values["weights"] = torch.view_as_complex(
                values["weights"] if self.scale is None else values["weights"] * self.scale
            )
        return replace(self.fixed, **values)

    def gradient(self, param: Tensor) -> Tensor | None:
        """Return a variable's last sampled gradient or, under constraints, the loss's running average."""
        if self.constrained and self.optimizer is not None and self.optimizer.state.get(param):
            return self.optimizer.state[param]["average"][:, 0]
        return param.grad

    def step(self) -> None:
        """Draw the next fading samples and take one step."""
        if self.optimizer is not None:
            self._refit()
            gradient = self._gradient if self.direct is None else self._direct_gradient
            closure = self._constrained_samples if self.constrained else gradient
            self.solver.advance(self.optimizer, closure, self.taken, self.steps)
        self.fading = self.fading.next()
        self.taken += 1

    def _refit(self) -> None:
        """Let weights that follow no gradient keep up with the pose."""
        if (
            self.fixed.weights is None
            or "weights" in self.params
            or not self.taken
            or self.taken % self.solver.refit_every
        ):
            return
        system = self.problem.system
        fading = self.problem.fading(Stream.FIT, REFIT_SAMPLES, self.taken // self.solver.refit_every * REFIT_SAMPLES)
        with torch.no_grad():
            self.fixed = replace(
                self.fixed, weights=system.receiver.fit(system.ensemble(self.problem.csi, self.design()), fading)
            )

    def _priorities(self) -> Tensor:
        # They come from earlier samples only, which keeps this step's gradient unbiased.
        return self.problem.objective.priorities(self.user_weights, self.mean_rates)

    def _gradient(self) -> Tensor:
        system, design = self.problem.system, self.design()
        ensemble = system.ensemble(self.problem.csi, design)
        value, rates = system.receiver.weighted_rate(ensemble, design.weights, self.fading, -self._priorities())
        self.mean_rates = self.mean_rates.lerp(rates, RATE_SMOOTHING)
        loss = value.sum()  # Drops share no variable, so each gets its own gradient.
        params = list(self.params.values())
        for param, grad in zip(params, torch.autograd.grad(loss, params, materialize_grads=True), strict=True):
            param.grad = grad
        return loss.detach()

    def _bind_kernels(self) -> "DirectGradient | None":
        """For the paper's system on the CPU, go round autograd, whose overhead is half of a step."""
        csi, system = self.problem.csi, self.problem.system
        plain = system.panel.element is cosine and system.pilots.count is None and csi.overflow is None
        local = (
            type(system.receiver) is Local and self.fixed.power_db is None and self.solver.samples <= system.max_samples
        )
        if not (plain and local and use_fused(system.backend, csi.power)):
            return None
        from torch6dma.kernels.step import DirectGradient

        design = self.design().map(Tensor.detach)
        assert design.weights is not None
        inputs = (design.positions, design.orientations, design.weights, -self._priorities().contiguous())
        direct = DirectGradient(csi.directions, csi.power, self.fading.keys, self.solver.samples, inputs)
        grads = {
            "positions": direct.grad_positions,
            "orientations": direct.grad_orientations,
            "weights": direct.grad_pairs,
        }
        for name, param in self.params.items():
            param.grad = grads[name]
        return direct

    def _direct_gradient(self) -> None:
        direct, scale = self.direct, self.scale
        assert direct is not None
        if scale is not None:
            torch.mul(self.params["weights"].detach(), scale, out=direct.weight_pairs)
        direct(self.fading.start, self.fading.paired)
        if scale is not None:
            direct.grad_pairs.mul_(scale)
        if self.problem.objective.kind != "sum_rate":
            self.mean_rates = self.mean_rates.lerp(direct.rates(), RATE_SMOOTHING)
            torch.neg(self._priorities(), out=direct.priorities)

    def _constrained_samples(self) -> tuple[Tensor, Tensor]:
        objective = self.problem.objective
        rates = self.problem.system.rates(self.problem.csi, self.design(), self.fading)
        loss = -(self._priorities() * rates).sum(-1)
        self.mean_rates = self.mean_rates.lerp(rates.detach(), RATE_SMOOTHING)
        # A user that no panel hears has no gradient. It would stay the largest violation and stop all progress.
        return loss, torch.where(self.heard, objective.min_rate * (1 + objective.margin) - rates, -1e6)
