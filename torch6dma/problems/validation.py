"""The finish under fading.

The polish meets one set of samples, and could fit their noise. So its results must win on others, which validate them.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .chance import POLISHING, VALIDATION, Batches
from .effort import Effort
from .moves import climb
from .passes import FINALISTS, PASSES
from .polish import polish, polish_margins
from .problem import Outcome, UserProblem
from .search import Population, SearchState
from .stationarity import POLISH_SAMPLES, smoothed

LONGER = 4  # times a round's steps, which average out the noise before the polish
PARTS = 16  # Validation has this many parts, each of as many samples as the polish.
ERRORS = 2.5  # standard errors of the validation, by which a constraint must hold. The polish aims half as far again.


def under_fading(search: SearchState, finalists: Population, names: Sequence[str], effort: Effort) -> Population:
    """Return the candidates for the answer, with their outcomes on fresh fading."""
    problem = search.problem
    if not names:  # Nothing will mend a violation, so the best feasible candidate must be among them.
        assert search.best is not None
        return _validated(search, search.joined(search.leaders(finalists, torch.arange(FINALISTS - 1)), search.best))[0]
    candidates, margin = _validated(search, smoothed(search, climb(search, finalists, names, LONGER * effort.steps)))
    leader = search.leaders(candidates, torch.arange(1))
    batches = problem.batches(POLISHING, POLISH_SAMPLES)
    residual = leader.residual
    for _ in range(_passes(problem)):
        # The validation knows the constraints better than the polish's few samples do, and corrects them.
        aim = leader.outcome.constraints + margin / 2
        shift = (aim - search.evaluate(leader.x, batches).constraints).nan_to_num(0.0, 0.0, 0.0)
        last = polish(search, leader, names, _iterations(effort), batches, shift, polish_margins(problem, leader))
        residual = residual.fmin(last.residual)
        leader, margin = _validated(search, last)
        candidates = search.joined(candidates, leader)
    # A candidate that wins against the polished ones is as near to stationary as these samples can tell.
    return candidates._replace(residual=residual.repeat_interleave(search.size(candidates.residual)))


def _passes(problem: UserProblem) -> int:
    return PASSES if problem.has_multipliers else 1


def _iterations(effort: Effort) -> int:
    """Each iteration is dear, and the last digits are noise."""
    return max(2, effort.polish // 3)


def _validated(search: SearchState, found: Population) -> tuple[Population, Tensor]:
    """Evaluate on fresh fading. Return the candidates with a margin on their inequalities, and each instance's."""
    batches = search.problem.batches(VALIDATION, POLISH_SAMPLES)
    outcome, errors = mean_and_error(search.problem, found.x, batches)
    search.spent += search.size(errors) * PARTS * batches.number
    margins = ERRORS * errors * ~search.problem.is_equality
    margin = margins.unflatten(0, (search.problem.instances, -1)).nanmean(1)
    return found._replace(outcome=Outcome(outcome.terms, outcome.constraints + margins)), margin


def mean_and_error(problem: UserProblem, x: dict[str, Tensor], first: Batches) -> tuple[Outcome, Tensor]:
    """Return the mean outcome over `PARTS` such sets of batches, and the standard error of each constraint."""
    parts = [problem.evaluate(x, first._replace(first=index * first.number)) for index in range(PARTS)]
    terms = torch.stack([part.terms for part in parts])
    constraints = torch.stack([part.constraints for part in parts])
    variances = (constraints - constraints.mean(0)).square().sum(0) / (PARTS - 1)
    return Outcome(terms.mean(0), constraints.mean(0)), (variances / PARTS).sqrt().nan_to_num(0.0)


def cost_under_fading(problem: UserProblem, names: Sequence[str], effort: Effort) -> int:
    """Return the evaluations of `under_fading`."""
    part = problem.batches(VALIDATION, POLISH_SAMPLES).number
    first_validation = part * FINALISTS * PARTS
    if not names:
        return first_validation
    steps = FINALISTS * (LONGER * effort.steps + problem.ranking.number)
    each_pass = part * (2 + _iterations(effort) + PARTS)
    return first_validation + steps + _passes(problem) * each_pass
