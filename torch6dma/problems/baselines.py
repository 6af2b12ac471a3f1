"""The field's usual searches, on the default method's count of evaluations.

They choose the variables that can be re-seated: antennas, boresights, ports and boxes. The others, such as a precoder,
get the default method's gradient steps and its finish, so that only the search for the places differs.
"""

import itertools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch6dma.errors import InputError

from .effort import Effort
from .finish import Finished, finish, usual_cost
from .moves import climb, reseat
from .problem import UserProblem
from .rounds import evaluations
from .search import Population, SearchState, chosen

INERTIA = 0.73  # This and the pull are the constriction values of M. Clerc and J. Kennedy (2002), rounded.
PULL = 1.5
STEPS_A_MOVE = 8  # on the other variables, after each move of a particle
CURVE_POINTS = 40
RESCALES = 4
Method = Callable[[SearchState, Population, Effort], Iterator[Population]]  # yields its candidates after each iteration


def searched_and_tuned(problem: UserProblem) -> tuple[list[str], list[str]]:
    """Name the variables that a baseline searches, and those that steps tune.

    If none has places, it searches all but a following precoder.
    """
    searched = problem.places or [name for name in problem.kinds if name not in problem.hidden]
    return searched, [name for name in problem.continuous if name not in searched]


def run_baseline(method: Method, search: SearchState, starts: Population, effort: Effort) -> Finished:
    """Iterate until the next iteration would go beyond the budget."""
    problem = search.problem
    tuned = searched_and_tuned(problem)[1]
    # Its finish moves fewer variables than the default method's, and what that saves is added to its search.
    saved = usual_cost(problem, problem.continuous, effort) - usual_cost(problem, tuned, effort)
    budget = search.spent + evaluations(problem, effort) + max(0, saved)
    pool = starts
    before = search.spent
    dearest = 0
    for found in method(search, starts, effort):
        pool = search.leaders(search.joined(found, pool), torch.arange(2))
        if problem.has_multipliers and search.spent * RESCALES // budget > before * RESCALES // budget:
            search.rescale(pool)
        if search.spent * CURVE_POINTS // budget > before * CURVE_POINTS // budget:
            search.report(search)
        dearest = max(dearest, search.spent - before)
        before = search.spent
        if search.spent + dearest > budget:
            break
    return finish(search, pool, tuned, effort)


def _tuned(search: SearchState, found: Population, steps: int) -> Population:
    names = searched_and_tuned(search.problem)[1]
    if not names:
        return search.measure(found.x, search.raised_multipliers(found))
    return climb(search, found, names, steps)


def random_search(search: SearchState, starts: Population, effort: Effort) -> Iterator[Population]:
    """Keep the best of many random draws. Small batches let it use up its budget."""
    size = -(-effort.starts // 4)
    kept = search.problem.hidden  # A following precoder goes on from the best starts' variables.
    template = search.leaders(starts, torch.arange(size))
    yield _tuned(search, template, 2 * effort.steps)
    while True:
        drawn = {name: each for name, each in search.draw(size).items() if name not in kept}
        yield _tuned(search, template._replace(x=template.x | drawn), 2 * effort.steps)


def particle_swarm(search: SearchState, starts: Population, effort: Effort) -> Iterator[Population]:
    """J. Kennedy and R. Eberhart's swarm (1995), with each particle projected after its move."""
    size = effort.starts
    names = searched_and_tuned(search.problem)[0]
    particles = own_best = _tuned(search, starts, STEPS_A_MOVE)
    others = search.draw(size)
    speeds = {name: (others[name] - starts.x[name]) / 2 for name in names}

    def pull(towards: Tensor, now: Tensor) -> Tensor:
        return PULL * search.random(size).uniform(*now.shape[1:]) * (towards - now)

    while True:
        yield own_best
        leader = search.leaders(own_best, torch.zeros(size, dtype=torch.long))
        moved = {}
        for name in names:
            now = particles.x[name]
            speeds[name] = INERTIA * speeds[name] + pull(own_best.x[name], now) + pull(leader.x[name], now)
            moved[name] = search.problem.kinds[name].project_simply(now + speeds[name])
            speeds[name] = moved[name] - now  # A particle that meets a wall loses its speed towards it.
        particles = _tuned(
            search, particles._replace(x=search.problem.bare(particles.x) | search.allowed(moved)), STEPS_A_MOVE
        )
        new = search.score(particles.outcome, particles.multipliers)
        old = search.score(own_best.outcome, particles.multipliers)
        own_best = chosen(new > old, particles, own_best)


def alternating_search(search: SearchState, starts: Population, effort: Effort) -> Iterator[Population]:
    """From the best few starts, each antenna in turn takes the best of some points of a grid, while the others stay."""
    size = -(-effort.starts // 8)
    turns = [(name, item) for name in search.problem.places for item in range(search.problem.kinds[name].items)]
    if not turns:
        raise InputError("method='alternating' needs a free variable of the kind Antennas, Boresights, Ports or Box.")
    found = _tuned(search, search.leaders(starts, torch.arange(size)), effort.steps)
    for name, item in itertools.cycle(turns):
        yield found
        found = reseat(
            search, found, name, torch.full((size,), item), torch.zeros(size, dtype=torch.bool), on_grid=True
        )
        found = _tuned(search, found, STEPS_A_MOVE)
