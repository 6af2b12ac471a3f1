"""Six-dimensional surfaces, after X. Shao, Q. Jiang and R. Zhang (IEEE TWC, 2025). The sizes and the users are ours.

Each of six surfaces of 2 × 2 antennas has its own centre in a cube, and its own rotation. No surface may face another,
or the cube's centre. Twelve users are drawn anew in each sample, and eight of them lie in two hotspots.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch6dma.channel import direction, rotation_matrix, tr38901
from torch6dma.problems import Antennas, Box, Function, Solution, Values, log_det_rate, maximize, steering, sweep

ELEMENTS = torch.tensor([[x, 0.0, z] for x in (-0.25, 0.25) for z in (-0.25, 0.25)])  # A surface faces its +y.
VARIABLES = {"centre": Antennas(6, size=(8, 8, 8), spacing=1.25), "angles": Box((6, 3), -math.pi, math.pi)}
DATA = {"hotspots": 2 * math.pi * torch.rand(8, 2, generator=torch.Generator().manual_seed(0))}  # their azimuths
YAW = torch.arange(3).repeat(2) * 2 * math.pi / 3  # Each fixed sector has two surfaces, one above the other.
SECTORS = {
    "centre": torch.stack([-3 * YAW.sin(), 3 * YAW.cos(), torch.tensor([-0.7] * 3 + [0.7] * 3)], -1),
    "angles": torch.stack([0 * YAW, 0 * YAW, torch.where(math.pi < YAW, YAW - 2 * math.pi, YAW)], -1),
}


def capacity_at(snr_db: float) -> Function:
    def capacity(x: Values, data: Values, fading: Function) -> Tensor:
        near, anywhere = fading(12), fading(4).angle()
        azimuth = torch.cat([data["hotspots"].repeat(1, 4)[:, None] + 0.2 * near.real[..., :8], anywhere], -1)
        users = direction(azimuth, math.radians(105) + 0.1 * near.imag).flatten(1, 2)[:, None]
        local = users @ rotation_matrix(x["angles"])  # [rows, surfaces, samples × users, 3]
        surface = steering(x["centre"][:, :, None], users) * tr38901(local)[:, :, None]
        channel = (surface * steering(ELEMENTS.to(local), local)).flatten(1, 2).unflatten(-1, (-1, 12))
        return log_det_rate(channel.transpose(1, 2), noise=10 ** (-snr_db / 10)).mean(1)

    return capacity


def facing(x: Values, data: Values, fading: Function) -> Tensor:
    normal, centre = rotation_matrix(x["angles"])[..., 1], x["centre"]
    towards_others = (normal[:, :, None] * (centre[:, None] - centre[:, :, None])).sum(-1)
    return torch.cat([towards_others.flatten(1), -(normal * centre).sum(-1)], 1)


def solve(snr_db: float, data: Values = DATA, **options: Any) -> Solution:
    return maximize(capacity_at(snr_db), VARIABLES, data, constraints=facing, samples=8, **options)


if __name__ == "__main__":
    methods = {
        "CSSCA": solve,
        "Particle swarm": lambda snr_db: solve(snr_db, method="swarm"),
        "Three fixed sectors": lambda snr_db: solve(snr_db, fixed=SECTORS),
    }
    print(sweep([-10, -5, 0], methods, "SNR at an isotropic antenna (dB)", save="surfaces"))
