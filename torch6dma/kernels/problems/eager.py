"""Formulas of `torch6dma.problems` with their gradients written out, which saves about half of their operations."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch6dma.numerics.linalg import abs2, identity_like, invert_positive
from torch6dma.problems import channels, metrics, precoders

from .written_out import WrittenOut, applied, plainly, with_one_batch

Tensors = Sequence[Tensor]


def _paths_forward(positions: Tensor, directions: Tensor, gains: Tensor) -> list[Tensor]:
    waves = channels.plane_waves(directions, positions[..., None, :, :], "reference")  # [..., users, paths, antennas]
    paths = waves * gains[..., None]
    return [paths.sum(-2), waves, paths]


def _paths_backward(gradients: Tensors, inputs: Tensors, kept: Tensors, wanted: Sequence[bool]) -> list[Tensor | None]:
    positions, directions, _ = inputs
    waves, paths = kept
    pull = gradients[0].conj()[..., None, :]
    slopes = ((paths * pull).imag * (-2 * math.pi)).flatten(-3, -2)  # in t·u, [..., all paths, antennas]
    return [
        slopes.mT @ directions.flatten(-3, -2) if wanted[0] else None,
        (slopes @ positions).view_as(directions) if wanted[1] else None,
        (waves * pull).sum(-1).conj() if wanted[2] else None,
    ]


PATHS = WrittenOut(plainly(channels.summed_paths), _paths_forward, _paths_backward)


def _summed_paths(positions: Tensor, directions: Tensor, gains: Tensor, _: str) -> Tensor:
    return applied(PATHS, *with_one_batch((positions, 2), (directions, 3), (gains, 2)))[0]


def _ratios_forward(channel: Tensor, precoder: Tensor) -> list[Tensor]:
    """The noise is 1."""
    received = channel.conj() @ precoder
    powers = abs2(received)
    signals = powers.diagonal(0, -2, -1).clone()
    powers.diagonal(0, -2, -1).fill_(1.0)
    disturbance = powers.sum(-1)
    return [signals / disturbance, received, signals, disturbance]


def _ratios_backward(gradients: Tensors, inputs: Tensors, kept: Tensors, wanted: Sequence[bool]) -> list[Tensor | None]:
    channel, precoder = inputs
    received, signals, disturbance = kept
    of_signals = 2 * gradients[0] / disturbance
    of_received = received * (of_signals * signals / -disturbance)[..., None]
    torch.mul(received.diagonal(0, -2, -1), of_signals, out=of_received.diagonal(0, -2, -1))
    return [
        of_received.conj() @ precoder.mT if wanted[0] else None,
        channel.mT @ of_received if wanted[1] else None,
    ]


RATIOS = WrittenOut(plainly(metrics.signal_ratios, 1.0), _ratios_forward, _ratios_backward)


def _signal_ratios(channel: Tensor, precoder: Tensor, noise: Tensor | float, _: str) -> Tensor:
    if isinstance(noise, Tensor) or noise == 0:
        return NotImplemented
    scaled = channel if noise == 1 else channel * noise**-0.5
    return applied(RATIOS, *with_one_batch((scaled, 2), (precoder, 2)))[0]


def _forcing_beams(channel: Tensor, regularization: Tensor | float | None, _: str) -> Tensor:
    """The beams are the rows of Y = (H·Hᴴ + D)⁻¹·H. With Z = (H·Hᴴ + D)⁻¹·Ȳ, the gradient is Z − (Z·Yᴴ + Y·Zᴴ)·H."""
    users, antennas = channel.shape[-2:]
    if users > antennas or isinstance(regularization, Tensor):
        return NotImplemented
    floor = users * precoders.RIDGE if regularization is None else precoders.LEAST_REGULARIZATION

    def forward(rows: Tensor) -> list[Tensor]:
        exact = rows.to(torch.complex128)
        powers = abs2(exact).sum(-1, keepdim=True)
        scales = (floor * powers).masked_fill_(powers == 0, 1.0).clamp_min_(regularization or 0.0).rsqrt_()
        scaled = exact * scales  # D is now the identity.
        gram = scaled @ scaled.mH
        inverse = invert_positive(gram + identity_like(gram))
        solution = inverse @ scaled
        lengths = abs2(solution).sum(-1, keepdim=True)
        is_off = lengths == 0
        if regularization is None:
            is_off |= inverse.diagonal(0, -2, -1).real.abs()[..., None] > precoders.DEPENDENT
        units = lengths.rsqrt_().masked_fill_(is_off, 0.0)
        return [(solution * units).mT.to(rows.dtype), scaled, scales, inverse, solution, units]

    def backward(gradients: Tensors, inputs: Tensors, kept: Tensors, _: Sequence[bool]) -> list[Tensor]:
        scaled, scales, inverse, solution, units = kept
        of_rows = gradients[0].mT * units
        along = torch.linalg.vecdot(solution, of_rows).real[..., None] * units.square()
        solved = inverse @ of_rows.addcmul_(solution, along, value=-1)
        mixed = solved @ solution.mH
        return [((solved - (mixed + mixed.mH) @ scaled) * scales).to(inputs[0].dtype)]

    passes = WrittenOut(lambda rows: [precoders.forcing_beams(rows, regularization, "reference")], forward, backward)
    return applied(passes, channel)[0]


KERNELS: dict[Callable[..., Any], Callable[..., Any]] = {
    channels.summed_paths: _summed_paths,
    metrics.signal_ratios: _signal_ratios,
    precoders.forcing_beams: _forcing_beams,
}
