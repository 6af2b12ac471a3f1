"""When a constraint counts as met, and which of the finished candidates is the answer."""

import torch
from torch import Tensor

from .chance import Random
from .problem import UserProblem, Values, is_continuous, take_rows
from .search import PENALTY, Population, Scales, SearchState, first_ranked

# A tolerance is the change of a constraint when each variable changes by this share of its own value.
EQUALITY_TOLERANCE = 1e-5
INEQUALITY_TOLERANCE = 1e-6  # It matters only where there is no room inside.
ROUNDING = {torch.float32: 1e-7, torch.float64: 1e-9}  # the same share, for what an answer cannot be exact to
NUDGES = 6  # random changes that measure a sensitivity
NUDGE = 1e-4  # their share of each value
LEAST_VALUE = 0.02  # A variable that is 0 counts as this share of its step.
WORTH_OF_INSIDE = 1e-4  # This share of the objective is given up to be inside all inequalities,
WORTH_LIMITS = (2e-5, 1e-3)  # but within these limits in its scale, since it may be near 0 or hold a large constant.
WORTH_OF_SETTLED = 0.1  # This share of that is given up to be stationary,
VALUE_NOISE = 30  # beside this many roundings of the objective.
# The residuals, in the objective's scale, at which Newton's method is done:
STATIONARY = 1e-6  # The multipliers' error is about the residual itself.
STATIONARY_FOR_A_VALUE = 3e-5  # Without multipliers only the value is reported, whose error is about the square.
SETTLED = 10  # A row with up to this many times that residual gets no further pass.


def stationary_residual(problem: UserProblem, scaled_value: Tensor) -> Tensor:
    """Return each row's residual at which it is done. A value that is small beside its scale needs more digits."""
    if problem.has_multipliers:
        return torch.full_like(scaled_value, STATIONARY)
    return (STATIONARY_FOR_A_VALUE * scaled_value.abs()).clamp(STATIONARY, STATIONARY_FOR_A_VALUE)


def is_settled(problem: UserProblem, found: Population, scales: Scales) -> Tensor:
    return found.residual <= SETTLED * stationary_residual(problem, found.outcome.value / scales.value) * scales.value


def sensitivities(search: SearchState, x: Values, owners: Tensor) -> Tensor:
    """Return how fast each constraint changes as all variables change by a share of their values, ``[rows, C]``."""
    problem = search.problem
    if not problem.constraint_count:
        return search.scales.constraints[owners]
    copies = torch.arange(len(owners) * (1 + NUDGES), device=owners.device) // (1 + NUDGES)
    with torch.no_grad():
        nudged = take_rows(problem.completed(x, owners), copies)
    random = Random(torch.Generator().manual_seed(0), 1 + NUDGES, len(owners), owners.device)
    for name, value in nudged.items():
        if is_continuous(value):
            shares = NUDGE * random.uniform(*value.shape[1:])
            shares[:: 1 + NUDGES] = 0
            has_steps = name in problem.kinds and name not in problem.forms
            least = LEAST_VALUE * problem.kinds[name].step(value) if has_steps else 0
            nudged[name] = (value + shares * (least - value)).to(value.dtype)  # Towards 0 is mostly inside the set.
    outcome = problem.of_completed().evaluate(nudged, problem.scanning, owners[copies])
    constraints = outcome.constraints.unflatten(0, (-1, 1 + NUDGES))
    changes = (constraints[:, 1:] - constraints[:, :1]).abs().nan_to_num(0.0, 0.0).amax(1)
    return changes / NUDGE


def counted_sensitivities(search: SearchState, x: Values) -> Tensor:
    """Return the `sensitivities` of as many rows of each instance, and count their evaluations."""
    owners = search.problem.owners(x)
    search.spent += search.size(owners) * nudge_count(search.problem)
    return sensitivities(search, x, owners)


def nudge_count(problem: UserProblem) -> int:
    """Return the evaluations that `sensitivities` takes for each row."""
    return (1 + NUDGES) * problem.scanning.number if problem.constraint_count else 0


def tolerances(problem: UserProblem, sensitivity: Tensor) -> Tensor:
    """Return the largest value at which each constraint counts as met, ``[rows, C]``."""
    return sensitivity * torch.where(problem.is_equality, EQUALITY_TOLERANCE, INEQUALITY_TOLERANCE)


def best_by_verdict(
    problem: UserProblem, found: Population, scales: Scales, sensitivity: Tensor, size: int
) -> Population:
    """Return the best of each ``size`` rows in succession.

    One that meets all constraints beats any other. A row gains nothing from using up a tolerance, and a little from
    being inside the inequalities, from being further inside than rounding reaches, and from being stationary.
    """
    constraints = found.outcome.constraints
    excess = ((constraints - tolerances(problem, sensitivity)).clamp_min(0) / scales.constraints).sum(1)
    prices = PENALTY + 2 * found.multipliers.constraints / scales.exchange
    merit = found.outcome.value / scales.value - (prices * constraints.clamp_min(0) / scales.constraints).sum(1)
    magnitude = found.outcome.value.abs() / scales.value
    rounding = ROUNDING[problem.like.dtype]
    worth = (WORTH_OF_INSIDE * magnitude).clamp(*WORTH_LIMITS)
    for margin in (0 * sensitivity, rounding * sensitivity):
        merit = merit + worth * problem.is_inside(constraints + margin)
    # A residual that was measured counts too, because that of the cheaper finish never settles.
    standing = is_settled(problem, found, scales).double() + found.residual.isfinite()
    merit = merit + standing * (WORTH_OF_SETTLED * worth + VALUE_NOISE * rounding * magnitude)
    return first_ranked(found, excess, merit, size)


def best_of(search: SearchState, candidates: Population) -> Population:
    """Return each instance's best candidate."""
    sensitivity = counted_sensitivities(search, candidates.x)
    scales = search.scales_for(sensitivity)
    return best_by_verdict(search.problem, candidates, scales, sensitivity, search.size(sensitivity))
