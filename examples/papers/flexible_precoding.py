"""Antenna positions for regularised zero forcing, after S. Yang et al. (IEEE WCL, 2024).

Four antennas in a square serve four users over 15 paths each. Most of the published method's answers leave the square.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6dma.problems import (
    Antennas,
    Function,
    Solution,
    Values,
    maximize,
    multipath,
    rates,
    regularized_zero_forcing,
    sweep,
)

DATA = dict(np.load(Path(__file__).parent / "data/flexible_precoding.npz"))


def sum_rate_in(side: float) -> Function:
    def sum_rate(x: Values, data: Values) -> Tensor:
        channel = multipath(x["tx"] + side / 2, data["direction"], data["gain"])  # The paper measures from a corner.
        return rates(channel, regularized_zero_forcing(channel, 1.0)).sum(-1)

    return sum_rate


def solve(side: float, data: Values = DATA, **options: Any) -> Solution:
    return maximize(sum_rate_in(side), {"tx": Antennas(4, size=(side, side))}, data, **options)


def fixed_line(side: float) -> Solution:
    return solve(side, fixed={"tx": torch.tensor([[0.5 * n, 0.0] for n in range(4)]) - side / 2})


if __name__ == "__main__":
    methods = {
        "CSSCA": solve,
        "Particle swarm": lambda side: solve(side, method="swarm"),
        "Alternating search": lambda side: solve(side, method="alternating"),
        "Fixed line": fixed_line,
    }
    published = {"Code of Yang et al., rerun": [math.nan, DATA["rate_flexible"].mean(), math.nan, math.nan]}
    print(sweep([1.5, 2.5, 4, 6], methods, "Side of the square (λ)", published=published, save="flexible_precoding"))
