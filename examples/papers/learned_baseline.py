"""A network that proposes antenna positions, beside the controls that show what its training is worth.

The network reads the paths and proposes eight layouts. It trains on the objective's own gradient, through the kind's
projection, so it needs no solved examples. Each layout then takes a few steps, and the best counts. The controls are
the same network before its training, and random starts with the same steps. Put your own module in its place.
"""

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
    """The order of the users and of their paths does not matter to it."""

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.of_path = nn.Sequential(nn.Linear(4, width), nn.GELU(), nn.Linear(width, width))
        self.of_user = nn.Sequential(nn.GELU(), nn.Linear(width, width), nn.GELU())
        last = nn.Linear(width, LAYOUTS * ANTENNAS * 2)
        nn.init.normal_(last.bias)  # Even the untrained layouts then spread over the region.
        self.layouts = nn.Sequential(nn.Linear(width, width), nn.GELU(), last)

    def forward(self, data: Values) -> Tensor:
        """Return allowed positions ``[instances × layouts, antennas, 2]``."""
        paths = torch.cat([data["direction"], torch.view_as_real(data["gain"])], -1)
        users = self.of_user(self.of_path(paths).sum(2))
        free = self.layouts(users.mean(1)).view(-1, ANTENNAS, 2)
        return KIND.project(SIDE / 2 * free.tanh())


def trained(steps: int) -> Proposer:
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = Proposer()
    optimizer = torch.optim.Adam(network.parameters(), lr=3e-3, maximize=True)
    for step in range(steps):
        batch = at_power(random_paths(BATCH, USERS, PATHS, seed=1, first=step * BATCH), TRAINING_DB)
        values = sum_rate({"tx": network(batch)}, repeated(batch, LAYOUTS)).view(BATCH, LAYOUTS)
        optimizer.zero_grad()
        values.logsumexp(1).mean().backward()  # This is a smooth form of the best layout's value.
        optimizer.step()
    return network


def solve(power_db: float, data: Values = DATA, **options: Any) -> Solution:
    return maximize(sum_rate, {"tx": KIND}, at_power(data, power_db), **options)


def best_after_few_steps(power_db: float, network: Proposer | None, data: Values = DATA) -> Tensor:
    """Without a network, the starts are random. Each start is solved as an instance of its own."""
    starts = RANDOM_STARTS if network is None else LAYOUTS
    proposed = None if network is None else {"tx": network(data).detach()}
    found = solve(power_db, repeated(data, starts), start=proposed, effort=FEW_STEPS)
    return found.value.view(-1, starts).amax(1)


if __name__ == "__main__":
    learned = trained(steps=3000)
    methods: dict[str, Any] = {
        "maximize": solve,
        "Trained network": lambda power_db: best_after_few_steps(power_db, learned),
        "Untrained network": lambda power_db: best_after_few_steps(power_db, trained(steps=0)),
        "Random starts": lambda power_db: best_after_few_steps(power_db, None),
        "Fixed antennas": lambda power_db: solve(power_db, fixed={"tx": planar_array(2, 2)}),
    }
    print(sweep([0, 10, 20], methods, "Power over noise (dB)", save="learned_baseline"))
