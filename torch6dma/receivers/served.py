"""Local filters for the users that an AP serves, and their LSFD weights. Costs follow the clusters' sizes."""

from functools import partial

import torch
from torch import Tensor

from torch6dma.backends import replaceable
from torch6dma.channel import Ensemble
from torch6dma.channel.clusters import Serving, marked_first
from torch6dma.channel.ensemble import Draw
from torch6dma.numerics.linalg import solve_positive

from .local import identity_like
from .rates import abs2


def served_noise(ensemble: Ensemble, serving: Serving, served_only: bool) -> Tensor | None:
    """Return what a filter takes for the noise's covariance, ``[drops, APs, antennas, antennas]``, or None for I."""
    noise = ensemble.noise_with_errors(serving.mask[:, :, None]) if served_only else None
    return None if noise is None else noise[:, :, 0]


def _slot_filters(ensemble: Ensemble, serving: Serving, channel: Tensor, served_only: bool) -> Tensor:
    """Return the filters of ``serving.users``. With ``served_only`` they know nothing of other users."""
    index, valid = serving.users
    own = (channel.take_along_dim(index[:, None, :, None], -1) * valid[:, None, :, None]).to(torch.complex128)
    heard = own if served_only else channel.to(torch.complex128)
    gram = heard @ heard.mH
    noise = served_noise(ensemble, serving, served_only)
    gram = gram + (identity_like(gram) if noise is None else noise[:, None])
    return solve_positive(gram, own).to(channel.dtype)


def served_filters(ensemble: Ensemble, serving: Serving, channel: Tensor, served_only: bool) -> Tensor:
    """Return G, with zeros for the users that an AP does not serve."""
    filters = _slot_filters(ensemble, serving, channel, served_only)
    return torch.zeros_like(channel).scatter(-1, serving.users[0][:, None, :, None].expand_as(filters), filters)


@replaceable
def filter_moments(ensemble: Ensemble, serving: Serving, served_only: bool, fading: Draw) -> Tensor:
    """Return the means of gᴴH, |gᴴH|² and g gᴴ side by side for each served user, ``[drops, APs, slots, ...]``."""
    channel = ensemble.sample(fading).to(torch.complex128)
    filters = _slot_filters(ensemble, serving, channel, served_only)
    seen = filters.mH @ channel
    spread = torch.einsum("dsmak,dsmbk->dmkab", filters, filters.conj()).flatten(3) / channel.shape[1]
    return torch.cat([seen.mean(1), abs2(seen).mean(1), spread], -1)


def served_weights(ensemble: Ensemble, serving: Serving, served_only: bool, fading: Draw) -> Tensor:
    """Return LSFD weights ``[drops, APs, users]``. With ``served_only`` they count only users who share an AP with k.

    APs fade independently, so the second moments of user k's soft estimates are Λ + μ μᴴ, with a diagonal Λ and a
    column of means μ for each user on k's pilot. Then a = Λ⁻¹μ (I + μᴴΛ⁻¹μ)⁻¹ e_k.
    """
    (drops, aps, users, antennas, _) = ensemble.response.shape
    (index, valid) = serving.users
    moments = ensemble.mean(partial(filter_moments, ensemble, serving, served_only), fading)
    means, squares, spread = moments.split([users, users, antennas**2], -1)
    rows = torch.arange(drops, device=index.device)[:, None, None]
    streams = ensemble.user_streams()
    counted = serving.neighbours if served_only else torch.ones_like(serving.neighbours)
    noise = ensemble.noise_with_errors(counted[rows, index]) if served_only else None
    spread = spread.unflatten(-1, (antennas, antennas))
    background = (spread * (identity_like(spread) if noise is None else noise.conj())).sum((-2, -1)).real
    second = (squares.real * counted[rows, index]).sum(-1) + background

    peers, real = marked_first((streams[:, :, None] == streams[:, None]) & counted)
    means = means.gather(-1, peers[rows, index]) * real[rows, index] * valid[..., None]
    variance = (second - abs2(means).sum(-1)).clamp_min(1e-14 * second) + 1e-200
    shape = (drops, aps, users, peers.shape[-1])
    slots = index[..., None].expand_as(means)
    mu, scaled = (
        means.new_zeros(shape).scatter(2, slots, x).transpose(1, 2) for x in (means, means / variance[..., None])
    )
    gram = mu.mH @ scaled
    own = (peers == torch.arange(users, device=peers.device)[:, None]).to(gram.dtype)
    return (scaled @ solve_positive(gram + identity_like(gram), own[..., None]))[..., 0].mT
