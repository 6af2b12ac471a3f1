"""Where a search begins: random values, of which the first is the user's own if there is one."""

import torch

from .problem import Values
from .search import SearchState


def starting_values(search: SearchState, count: int, given: Values) -> Values:
    """Return ``count`` rows for each instance. ``given`` holds one row an instance, for any of the user's variables."""
    problem = search.problem
    x = search.draw(count)
    for name, value in search.allowed(given).items():
        if name in x:
            x[name][::count] = value
    places = search.random(count).for_each(torch.arange(count)[:, None])
    for follower in problem.followers:
        x = problem.at_channel(follower, x, follower.begun, places)
        if follower.name in given:
            firsts = {name: each[::count] for name, each in x.items()}
            precoder = follower.kind.project(given[follower.name])
            for name, value in problem.at_channel(follower, firsts, follower.reaching, precoder).items():
                x[name][::count] = value
    return x
