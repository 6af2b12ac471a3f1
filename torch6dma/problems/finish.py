"""The end of every method: the best candidates are polished and, under fading, compared on fresh samples."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .chance import POLISHING, VALIDATION
from .effort import Effort
from .moves import climb
from .polish import polish
from .problem import Outcome, Problem
from .search import PROBES, Population, Search

FINALISTS, PASSES = 2, 4
LONGER = 4  # times a round's steps. Under fading they average out the noise before the polish.
POLISH_SAMPLES, PARTS = 256, 16  # Validation has this many parts, each of as many samples as the polish.
ERRORS = 2.5  # standard errors of the validation, by which a constraint must hold. The polish aims half as far again.


def finishing_cost(problem: Problem, names: Sequence[str], effort: Effort) -> int:
    """Return the evaluations of `finish`."""
    ranking, passes = problem.ranking.number, _passes(problem) if names else 0
    if not problem.samples:
        return passes * (FINALISTS * (effort.polish + 1) + PROBES)
    part = problem.batches(VALIDATION, POLISH_SAMPLES).number
    steps = FINALISTS * (LONGER * effort.steps + ranking) if names else 0
    return steps + part * (FINALISTS * PARTS + passes * (1 + _shorter(effort) + PARTS))


def _passes(problem: Problem) -> int:
    """The polish may travel far, so it begins again with the scales of the new place. Under fading that is dear."""
    return 1 if problem.samples and not problem.constraint_count else PASSES


def _shorter(effort: Effort) -> int:
    """Return the polish's iterations under fading, where each is dear and the last digits are noise."""
    return max(2, effort.polish // 3)


def finish(search: Search, pool: Population, names: Sequence[str], effort: Effort) -> None:
    """Leave the answer in ``search.best``. Only the variables with these ``names`` still change."""
    problem, finalists = search.problem, search.leaders(pool, torch.arange(FINALISTS))
    if problem.samples:
        _finish_under_fading(search, finalists, names, effort)
        return
    for _ in range(_passes(problem) if names else 0):
        last = polish(search, finalists, names, effort.polish, problem.ranking, torch.zeros_like(finalists.multipliers))
        finalists = search.measure(last.x, last.multipliers)
        search.rescale(finalists)
        search.report(search)


def _finish_under_fading(search: Search, finalists: Population, names: Sequence[str], effort: Effort) -> None:
    """The polish meets one set of samples, and could fit their noise. So its results must win on others."""
    if names:
        finalists = climb(search, finalists, names, LONGER * effort.steps)
    else:  # Nothing will mend a violation, so the best feasible candidate must be among them.
        assert search.best is not None
        finalists = search.joined(search.leaders(finalists, torch.arange(FINALISTS - 1)), search.best)
    finalists, margin = _validated(search, finalists)
    leader, batches = search.leaders(finalists, torch.arange(1)), search.problem.batches(POLISHING, POLISH_SAMPLES)
    for _ in range(_passes(search.problem) if names else 0):
        # The validation knows the constraints better than the polish's few samples do, and corrects them.
        shift = leader.outcome.constraints + margin / 2 - search.evaluate(leader.x, batches).constraints
        last = polish(search, leader, names, _shorter(effort), batches, shift.nan_to_num(0.0, 0.0, 0.0))
        leader, margin = _validated(search, last)
        finalists = search.joined(finalists, leader)
    search.best = None  # It was chosen on other samples.
    search.remember(finalists)


def _validated(search: Search, found: Population) -> tuple[Population, Tensor]:
    """Evaluate on fresh fading. Return the candidates with a margin added to their constraints, and each instance's."""
    batches = search.problem.batches(VALIDATION, POLISH_SAMPLES)
    parts = [search.evaluate(found.x, batches._replace(first=index * batches.number)) for index in range(PARTS)]
    values, constraints = (torch.stack(each) for each in zip(*parts, strict=True))
    variances = (constraints - constraints.mean(0)).square().sum(0) / (PARTS - 1)
    margins = ERRORS * (variances / PARTS).sqrt()
    margin = margins.unflatten(0, (search.problem.instances, -1)).nanmean(1)
    return found._replace(outcome=Outcome(values.mean(0), constraints.mean(0) + margins)), margin
