"""What an optimizer is given at each step: a sample of the objective's gradient, or of the constraints."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch6dma.backends import replaceable
from torch6dma.channel import Stream

from .problem import Problem
from .solver import Solver
from .variables import Variables

REFIT_SAMPLES = 64
RATE_SAMPLES = 64  # for the first estimate of the rates that set the fair priorities
RATE_SMOOTHING = 0.1


class Sampler:
    """An optimizer's closure. Each call uses the next training samples, from those of step ``first_step`` on."""

    def __init__(self, problem: Problem, solver: Solver, variables: Variables, first_step: int) -> None:
        self.problem, self.solver, self.variables, self.calls = problem, solver, variables, 0
        self.fading = problem.fading(Stream.TRAINING, solver.samples, first_step * solver.samples, solver.antithetic)
        self.user_weights = problem.user_weights
        self.mean_rates = torch.zeros_like(self.user_weights)
        if problem.objective.kind != "sum_rate" or problem.constrained:
            self.mean_rates = problem.rates(variables.fixed, Stream.FIT, RATE_SAMPLES)
        self.heard = self.mean_rates > 0

    def __call__(self) -> Any:
        self._refit()
        sample = self.constraints() if self.problem.constrained else self.gradient()
        self.fading = self.fading.next()
        self.calls += 1
        return sample

    def priorities(self) -> Tensor:
        """Return each user's weight in the loss. They come from earlier samples, which keeps the gradient unbiased."""
        return self.problem.objective.priorities(self.user_weights, self.mean_rates)

    def observe(self, rates: Tensor) -> None:
        self.mean_rates = self.mean_rates.lerp(rates, RATE_SMOOTHING)

    def gradient(self) -> Any:
        """Set each parameter's ``grad``."""
        system, design = self.problem.system, self.variables.design()
        ensemble = system.ensemble(self.problem.csi, design)
        value, rates = system.receiver.weighted_rate(ensemble, design.weights, self.fading, -self.priorities())
        self.observe(rates)
        params = list(self.variables.params.values())
        # Drops share no variable, so each gets its own gradient from the sum.
        for param, grad in zip(params, torch.autograd.grad(value.sum(), params, materialize_grads=True), strict=True):
            param.grad = grad

    def constraints(self) -> tuple[Tensor, Tensor]:
        """Return differentiable samples of the loss and of each user's shortfall."""
        objective = self.problem.objective
        rates = self.problem.system.rates(self.problem.csi, self.variables.design(), self.fading)
        loss = -(self.priorities() * rates).sum(-1)
        self.observe(rates.detach())
        # A user that no panel hears has no gradient. It would stay the largest violation and stop all progress.
        return loss, torch.where(self.heard, objective.min_rate * (1 + objective.margin) - rates, -1e6)

    @torch.no_grad()
    def _refit(self) -> None:
        """Let weights that follow no gradient keep up with the pose."""
        variables, system = self.variables, self.problem.system
        refits, since = divmod(self.calls, self.solver.refit_every)
        if refits and not since and variables.fixed.weights is not None and "weights" not in variables.params:
            fading = self.problem.fading(Stream.FIT, REFIT_SAMPLES, refits * REFIT_SAMPLES)
            weights = system.receiver.fit(system.ensemble(self.problem.csi, variables.design()), fading)
            variables.fixed = replace(variables.fixed, weights=weights)


@replaceable
def sampler_for(problem: Problem, solver: Solver, variables: Variables, first_step: int) -> Sampler:
    """Return the closure of a search."""
    return Sampler(problem, solver, variables, first_step)
