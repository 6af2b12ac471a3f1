"""From the end of a search to what a user is told: the value, what is violated, and the multipliers."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.backends import in_use, using
from torch6dma.numerics.linalg import abs2

from .chance import EVALUATION
from .finish import Finished
from .nulls import Nulls, nulls_of
from .pooling import step_bias
from .problem import Outcome, UserProblem, Values
from .search import Scales, SearchState
from .validation import ERRORS, PARTS, mean_and_error
from .verdict import counted_sensitivities, tolerances

EVALUATION_SAMPLES = 4096


class Answers(NamedTuple):
    """The fields of a `Solution` that one chunk of instances gives, and some more for the warnings and the store.

    ``stalled`` is that of `Finished`, and ``nulls`` has an entry for each free precoder. ``bias`` is the largest
    share by which a function differs on the few samples of a step. ``constraints`` holds the values of all, and
    ``constraint_scales`` how much a step changes each.
    """

    x: Values
    value: Tensor
    violation: Tensor
    converged: Tensor
    violated: Tensor
    multipliers: Tensor
    equality_violated: Tensor
    equality_multipliers: Tensor
    term_multipliers: Tensor
    stalled: Tensor
    nulls: dict[str, Nulls]
    bias: Tensor
    constraints: Tensor
    constraint_scales: Tensor


def answers(search: SearchState, finished: Finished) -> Answers:
    """Evaluate the user's own functions at the answers, in their own units, and under fading on new samples."""
    problem = search.problem
    best = finished.best
    owners = problem.owners(best.x)
    with torch.no_grad():
        x = problem.completed(best.x, owners)
    for name, limits in problem.antenna_limits.items():  # A variable keeps its limits, even if the search has not.
        busiest = abs2(x[name]).sum(2).amax(1) / limits
        x[name] = x[name] * busiest.clamp_min(1).rsqrt().to(problem.like)[:, None, None]
    outcome, errors = evaluated(problem, x)

    # The search saw `logarithmic` inequalities, which near 0 are the user's own, divided by ``worst``.
    units = torch.ones_like(outcome.constraints)
    if problem.worst is not None:
        units[:, : problem.inequality_count] = problem.worst
    allowed = units * tolerances(problem, counted_sensitivities(search, best.x))
    # The search met a sampled equality to within its validation's error, and this evaluation has an error too.
    allowed = allowed + 2 * ERRORS * errors * problem.is_equality
    unmet = ~(outcome.constraints <= allowed)
    users_own = problem.inequality_count - sum(x[name].shape[1] for name in problem.antenna_limits)
    unmet[:, users_own : problem.inequality_count] = False
    violation = torch.nn.functional.pad(torch.where(unmet, outcome.constraints, 0.0), (1, 0)).amax(1)

    widths = [problem.inequality_count, problem.equality_count, problem.equality_count]
    violated, too_high, too_low = unmet.split(widths, 1)
    multipliers, against_high, against_low = (best.multipliers.constraints / units).split(widths, 1)
    scales = Scales(search.scales.value, units * search.scales.constraints)
    return Answers(
        x=x,
        value=problem.reported(outcome.value),
        violation=violation,
        converged=finished.stationary & ~unmet.any(1) & outcome.value.isfinite(),
        violated=violated[:, :users_own],
        multipliers=multipliers[:, :users_own],
        equality_violated=too_high | too_low,
        equality_multipliers=against_high - against_low,
        term_multipliers=best.multipliers.terms,
        stalled=finished.stalled,
        nulls=nulls_of(search, best),
        bias=_relative_bias(_as_the_user_wrote(problem), x, outcome, scales),
        constraints=outcome.constraints,
        constraint_scales=scales.constraints,
    )


def _relative_bias(problem: UserProblem, x: Values, outcome: Outcome, scales: Scales) -> Tensor:
    """Return the largest `step_bias` of each instance, as a share of the function's size or of its scale."""
    if not problem.pools_samples:
        return torch.zeros_like(outcome.value)
    sizes = torch.cat(outcome, 1).abs()
    steps = torch.cat([scales.value[:, None].expand_as(outcome.terms), scales.constraints], 1)
    return (torch.cat(step_bias(problem, x), 1).abs() / sizes.maximum(steps)).nan_to_num(0.0).amax(1)


def _as_the_user_wrote(problem: UserProblem) -> UserProblem:
    return replace(problem.of_completed(), worst=None)


def evaluated(problem: UserProblem, x: Values) -> tuple[Outcome, Tensor]:
    """Return the user's functions at the answers, and the constraints' standard errors where an equality needs them."""
    plain = _as_the_user_wrote(problem)
    # The plain formulas give the value, unless thousands of samples would make them a large part of the time.
    with using(in_use() if plain.samples else "reference"):
        if plain.samples and plain.is_equality.any():
            return mean_and_error(plain, x, plain.batches(EVALUATION, EVALUATION_SAMPLES // PARTS))
        samples = EVALUATION_SAMPLES
        if (
            plain.samples and plain.constraint_count
        ):  # A margin covers the validation's error, so this has no larger one.
            samples = max(samples, PARTS * plain.samples)
        outcome = plain.evaluate(x, plain.batches(EVALUATION, samples))
    return outcome, torch.zeros_like(outcome.constraints)
