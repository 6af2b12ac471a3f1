"""Pinching antennas on a waveguide, after Z. Ding et al. The objective ripples within one wavelength of a line of 933.

At 28 GHz the guide runs 3 m above the middle of a 10 m square, in which one user stands. The pinches share the power.
No placement can beat all pinches at the nearest point and in phase, which is the bound.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch6dma.problems import Antennas, Function, Solution, Values, maximize, sweep

WAVELENGTH_M, INDEX = 299_792_458 / 28e9, 1.4
SIDE, HEIGHT = 10 / WAVELENGTH_M, 3 / WAVELENGTH_M
DATA = {"user": SIDE * (torch.rand(200, 2, generator=torch.Generator().manual_seed(0)) - 0.5)}


def rate_at(snr_db: float) -> Function:
    def rate(x: Values, data: Values) -> Tensor:
        along, (user_x, user_y) = x["pinch"][..., 0], data["user"].T[..., None]
        distance = ((along - user_x).square() + user_y.square() + HEIGHT**2).sqrt()
        waves = torch.exp(-2j * math.pi * (distance + INDEX * along)) / (4 * math.pi * distance)
        return (1 + 10 ** (snr_db / 10) * waves.sum(-1).abs().square() / along.shape[1]).log2()

    return rate


def solve(snr_db: float, pinches: int = 3, data: Values = DATA, **options: Any) -> Solution:
    return maximize(rate_at(snr_db), {"pinch": Antennas(pinches, size=SIDE)}, data, **options)


def bound(snr_db: float, pinches: int = 3, data: Values = DATA) -> Tensor:
    nearest = data["user"][:, 1].square() + HEIGHT**2
    return (1 + 10 ** (snr_db / 10) * pinches / (16 * math.pi**2 * nearest)).log2()


if __name__ == "__main__":
    methods: dict[str, Any] = {
        "Three pinches": solve,
        "Their bound": bound,
        "One pinch": lambda snr_db: solve(snr_db, 1),
        "Fixed antenna": lambda snr_db: solve(snr_db, 1, fixed={"pinch": [[0.0]]}),
    }
    print(sweep([100, 110, 120], methods, "Power over noise (dB)", "Rate (bit/s/Hz)", save="pinching_antennas"))
