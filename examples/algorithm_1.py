"""Algorithm 1 of Y. Zhang et al. for one drop, in plain PyTorch. Numbers in brackets are the paper's equations."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch6dma import Design, Panel, Ring, StatisticalCSI, System, evaluate
from torch6dma.channel import cosine, rotation_matrix

STEP_SIZES = 0.1, 0.03, 0.03  # 1 / 2τ for the positions t, the orientations r and the weights c


def channel(csi: StatisticalCSI, t: Tensor, r: Tensor, fading: Tensor) -> Tensor:
    """Return H [APs, antennas, users] for the paths' fading ψ [APs, users, paths]. The noise has variance 1."""
    directions = csi.directions[0] @ rotation_matrix(r)[:, None]  # (1) and (2), in each panel's frame
    steering = torch.exp(2j * math.pi * torch.einsum("mnx,mklx->mnkl", t, directions))  # (3)
    gains = csi.power[0].sqrt() * cosine(directions)  # (4)
    return (steering * (gains * fading)[:, None]).sum(-1)  # (5)


def sum_rate(h: Tensor, c: Tensor) -> Tensor:
    """Return the sum rate of one fading sample, g in (18a)."""
    w = torch.linalg.solve(h @ h.mH + torch.eye(h.shape[1]), h) @ c  # (16): local MMSE, and then the weights
    w, h = w.flatten(0, 1), h.flatten(0, 1)  # The central processor adds the APs' estimates.
    power, noise = (w.mH @ h).abs().square(), w.abs().square().sum(0)
    signal = power.diagonal()
    return (1 + signal / (power.sum(1) - signal + noise)).log2().sum()  # (7)


def algorithm_1(csi: StatisticalCSI, draw: Callable[[int], Tensor], iterations: int = 100) -> Design:
    """Return the design. ``draw(s)`` gives the fading of iteration s."""
    start, panel = System().fit(csi, System().home(csi)), Panel()  # Fixed antennas, with c from (17)
    variables = [each[0].clone().requires_grad_() for each in start.named().values()]  # t, r and c
    bounds = panel.position_bounds(csi.power), panel.orientation_bounds(csi.power), None  # (8b) and (8c)
    averages = [torch.zeros_like(each) for each in variables]
    for s in range(iterations):
        t, r, c = variables
        gradients = torch.autograd.grad(sum_rate(channel(csi, t, r, draw(s)), c), variables)  # for (24) and (25)
        rho, gamma = 1 / (1 + s) ** 0.9, 15 / (15 + s)
        with torch.no_grad():
            for x, average, gradient, size, box in zip(variables, averages, gradients, STEP_SIZES, bounds, strict=True):
                average.copy_((1 - rho) * average + rho * gradient)  # (23)
                best = x + size * average  # (27) to (29): the maximum of the surrogate (20)
                best = best if box is None else best.clamp(*box)  # (30)
                x.copy_((1 - gamma) * x + gamma * best)  # (31) to (33)
    t, r, c = (each.detach()[None] for each in variables)
    return Design(t, r, c)


if __name__ == "__main__":
    torch.manual_seed(0)
    drop = Ring("uniform").csi(1, dtype=torch.float64)
    design = algorithm_1(drop, lambda s: torch.randn(drop.power.shape[1:], dtype=torch.complex128))
    print(f"Fixed antennas: {evaluate(drop).sum_rate.item():.2f}, 6DMA: {evaluate(drop, design).sum_rate.item():.2f}")
