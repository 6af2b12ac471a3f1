"""The paper's receiver: local Team MMSE, W_m = G_m C_m."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from torch6dma.backends import replaceable
from torch6dma.channel import Ensemble
from torch6dma.channel.ensemble import Draw
from torch6dma.errors import InputError
from torch6dma.numerics.linalg import identity_like, invert_positive, local_mmse

from .base import Receiver
from .joint_weights import joint_weights
from .rates import abs2


def mean_projection(channel: Tensor, strong: bool = True) -> Tensor:
    """Return the mean of Hᴴ G over axis 1 of ``[drops, samples, ..., antennas, users]``, in complex128.

    ``strong`` is as in `local_mmse`.
    """
    wide = channel.to(torch.complex128) if strong else channel
    channels, filters = (each.movedim(1, -3).flatten(-3, -2) for each in (wide, local_mmse(wide, strong)))
    return (channels.mH @ filters).to(torch.complex128) / channel.shape[1]


@replaceable
def sampled_moments(ensemble: Ensemble, fading: Draw) -> Tensor:
    """Return the plain mean of H_mᴴ G_m over samples that fit in memory together."""
    return mean_projection(ensemble.sample(fading), ensemble.strong)


def local_moments(ensemble: Ensemble, fading: Draw) -> Tensor:
    """Return V_m = E[H_mᴴ G_m], the statistics in the paper's equation (17).

    Entries whose expectation is 0, because the two users fade apart, are set to 0.

    Args:
        ensemble: The channel's distribution at one pose.
        fading: The samples that the mean is taken over.

    Returns:
        ``[drops, APs, users, users]`` in complex128.
    """
    return ensemble.coupled(ensemble.mean(partial(sampled_moments, ensemble), fading), fading)


@replaceable
def sampled_own_moments(ensemble: Ensemble, fading: Draw) -> Tensor:
    """Return the diagonal of `sampled_moments`."""
    channel = ensemble.sample(fading)
    wide = channel.to(torch.complex128) if ensemble.strong else channel
    return (wide.conj() * local_mmse(wide, ensemble.strong)).real.sum(3).mean(1).double()


def own_moments(ensemble: Ensemble, fading: Draw) -> Tensor:
    """Return the diagonal v of V, ``[drops, APs, users]``. It stays under 1, so the SINR v / (1 − v) is finite."""
    return ensemble.mean(partial(sampled_own_moments, ensemble), fading).clamp(0, 1 - 1e-12)


def team_weights(moments: Tensor) -> Tensor:
    """Return the closed form C_m = E_m (I + Σ_i (E_i − I))⁻¹ with E_m = (I − V_m)⁻¹.

    It solves the paper's equation (17). For APs that fade independently, it maximises each user's use-and-then-forget
    bound.

    Args:
        moments: V, ``[..., APs, users, users]``, from `local_moments`. It may be singular.

    Returns:
        C, of the same shape. Column k of C_m is the paper's c_{k,m}.
    """
    identity = identity_like(moments)
    inverses = invert_positive(identity - moments)
    return inverses @ invert_positive(identity + (inverses - identity).sum(-3, keepdim=True))


def unit_columns(weights: Tensor) -> Tensor:
    """Scale each user's weights ``[..., APs, rows, users]`` to unit RMS. Rates do not depend on that scale."""
    return weights * (abs2(weights).mean((-3, -2), keepdim=True) + 1e-300).rsqrt()


@dataclass(frozen=True)
class Local(Receiver):
    """Each AP knows its own channel and the network's statistics: the paper's receiver.

    Weights are c, ``[drops, APs, users, users]``.
    """

    name = "local"
    trainable = distributed = True
    user_axes: ClassVar[tuple[int, ...]] = (2, 3)

    def combine(self, channel: Tensor, weights: Tensor | None) -> Tensor:
        return self.weigh(local_mmse(channel), weights)

    def combiners(self, ensemble: Ensemble, channel: Tensor, weights: Tensor | None) -> Tensor:
        return self.weigh(self.filters(ensemble, channel), weights)

    def precoders(self, ensemble: Ensemble, channel: Tensor, weights: Tensor | None) -> Tensor:
        return self.filters(ensemble, channel)

    def filters(self, ensemble: Ensemble, channel: Tensor) -> Tensor:
        """Return G."""
        return local_mmse(channel, ensemble.strong)

    def weigh(self, filters: Tensor, weights: Tensor | None) -> Tensor:
        """Return the combiners W_m = G_m C_m, the paper's equation (16).

        Args:
            filters: G, ``[drops, samples, APs, antennas, users]``. The result has the same shape.
            weights: C, ``[drops, APs, users, users]``, which is the same in all samples.
        """
        return torch.einsum("dsmnj,dmjk->dsmnk", filters, self.matrices(weights).to(filters.dtype))

    def fit(self, ensemble: Ensemble, fading: Draw) -> Tensor:
        apart = ensemble.mix is None
        weights = team_weights(local_moments(ensemble, fading)) if apart else joint_weights(ensemble, fading)
        return unit_columns(weights).to(ensemble.response.dtype)

    def matrices(self, weights: Tensor | None) -> Tensor:
        """Return C_m, ``[drops, APs, users, users]``."""
        if weights is None:
            raise InputError(f"The {self.name} receiver needs weights. Get them from its fit method.")
        return weights
