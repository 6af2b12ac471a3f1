"""The front between sensing and communication: the best sum rate for each gain that a target must get.

Six antennas on a line of 6λ serve three users and light up one target. A fourth stream serves only sensing. No array
can send more than its power times its antennas towards the target, and the sweep asks for shares of that.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch6dma.problems import (
    Antennas,
    Precoder,
    Solution,
    Values,
    beampattern_gain,
    linear_array,
    maximize,
    multipath,
    random_paths,
    rates,
    sweep,
)

ANTENNAS = 6
USERS = 3
POWER = 10  # over the noise
TARGET_DEG = 30
SHARED = {"target": torch.tensor([[math.sin(math.radians(TARGET_DEG))]])}
FIXED = {"tx": linear_array(ANTENNAS)}
DATA = random_paths(12, USERS, paths=4, axes=1)


def channel(x: Values, data: Values) -> Tensor:
    return multipath(x["tx"], data["direction"], data["gain"])


def sum_rate(x: Values, data: Values) -> Tensor:
    return rates(channel(x, data), x["w"]).sum(-1)


def solve(share: float, data: Values = DATA, **options: Any) -> Solution:
    def shortfall(x: Values, data: Values) -> Tensor:
        return share * POWER * ANTENNAS - beampattern_gain(x["tx"], data["target"], x["w"])

    variables = {"tx": Antennas(ANTENNAS, size=6), "w": Precoder(ANTENNAS, USERS + 1, POWER, channel=channel)}
    return maximize(sum_rate, variables, data, constraints=shortfall, shared=SHARED, **options)


if __name__ == "__main__":
    methods = {"Movable antennas": solve, "Fixed antennas": lambda share: solve(share, fixed=FIXED)}
    found = sweep([0.1, 0.3, 0.5, 0.7, 0.85, 0.95], methods, "Share of the highest sensing gain", save="sensing_front")
    print(found)
    best = found.solutions["Movable antennas"][3]
    assert best is not None  # Only a method that returns plain numbers has no solution.
    best.plot_beampattern(marked_deg=[TARGET_DEG], save="sensing_front_beams")
