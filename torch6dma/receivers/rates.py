"""Rates in bit/s/Hz from channels and combiners."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.numerics.linalg import abs2

FLOOR = 1e-30  # added to the disturbance, so that a silent user has rate 0


class Terms(NamedTuple):
    """The two sides of each user's SINR, ``[..., samples, users]``."""

    gain: Tensor  # w_kᴴ h_k
    disturbance: Tensor  # Σ_{j≠k} |w_kᴴ h_j|² + ‖w_k‖²


def sinr_terms(channel: Tensor, combiner: Tensor) -> Terms:
    """Return the two sides of each user's SINR in the paper's equation (7).

    The APs' estimates are added, so w_k and h_k stack user k's columns over all APs. Symbols and noise have variance 1.

    Args:
        channel: H, ``[..., APs, antennas, users]``.
        combiner: W, of the same shape.

    Returns:
        The complex gain w_kᴴh_k and the real disturbance Σ_{j≠k} |w_kᴴh_j|² + ‖w_k‖², each ``[..., users]``.
    """
    combiner = combiner.flatten(-3, -2)
    effective = combiner.mH @ channel.flatten(-3, -2)
    # Masking the signal is exact, where subtracting it from the total would cancel at high SINR.
    others = 1 - torch.eye(channel.shape[-1], dtype=channel.real.dtype, device=channel.device)
    return Terms(effective.diagonal(0, -2, -1), (abs2(effective) * others).sum(-1) + abs2(combiner).sum(-2) + FLOOR)


def instantaneous_rates(terms: Terms) -> Tensor:
    """Return log2(1 + |gain|² / disturbance), the paper's equation (7). Its mean over samples is the ergodic rate.

    It assumes Gaussian symbols, and a decoder that knows each sample's gains.

    Args:
        terms: From `sinr_terms`, each ``[..., samples, users]``.

    Returns:
        Rates in bit/s/Hz, of the same shape.
    """
    return torch.log1p(abs2(terms.gain) / terms.disturbance) / math.log(2)


def uatf_moments(terms: Terms) -> Tensor:
    """Return the means over samples that the UatF bound needs, ``[..., 4, users]`` in float64."""
    gain = terms.gain.to(torch.complex128)
    return torch.stack([x.mean(-2) for x in (gain.real, gain.imag, abs2(gain), terms.disturbance.double())], -2)


def uatf_from_moments(moments: Tensor) -> Tensor:
    real, imag, square, disturbance = moments.unbind(-2)
    signal = real.square() + imag.square()
    return torch.log1p(signal / ((square - signal).clamp_min(0) + disturbance)) / math.log(2)


def uatf_rates(terms: Terms) -> Tensor:
    """Return the use-and-then-forget bound log2(1 + |E gain|² / (Var gain + E disturbance)), the paper's equation (9).

    It is the rate of a decoder that knows only the mean gain.

    Args:
        terms: From `sinr_terms`, each ``[..., samples, users]``. The means are over the samples.

    Returns:
        Rates in bit/s/Hz, ``[..., users]``.
    """
    return uatf_from_moments(uatf_moments(terms)).to(terms.disturbance.dtype)
