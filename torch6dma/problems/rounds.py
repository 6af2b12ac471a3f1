"""The default method. Many starts take a few steps, the poor ones are dropped, and copies of the best are re-seated.

The rounds are planned beforehand, so every instance takes the same count of evaluations.
"""

import itertools
from typing import NamedTuple

import torch

from .effort import Effort
from .finish import finish, finishing_cost
from .moves import climb, reseat
from .problem import Problem, Values
from .search import PROBES, Population, Search

REACHES = (1.0, 0.3, 0.1, 0.03)
MOST_SCANS = 12  # in one round, for the variables that steps cannot move


class Round(NamedTuple):
    """``size`` copies of the ``parents`` best candidates re-seat one item of each variable in ``scans``, and then step.

    If there are more copies than parents, the further ones must leave their seat in the first scan.
    """

    size: int
    parents: int
    scans: list[str]


def plan(problem: Problem, effort: Effort) -> list[Round]:
    movable = [name for name, kind in problem.kinds.items() if kind.items]
    discrete = sum(kind.items for name, kind in problem.kinds.items() if name not in problem.continuous)
    greedy, turns = min(discrete, MOST_SCANS), itertools.cycle(movable)

    def scans(count: int) -> list[str]:
        return list(itertools.islice(turns, count))

    half, quarter = -(-effort.starts // 2), -(-effort.starts // 4)
    rounds = [Round(effort.starts, effort.starts, scans(greedy)), Round(half, half, scans(greedy or 1))]
    for index in range(effort.rounds):
        parents = -(-quarter // (2 if index < effort.rounds // 3 else 4))
        rounds.append(Round(quarter, parents, scans(1 + greedy)))
    return rounds


def evaluations(problem: Problem, effort: Effort) -> int:
    """Return the rows that `search_in_rounds` gives the objective for one instance."""
    ranking, scanning, rounds = problem.ranking.number, problem.scanning.number, plan(problem, effort)
    total = (effort.starts + PROBES * (1 + len(rounds) * bool(problem.constraint_count))) * ranking
    for size, _, scans in rounds:
        total += size * scanning * sum(1 + problem.kinds[name].seats for name in scans)
        total += size * (ranking + effort.steps * bool(problem.continuous))
    return total + finishing_cost(problem, problem.continuous, effort)


def search_in_rounds(search: Search, starts: Values, effort: Effort) -> None:
    problem, next_item = search.problem, dict.fromkeys(search.problem.kinds, 0)
    pool = search.begin(starts)
    for size, parents, scans in plan(problem, effort):
        elite, places = search.leaders(pool, torch.arange(parents)), torch.arange(size)
        found: Population = search.leaders(elite, places % parents)
        for index, name in enumerate(scans):
            # Successive scans of one row take successive items, and the rows begin at different ones.
            count = problem.kinds[name].items
            items = (next_item[name] + places * max(1, count // size)) % count
            found = reseat(search, found, name, items, forced=(places >= parents) & (index == 0))
            next_item[name] += 1
        if problem.continuous:
            # Where there is nothing to re-seat, the copies differ in the length of their steps.
            reach = None if scans else torch.tensor(REACHES)[places // parents % len(REACHES)]
            found = climb(search, found, problem.continuous, effort.steps, reach)
        else:
            found = search.measure(found.x, search.raised_multipliers(found))
        pool = search.joined(found, elite)
        if problem.constraint_count:
            search.rescale(pool)
        search.report(search)
    finish(search, pool, problem.continuous, effort)
