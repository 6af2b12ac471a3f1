"""The end of every method: the best candidates are brought to a local optimum, and one of them is chosen.

Newton's method does that where it can, and the cheaper polish elsewhere. Both may travel far, so they run in passes,
each with the scales of the place that the last one reached.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.numerics.linalg import abs2

from .chance import POLISHING, VALIDATION, Batches
from .effort import Effort
from .kinds import Level, Precoder
from .moves import climb
from .newton.refine import refine
from .polish import MARGIN, polish
from .problem import Outcome, Problem
from .search import PROBES, Population, Search
from .verdict import SETTLED, best_by_verdict, counted_sensitivities

FINALISTS = 2
PASSES = 4
MOST_COORDINATES = 300  # for Newton's method, whose iteration takes as many evaluations, and their cube in algebra
POLISH_FOR_NEWTON = 4  # `Effort.polish` allows one iteration of Newton's method for this many of the polish.
USUAL_ITERATIONS = 8  # of Newton's method, on which the baselines' allowance is reckoned
USUAL_EXTRAS = 16  # evaluations in such an iteration, beside one for each coordinate
FEW_COORDINATES = 32  # With constraints and no more than these, Newton's method always runs from fresh starts too.
STREAM_OFF = 1e-6  # A column with less than this share of a precoder's power serves nobody.

# Residuals, in the objective's scale:
SETTLED_BY_POLISH = 5e-3  # Without constraints, a further pass then gains under 1e-4 of the value.
CONVERGED_BY_NEWTON = 1e-3
CONVERGED_BY_POLISH = 2e-2  # It sees single precision, and keeps a margin.
CONVERGED_UNDER_FADING = 0.1  # The gradient of its few samples is off by about as much.

LONGER = 4  # times a round's steps. Under fading they average out the noise before the polish.
POLISH_SAMPLES = 256
PARTS = 16  # Validation has this many parts, each of as many samples as the polish.
ERRORS = 2.5  # standard errors of the validation, by which a constraint must hold. The polish aims half as far again.


class Finished(NamedTuple):
    """Each instance's answer, and two masks ``[instances]``.

    ``stationary`` says that the first-order conditions hold in all continuous variables. ``stalled`` says that they
    fail even in those that the finish moved, which for a baseline are fewer.
    """

    best: Population
    stationary: Tensor
    stalled: Tensor


def why_no_newton(problem: Problem, names: Sequence[str]) -> str | None:
    """Return the reason for which these variables get the cheaper finish, or None if they get Newton's method."""
    if problem.samples:
        return "the fading is sampled"
    if problem.coordinate_count(names) > MOST_COORDINATES:
        return f"{problem.coordinate_count(names)} real variables are more than {MOST_COORDINATES}"
    return problem.double_fault


def finish(
    search: Search, pool: Population, names: Sequence[str], effort: Effort, fresh: Population | None = None
) -> Finished:
    """Return the answers. Only the variables with these ``names`` still change. ``fresh`` holds the starts."""
    problem = search.problem
    assert search.best is not None
    leaders = search.leaders(pool, torch.arange(FINALISTS))
    if problem.samples:
        candidates = _under_fading(search, leaders, names, effort)
    elif not names:
        candidates = search.joined(leaders, search.best)
    elif why_no_newton(problem, names) is None:
        candidates = _by_newton(search, _finalists(search, leaders), names, effort, fresh)
    else:
        candidates = _by_polish(search, _finalists(search, leaders), names, effort)
    best = _with_residual(search, _chosen(search, candidates), names)
    stalled = ~_is_stationary(search, best, names)
    if len(names) == len(problem.continuous):
        return Finished(best, ~stalled, stalled)
    unknown = best._replace(residual=torch.full_like(best.residual, torch.inf))
    in_all = _with_residual(search, unknown, problem.continuous)
    return Finished(best if names else in_all, _is_stationary(search, in_all, problem.continuous), stalled)


