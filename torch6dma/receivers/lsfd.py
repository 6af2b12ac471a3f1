"""Local MMSE with optimal large-scale fading decoding.

After Ö. T. Demir, E. Björnson and L. Sanguinetti, "Foundations of User-Centric Cell-Free Massive MIMO" (2021).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch6dma.backends.coverage import redefines
from torch6dma.channel import Ensemble
from torch6dma.channel.ensemble import Draw
from torch6dma.errors import InputError
from torch6dma.numerics.linalg import solve_positive

from .base import Receiver
from .joint_weights import joint_diagonal_weights
from .local import Local, local_moments, unit_columns
from .rates import abs2
from .served import served_filters, served_weights


def lsfd_weights(moments: Tensor) -> Tensor:
    """Return the UatF-optimal weight of each AP for each user, ``[..., APs, users]``, from V = E[Hᴴ G].

    For user k let μ_m be column k of V_m. APs fade independently and g_kᴴ(H Hᴴ + I)g_k = g_kᴴh_k, so the second
    moments of the APs' soft estimates are μ_mᴴμ_n off the diagonal and V_m,kk on it.
    """
    means = moments.movedim(-1, -3)  # [..., user k, AP, user j]
    own = moments.diagonal(0, -2, -1).real.mT  # [..., user k, AP]
    # An AP that cannot see the user has an empty row. A unit pivot gives it the weight 0.
    spread = torch.where(own > 1e-200, (own - abs2(means).sum(-1)).clamp_min(1e-14 * own), 1.0)
    second = means.conj() @ means.mT + torch.diag_embed(spread)
    return solve_positive(second, own.to(second.dtype)[..., None])[..., 0].mT


@dataclass(frozen=True)
class LSFD(Local):
    """Local MMSE with large-scale fading decoding: the local receiver with diagonal C_m.

    Weights are the diagonals, ``[drops, APs, 1, users]``.
    """

    name = "lsfd"
    clustered = True
    user_axes = (3,)

    def filters(self, ensemble: Ensemble, channel: Tensor) -> Tensor:
        if ensemble.serving is None:
            return super().filters(ensemble, channel)
        return served_filters(ensemble, ensemble.serving, channel, self.partial)

    def fit(self, ensemble: Ensemble, fading: Draw) -> Tensor:
        if ensemble.mix is not None and ensemble.serving is not None:
            raise InputError(
                f"Channel.mix does not support clusters.rule with receiver={self.name}, whose weights take each link "
                "to fade by itself."
            )
        if ensemble.mix is not None:
            weights = joint_diagonal_weights(ensemble, fading)
        elif ensemble.serving is None:
            weights = lsfd_weights(local_moments(ensemble, fading))
        else:
            weights = served_weights(ensemble, ensemble.serving, self.partial, fading)
        return unit_columns(weights[..., None, :]).to(ensemble.response.dtype)

    def accepts(self, other: Receiver) -> bool:
        return super().accepts(other) and self.partial == other.partial

    def diagonals(self, weights: Tensor | None) -> Tensor:
        """Return the diagonals of C_m, ``[drops, APs, users]``."""
        if (weights := super().matrices(weights)).shape[-2] != 1:
            raise InputError(f"The weights have shape {list(weights.shape)}, and {self.name} takes [D, M, 1, K].")
        return weights[..., 0, :]

    def matrices(self, weights: Tensor | None) -> Tensor:
        return torch.diag_embed(self.diagonals(weights))

    def weigh(self, filters: Tensor, weights: Tensor | None) -> Tensor:
        if redefines(self, "matrices"):
            return super().weigh(filters, weights)
        return filters * self.diagonals(weights)[:, None, :, None].to(filters.dtype)


@dataclass(frozen=True)
class PartialLocal(LSFD):
    """LP-MMSE: each AP's filter knows its served users alone, and user k's weights those who share an AP with k."""

    name = "lp_mmse"
    partial = True
