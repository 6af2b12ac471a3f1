"""Rates in bit/s/Hz, and the bound on a direction. All leading axes broadcast.

A ``channel`` is ``[..., users, antennas]``, and row k is h_k. A ``precoder`` is ``[..., antennas, users]``, and column
k is w_k. User k receives h_kᴴ·w_j from stream j. ``noise`` is a power: one number, or ``[..., users]``. So a noise for
each instance is ``[instances, 1]``.
"""

import math

import torch
from torch import Tensor

from torch6dma.backends import in_use, replaceable
from torch6dma.errors import InputError, check_number
from torch6dma.numerics.linalg import abs2, identity_like

from .arguments import Array, for_each_matrix, for_each_user, matrices, powers, require_real, together
from .channels import steering

RESOLVED = 16  # Antennas must spread over this many roundings of their coordinates to resolve a direction.


def _check_antennas(channel: Tensor, precoder: Tensor) -> None:
    if channel.shape[-1] != precoder.shape[-2]:
        shapes = f"channel {list(channel.shape)} and precoder {list(precoder.shape)}"
        raise InputError(f"{shapes} do not fit. Expected [..., users, antennas] and [..., antennas, streams].")


def sinr(channel: Array, precoder: Array, noise: Array = 1.0) -> Tensor:
    """Return |h_kᴴw_k|² / (Σ_{j≠k} |h_kᴴw_j|² + noise), ``[..., users]``.

    Columns of the precoder beyond the users' own, such as a sensing beam, count as interference.
    """
    rows, beams = matrices(channel=channel, precoder=precoder)
    _check_antennas(rows, beams)
    users = rows.shape[-2]
    streams = beams.shape[-1]
    if streams < users:
        raise InputError(f"The precoder has {streams} columns, and the channel has {users} users. Each needs one.")
    if not isinstance(noise, int | float):  # Its leading axes may be the precoder's, which the channel lacks.
        rows = rows.expand(*torch.broadcast_shapes(rows.shape[:-2], beams.shape[:-2]), -1, -1)
    return signal_ratios(rows, beams, for_each_user("noise", noise, rows), in_use())


@replaceable
def signal_ratios(channel: Tensor, precoder: Tensor, noise: Tensor | float, backend: str) -> Tensor:
    """The formula of `sinr`, on checked tensors."""
    received, level = _over_noise(channel.conj() @ precoder, noise)
    users, streams = received.shape[-2:]
    power = abs2(received)
    # Masking the signal is exact, where subtracting it from the total would cancel at a high SINR.
    others = 1 - torch.eye(users, streams, dtype=power.dtype, device=power.device)
    return power.diagonal(0, -2, -1) / ((power * others).sum(-1) + level)


def _over_noise(received: Tensor, noise: Tensor | float) -> tuple[Tensor, Tensor | float]:
    """Scale both so that a noise above 0 becomes 1. Single precision may not hold the gradient in raw powers."""
    if isinstance(noise, Tensor):
        unit = noise.detach().masked_fill(noise == 0, 1.0)
        return received * unit.rsqrt()[..., None], noise / unit
    return (received, noise) if noise in (0, 1) else (received * noise**-0.5, 1.0)


def rates(channel: Array, precoder: Array, noise: Array = 1.0) -> Tensor:
    """Return log₂(1 + `sinr`) of each user, ``[..., users]``."""
    return sinr(channel, precoder, noise).log1p() / math.log(2)


def secrecy_rates(
    channel: Array, eavesdroppers: Array, precoder: Array, noise: Array = 1.0, clip: bool = True
) -> Tensor:
    """Return max(0, log₂(1 + SINR_k) − log₂(1 + Σ_j |g_jᴴw_k|² / noise)), ``[..., users]``.

    The eavesdroppers, ``[..., eavesdroppers, antennas]``, collude and cancel all interference. All receivers have one
    ``noise``: a number, or ``[..., 1]``. A user at 0 has no gradient, so search with ``clip=False``, which leaves out
    the max.
    """
    users, others, beams = matrices(channel=channel, eavesdroppers=eavesdroppers, precoder=precoder)
    common = _positive(powers("noise", noise, users))
    if isinstance(common, Tensor) and common.shape[-1:] not in ((), (1,)):
        raise InputError(
            f"noise has shape {list(common.shape)}, but users and eavesdroppers have one noise. For one an instance, "
            "pass noise[..., None]. For one a receiver, divide each channel by the root of its noise."
        )
    own = rates(users, beams, common)
    _check_antennas(others, beams)
    overheard, level = _over_noise(others.conj() @ beams[..., : own.shape[-1]], common)
    difference = own - (abs2(overheard).sum(-2) / level).log1p() / math.log(2)
    return difference.clamp_min(0) if clip else difference


def _positive(noise: Tensor | float) -> Tensor | float:
    if not isinstance(noise, Tensor) and noise == 0:
        raise InputError("noise is 0, at which this rate is infinite. It is a linear power, and not in decibels.")
    return noise


def _has_matrix_axes(noise: Array, channel: Tensor) -> bool:
    """Say whether a noise already has all the axes of the channel, as ``noise[:, None, None]`` does."""
    return isinstance(noise, Tensor) and noise.ndim == channel.ndim and noise.shape[-1] == 1


def _log_det(scaled: Tensor) -> Tensor:
    """Return log₂ det(I + H·Hᴴ) in double precision. In single, I is lost above 60 dB."""
    wide = (scaled.mH if scaled.shape[-2] > scaled.shape[-1] else scaled).to(torch.complex128)
    gram = wide @ wide.mH
    factor, failed = torch.linalg.cholesky_ex(gram + identity_like(gram))
    bits = 2 * factor.diagonal(0, -2, -1).real.log2().sum(-1)
    return torch.where(failed > 0, torch.nan, bits)