def _chosen(search: Search, candidates: Population) -> Population:
    sensitivity = counted_sensitivities(search, candidates.x)
    scales = search.scales_for(sensitivity)
    return best_by_verdict(search.problem, candidates, scales, sensitivity, search.size(sensitivity))


def usual_cost(problem: Problem, names: Sequence[str], effort: Effort) -> int:
    """Return about the evaluations of `finish`. Newton's method stops when it has converged, so it is not exact."""
    if problem.samples:
        part = problem.batches(VALIDATION, POLISH_SAMPLES).number
        steps = FINALISTS * (LONGER * effort.steps + problem.ranking.number)
        passes = _passes_under_fading(problem) * part * (2 + _iterations_under_fading(effort) + PARTS)
        return part * FINALISTS * PARTS + (steps + passes if names else 0)
    if not names:
        return 0
    rows = FINALISTS + bool(problem.constraint_count)
    if why_no_newton(problem, names) is not None:
        passes = PASSES if problem.has_multipliers else 1
        return passes * rows * (effort.polish + 1) + PASSES * PROBES
    if _always_fresh(problem, names):
        rows += _fresh_count(problem, names, effort)
    return rows * USUAL_ITERATIONS * (problem.coordinate_count(names) + USUAL_EXTRAS) + PASSES * PROBES


