"""Each user's weight in a step's loss. It comes from earlier samples, which keeps the step's gradient unbiased."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torch6dma.hardware import Design

from .constraints import STEP_CHANGE
from .objective import Objective
from .problem import Problem

RATE_SMOOTHING = 0.1  # the weight of a step's sample in the running mean rates


class Priorities:
    """A multiple of the objective's gradient in the users' running mean rates.

    Args:
        design: Returns the current design, which shares memory with the solver's variables.
        first_rates: Returns the first estimate of the rates.
    """

    def __init__(self, problem: Problem, design: Callable[[], Design], first_rates: Callable[[], Tensor]) -> None:
        self.problem = problem
        self.design = design
        self.objective = problem.objective
        self.weights = problem.user_weights
        plain = type(self.objective) is Objective and self.objective.kind == "sum_rate"
        self.follow_rates = not plain or problem.constrained
        self.rates = first_rates() if self.follow_rates else torch.zeros_like(self.weights)
        self.by_autograd = problem.own_value and "priorities" not in problem.own
        self.multiple: Tensor | float = 1 / max(self.objective.weights or [1])

    def __call__(self) -> Tensor:
        if not self.by_autograd:
            return self.objective.priorities(self.weights, self.rates)
        with torch.enable_grad():
            rates = self.rates.clone().requires_grad_()
            total = self.problem.value(rates, self.design().map(Tensor.detach)).sum() + 0 * rates.sum()
            return torch.autograd.grad(total, rates)[0] / max(self.objective.weights or [1])

    def direct_value(self) -> Tensor | float:
        """Return the objective ``[drops]`` as a function of the design alone, with the rates held at their means.

        A step adds its gradient to that through the rates, so it is scaled as the priorities are. It is 0 unless the
        objective looks at the design itself.
        """
        if "value" not in self.problem.own:
            return 0.0
        return self.multiple * self.problem.value(self.rates.clone(), self.design())

    def observe(self, rates: Tensor) -> None:
        """Take in a step's sampled rates, in place."""
        self.rates.lerp_(rates, RATE_SMOOTHING)


class Multipliers(Priorities):
    """The same plus a multiplier for each user's minimum rate, so that one backward pass serves all constraints.

    A multiplier's logarithm integrates the user's relative shortfall, and a proportional term damps it. Their sum is
    capped. Where the minimum cannot be met they reach the cap and share it, which raises the lowest rate.
    """

    INTEGRAL = 0.6  # what a step adds to a logarithm, for a shortfall of the whole minimum
    PROPORTIONAL = 1.0  # the same for the damping term, which does not add up
    SMOOTHING = 0.3  # the weight of the newest sample in the recent rates
    LEAST = math.log(1e-3)  # This and the next two stand beside utility weights that sum to 1.
    FIRST = math.log(0.02)
    MOST = math.log(100.0)

    def __init__(self, problem: Problem, design: Callable[[], Design], first_rates: Callable[[], Tensor]) -> None:
        super().__init__(problem, design, first_rates)
        highest = problem.min_rates.amax(-1, keepdim=True).clamp_min(1e-30)
        self.target = highest * (1 + self.objective.margin)
        self.shares = problem.min_rates / highest  # A rate is measured against its user's own minimum.
        self.recent = self._scaled(self.rates)
        self.reachable = problem.reachable & (self.shares > 0)
        self.logs = torch.full_like(self.rates, self.FIRST)

    def _scaled(self, rates: Tensor) -> Tensor:
        return torch.where(self.shares > 0, rates / self.shares, 0.0)

    def _shortfall(self, rates: Tensor) -> Tensor:
        # Against the weakest heard user's rate while that is far under the minimum, so that users still differ.
        heard = self.recent > 0
        level = (1.25 * torch.where(heard, self.recent, torch.inf).amin(-1, keepdim=True)).minimum(self.target)
        return torch.where(heard, (1 - rates / level).clamp_min(-1), -1.0)

    def _capped(self, logs: Tensor) -> Tensor:
        return logs - (logs.logsumexp(-1, keepdim=True) - self.MOST).clamp_min(0)

    def __call__(self) -> Tensor:
        own = super().__call__()
        multipliers = self._capped(self.logs + self.PROPORTIONAL * self._shortfall(self.recent)).exp()
        size = own.abs().sum(-1, keepdim=True)
        size = torch.where(size > 0, size, 1.0)
        joined = own / size + multipliers * self.reachable
        scale = joined.shape[-1] / joined.abs().sum(-1, keepdim=True).clamp_min(1e-30)
        return joined * scale

    def observe(self, rates: Tensor) -> None:
        super().observe(rates)
        rates = self._scaled(rates)
        self.logs.copy_(self._capped(self.logs + self.INTEGRAL * self._shortfall(rates)).clamp_min(self.LEAST))
        self.recent.lerp_(rates, self.SMOOTHING)


