"""Two timescales, after Z. Zheng et al. (IEEE TCOM, 2025): positions follow the statistics, zero forcing the fading.

Six antennas in 4λ × 6λ serve five users, with a Rician factor of 6. The published search starts from the fixed array.
"""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6dma.problems import Antennas, Function, Solution, Values, maximize, rates, steering, sweep, zero_forcing

DATA = dict(np.load(Path(__file__).parent / "data/two_timescale.npz"))
VARIABLES, NOISE_W = {"tx": Antennas(6, size=(4, 6))}, 1e-11
FIXED = {"tx": torch.cartesian_prod(torch.tensor([-0.25, 0.25]), torch.tensor([-0.5, 0.0, 0.5]))}
PUBLISHED = {9: 2.90, 15: 7.46, 21: 14.85, 27: 23.68, 30: 28.41, 33: 33.11}  # on these instances, by dBm


def sum_rate_at(dbm: float) -> Function:
    def sum_rate(x: Values, data: Values, fading: Function) -> Tensor:
        sight = steering(x["tx"], data["direction"]).mT[:, None]  # [rows, 1, users, antennas]
        channel = (data["beta"] / 7 / NOISE_W).sqrt()[:, None, :, None] * (6**0.5 * sight + fading(5, 6))
        return rates(channel, zero_forcing(channel, power=10 ** (dbm / 10 - 3))).sum(-1).mean(1)

    return sum_rate


def solve(dbm: float, data: Values = DATA, **options: Any) -> Solution:
    return maximize(sum_rate_at(dbm), VARIABLES, data, samples=8, **options)


if __name__ == "__main__":
    methods = {"Movable antennas": solve, "Fixed antennas": lambda dbm: solve(dbm, fixed=FIXED)}
    published = {"Zheng et al.": list(PUBLISHED.values())}
    print(sweep(list(PUBLISHED), methods, "Transmit power (dBm)", published=published, save="two_timescale"))
