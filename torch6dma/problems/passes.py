"""The finish without fading: Newton's method where it can run, and the cheaper polish elsewhere.

Both may travel far, so they run in passes, each with the scales of the place that the last one reached.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch6dma.numerics.linalg import abs2

from .effort import Effort
from .kinds import Level
from .newton.refine import refine
from .polish import polish, polish_margins
from .powers import Precoder, Root
from .problem import UserProblem
from .search import PROBES, Population, SearchState
from .stationarity import is_stationary, smoothed, why_no_newton
from .verdict import best_of, is_settled

FINALISTS = 2
PASSES = 4
POLISH_FOR_NEWTON = 4  # `Effort.polish` allows one iteration of Newton's method for this many of the polish.
SETTLED_BY_POLISH = 5e-3  # With this residual and no constraints, a further pass of the polish gains next to nothing.
USUAL_ITERATIONS = 8  # of Newton's method, on which the baselines' allowance is reckoned
USUAL_EXTRAS = 16  # evaluations in such an iteration, beside one for each coordinate
FEW_COORDINATES = 32  # With constraints and no more than these, Newton's method always runs from fresh starts too.
STREAM_OFF = 1e-6  # A column with less than this share of a precoder's power serves nobody.


def finalists_of(search: SearchState, leaders: Population) -> Population:
    """Return the leaders, and the best candidate so far.

    Without constraints that one takes the first leader's place, which it mostly is. With them it may meet a constraint
    that the leaders have given up. It may come straight from a scan, and so not be settled.
    """
    assert search.best is not None
    best = search.measure(search.best.x, search.best.multipliers)
    if not search.problem.constraint_count:
        leaders = search.leaders(leaders, torch.arange(1, FINALISTS))
    return smoothed(search, search.joined(best, leaders))


def by_newton(
    search: SearchState, finalists: Population, names: Sequence[str], effort: Effort, fresh: Population | None
) -> Population:
    """Return the candidates for the answer."""
    untouched = search.leaders(finalists, torch.arange(1))
    candidates = [finalists]
    for index in range(PASSES):
        unsettled = ~is_settled(search.problem, finalists, search.scales_for(finalists.residual))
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


def _newton_iterations(effort: Effort) -> int:
    return -(-effort.polish // POLISH_FOR_NEWTON)


def _rescued(
    search: SearchState, untouched: Population, leader: Population, names: Sequence[str], effort: Effort
) -> Population:
    """Return each instance's ``leader``, or what the polish reaches where Newton's method has stalled.

    At a kink the Hessian says nothing, but L-BFGS learns the kink as a steep curvature, and slides along it. It runs
    from the leader, and from the best candidate that Newton's method has not touched.
    """
    stalled = (~is_stationary(search, leader, names)).nonzero()[:, 0]
    if not len(stalled):
        return leader
    part = search.of_instances(stalled)
    polished = by_polish(part, part.joined(untouched.take(stalled), leader.take(stalled)), names, effort)
    best = best_of(part, polished)
    everywhere = torch.ones_like(stalled, dtype=torch.bool)
    rescued = refine(part, best, names, _newton_iterations(effort), everywhere)
    search.take_back(part, stalled)
    return leader.with_rows(stalled, rescued)


def _from_fresh_starts(search: SearchState, starts: Population, names: Sequence[str], effort: Effort) -> Population:
    """Return some of the starts, after Newton's method in the instances that want it."""
    count = _fresh_count(search.problem, names, effort)
    fresh = smoothed(search, starts.take(search.rows(torch.arange(count), effort.starts)))
    wanted = _wants_fresh_starts(search, names).repeat_interleave(count)
    return refine(search, fresh, names, _newton_iterations(effort), wanted)


def _fresh_count(problem: UserProblem, names: Sequence[str], effort: Effort) -> int:
    """Return half of the starts where each is cheap, and otherwise a quarter."""
    return -(-effort.starts // (2 if problem.coordinate_count(names) <= FEW_COORDINATES else 4))


def _always_fresh(problem: UserProblem, names: Sequence[str]) -> bool:
    small = len(names) == len(problem.continuous) and problem.coordinate_count(names) <= FEW_COORDINATES
    return small and problem.constraint_count > 0


def _wants_fresh_starts(search: SearchState, names: Sequence[str]) -> Tensor:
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
        if isinstance(kind, Precoder) and not isinstance(kind, Root) and problem.term_count == 1:
            # The least of several terms drops no user.
            powers = abs2(search.best.x[name]).sum(1)
            wanted |= powers.amin(1) < STREAM_OFF * powers.sum(1)
    return wanted


def by_polish(search: SearchState, finalists: Population, names: Sequence[str], effort: Effort) -> Population:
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


def _polished(
    search: SearchState, finalists: Population, names: Sequence[str], effort: Effort, last: bool
) -> Population:
    """Return the finalists after one pass of the polish."""
    problem = search.problem
    margins = polish_margins(problem, finalists)
    if last:  # Where a constraint is still violated, there may be no room for a margin.
        margins = margins * problem.is_inside(finalists.outcome.constraints)[:, None]
    shift = torch.zeros_like(margins)
    polished = polish(search, finalists, names, effort.polish, problem.ranking, shift, margins)
    search.remember(polished)
    return polished


def cost_of_passes(problem: UserProblem, names: Sequence[str], effort: Effort) -> int:
    """Return their usual evaluations. They stop when they have converged, so this is not exact."""
    if not names:
        return 0
    rows = FINALISTS + bool(problem.constraint_count)
    if why_no_newton(problem, names) is not None:
        passes = PASSES if problem.has_multipliers else 1
        return passes * rows * (effort.polish + 1) + PASSES * PROBES
    if _always_fresh(problem, names):
        rows += _fresh_count(problem, names, effort)
    return rows * USUAL_ITERATIONS * (problem.coordinate_count(names) + USUAL_EXTRAS) + PASSES * PROBES
