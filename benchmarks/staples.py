"""The field's staple problems against independent yardsticks: python -m benchmarks.staples.

Eight antennas stand on a 4 × 2 grid or move in a square of 4λ. All numbers are in raw units, with a noise of 1e-12 W.
A share is the mean of answer over yardstick, inverted for a power. An answer that is not feasible counts 0.
"""

import argparse
import itertools
import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks import yardsticks
from torch6dma.problems import (
    Antennas,
    Box,
    Function,
    Ports,
    Precoder,
    Solution,
    Values,
    VariableKind,
    maximize,
    maximize_min,
    minimize,
    multipath,
    rates,
    sinr,
    steering,
)

ANTENNAS, SIDE, PATHS, TARGETS = 8, 4.0, 6, 5
NOISE_W = 1e-12
SINR = 100.0  # that each user must have, where that is a constraint
GRID = np.array(list(itertools.product([-0.75, -0.25, 0.25, 0.75], [-0.25, 0.25])))
SEARCH_STARTS = 48  # of the yardstick for free antennas
Data = dict[str, np.ndarray]


def draw(count: int, users: int, seed: int = 0) -> Data:
    """Return paths from all directions. A link's mean gain lies anywhere from −100 to −80 dB."""
    random = np.random.default_rng([seed, users])
    direction = random.normal(size=(count, users, PATHS, 3))
    direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
    link_gain = 10 ** random.uniform(-10, -8, (count, users, 1))
    fading = random.normal(size=(count, users, PATHS, 2)) @ [1, 1j] / math.sqrt(2 * PATHS)
    target = random.uniform(-0.6, 0.6, (count, TARGETS, 2))
    return {"direction": direction[..., :2], "gain": np.sqrt(link_gain) * fading, "target": target}


def channel(x: Values, data: Values) -> Tensor:
    return multipath(x["tx"], data["direction"], data["gain"])


def sinrs(x: Values, data: Values) -> Tensor:
    return sinr(channel(x, data), x["w"], NOISE_W)


def shortfalls(x: Values, data: Values) -> Tensor:
    return SINR - sinrs(x, data)


def total_power(x: Values, data: Values) -> Tensor:
    return x["w"].abs().square().sum((1, 2))


def variables(streams: int, power: float, follows: bool) -> dict[str, VariableKind]:
    precoder = Precoder(ANTENNAS, streams, power)
    if follows:
        precoder = Precoder(ANTENNAS, streams, power, channel=channel, noise=NOISE_W)
    return {"tx": Antennas(ANTENNAS, (SIDE, SIDE)), "w": precoder}


def max_min(data: Data, follows: bool, **options: Any) -> Solution:
    return maximize_min(sinrs, variables(data["gain"].shape[1], 1.0, follows), data, **options)


def max_min_by_level(data: Data, follows: bool, **options: Any) -> Solution:
    """The same problem, with a variable that must stay under each SINR."""
    with_level = variables(data["gain"].shape[1], 1.0, follows) | {"level": Box((), 0, 1e4)}

    def excess(x: Values, data: Values) -> Tensor:
        return x["level"][:, None] - sinrs(x, data)

    return maximize(lambda x, data: x["level"], with_level, data, constraints=excess, **options)


def least_power(data: Data, follows: bool, **options: Any) -> Solution:
    precoded = variables(data["gain"].shape[1], 1e4, follows)
    return minimize(total_power, precoded, data, constraints=shortfalls, **options)


def sum_rate(data: Data, follows: bool, **options: Any) -> Solution:
    def objective(x: Values, data: Values) -> Tensor:
        return rates(channel(x, data), x["w"], NOISE_W).sum(1)

    return maximize(objective, variables(data["gain"].shape[1], 10.0, follows), data, **options)


def sensing(data: Data, follows: bool, **options: Any) -> Solution:
    def towards_targets(x: Values, data: Values) -> Tensor:
        return (steering(x["tx"], data["target"]).mH @ x["w"]).abs().square().sum(2)

    precoded = variables(data["gain"].shape[1] + ANTENNAS, 10.0, follows)
    return maximize_min(towards_targets, precoded, data, constraints=shortfalls, **options)


def channel_at(one: Data, positions: np.ndarray) -> np.ndarray:
    """Return one instance's channels ``[..., users, antennas]`` over the noise, in NumPy."""
    waves = np.exp(2j * np.pi * np.einsum("...nd,kld->...knl", positions, one["direction"]))
    return (waves * one["gain"][:, None]).sum(-1) / math.sqrt(NOISE_W)


def _log_zero_forcing_power(channels: np.ndarray) -> np.ndarray:
    return np.log(np.abs(yardsticks.zero_forcing_costs(channels)).sum(-1))


class Staple(NamedTuple):
    """``optimum`` takes an instance and its channel. ``cost`` guides the yardstick's search for positions."""

    solve: Callable[..., Solution]
    users: int
    optimum: Callable[[Data, np.ndarray], float]
    cost: Callable[[np.ndarray], np.ndarray] | None


def _max_min_optimum(one: Data, channel: np.ndarray) -> float:
    return yardsticks.max_min_sinr(channel, 1.0)


def _sensing_optimum(one: Data, channel: np.ndarray) -> float:
    return yardsticks.sensing_bound(channel, np.exp(2j * np.pi * one["target"] @ GRID.T), SINR, 10.0)


