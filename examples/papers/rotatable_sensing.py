"""Rotatable elements that serve three users and light up a target, in a set-up of our own.

Six elements stand λ/2 apart in a row, and each turns by up to 45°. An element's power pattern is 10·cos⁴ of the angle
from its boresight. The sum rate is maximised, while the power that all streams send towards the target keeps a floor.
"""

from typing import Any

import torch
from torch import Tensor

from torch6dma.problems import Boresights, Function, Precoder, Solution, Values, maximize, rates, steering, sweep

ROW = torch.tensor([[0.5 * n - 1.25, 0.0, 0.0] for n in range(6)])
VARIABLES = {"boresight": Boresights(6, max_tilt_deg=45), "w": Precoder(6, 3, power=1.0)}
AHEAD = {"boresight": torch.tensor([0.0, 1.0, 0.0]).expand(6, 3)}


def draw(count: int, seed: int = 0) -> Values:
    """Return unit vectors towards the users and the target, up to 56° and 40° from the row's broadside."""
    spread = 2 * torch.rand(count, 4, 3, generator=torch.Generator().manual_seed(seed)) - 1
    spread = spread * torch.tensor([[1.4, 0.0, 0.5]] * 3 + [[0.7, 0.0, 0.4]]) + torch.tensor([0.0, 1.0, 0.0])
    towards = torch.nn.functional.normalize(spread, dim=-1)
    return {"users": towards[:, :3], "target": towards[:, 3:]}


def channel(x: Values, directions: Tensor) -> Tensor:
    amplitude = 10**0.5 * (directions @ x["boresight"].mT).clamp_min(0).square()
    return amplitude * steering(ROW.to(directions), directions).mT  # [rows, directions, antennas]


def sum_rate(x: Values, data: Values) -> Tensor:
    return rates(channel(x, data["users"]), x["w"]).sum(-1)


def floor_of(least: float) -> Function:
    return lambda x, data: least - (channel(x, data["target"]).conj() @ x["w"]).abs().square().sum(-1)


DATA = draw(40)


def solve(least: float, data: Values = DATA, **options: Any) -> Solution:
    return maximize(sum_rate, VARIABLES, data, constraints=floor_of(least), **options)


if __name__ == "__main__":
    methods = {"Rotatable elements": solve, "Fixed elements": lambda least: solve(least, fixed=AHEAD)}
    print(sweep([5, 10, 15, 20], methods, "Least power gain towards the target", save="rotatable_sensing"))
