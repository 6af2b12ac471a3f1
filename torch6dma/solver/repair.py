"""The last moves of a search under a user's constraints, which remove what is left of a violation."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torch6dma.channel import Stream
from torch6dma.hardware import Design

from .problem import Problem
from .variables import Variables

REPAIRS = 16  # the most Gauss–Newton steps
INSIDE = 0.01  # A repair aims this far inside each constraint, in its scale.
KEPT_MARGIN = 0.9  # A drop is left alone once it has this share of each margin.
LONGEST = 2  # A repair's step is at most this many of the solver's.
Cases = Callable[[], Iterable[tuple[Problem, Design]]]  # drops with their design, as a function of the variables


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
            square = _squared_excess(problem, design, samples)
            if not (square.any() and square.requires_grad):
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
    values = constraints(rates, design)
    margins = constraints.margins(rates, design)
    excess = ((values + margins) / constraints.scales(rates, design) + INSIDE).nan_to_num().clamp_min(0)
    return (excess.square().sum(1) * (values + KEPT_MARGIN * margins > 0).any(1)).to(rates.dtype)


@torch.no_grad()
def _step(variables: Variables, slopes: dict[str, Tensor], squares: Tensor) -> None:
    """Take the step that would remove the excess if it were linear, but no longer than `LONGEST`."""
    moves = {}
    rows = len(squares)
    for name, param in variables.params.items():
        moves[name] = -variables.steps[name] * slopes[name]
        if name in variables.bounds:  # A coordinate on its bound cannot help.
            lower, upper = variables.bounds[name]
            moves[name] *= torch.where(moves[name] > 0, param < upper, param > lower)
    length = torch.cat([move.abs().reshape(rows, -1) for move in moves.values()], 1).norm(dim=1).clamp_min(1e-30)
    factor = (squares / length).clamp_max(LONGEST) / length
    for name, param in variables.params.items():
        param += variables.steps[name] * moves[name] * factor.view(rows, *[1] * (param.ndim - 1))
        if name in variables.bounds:
            param.clamp_(*variables.bounds[name])
    variables.keep_feasible(last=True)
