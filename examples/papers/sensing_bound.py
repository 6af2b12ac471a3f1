"""Antenna positions on a line that minimise the Cramér–Rao bound (CRB) on a target's direction cosine.

The known optimum packs half of the antennas at each end. For 16 antennas in 10λ, λ/2 apart, their variance is then
11.875λ², and the bound at 20 dB is 6.66587e-7.
"""

from typing import Any

import torch
from torch import Tensor

from torch6dma.problems import Antennas, Solution, direction_crb, maximize, sweep

COUNT, SNR = 16, 100.0


def solve(length: float, **options: Any) -> Solution:
    return maximize(lambda x, data: -direction_crb(x["rx"], SNR)[:, 0], {"rx": Antennas(COUNT, size=length)}, **options)


def evenly_spread(length: float) -> Tensor:
    return direction_crb(torch.linspace(0, length, COUNT)[:, None], SNR)


def main() -> None:
    best = solve(10)
    print(f"In 10λ: variance {best.x['rx'].var(correction=0):.4f}λ², CRB {-best.value.item():.5e}")
    methods = {
        "Designed": lambda length: 10 * (-solve(length).value).log10(),
        "Evenly spread": lambda length: 10 * evenly_spread(length).log10(),
    }
    print(sweep([8, 10, 15, 20, 30], methods, "Length of the line (λ)", "CRB (dB)", save="sensing_bound"))


if __name__ == "__main__":
    main()
