"""How a search keeps a user's constraints: multipliers during its steps, and a repair of what is left at the end."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torch6dma.channel import Stream
from torch6dma.hardware import Design

from .priorities import Priorities
from .problem import Problem
from .variables import Variables

REPAIRS = 16  # the most Gauss–Newton steps
INSIDE = 0.01  # A repair aims this far inside each constraint, in its scale.
Cases = Callable[[], Iterable[tuple[Problem, Design]]]  # drops with their design, as a function of the variables


class WithConstraints(Priorities):
    """Other priorities, and an augmented Lagrangian for the constraints.

    Constraint g, divided by its scale, has the weight max(0, λ + STIFFNESS·g), where λ integrates g. The objective has
    a scale too, so no unit matters.
    """

    STIFFNESS, INTEGRAL, MOST = 0.5, 0.05, 1000.0
    GROWTH = 0.5  # Both gains grow by this share of λ, so that a large λ is reached in time.
    SMOOTHING, RESCALE_EVERY = 0.5, 10

    def __init__(self, inner: Priorities) -> None:
        assert inner.problem.constraints is not None
        self.inner, self.constraints, self.calls = inner, inner.problem.constraints, 0
        self.follow_rates, self.rates, self.recent = True, inner.rates, inner.rates.clone()
        self.integral = inner.rates.new_zeros(())

    def _rescale(self, own: Tensor, design: Design) -> None:
        inner = self.inner

        def objective(rates: Tensor, design: Design) -> Tensor:
            return (own * rates).sum(-1) + inner.multiple * inner.problem.value(inner.rates.clone(), design)

        self.unit = self.constraints.step_change(objective, self.recent, design)[:, None]
        self.scales = self.constraints.scales(self.recent, design)
        self.margins = self.constraints.margins(self.recent, design)

    @torch.enable_grad()
    def __call__(self) -> Tensor:
        own, design = self.inner(), self.inner.design().map(Tensor.detach)
        if self.calls % self.RESCALE_EVERY == 0:
            self._rescale(own, design)
        self.calls += 1
        rates = self.recent.clone().requires_grad_()
        values = self.constraints(rates, design)
        excess = ((values.detach() + self.margins) / self.scales).nan_to_num(3.0).clamp(-3, 3)
        excess = excess * (1 + self.GROWTH * self.integral)
        self.integral = (self.integral + self.INTEGRAL * excess).clamp(0, self.MOST)
        weights = (self.integral + self.STIFFNESS * excess).clamp_min(0)
        # An adaptive optimizer remembers the gradient's size, so that size is kept steady.
        self.share = 1 / (1 + weights.norm(dim=1)).to(own)
        self.factors = self.share[:, None] * (self.unit * weights / self.scales).to(own)
        slopes = torch.autograd.grad((self.factors * values).sum() + 0 * rates.sum(), rates)[0]
        return self.share[:, None] * own - slopes

    def direct_value(self) -> Tensor:
        values = self.constraints(self.recent.clone(), self.inner.design())
        return self.share * self.inner.direct_value() - (self.factors * values).sum(1).to(self.share)

    def observe(self, rates: Tensor) -> None:
        self.inner.observe(rates)
        self.recent.lerp_(rates, self.SMOOTHING)


@torch.enable_grad()
def repair(variables: Variables, cases: Cases, samples: int) -> None:
    """Move the variables, by the shortest Gauss–Newton steps, until the constraints hold on validation fading.

    Drops whose constraints hold stay as they are. Variables with one row serve all drops.
    """
    params = variables.params
    for _ in range(REPAIRS if params else 0):
        rows = len(variables.fixed.positions)
        slopes = {name: torch.zeros_like(param) for name, param in params.items()}
        squares = variables.fixed.positions.new_zeros(rows)
        for problem, design in cases():
            if not (square := _squared_excess(problem, design, samples)).any() or not square.requires_grad:
                continue
            grads = torch.autograd.grad(square.sum() / 2, list(params.values()), materialize_grads=True)
            slopes = {name: slopes[name] + grad.nan_to_num() for name, grad in zip(params, grads, strict=True)}
            squares += square.detach() if len(square) == rows else square.detach().sum()
        if not squares.any():
            return
        _step(variables, slopes, squares)


def _squared_excess(problem: Problem, design: Design, samples: int) -> Tensor:
    """Return Σ g² for each drop that violates a constraint, over its scaled g > 0, and 0 for the others."""
    constraints = problem.constraints
    assert constraints is not None
    rates = problem.prepared.rates(design, problem.fading(Stream.VALIDATION, samples))
    values, margins = constraints(rates, design), constraints.margins(rates, design)
    excess = ((values + margins) / constraints.scales(rates, design) + INSIDE).nan_to_num().clamp_min(0)
    return (excess.square().sum(1) * (values + 0.9 * margins > 0).any(1)).to(rates.dtype)


@torch.no_grad()
def _step(variables: Variables, slopes: dict[str, Tensor], squares: Tensor) -> None:
    """Take the step that would remove the excess if it were linear, but no longer than a few of the solver's."""
    moves, rows = {}, len(squares)
    for name, param in variables.params.items():
        moves[name] = -variables.steps[name] * slopes[name]
        if name in variables.bounds:  # A coordinate on its bound cannot help.
            lower, upper = variables.bounds[name]
            moves[name] *= torch.where(moves[name] > 0, param < upper, param > lower)
    length = torch.cat([move.abs().reshape(rows, -1) for move in moves.values()], 1).norm(dim=1).clamp_min(1e-30)
    factor = (squares / length).clamp_max(2) / length
    for name, param in variables.params.items():
        param += variables.steps[name] * moves[name] * factor.view(rows, *[1] * (param.ndim - 1))
        if name in variables.bounds:
            param.clamp_(*variables.bounds[name])
    variables.keep_feasible(last=True)
