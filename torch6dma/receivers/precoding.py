"""The downlink: the uplink's combiners as precoders, scaled by statistics, and the hardening bound.

The power rules are those of Ö. T. Demir, E. Björnson and L. Sanguinetti, "Foundations of User-Centric Cell-Free
Massive MIMO" (2021). Powers are in units of a user's full uplink power, which the channel already holds.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch6dma.backends import replaceable
from torch6dma.channel import Ensemble
from torch6dma.channel.ensemble import Draw, sample_count
from torch6dma.numerics.linalg import invert_lower

from .base import Receiver
from .rates import abs2

SILENT = 1e-30


def mean_powers(ensemble: Ensemble, precoders: Tensor) -> Tensor:
    """Return the mean ‖w‖² at the antennas, ``[drops, APs, users]`` in float64."""
    return spread_powers(ensemble, spread_of(ensemble, precoders))


def pairs(values: Tensor) -> Tensor:
    """Return the real and imaginary parts of everything after the third axis, in one row."""
    return torch.view_as_real(values.resolve_conj()).flatten(3)


def spread_of(ensemble: Ensemble, precoders: Tensor) -> Tensor:
    """Return the mean of w wᴴ, ``[drops, APs, users, antennas²]``. Under perfect CSI, ‖w‖² takes its place."""
    if ensemble.noise_factor is None:
        return abs2(precoders).sum(3).mean(1)[..., None].to(precoders.dtype)
    rows = precoders.permute(0, 2, 4, 1, 3).contiguous()  # Transposed, so that no operand is copied again.
    return (rows.mH @ rows).mT.flatten(3) * (1 / precoders.shape[1])


def spread_powers(ensemble: Ensemble, spread: Tensor) -> Tensor:
    """Return `mean_powers` from `spread_of`."""
    if ensemble.noise_factor is None:
        return spread[..., 0].real.double()
    inverse = invert_lower(ensemble.noise_factor)
    return (pairs(spread) * pairs((inverse @ inverse.mH)[:, :, None])).sum(-1).double()


def through_errors(ensemble: Ensemble, spread: Tensor, scales: Tensor) -> Tensor | float:
    """Return what all streams bring each user through the estimation error, with ``scales`` for ``spread``'s users."""
    if ensemble.errors is None:
        return 0.0
    sent = (scales.square().to(spread.real.dtype)[..., None] * pairs(spread)).sum(2, keepdim=True)
    return (pairs(ensemble.errors) * sent).sum(3).sum(1)


def received(ensemble: Ensemble, channel: Tensor, precoders: Tensor) -> tuple[Tensor, Tensor]:
    """Return each sample's gain ``[drops, samples, users]``, and the mean power of all else but the noise.

    That is the other users' streams, and what all streams bring through the estimation error.
    """
    gain, rest = _over_estimates(channel, precoders, 1.0)
    if ensemble.errors is not None:
        rest = rest + through_errors(ensemble, spread_of(ensemble, precoders), rest.new_ones(1))
    return gain, rest


def _over_estimates(channel: Tensor, precoders: Tensor, scales: Tensor | float) -> tuple[Tensor, Tensor]:
    """Return `received` without the errors, for streams with the ``scales`` ``[drops, 1, users, 1]``."""
    effective = (precoders.flatten(2, 3).mH @ channel.flatten(2, 3)) * scales
    others = 1 - torch.eye(channel.shape[-1], dtype=channel.real.dtype, device=channel.device)
    return effective.diagonal(0, -2, -1).to(torch.complex128), (abs2(effective) * others).sum(-2).mean(1).double()


def _raw_moments(gain: Tensor, rest: Tensor) -> Tensor:
    return torch.stack([gain.real.mean(1), gain.imag.mean(1), abs2(gain).mean(1), rest])


def central_moments(raw: Tensor) -> tuple[Tensor, Tensor]:
    """Return the arguments of `hardening_rates`.

    ``raw`` holds the means of the gain's real part, of its imaginary part, of its squared size and of the rest.
    """
    real, imag, square, rest = raw
    return torch.complex(real, imag).abs(), square - real.square() - imag.square() + rest


def hardening_rates(gain: Tensor, disturbance: Tensor) -> Tensor:
    """Return the bound for users who know their mean gain |E[hᴴw]| alone. Its variance is part of ``disturbance``."""
    return torch.log1p(gain.square() / (disturbance.clamp_min(0) + 1)) / math.log(2)


