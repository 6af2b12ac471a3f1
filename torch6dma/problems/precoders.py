"""Linear precoders and power allocation, in the shapes of `torch6dma.problems.metrics`. All have gradients.

``power`` is the total: one number, or a tensor ``[...]``. Unless a function says otherwise, the users share it evenly.
"""

import torch
from torch import Tensor

from torch6dma.errors import InputError, check_count
from torch6dma.numerics.linalg import abs2, local_mmse

from .metrics import sinr


def _each(value: Tensor | float, axes: int) -> Tensor | float:
    return value[(..., *[None] * axes)] if isinstance(value, Tensor) else value


def _evenly(columns: Tensor, power: Tensor | float) -> Tensor:
    """Give each column its share of the power. One of zeros stays so."""
    size = abs2(columns).sum(-2, keepdim=True)
    return columns * (torch.where(size > 0, size, 1.0).rsqrt() * (_each(power, 2) / columns.shape[-1]) ** 0.5)


def maximum_ratio(channel: Tensor, power: Tensor | float = 1.0) -> Tensor:
    """Return the precoder ``[..., antennas, users]`` whose column k is a multiple of h_k."""
    return _evenly(channel.mT, power)


def zero_forcing(channel: Tensor, power: Tensor | float = 1.0) -> Tensor:
    """Return the precoder whose columns are multiples of those of H(HᴴH)⁻¹, where H has the columns h_k.

    No user then hears another's stream. It needs at least as many antennas as users.
    """
    users, antennas = channel.shape[-2:]
    if users > antennas:
        raise InputError(
            f"Zero forcing needs as many antennas as users, and the channel is [{users} users, {antennas}]."
        )
    rows = _evenly(channel.mT, users).mH.to(torch.complex128)  # The Gram matrix squares the condition number.
    return _evenly(torch.linalg.solve_ex(rows @ rows.mH, rows).result.mH, power).to(channel.dtype)


def regularized_zero_forcing(channel: Tensor, regularization: Tensor | float, power: Tensor | float = 1.0) -> Tensor:
    """Return the precoder whose columns are multiples of those of H(HᴴH + αI)⁻¹, with α the ``regularization``.

    The usual α is users × noise / power, which makes it the MMSE precoder.
    """
    columns = channel.mT / _each(regularization, 2) ** 0.5
    tall = columns.shape[-2] > columns.shape[-1]  # Both forms are equal, and the smaller matrix is solved.
    return _evenly(local_mmse(columns.mH).mH if tall else local_mmse(columns), power)


def wmmse(channel: Tensor, power: Tensor | float, noise: Tensor | float = 1.0, iterations: int = 30) -> Tensor:
    """Return a precoder of this total power that seeks the highest sum rate, from regularised zero forcing.

    It is the weighted MMSE iteration of S. Christensen et al. (2008), which needs no search for a multiplier. The sum
    rate rises towards a local maximum, slowly if the SNR is high. ``noise`` is a number or ``[..., users]``.
    """
    scaled = channel * _each(power, 2) ** 0.5 / _each(noise, 1) ** 0.5  # The power and the noise are now 1.
    precoder = regularized_zero_forcing(scaled, channel.shape[-2])
    for _ in range(check_count("iterations", iterations, 0)):
        received = scaled.conj() @ precoder
        equalizers = received.diagonal(0, -2, -1) / (abs2(received).sum(-1) + 1)
        roots = (1 + sinr(scaled, precoder)).sqrt()  # of the weights, which are the inverse mean squared errors
        loading = abs2(equalizers * roots).sum(-1, keepdim=True).clamp_min(1e-30)
        weighted = scaled.mT * (equalizers * roots / loading.sqrt())[..., None, :]
        precoder = local_mmse(weighted) * roots[..., None, :]
        precoder = precoder * abs2(precoder).sum((-2, -1), keepdim=True).clamp_min(1e-30).rsqrt()
    return precoder * _each(power, 2) ** 0.5


def water_filling(gains: Tensor, power: Tensor | float) -> Tensor:
    """Return the powers p_i = max(0, μ − 1/g_i), ``[..., channels]``, which add up to ``power``.

    They maximise Σ log(1 + g_i·p_i) over parallel channels. A gain g_i is a power gain over the noise, in any order.
    """
    floors = torch.where(gains > 0, 1 / torch.where(gains > 0, gains, 1.0), torch.inf)
    floors = (floors - floors.amin(-1, keepdim=True).detach()).nan_to_num(
        0.0, torch.inf
    )  # keeps a small power's digits
    counts = torch.arange(1, gains.shape[-1] + 1, device=gains.device)
    level = ((_each(power, 1) + floors.sort(-1).values.cumsum(-1)) / counts).amin(-1, keepdim=True)
    return (level - floors).clamp_min(0)