def log_det_rate(channel: Array, noise: Array = 1.0) -> Tensor:
    """Return log₂ det(I + H·Hᴴ / noise), ``[...]``, for H ``[..., receive antennas, streams]``.

    It is the rate of a MIMO link whose streams have unit power, so put the precoder into H. It is also the sum
    capacity of an uplink whose users are the columns. ``noise`` is a number or ``[...]``.
    """
    (link,) = matrices(channel=channel)
    level = powers("noise", noise, link) if _has_matrix_axes(noise, link) else for_each_matrix("noise", noise, link)
    return _log_det(link / _positive(level) ** 0.5).to(link.dtype.to_real())


def mimo_rates(channels: Array, precoder: Array, noise: Array = 1.0) -> Tensor:
    """Return each user's log-det rate with the other users' streams as noise, ``[..., users]``.

    Args:
        channels: H_k, ``[..., users, receive antennas, transmit antennas]``. User k receives H_k·W, with no conjugate.
            So for one receive antenna, `rates` of h equals this of ``h.conj()[..., None, :]``.
        precoder: W, ``[..., transmit antennas, users × streams]``, with the first user's streams first.
        noise: A number, or ``[..., users]``.
    """
    links, beams = matrices(channels=channels, precoder=precoder)
    if links.ndim < 3 or links.shape[-1] != beams.shape[-2]:
        raise InputError(
            f"channels {list(links.shape)} and precoder {list(beams.shape)} do not fit. "
            "Expected [..., users, receive antennas, transmit antennas] and [..., transmit antennas, streams]."
        )
    users = links.shape[-3]
    columns = beams.shape[-1]
    if columns % users:
        raise InputError(f"The precoder's {columns} columns cannot be shared evenly among {users} users.")
    received = (links.flatten(-3, -2) @ beams).unflatten(-2, (users, -1))
    if _has_matrix_axes(noise, received):
        level = powers("noise", noise, received)
    else:
        level = for_each_matrix("noise", noise, received)
    received = received / _positive(level) ** 0.5
    owners = torch.arange(columns, device=received.device) // (columns // users)
    others = owners != torch.arange(users, device=received.device)[:, None, None]
    return (_log_det(received) - _log_det(received * others)).to(links.dtype.to_real())


def beampattern_gain(
    positions: Array, directions: Array, precoder: Array | None = None, *, covariance: Array | None = None
) -> Tensor:
    """Return the power aᴴ·R·a that is sent in each direction, ``[..., directions]``, where a is its `steering` vector.

    Args:
        positions, directions: As for `steering`.
        precoder: W, ``[..., antennas, streams]``, which gives R = W·Wᴴ.
        covariance: R itself, ``[..., antennas, antennas]``, in the place of a precoder.
    """
    if (precoder is None) == (covariance is None):
        raise InputError("beampattern_gain needs either a precoder or a covariance.")
    given = covariance if precoder is None else precoder
    assert given is not None
    waves, sent = matrices(waves=steering(positions, directions).mT, precoder=given)
    _check_antennas(waves, sent)
    towards = waves.conj() @ sent
    return abs2(towards).sum(-1) if covariance is None else (towards * waves).sum(-1).real


def direction_crb(positions: Array, snr: Array, snapshots: int = 1) -> Tensor:
    """Return the Cramér–Rao bound on the variance of each direction cosine of one far source, ``[..., d]``.

    It is the diagonal of (8π²·snapshots·N·snr·Σ)⁻¹, where Σ is the covariance of the N positions ``[..., N, d]``. The
    source's complex amplitude and its other cosines are unknown. ``snr`` is linear, at one antenna: a number or
    ``[...]``. The bound is infinite for a cosine that the antennas cannot resolve. A line along x resolves only the
    first, and a slanted line resolves neither of the two.
    """
    (places,) = together(2, positions=positions)
    require_real(positions=places)
    check_number("snapshots", snapshots, 1)
    exact = places.double()
    columns = (exact - exact.mean(-2, keepdim=True)).unbind(-1)
    rounding = (RESOLVED * torch.finfo(places.dtype).eps) ** 2 * exact.detach().square().sum((-2, -1))[..., None]
    spreads = []
    for axis, column in enumerate(columns):
        others = [each for other, each in enumerate(columns) if other != axis]
        spreads.append(_unexplained(column, others, rounding).square().sum(-1))
    spread = torch.stack(spreads, -1)
    information = 8 * math.pi**2 * snapshots * spread * for_each_matrix("snr", snr, spread, axes=1)
    blind = (spread <= rounding) | (information == 0)
    return (1 / information.masked_fill(blind, 1.0)).masked_fill(blind, torch.inf).to(places.dtype)


def _unexplained(column: Tensor, others: list[Tensor], rounding: Tensor) -> Tensor:
    """Return the part of a column ``[..., N]`` that is orthogonal to the others, by Gram and Schmidt's method."""
    if not others:
        return column
    first = others[0]
    size = first.square().sum(-1, keepdim=True)
    is_rounding = size <= rounding
    dual = (first / size.masked_fill(is_rounding, 1.0)).masked_fill(is_rounding, 0.0)
    rest = [each - first * (dual * each).sum(-1, keepdim=True) for each in (column, *others[1:])]
    return _unexplained(rest[0], rest[1:], rounding)