@dataclass(frozen=True)
class Precoding:
    """``gains`` is β for the served links and 0 for the others, ``[drops, APs, users]``. ``limit`` is each AP's."""

    receiver: Receiver
    gains: Tensor
    serves: Tensor
    limit: float

    def scales(self, powers: Tensor, offsets_db: Tensor | None = None) -> Tensor:
        """Return the factors, ``[drops, 1, APs or 1, 1, users]``, for precoders that have these `mean_powers`.

        ``offsets_db`` moves the powers from the rule's. Users of an AP that would pass its limit are then scaled down.
        """
        offsets = 1 if offsets_db is None else 10 ** (offsets_db.double() / 10)
        if self.receiver.distributed:
            given = self._local_shares
            if offsets_db is not None:
                given = given * offsets / (given * offsets).sum(-1, keepdim=True).clamp_min(1)
        else:
            shares = powers / ((total := powers.sum(1, keepdim=True)) + SILENT)
            largest = shares.amax(1, keepdim=True)
            product = largest * self.gains.sum(1, keepdim=True)
            wanted = (product > 0) * (product + SILENT).rsqrt()
            wanted = wanted / (self._heaviest(self.serves * wanted * largest) + SILENT) * offsets
            given = wanted / self._heaviest(wanted * shares).clamp_min(1)
            powers = total
        return ((powers > 0) * (self.limit * given + SILENT**2).sqrt() * (powers + SILENT).rsqrt())[:, None, :, None]

    @cached_property
    def _local_shares(self) -> Tensor:
        """Each user's share of an AP's power, where each AP precodes alone."""
        return self.gains.sqrt() / (self.gains.sqrt().sum(-1, keepdim=True) + SILENT)

    def _heaviest(self, loads: Tensor) -> Tensor:
        """Return for each user the largest total load among its APs."""
        return (self.serves * loads.sum(-1, keepdim=True)).amax(1, keepdim=True)

    def powers(self, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> Tensor:
        """Return the unscaled precoders' `mean_powers` over these samples."""

        def statistic(chunk: Draw) -> Tensor:
            return mean_powers(ensemble, self.receiver.precoders(ensemble, ensemble.sample(chunk), weights))

        return ensemble.mean(statistic, fading)

    def moments(
        self, ensemble: Ensemble, weights: Tensor | None, scales: Tensor, fading: Draw
    ) -> tuple[Tensor, Tensor]:
        """Return the arguments of `hardening_rates` over these samples."""
        return central_moments(self.raw_moments(ensemble, weights, scales, fading))

    def raw_moments(self, ensemble: Ensemble, weights: Tensor | None, scales: Tensor, fading: Draw) -> Tensor:
        """Return the argument of `central_moments` over these samples."""

        def statistic(chunk: Draw) -> Tensor:
            channel = ensemble.sample(chunk)
            scaled = self.receiver.precoders(ensemble, channel, weights) * scales.to(channel.real.dtype)
            return _raw_moments(*received(ensemble, channel, scaled))

        return ensemble.mean(statistic, fading)

    @replaceable
    def rates(self, ensemble: Ensemble, weights: Tensor | None, offsets_db: Tensor | None, fading: Draw) -> Tensor:
        """Return the bound ``[drops, users]``. Every AP keeps its limit on these very samples."""
        if sample_count(fading) <= ensemble.max_samples:  # One pass serves both means.
            channel = ensemble.sample(fading).contiguous()
            precoders = self.receiver.precoders(ensemble, channel, weights)
            spread = spread_of(ensemble, precoders)
            scales = self.scales(spread_powers(ensemble, spread), offsets_db).to(channel.real.dtype)
            if scales.shape[2] == 1:
                gain, rest = _over_estimates(channel, precoders, scales[:, 0].mT)
            else:
                gain, rest = _over_estimates(channel, precoders * scales, 1.0)
            rest = rest + through_errors(ensemble, spread, scales[:, 0, :, 0])
            moments = central_moments(_raw_moments(gain, rest))
        else:
            moments = self.moments(
                ensemble, weights, self.scales(self.powers(ensemble, weights, fading), offsets_db), fading
            )
        rates = ensemble.prelog * hardening_rates(*moments)
        return rates.to(ensemble.response.real.dtype)
