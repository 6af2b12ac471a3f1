"""What an optimizer is given at each step: a sample of the objective's gradient, or of the constraints."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch6dma.backends import replaceable
from torch6dma.backends.coverage import Coverage
from torch6dma.channel import Stream
from torch6dma.receivers.tracked_downlink import TrackedDownlink
from torch6dma.system.prepared import prepare

from .constrained_steps import WithConstraints
from .priorities import AugmentedLagrangian, MaxMin, Multipliers, Priorities
from .problem import Problem
from .search_plan import REFIT_SAMPLES, is_refit_step
from .settings import Solver
from .variables import Variables

NEVER_BINDS = -1e6  # as the value of a constraint that is left out


class Sampler:
    """An optimizer's closure. Each call uses the next training samples, and ``steps`` numbers the calls."""

    def __init__(self, problem: Problem, solver: Solver, variables: Variables, steps: range) -> None:
        self.problem = problem
        self.solver = solver
        self.variables = variables
        self.calls = 0
        prepared = prepare(variables.system, problem.csi).checked()
        self.prepared = prepared
        multiple = prepared.link.batch_multiple
        samples = math.ceil(solver.samples / multiple) * multiple
        fading = problem.fading(Stream.TRAINING, samples, steps.start * samples, solver.antithetic)
        self.fading = fading.expecting(len(steps) * samples)
        self.surrogates = solver.uses_surrogates(problem.objective)
        self.priorities = _priorities(problem, variables, problem.constrained and not self.surrogates)
        if problem.constraints is not None:
            self.priorities = WithConstraints(self.priorities)
        self.heard = self.priorities.rates > 0
        if solver.moments == "tracked" and problem.system.channel.fading != "traced":  # which has no sampling error
            start = variables.working()
            fit = problem.fading(Stream.FIT, REFIT_SAMPLES)
            prepared.link = prepared.link.with_downlink(
                lambda plain: TrackedDownlink(plain, prepared.csi, prepared, start, fit)
            )

    def advance(self, optimizer: Optimizer, step: int, steps: int) -> None:
        """Take the optimizer's next step."""
        self.solver.advance(optimizer, self, step, steps)

    def __call__(self) -> Any:
        self._refit()
        sample = self.constraints() if self.surrogates else self.gradient()
        self.fading = self.fading.next()
        self.calls += 1
        return sample

    def gradient(self) -> Any:
        """Set each parameter's ``grad``."""
        grads, rates = self.sampled_gradients()
        for name, grad in grads.items():
            self.variables.params[name].grad = grad
        if self.priorities.follow_rates:
            self.priorities.observe(rates)

    def sampled_gradients(self) -> tuple[dict[str, Tensor], Tensor]:
        """Return the loss's gradients on the next samples, and the rates there."""
        prepared = self.prepared.drawn(self.fading)
        params = self.variables.params
        loss, rates = prepared.weighted_rate(self.variables.working(), self.fading, -self.priorities())
        # Drops share no variable, so each gets its own gradient from the sum.
        total = (loss - self.priorities.direct_value()).sum()
        if not total.requires_grad:  # A user's rate formula may ignore all that this search tunes.
            return {name: torch.zeros_like(param) for name, param in params.items()}, rates
        grads = torch.autograd.grad(total, list(params.values()), materialize_grads=True)
        return dict(zip(params, grads, strict=True)), rates

    def constraints(self) -> tuple[Tensor, Tensor]:
        """Return differentiable samples of the loss and of each user's shortfall."""
        objective = self.problem.objective
        rates = self.prepared.drawn(self.fading).survey_rates(self.variables.working(), self.fading)
        loss = -(self.priorities() * rates).sum(-1) - self.priorities.direct_value()
        self.priorities.observe(rates.detach())
        # A user that no panel hears has no gradient. It would stay the largest violation and stop all progress.
        return loss, torch.where(self.heard, self.problem.min_rates * (1 + objective.margin) - rates, NEVER_BINDS)

    @torch.no_grad()
    def _refit(self) -> None:
        """Let weights that follow no gradient keep up with the pose."""
        variables = self.variables
        follow_no_gradient = variables.fixed.weights is not None and "weights" not in variables.params
        if follow_no_gradient and is_refit_step(self.solver, self.calls):
            first_sample = self.calls // self.solver.refit_every * REFIT_SAMPLES
            fading = self.problem.fading(Stream.FIT, REFIT_SAMPLES, first_sample)
            weights = self.problem.system.receiver.fit(self.prepared(variables.working()), fading)
            variables.fixed = replace(variables.fixed, weights=weights)


def _priorities(problem: Problem, variables: Variables, keep_min_rate: bool) -> Priorities:
    def first_rates() -> Tensor:
        return problem.rates(variables.design(), Stream.FIT, REFIT_SAMPLES)

    if keep_min_rate and "value" in problem.own:
        return AugmentedLagrangian(problem, variables.design, first_rates, variables.steps)
    if keep_min_rate:
        return Multipliers(problem, variables.design, first_rates)
    if problem.objective.kind == "max_min" and not problem.own_value and "priorities" not in problem.own:
        return MaxMin(problem, variables.design, first_rates)
    return Priorities(problem, variables.design, first_rates)


@replaceable
def sampler_for(problem: Problem, solver: Solver, variables: Variables, steps: range) -> Sampler:
    """Return the closure of a search."""
    return Sampler(problem, solver, variables, steps)


def step_gaps(coverage: Coverage, problem: Problem, solver: Solver) -> list[str]:
    """Name what keeps a search from a kernel that takes whole steps."""
    facts = {
        "links of more than 32 paths": problem.csi.overflow is not None,
        "solver.constraints=surrogates": solver.uses_surrogates(problem.objective),
        "more samples a step than fit in memory": solver.samples > problem.system.max_samples,
    }
    return coverage.gaps(problem.system, problem.objective, solver, facts=facts)