class MaxMin(Priorities):
    """The multipliers of max–min fairness, which sum to 1. Each one's logarithm integrates its user's shortfall.

    A user's shortfall is measured against the multipliers' own mean of R / w, which at the optimum is the least.
    """

    INTEGRAL = 0.1  # These four have the meanings of those in `Multipliers`.
    PROPORTIONAL = 6.0
    SMOOTHING = 0.6
    LEAST = math.log(1e-3)

    def __init__(self, problem: Problem, design: Callable[[], Design], first_rates: Callable[[], Tensor]) -> None:
        super().__init__(problem, design, first_rates)
        self.recent = self.rates.clone()
        self.logs = torch.zeros_like(self.rates)

    def _multipliers(self, logs: Tensor) -> Tensor:
        """A user whom no panel hears has no gradient, and gets none."""
        return torch.where((self.weights > 0) & (self.recent > 0), logs, -1e30).softmax(-1)

    def _shortfall(self, rates: Tensor) -> Tensor:
        weights = self.weights.clamp_min(1e-12)
        level = (self._multipliers(self.logs) * self.recent / weights).sum(-1, keepdim=True)
        return (1 - rates / weights / level.clamp_min(1e-12)).clamp_min(-1)

    def __call__(self) -> Tensor:
        multipliers = self._multipliers(self.logs + self.PROPORTIONAL * self._shortfall(self.recent))
        return torch.where(self.weights > 0, multipliers / self.weights, 0.0) * self.rates.shape[-1]

    def observe(self, rates: Tensor) -> None:
        super().observe(rates)
        logs = self._multipliers(self.logs + self.INTEGRAL * self._shortfall(rates)).log()
        self.logs.copy_(logs.clamp_min(self.LEAST))
        self.recent.lerp_(rates, self.SMOOTHING)


class AugmentedLagrangian(Priorities):
    """A minimum rate for an objective that looks at the design itself, as one that saves power does.

    Such an objective pulls every user down onto the minimum, where `Multipliers` would swing to and fro. Here user k's
    constraint is g = ln(target / R) ≤ 0, and its weight is max(0, λ + STIFFNESS·g), where λ integrates g. The objective
    is divided by what one step can change of it, so its unit does not matter.

    Args:
        steps: The step size of each free variable, by name.
    """

    STIFFNESS = 20.0  # This and the next two are shared among the users.
    INTEGRAL = 0.6
    MOST = 1000.0
    SMOOTHING = 0.5  # the weight of the newest sample in the recent rates
    GROWTH = 0.1  # Both gains grow by this share of λ, so that a large λ is reached in time.

    def __init__(
        self,
        problem: Problem,
        design: Callable[[], Design],
        first_rates: Callable[[], Tensor],
        steps: Mapping[str, float],
    ) -> None:
        super().__init__(problem, design, first_rates)
        self.steps = {name: step for name, step in steps.items() if name != "weights"}
        self.target = problem.min_rates * (1 + self.objective.margin)
        self.recent = self.rates.clone()
        self.integral = torch.zeros_like(self.rates)

    def _shortfall(self) -> Tensor:
        """Return g, scaled to suit any target and any λ. It is 0 for a user that no panel hears."""
        excess = torch.where(self.recent > 0, (self.target / self.recent).log() * self.target.clamp_min(1), 0.0)
        return excess.clamp(-3, 3) * (1 + self.GROWTH * self.integral)

    @torch.enable_grad()
    def _direct_change(self) -> Tensor | float:
        """Return how much one step can change the objective at the same rates, ``[drops]``."""
        design = self.design().map(Tensor.detach)
        free = {name: design.named()[name].clone().requires_grad_() for name in self.steps}
        value = self.problem.value(self.rates.clone(), design.with_values(free))
        if not (free and value.requires_grad):
            return 0.0
        grads = torch.autograd.grad(value.sum(), list(free.values()), materialize_grads=True)
        slopes = {name: grad.abs().reshape(len(value), -1).sum(1) for name, grad in zip(free, grads, strict=True)}
        return sum(self.steps[name] * slope for name, slope in slopes.items()) / max(self.objective.weights or [1])

    def __call__(self) -> Tensor:
        own = super().__call__()
        users = self.rates.shape[-1]
        change = STEP_CHANGE * (own.abs() * self.rates.clamp_max(1)).sum(-1) + self._direct_change()
        change = torch.where(change > 0, change, 1.0)
        weights = (self.integral + self.STIFFNESS * self._shortfall()).clamp_min(0) / users
        # An adaptive optimizer remembers the gradient's size, so that size is kept steady.
        scale = 1 / (STEP_CHANGE * weights.sum(-1)).clamp_min(1)
        self.multiple = scale / change / max(self.objective.weights or [1])
        slopes = self.target.clamp_min(1) / self.recent.maximum(1e-3 * self.target + 1e-12)  # of −g in the rates
        return scale[:, None] * (own / change[:, None] + weights * slopes)

    def observe(self, rates: Tensor) -> None:
        super().observe(rates)
        self.recent.lerp_(rates, self.SMOOTHING)
        self.integral.add_(self.INTEGRAL * self._shortfall()).clamp_(0, self.MOST)
