"""A network that proposes antenna positions, beside the controls that show what its training is worth.

The network reads the channel and proposes eight layouts. It trains on the objective's own gradient, through the kind's
projection, so it needs no solved examples. Each layout then takes a few steps, and the best counts. The controls are
the same network before its training, and random starts with the same steps. Put your own module in its place.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch6dma.problems import (
    Antennas,
    Effort,
    Solution,
    Values,
    from_db,
    maximize,
    multipath,
    planar_array,
    random_paths,
    rates,
    regularized_zero_forcing,
    sweep,
)

ANTENNAS = 4
USERS = 3
PATHS = 4
SIDE = 2.0
KIND = Antennas(ANTENNAS, size=(SIDE, SIDE))
PROBES = planar_array(6, 6, spacing=SIDE / 5)
LAYOUTS = 8
RANDOM_STARTS = LAYOUTS + 1  # One more start costs more than the network's own pass does.
FEW_STEPS = Effort(starts=1, rounds=0, steps=5, polish=0)
TRAINING_DB = 10
BATCH = 64
DATA = random_paths(200, USERS, PATHS, seed=0)  # Training takes another seed.


def sum_rate(x: Values, data: Values) -> Tensor:
    channel = multipath(x["tx"], data["direction"], data["gain"])
    precoder = regularized_zero_forcing(channel, regularization=USERS / data["power"], power=data["power"])
    return rates(channel, precoder).sum(-1)


def at_power(data: Values, power_db: float) -> Values:
    return {**data, "power": torch.full((len(data["gain"]),), from_db(power_db))}


def repeated(data: Values, times: int) -> Values:
    return {name: each.repeat_interleave(times, 0) for name, each in data.items()}


class Proposer(nn.Module):
    """It reads each user's channel on a coarse grid. The order of the users does not matter to it."""

    def __init__(self, width: int = 128) -> None:
        super().__init__()
        self.of_user = nn.Sequential(nn.Linear(len(PROBES), width), nn.GELU(), nn.Linear(width, width), nn.GELU())
        last = nn.Linear(width, LAYOUTS * ANTENNAS * 2)
        nn.init.normal_(last.bias)  # Even the untrained layouts then spread over the region.
        self.layouts = nn.Sequential(nn.Linear(width, width), nn.GELU(), last)

    def forward(self, data: Values) -> Tensor:
        """Return allowed positions ``[instances × layouts, antennas, 2]``."""
        strengths = multipath(PROBES, data["direction"], data["gain"]).abs()  # [instances, users, probes]
        users = self.of_user(strengths - strengths.mean(-1, keepdim=True))
        free = self.layouts(users.sum(1)).view(-1, ANTENNAS, 2)
        return KIND.project(SIDE / 2 * free.tanh())


def trained(steps: int) -> Proposer:
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = Proposer()
    optimizer = torch.optim.Adam(network.parameters(), lr=1e-3, maximize=True)
    for step in range(steps):
        batch = at_power(random_paths(BATCH, USERS, PATHS, seed=1, first=step * BATCH), TRAINING_DB)
        values = sum_rate({"tx": network(batch)}, repeated(batch, LAYOUTS)).view(BATCH, LAYOUTS)
        optimizer.zero_grad()
        values.amax(1).mean().backward()  # Only the best layout learns, which keeps the layouts unlike each other.
        optimizer.step()
    return network


def solve(power_db: float, data: Values = DATA, **options: Any) -> Solution:
    return maximize(sum_rate, {"tx": KIND}, at_power(data, power_db), **options)


def random_layouts(data: Values) -> Tensor:
    shares = torch.rand(len(data["gain"]) * RANDOM_STARTS, ANTENNAS, 2, generator=torch.Generator().manual_seed(0))
    return KIND.project(SIDE * (shares - 0.5))


def best_after_few_steps(power_db: float, propose: Callable[[Values], Tensor], data: Values = DATA) -> Tensor:
    """Each proposed layout is solved as an instance of its own."""
    layouts = propose(data).detach()
    starts = len(layouts) // len(data["gain"])
    found = solve(power_db, repeated(data, starts), start={"tx": layouts}, effort=FEW_STEPS)
    return found.value.view(-1, starts).amax(1)


if __name__ == "__main__":
    learned = trained(steps=3000)
    methods: dict[str, Any] = {
        "maximize": solve,
        "Trained network": lambda power_db: best_after_few_steps(power_db, learned),
        "Untrained network": lambda power_db: best_after_few_steps(power_db, trained(steps=0)),
        "Random starts": lambda power_db: best_after_few_steps(power_db, random_layouts),
        "Fixed antennas": lambda power_db: solve(power_db, fixed={"tx": planar_array(2, 2)}),
    }
    print(sweep([0, 10, 20], methods, "Power over noise (dB)", save="learned_baseline"))