STAPLES = {
    "max_min": Staple(max_min, 6, _max_min_optimum, _log_zero_forcing_power),
    "level": Staple(max_min_by_level, 6, _max_min_optimum, _log_zero_forcing_power),
    "least_power": Staple(least_power, 8, lambda _, h: yardsticks.least_power(h, SINR), _log_zero_forcing_power),
    "sum_rate": Staple(
        sum_rate, 8, lambda _, h: yardsticks.sum_rate(h, 10.0), lambda h: -yardsticks.zero_forcing_rate(h, 10.0)
    ),
    "sensing": Staple(sensing, 6, _sensing_optimum, None),
}


def yardstick(staple: Staple, data: Data, free: bool) -> np.ndarray:
    """Return the yardstick's value for each instance."""
    values = []
    for instance in range(len(data["gain"])):
        one = {name: each[instance] for name, each in data.items()}
        positions = GRID
        if free and staple.cost is not None:
            positions = yardsticks.best_positions(partial(channel_at, one), staple.cost, ANTENNAS, SIDE, SEARCH_STARTS)
        values.append(staple.optimum(one, channel_at(one, positions)))
    return np.array(values)


@cache
def _known(staple: Staple, count: int, seed: int, free: bool) -> np.ndarray:
    return yardstick(staple, draw(count, staple.users, seed), free)


def shares(found: Solution, best: np.ndarray) -> np.ndarray:
    ratios = found.value.numpy() / best
    return found.feasible.numpy() * (1 / ratios if found.goal == "minimize" else ratios)


def compare(name: str, count: int, seed: int) -> None:
    staple = STAPLES[name]
    data = draw(count, staple.users, seed)
    for free in [False, True] if staple.cost else [False]:
        best = _known(staple._replace(solve=max_min), count, seed, free)  # Two forms of one problem share it.
        for follows in (True, False):
            found = staple.solve(data, follows, fixed=None if free else {"tx": GRID}, progress=False)
            share = shares(found, best)
            assert found.converged is not None
            print(
                f"{name}, {'free' if free else 'fixed'} antennas, {'following' if follows else 'plain'} precoder: "
                f"{share.mean():.4f}, at least {share.min():.4f}; {int(found.feasible.sum())} feasible and "
                f"{int(found.converged.sum())} converged of {count}; {found.seconds:.1f} s",
                flush=True,
            )


# Two waveguides 3 m above a square room of 10 m, at 28 GHz. Each has six pinches, of which any may radiate.
WAVELENGTH_M, GUIDE_INDEX, PINCHES = 0.0107, 1.4, 6


def draw_pinches(count: int, seed: int = 0) -> Data:
    """Return the gain from each pinch to each of two users, ``[instances, users, guides, pinches]``."""
    user_x, user_y = np.random.default_rng(seed).uniform(-5, 5, (2, count, 2, 1, 1))
    along = np.linspace(-4, 4, PINCHES)
    across = np.array([[-2.5], [2.5]])
    distance = np.sqrt((along - user_x) ** 2 + (across - user_y) ** 2 + 3**2) / WAVELENGTH_M
    turns = distance + GUIDE_INDEX * along / WAVELENGTH_M
    return {"gain": np.exp(-2j * np.pi * turns) / (4 * np.pi * distance)}


def pinched_channel(x: Values, data: Values) -> Tensor:
    """The pinches that are on share their guide's power."""
    on = x["on"].view(-1, 1, 2, PINCHES)
    return (data["gain"] * on).sum(-1) / on.sum(-1).clamp_min(1).sqrt()


def pinches(data: Data, follows: bool, **options: Any) -> Solution:
    followed: Function | None = pinched_channel if follows else None
    precoder = Precoder(2, 2, 10.0, channel=followed, noise=NOISE_W if follows else None)
    return minimize(
        total_power,
        {"on": Ports(2 * PINCHES, 2), "w": precoder},
        data,
        constraints=lambda x, data: SINR - sinr(pinched_channel(x, data), x["w"], NOISE_W),
        **options,
    )


def pinches_by_enumeration(data: Data) -> np.ndarray:
    """Return each instance's least power. Zero forcing ranks all choices, and duality solves the best twenty."""
    choices = np.array(list(itertools.product([0, 1], repeat=2 * PINCHES))).reshape(-1, 1, 2, PINCHES)
    choices = choices[(choices.sum(-1) > 0).reshape(-1, 2).all(1)]
    powers = []
    for gain in data["gain"]:
        channels = (gain * choices).sum(-1) / np.sqrt(choices.sum(-1) * NOISE_W)
        best = channels[_log_zero_forcing_power(channels).argsort()[:20]]
        powers.append(min(yardsticks.least_power(each, SINR) for each in best))
    return np.array(powers)


def compare_pinches(count: int, seed: int) -> None:
    data = draw_pinches(count, seed)
    least = pinches_by_enumeration(data)
    for follows in (True, False):
        found = pinches(data, follows, progress=False)
        excess_db = 10 * np.log10(found.value.numpy() / least)
        print(
            f"pinches, {'following' if follows else 'plain'} precoder: {excess_db.mean():.3f} dB too much, at most "
            f"{excess_db.max():.3f}; {int(found.feasible.sum())} feasible of {count}; {found.seconds:.1f} s"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*STAPLES, "pinches"], default=[*STAPLES, "pinches"])
    parser.add_argument("--instances", type=int, default=16)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {torch.backends.cpu.get_cpu_capability()}")
    for part in arguments.only:
        if part == "pinches":
            compare_pinches(arguments.instances, arguments.seed)
        else:
            compare(part, arguments.instances, arguments.seed)
