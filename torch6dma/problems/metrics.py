"""Rates in bit/s/Hz, and the bound on a direction. All leading axes broadcast.

A ``channel`` is ``[..., users, antennas]``, and row k is h_k. A ``precoder`` is ``[..., antennas, users]``, and column
k is w_k. User k receives h_kᴴ·w_j from stream j. ``noise`` is a power: one number, or a tensor ``[..., users]``.
"""

import math

import torch
from torch import Tensor

from torch6dma.errors import InputError
from torch6dma.numerics.linalg import abs2, identity_like


def _received_powers(channel: Tensor, precoder: Tensor) -> Tensor:
    if channel.shape[-1] != precoder.shape[-2]:
        shapes = f"channel {list(channel.shape)} and precoder {list(precoder.shape)}"
        raise InputError(f"{shapes} do not fit. Expected [..., users, antennas] and [..., antennas, streams].")
    return abs2(channel.conj() @ precoder)


def sinr(channel: Tensor, precoder: Tensor, noise: Tensor | float = 1.0) -> Tensor:
    """Return |h_kᴴw_k|² / (Σ_{j≠k} |h_kᴴw_j|² + noise), ``[..., users]``.

    Columns of the precoder beyond the users' own, such as a sensing beam, count as interference.
    """
    power = _received_powers(channel, precoder)
    users, streams = power.shape[-2:]
    if streams < users:
        raise InputError(f"The precoder has {streams} columns, and the channel has {users} users. Each needs one.")
    # Masking the signal is exact, where subtracting it from the total would cancel at a high SINR.
    others = 1 - torch.eye(users, streams, dtype=power.dtype, device=power.device)
    return power.diagonal(0, -2, -1) / ((power * others).sum(-1) + noise)


def rates(channel: Tensor, precoder: Tensor, noise: Tensor | float = 1.0) -> Tensor:
    """Return log₂(1 + `sinr`) of each user, ``[..., users]``."""
    return sinr(channel, precoder, noise).log1p() / math.log(2)


def secrecy_rates(
    channel: Tensor, eavesdroppers: Tensor, precoder: Tensor, noise: float = 1.0, clip: bool = True
) -> Tensor:
    """Return max(0, log₂(1 + SINR_k) − log₂(1 + Σ_j |g_jᴴw_k|² / noise)), ``[..., users]``.

    The eavesdroppers, ``[..., eavesdroppers, antennas]``, collude and cancel all interference. A user at 0 has no
    gradient, so search with ``clip=False``, which leaves out the max.
    """
    own = rates(channel, precoder, noise)
    leaked = _received_powers(eavesdroppers, precoder).sum(-2)[..., : own.shape[-1]]
    difference = own - (leaked / noise).log1p() / math.log(2)
    return difference.clamp_min(0) if clip else difference


def log_det_rate(channel: Tensor, noise: float = 1.0) -> Tensor:
    """Return log₂ det(I + H·Hᴴ / noise), ``[...]``, for H ``[..., receive antennas, streams]``.

    It is the rate of a MIMO link whose streams have unit power, so put the precoder into H. It is also the sum
    capacity of an uplink whose users are the columns.
    """
    scaled = (channel.mH if channel.shape[-2] > channel.shape[-1] else channel) / noise**0.5
    wide = scaled.to(torch.promote_types(scaled.dtype, torch.float64))  # In single precision I is lost above 60 dB.
    gram = wide @ wide.mH
    factor, failed = torch.linalg.cholesky_ex(gram + identity_like(gram))
    bits = 2 * factor.diagonal(0, -2, -1).real.log2().sum(-1)
    return torch.where(failed > 0, torch.nan, bits).to(channel.real.dtype)


def mimo_rates(channels: Tensor, precoder: Tensor, noise: float = 1.0) -> Tensor:
    """Return each user's log-det rate with the other users' streams as noise, ``[..., users]``.

    Args:
        channels: H_k, ``[..., users, receive antennas, transmit antennas]``. User k receives H_k·W, with no conjugate.
        precoder: W, ``[..., transmit antennas, users × streams]``, with the first user's streams first.
    """
    users, columns = channels.shape[-3], precoder.shape[-1]
    if columns % users:
        raise InputError(f"The precoder's {columns} columns cannot be shared evenly among {users} users.")
    received = (channels.flatten(-3, -2) @ precoder).unflatten(-2, (users, -1))
    owners = torch.arange(columns, device=received.device) // (columns // users)
    others = owners != torch.arange(users, device=received.device)[:, None, None]
    return log_det_rate(received, noise) - log_det_rate(received * others, noise)


def direction_crb(positions: Tensor, snr: Tensor | float, snapshots: int = 1) -> Tensor:
    """Return the Cramér–Rao bound on the variance of each direction cosine of one far source, ``[..., d]``.

    It is the diagonal of (8π²·snapshots·N·snr·Σ)⁻¹, where Σ is the covariance of the N positions ``[..., N, d]``. The
    source's complex amplitude and its other cosines are unknown. ``snr`` is linear, at one antenna: a number or
    ``[...]``.
    """
    centred = positions - positions.mean(-2, keepdim=True)
    inverse, singular = torch.linalg.inv_ex(centred.mT @ centred)
    bound = torch.where(singular[..., None] > 0, torch.inf, inverse.diagonal(0, -2, -1))
    return bound / (8 * math.pi**2 * snapshots * (snr[..., None] if isinstance(snr, Tensor) else snr))