def _newton_iterations(effort: Effort) -> int:
    return -(-effort.polish // POLISH_FOR_NEWTON)


def _fresh_count(problem: Problem, names: Sequence[str], effort: Effort) -> int:
    """Return half of the starts where each is cheap, and otherwise a quarter."""
    return -(-effort.starts // (2 if problem.coordinate_count(names) <= FEW_COORDINATES else 4))


def _is_stationary(search: Search, best: Population, names: Sequence[str]) -> Tensor:
    if not names:
        return torch.ones_like(best.residual, dtype=torch.bool)
    tolerance = CONVERGED_BY_POLISH
    if search.problem.samples:
        tolerance = CONVERGED_UNDER_FADING
    elif why_no_newton(search.problem, names) is None:
        tolerance = CONVERGED_BY_NEWTON
    return best.residual <= tolerance * search.scales.value


def _with_residual(search: Search, best: Population, names: Sequence[str]) -> Population:
    """Measure the multipliers and the residual of each answer that has none yet."""
    unknown = ~best.residual.isfinite()
    if not names or not unknown.any():
        return best
    best = _ready(search, best)
    shift = torch.zeros_like(best.outcome.constraints)
    if why_no_newton(search.problem, names) is None:
        return refine(search, best, names, 0, unknown)
    batches = search.problem.batches(POLISHING, POLISH_SAMPLES)
    measured = polish(search, best, names, 1, batches, shift, margins=shift)
    return best._replace(residual=torch.where(unknown, measured.residual, best.residual))


def _ready(search: Search, found: Population) -> Population:
    """Return settled candidates in a form whose functions have no kink at a following precoder's power limit."""
    x = found.x
    for follower in search.problem.followers:
        x = follower.smooth(x)
    return found._replace(x=x)


def _finalists(search: Search, leaders: Population) -> Population:
    """Return the leaders, and the best candidate so far.

    Without constraints that one takes the first leader's place, which it mostly is. With them it may meet a constraint
    that the leaders have given up. It may come straight from a scan, and so not be settled.
    """
    assert search.best is not None
    best = search.measure(search.best.x, search.best.multipliers)
    if not search.problem.constraint_count:
        leaders = search.leaders(leaders, torch.arange(1, FINALISTS))
    return _ready(search, search.joined(best, leaders))


def _by_newton(
    search: Search, finalists: Population, names: Sequence[str], effort: Effort, fresh: Population | None
) -> Population:
    """Return the candidates for the answer."""
    untouched = search.leaders(finalists, torch.arange(1))
    candidates = [finalists]
    for index in range(PASSES):
        unsettled = finalists.residual > SETTLED * search.scales_for(finalists.residual).value
        finalists = refine(search, finalists, names, _newton_iterations(effort), unsettled)
        search.remember(finalists)
        if index == 0 and fresh is not None:
            finalists = search.joined(finalists, _from_fresh_starts(search, fresh, names, effort))
        candidates.append(finalists)
        finalists = search.leaders(finalists, torch.arange(FINALISTS))
        search.rescale(finalists)
        search.report(search)
    leader = search.leaders(finalists, torch.arange(1))
    return search.joined(*candidates, _rescued(search, untouched, leader, names, effort))


def _rescued(
    search: Search, untouched: Population, leader: Population, names: Sequence[str], effort: Effort
) -> Population:
    """Return each instance's ``leader``, or what the polish reaches where Newton's method has stalled.

    At a kink the Hessian says nothing, but L-BFGS learns the kink as a steep curvature, and slides along it. It runs
    from the leader, and from the best candidate that Newton's method has not touched.
    """
    stalled = (~_is_stationary(search, leader, names)).nonzero()[:, 0]
    if not len(stalled):
        return leader
    part = search.of_instances(stalled)
    polished = _by_polish(part, part.joined(untouched.take(stalled), leader.take(stalled)), names, effort)
    best = _chosen(part, polished)
    everywhere = torch.ones_like(stalled, dtype=torch.bool)
    rescued = refine(part, best, names, _newton_iterations(effort), everywhere)
    search.take_back(part, stalled)
    return leader.with_rows(stalled, rescued)


def _from_fresh_starts(search: Search, starts: Population, names: Sequence[str], effort: Effort) -> Population:
    """Return some of the starts, after Newton's method in the instances that want it."""
    count = _fresh_count(search.problem, names, effort)
    fresh = _ready(search, starts.take(search.rows(torch.arange(count), effort.starts)))
    wanted = _wants_fresh_starts(search, names).repeat_interleave(count)
    return refine(search, fresh, names, _newton_iterations(effort), wanted)


def _always_fresh(problem: Problem, names: Sequence[str]) -> bool:
    small = len(names) == len(problem.continuous) and problem.coordinate_count(names) <= FEW_COORDINATES
    return small and problem.constraint_count > 0


def _wants_fresh_starts(search: Search, names: Sequence[str]) -> Tensor:
    """Say for each instance whether Newton's method should also run from starts that no step has touched.

    Where constraints are stiff or the SNR is high, first-order steps lead all starts to the same poor end: they give up
    a constraint, or switch a stream off. Newton's steps mostly do not. Where antennas move, though, a fresh start has
    poor places.
    """
    problem = search.problem
    assert search.best is not None
    wanted = torch.full_like(search.best.residual, _always_fresh(problem, names), dtype=torch.bool)
    if any(not isinstance(problem.kinds[name], Level) for name in problem.places):
        return wanted
    wanted |= ~problem.is_inside(search.best.outcome.constraints)
    for name, kind in problem.kinds.items():
        if isinstance(kind, Precoder) and problem.term_count == 1:  # The least of several terms drops no user.
            powers = abs2(search.best.x[name]).sum(1)
            wanted |= powers.amin(1) < STREAM_OFF * powers.sum(1)
    return wanted


def _margins(problem: Problem, found: Population) -> Tensor:
    """Return how far inside each constraint the polish aims, ``[rows, C]``."""
    return (MARGIN * ~problem.is_equality).double().expand_as(found.outcome.constraints)


def _by_polish(search: Search, finalists: Population, names: Sequence[str], effort: Effort) -> Population:
    """Return the candidates for the answer. An instance takes further passes only while they may still gain."""
    size = search.size(finalists.residual)
    unsettled = torch.arange(search.problem.instances, device=finalists.residual.device)
    candidates = []
    for index in range(PASSES):
        if len(unsettled):
            rows = search.rows(torch.arange(size), size).view(-1, size)[unsettled].flatten()
            part = search.of_instances(unsettled)
            polished = _polished(part, finalists.take(rows), names, effort, last=index == PASSES - 1)
            finalists = finalists.with_rows(rows, polished)
            search.take_back(part, unsettled)
            candidates.append(finalists)
        search.rescale(finalists)
        search.report(search)
        leader = search.leaders(finalists, torch.arange(1))
        settled = (leader.residual <= SETTLED_BY_POLISH * search.scales.value) & (not search.problem.has_multipliers)
        unsettled = unsettled[~settled[unsettled]]
    assert search.best is not None
    return search.joined(*candidates, search.best)


def _polished(search: Search, finalists: Population, names: Sequence[str], effort: Effort, last: bool) -> Population:
    """Return the finalists after one pass of the polish."""
    problem = search.problem
    margins = _margins(problem, finalists)
    if last:  # Where a constraint is still violated, there may be no room for a margin.
        margins = margins * problem.is_inside(finalists.outcome.constraints)[:, None]
    shift = torch.zeros_like(margins)
    polished = polish(search, finalists, names, effort.polish, problem.ranking, shift, margins)
    search.remember(polished)
    return polished


def _passes_under_fading(problem: Problem) -> int:
    return PASSES if problem.has_multipliers else 1


def _iterations_under_fading(effort: Effort) -> int:
    """Each iteration is dear, and the last digits are noise."""
    return max(2, effort.polish // 3)


def _under_fading(search: Search, finalists: Population, names: Sequence[str], effort: Effort) -> Population:
    """Return the candidates for the answer, with their outcomes on fresh fading.

    The polish meets one set of samples, and could fit their noise. So its results must win on others.
    """
    problem = search.problem
    if not names:  # Nothing will mend a violation, so the best feasible candidate must be among them.
        assert search.best is not None
        return _validated(search, search.joined(search.leaders(finalists, torch.arange(FINALISTS - 1)), search.best))[0]
    candidates, margin = _validated(search, _ready(search, climb(search, finalists, names, LONGER * effort.steps)))
    leader = search.leaders(candidates, torch.arange(1))
    batches = problem.batches(POLISHING, POLISH_SAMPLES)
    residual = leader.residual
    for _ in range(_passes_under_fading(problem)):
        # The validation knows the constraints better than the polish's few samples do, and corrects them.
        aim = leader.outcome.constraints + margin / 2
        shift = (aim - search.evaluate(leader.x, batches).constraints).nan_to_num(0.0, 0.0, 0.0)
        last = polish(
            search, leader, names, _iterations_under_fading(effort), batches, shift, _margins(problem, leader)
        )
        residual = residual.fmin(last.residual)
        leader, margin = _validated(search, last)
        candidates = search.joined(candidates, leader)
    # A candidate that wins against the polished ones is as near to stationary as these samples can tell.
    return candidates._replace(residual=residual.repeat_interleave(search.size(candidates.residual)))


def _validated(search: Search, found: Population) -> tuple[Population, Tensor]:
    """Evaluate on fresh fading. Return the candidates with a margin on their inequalities, and each instance's."""
    batches = search.problem.batches(VALIDATION, POLISH_SAMPLES)
    outcome, errors = mean_and_error(search.problem, found.x, batches)
    search.spent += search.size(errors) * PARTS * batches.number
    margins = ERRORS * errors * ~search.problem.is_equality
    margin = margins.unflatten(0, (search.problem.instances, -1)).nanmean(1)
    return found._replace(outcome=Outcome(outcome.terms, outcome.constraints + margins)), margin


def mean_and_error(problem: Problem, x: dict[str, Tensor], first: Batches) -> tuple[Outcome, Tensor]:
    """Return the mean outcome over `PARTS` such sets of batches, and the standard error of each constraint."""
    parts = [problem.evaluate(x, first._replace(first=index * first.number)) for index in range(PARTS)]
    terms = torch.stack([part.terms for part in parts])
    constraints = torch.stack([part.constraints for part in parts])
    variances = (constraints - constraints.mean(0)).square().sum(0) / (PARTS - 1)
    return Outcome(terms.mean(0), constraints.mean(0)), (variances / PARTS).sqrt().nan_to_num(0.0)
