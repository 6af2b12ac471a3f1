"""Which finish some variables get, and when it has reached the first-order conditions of a local optimum.

A row's *residual* is the length of the Lagrangian's gradient, in units of the variables' steps, plus each multiplier
times its constraint's distance from 0. It is compared with the objective's scale.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .chance import POLISHING
from .newton.refine import refine
from .polish import polish
from .problem import UserProblem
from .search import Population, SearchState, chosen

MOST_COORDINATES = 300  # for Newton's method, whose iteration takes as many evaluations, and their cube in algebra
CONVERGED_BY_NEWTON = 1e-3
CONVERGED_BY_POLISH = 2e-2  # It may see only single precision, and it keeps a margin.
CONVERGED_UNDER_FADING = 0.1  # It has few iterations, and finer digits would only fit its samples.
POLISH_SAMPLES = 256  # of fading


def why_no_newton(problem: UserProblem, names: Sequence[str]) -> str | None:
    """Return the reason for which these variables get the cheaper finish, or None if they get Newton's method."""
    if problem.samples:
        return "the fading is sampled"
    if problem.coordinate_count(names) > MOST_COORDINATES:
        return f"{problem.coordinate_count(names)} real variables are more than {MOST_COORDINATES}"
    return problem.double_fault


def smoothed(search: SearchState, found: Population) -> Population:
    """Return settled candidates in a form whose functions have no kink at a following precoder's power limit."""
    x = found.x
    for follower in search.problem.followers:
        x = follower.smooth(x)
    return found._replace(x=x)


def is_stationary(search: SearchState, best: Population, names: Sequence[str]) -> Tensor:
    if not names:
        return torch.ones_like(best.residual, dtype=torch.bool)
    tolerance = CONVERGED_BY_POLISH
    if search.problem.samples:
        tolerance = CONVERGED_UNDER_FADING
    elif why_no_newton(search.problem, names) is None:
        tolerance = CONVERGED_BY_NEWTON
    return best.residual <= tolerance * search.scales.value


def with_residual(search: SearchState, best: Population, names: Sequence[str]) -> Population:
    """Measure the multipliers and the residual of each answer that has none yet."""
    unknown = ~best.residual.isfinite()
    if not names or not unknown.any():
        return best
    start = smoothed(search, best)
    if why_no_newton(search.problem, names) is None:
        measured = refine(search, start, names, 0, unknown)
    else:
        batches = search.problem.batches(POLISHING, POLISH_SAMPLES)
        nothing = torch.zeros_like(best.outcome.constraints)
        measured = polish(search, start, names, 1, batches, shift=nothing, margins=nothing)
    return chosen(unknown, best._replace(multipliers=measured.multipliers, residual=measured.residual), best)
