"""Centralized MMSE: the central processor knows every AP's channel."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch6dma.backends import replaceable
from torch6dma.channel import Ensemble
from torch6dma.channel.clusters import Listed, Serving
from torch6dma.numerics.linalg import invert_positive, solve_positive

from .base import Fronthaul, Receiver
from .local import identity_like, local_mmse


def centralized_mmse(channel: Tensor) -> Tensor:
    """Return W = H (Hᴴ H + I)⁻¹, the users × users form, for H of shape ``[..., APs, antennas, users]``."""
    stacked = channel.flatten(-3, -2)
    return torch.reshape(local_mmse(stacked.mH).mH, channel.shape)


def cluster_mmse(ensemble: Ensemble, serving: Serving, channel: Tensor, neighbours_only: bool) -> Tensor:
    """Return each user's MMSE combiner over its own APs: B⁻¹H (HᴴB⁻¹H + I)⁻¹ e_k, for the noise covariance B.

    With ``neighbours_only``, H and B hold only the users that share an AP with it.
    """
    (index, _) = serving.aps
    (drops, _, aps, _, users) = channel.shape
    rows, user = (torch.arange(count, device=channel.device) for count in (drops, users))
    peers = serving.peers if neighbours_only else (user.expand(drops, users, -1), torch.ones_like(serving.neighbours))
    noise = ensemble.noise_with_errors(serving.neighbours[:, None].expand(-1, aps, -1, -1)) if neighbours_only else None
    noise = None if noise is None else noise[rows[:, None, None], index, user[:, None]]
    return peer_mmse(ensemble, channel, noise, serving.aps, peers)


@replaceable
def peer_mmse(ensemble: Ensemble, channel: Tensor, noise: Tensor | None, aps: Listed, peers: Listed) -> Tensor:
    """Compute `cluster_mmse`. ``noise`` holds B's blocks, ``[drops, users, their APs, antennas, antennas]``.

    B is block diagonal, so each user solves a system of the size of its ``peers``, the users that it counts.
    """
    (index, valid) = aps
    (others, counted) = peers
    (drops, samples, count, antennas, users) = channel.shape
    rows, user = (torch.arange(size, device=channel.device) for size in (drops, users))
    links = channel.permute(0, 2, 4, 3, 1).to(torch.complex128)
    own = links[rows[:, None, None, None], index[..., None], others[:, :, None]]
    # [drops, user k, its APs, antennas, samples, its peers]
    shaped = own = (own * (valid[..., None] & counted[:, :, None])[..., None, None]).movedim(3, -1)
    if noise is not None:
        shaped = (invert_positive(noise) @ own.flatten(4)).view(own.shape)
    own, shaped = (values.flatten(2, 3).transpose(2, 3) for values in (own, shaped))
    gram = own.mH @ shaped
    unit = (others == user[:, None]).to(gram.dtype)[:, :, None, :, None].expand(*gram.shape[:-1], 1)
    combiners = (shaped @ solve_positive(gram + identity_like(gram), unit)).to(channel.dtype)
    combiners = combiners.view(drops, users, samples, -1, antennas)
    places = index[:, :, None, :, None].expand_as(combiners)
    return combiners.new_zeros(drops, users, samples, count, antennas).scatter(3, places, combiners).movedim(1, -1)


@dataclass(frozen=True)
class Centralized(Receiver):
    """Full MMSE from every AP's channel. It has no weights."""

    name = "centralized"
    clustered = True

    def combine(self, channel: Tensor, weights: Tensor | None) -> Tensor:
        return centralized_mmse(channel)

    def combiners(self, ensemble: Ensemble, channel: Tensor, weights: Tensor | None) -> Tensor:
        if ensemble.serving is None:
            return centralized_mmse(channel)
        return cluster_mmse(ensemble, ensemble.serving, channel, self.partial)

    def fronthaul(self, aps: int, antennas: int, users: int, pilots: int) -> Fronthaul:
        """Each antenna's signal goes to the central processor, during pilots too."""
        return Fronthaul(aps * antennas, aps * antennas * pilots)


@dataclass(frozen=True)
class PartialCentralized(Centralized):
    """P-MMSE: centralized MMSE over a user's APs, counting only the users that share one with it."""

    name = "p_mmse"
    partial = True
