"""A drone's path over four ground users, after Q. Wu, Y. Zeng and R. Zhang (IEEE TWC, 2018). Lengths are in metres.

The drone crosses a square at a height of 100 m, with a line of sight to all. Each user has a share of the band and of
the power. The path and the shares maximise the least of the users' mean rates.
"""

from typing import Any

import torch
from torch import Tensor

from torch6dma.problems import Simplex, Solution, Trajectory, Values, from_db, maximize_min, sweep

USERS = 4
SLOTS = 20
SLOT_S = 5.0
SIDE_M = 1000
HEIGHT_M = 100
SNR_AT_1_M = from_db(60)
START = torch.tensor([-400.0, 0.0])
END = torch.tensor([400.0, 0.0])
STRAIGHT = {"path": START.lerp(END, torch.linspace(0, 1, SLOTS + 2)[1:-1, None])}
DATA = {"users": SIDE_M * (torch.rand(10, USERS, 2, generator=torch.Generator().manual_seed(0)) - 0.5)}


def mean_rates(x: Values, data: Values) -> Tensor:
    offsets = x["path"][:, :, None] - data["users"][:, None]  # [rows, slots, users, 2]
    snr = SNR_AT_1_M / (offsets.square().sum(-1) + HEIGHT_M**2)
    return x["shares"] * torch.log2(1 + snr).mean(1)


def solve(speed_m_s: float, data: Values = DATA, **options: Any) -> Solution:
    variables = {
        "path": Trajectory(SLOTS, size=(SIDE_M, SIDE_M), max_step=speed_m_s * SLOT_S, start=START, end=END),
        "shares": Simplex(USERS),
    }
    return maximize_min(mean_rates, variables, data, **options)


if __name__ == "__main__":
    methods = {"Planned path": solve, "Straight line": lambda speed_m_s: solve(speed_m_s, fixed=STRAIGHT)}
    found = sweep([10, 15, 20, 30], methods, "Highest speed (m/s)", "Least rate (bit/s/Hz)", save="trajectory")
    print(found)
    others = {"Users": DATA["users"][0], "Start and end": torch.stack([START, END])}
    best = found.solutions["Planned path"][2]
    assert best is not None  # Only a method that returns plain numbers has no solution.
    best.plot_layout(label="Path at 20 m/s", others=others, unit="m", save="trajectory_path")
