"""The default method. Many starts take a few steps, the poor ones are dropped, and copies of the best are re-seated.

The rounds are planned beforehand, so every instance takes the same count of evaluations in them.
"""

import itertools
from typing import NamedTuple

import torch

from .effort import Effort
from .finish import Finished, finish
from .kinds import Level
from .moves import climb, reseat
from .problem import UserProblem
from .search import PROBES, Population, SearchState

REACHES = (1.0, 0.3, 0.1, 0.03)  # factors on the steps of copies that have nothing to re-seat
MOST_SCANS = 12  # in one round, for the variables that steps cannot move
ROUNDS_A_SWEEP = 3  # If there are very many of those, this many rounds still scan each of them once.


class Round(NamedTuple):
    """``size`` copies of the ``parents`` best candidates re-seat one item of each variable in ``scans``, and then step.

    If there are more copies than parents, the further ones must leave their seat in the first scan.
    """

    size: int
    parents: int
    scans: list[str]


def _reseated(problem: UserProblem) -> list[str]:
    """Name the variables whose items the rounds re-seat.

    Where nothing moves, they re-seat a stream's share of the power, which drops its user or takes it back.
    """
    movable = [name for name in problem.places if not isinstance(problem.kinds[name], Level)]
    return movable or [follower.names.shares for follower in problem.followers] or problem.places


def plan(problem: UserProblem, effort: Effort) -> list[Round]:
    discrete = sum(kind.items for name, kind in problem.kinds.items() if name not in problem.continuous)
    greedy = min(discrete, max(MOST_SCANS, discrete // ROUNDS_A_SWEEP))
    turns = itertools.cycle(_reseated(problem))

    def scans(count: int) -> list[str]:
        return list(itertools.islice(turns, count))

    half = -(-effort.starts // 2)
    quarter = -(-effort.starts // 4)
    rounds = [Round(effort.starts, effort.starts, scans(greedy)), Round(half, half, scans(greedy or 1))]
    for index in range(effort.rounds):
        copies_of_each = 2 if index < effort.rounds // 3 else 4
        rounds.append(Round(quarter, -(-quarter // copies_of_each), scans(1 + greedy)))
    return rounds


def evaluations(problem: UserProblem, effort: Effort) -> int:
    """Return the rows that the rounds give the objective for one instance."""
    ranking = problem.ranking.number
    total = 0
    for size, _, scans in plan(problem, effort):
        total += size * problem.scanning.number * sum(1 + problem.kinds[name].seats for name in scans)
        total += size * (ranking + effort.steps * bool(problem.continuous))
        total += PROBES * ranking * problem.has_multipliers
    return total


def search_in_rounds(search: SearchState, starts: Population, effort: Effort) -> Finished:
    problem = search.problem
    next_item = dict.fromkeys(problem.kinds, 0)
    pool = starts
    for size, parents, scans in plan(problem, effort):
        places = torch.arange(size)
        elite = search.leaders(pool, torch.arange(parents))
        found = search.leaders(elite, places % parents)
        for index, name in enumerate(scans):
            # Successive scans of one row take successive items, and the rows begin at different ones.
            count = problem.kinds[name].items
            items = (next_item[name] + places * max(1, count // size)) % count
            found = reseat(search, found, name, items, forced=(places >= parents) & (index == 0))
            next_item[name] += 1
        if problem.continuous:
            reach = None if scans else torch.tensor(REACHES)[places // parents % len(REACHES)]
            found = climb(search, found, problem.continuous, effort.steps, reach)
        else:
            found = search.measure(found.x, search.raised_multipliers(found))
        pool = search.joined(found, elite)
        if problem.has_multipliers:
            search.rescale(pool)
        search.report(search)
    return finish(search, pool, problem.continuous, effort, starts)
