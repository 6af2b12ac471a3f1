"""MIMO capacity with movable antennas at both ends, after W. Ma, L. Zhu and R. Zhang (IEEE TWC, 2023), Figs. 6a, 7b, 8.

The Rician factor is 1, and both angles of a path are uniform. The paper's instances are not known.
"""

import math
from functools import partial

import torch
from torch import Tensor

from torch6dma.problems import Antennas, Values, maximize, steering, sweep, water_filling

COUNT = 100  # channels at each point
SIDE_CURVE = [26.66, 27.85, 28.47, 28.77, 28.92, 29.09, 29.23, 29.3, 29.37, 29.46, 29.49]
FIGURES = {  # the swept setting: its label, its values, the other settings, and the paper's curve
    "side": ("Side of the square (λ)", [tenths / 10 for tenths in range(10, 41, 3)], {}, SIDE_CURVE),
    "snr_db": ("SNR (dB)", range(-15, 16, 5), {"side": 3, "paths": 6}, [1.13, 2.23, 3.64, 5.71, 8.73, 12.79, 17.83]),
    "antennas": ("Antennas at each end", range(2, 9), {"snr_db": 5}, [5.16, 6.91, 8.49, 9.84, 11.17, 12.39, 13.53]),
}


def draw(count: int, paths: int, seed: int = 0) -> Values:
    torch.manual_seed(seed)
    azimuth, zenith = math.pi * torch.rand(2, count, 2, paths)  # for both ends
    power = torch.tensor([1 / 2] + [1 / 2 / (paths - 1)] * (paths - 1))
    gain = power.sqrt() * torch.randn(count, paths, dtype=torch.complex64)
    return {"direction": torch.stack([zenith.sin() * azimuth.cos(), zenith.cos()], -1), "gain": gain}


def capacity(x: Values, data: Values, snr: float) -> Tensor:
    receive, transmit = steering(x["ends"], data["direction"]).unbind(1)
    channel = (receive * data["gain"][:, None]) @ transmit.mH
    modes = torch.linalg.eigvalsh(channel @ channel.mH)
    return (1 + modes * water_filling(modes, snr)).log2().sum(-1)


def solve(movable: bool, side: float = 4, snr_db: float = 25, antennas: int = 4, paths: int = 5) -> Tensor:
    objective, many = partial(capacity, snr=10 ** (snr_db / 10)), draw(200 * COUNT, paths)
    line = torch.tensor([[0.5 * n, 0.0] for n in range(antennas)]).expand(200 * COUNT, 2, -1, -1)
    # One channel from each of COUNT equal strata of the fixed line's capacity gives a mean with little error.
    fixed, picked = (values[100::200] for values in objective({"ends": line}, many).sort())
    data = {name: values[picked] for name, values in many.items()}
    variables = {"ends": Antennas(antennas, size=(side, side), arrays=2)}
    return maximize(objective, variables, data).value if movable else fixed


if __name__ == "__main__":
    for key, (label, values, others, published) in FIGURES.items():
        methods = {
            name: lambda value, key=key, rest=others, movable=movable: solve(movable, **{key: value}, **rest)
            for name, movable in (("Movable antennas", True), ("Fixed λ/2 line", False))
        }
        stem = "mimo_capacity" if key == "side" else f"mimo_capacity_{key}"
        print(sweep(values, methods, label, "Capacity (bit/s/Hz)", published={"Ma et al.": published}, save=stem))
