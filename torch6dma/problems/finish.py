"""The end of every method: the best candidates are brought to a local optimum, and one of them is chosen."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .effort import Effort
from .passes import FINALISTS, by_newton, by_polish, cost_of_passes, finalists_of
from .problem import UserProblem
from .search import Population, SearchState
from .stationarity import is_stationary, why_no_newton, with_residual
from .validation import cost_under_fading, under_fading
from .verdict import best_of


class Finished(NamedTuple):
    """Each instance's answer, and two masks ``[instances]``.

    ``stationary`` says that the first-order conditions hold in all continuous variables. ``stalled`` says that they
    fail even in those that the finish moved, which for a baseline are fewer.
    """

    best: Population
    stationary: Tensor
    stalled: Tensor


def finish(
    search: SearchState, pool: Population, names: Sequence[str], effort: Effort, fresh: Population | None = None
) -> Finished:
    """Return the answers. Only the variables with these ``names`` still change. ``fresh`` holds the starts."""
    problem = search.problem
    assert search.best is not None
    if not effort.polish:  # Nothing is then known of the first-order conditions.
        unknown = torch.zeros_like(search.best.residual, dtype=torch.bool)
        return Finished(search.measure(search.best.x, search.best.multipliers), unknown, unknown)
    leaders = search.leaders(pool, torch.arange(FINALISTS))
    if problem.samples:
        candidates = under_fading(search, leaders, names, effort)
    elif not names:
        candidates = search.joined(leaders, search.best)
    elif why_no_newton(problem, names) is None:
        candidates = by_newton(search, finalists_of(search, leaders), names, effort, fresh)
    else:
        candidates = by_polish(search, finalists_of(search, leaders), names, effort)
    best = with_residual(search, best_of(search, candidates), names)
    stalled = ~is_stationary(search, best, names)
    if len(names) == len(problem.continuous):
        return Finished(best, ~stalled, stalled)
    if not problem.differentiable:
        return Finished(best, torch.zeros_like(stalled), stalled)
    unjudged = best._replace(residual=torch.full_like(best.residual, torch.inf))
    in_all = with_residual(search, unjudged, problem.continuous)
    return Finished(best if names else in_all, is_stationary(search, in_all, problem.continuous), stalled)


def usual_cost(problem: UserProblem, names: Sequence[str], effort: Effort) -> int:
    """Return about the evaluations of `finish`."""
    if not effort.polish:
        return 0
    if problem.samples:
        return cost_under_fading(problem, names, effort)
    return cost_of_passes(problem, names, effort)
