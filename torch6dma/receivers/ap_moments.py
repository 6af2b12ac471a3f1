"""The downlink's bound from each AP's own moments, for the solver's steps.

Where each AP precodes alone and APs fade independently, products of two APs' terms are products of their means. So a
few numbers for each link replace every sample of the network. The result estimates the same bound as `Precoding.rates`.
"""

import torch
from torch import Tensor

from torch6dma.backends import replaceable
from torch6dma.channel import Ensemble, Fading
from torch6dma.channel.clusters import Listed

from .base import Receiver
from .precoding import Precoding, hardening_rates, spread_of, spread_powers, through_errors
from .rates import abs2


def served_users(ensemble: Ensemble) -> Listed:
    """Return `Serving.users`, also where every AP serves everyone."""
    if ensemble.serving is not None:
        return ensemble.serving.users
    index = torch.arange(ensemble.response.shape[2], device=ensemble.device).expand(ensemble.response.shape[:3])
    return index, index >= 0


@replaceable
def precoder_moments(receiver: Receiver, ensemble: Ensemble, fading: Fading) -> tuple[Tensor, Tensor, Tensor]:
    """Return the means of wᴴH, |wᴴH|² and w wᴴ for each served user, ``[drops, APs, slots, ...]``.

    The first two are in double precision, and the last is `spread_of`.
    """
    channel = ensemble.sample(fading)
    (index, valid) = served_users(ensemble)
    precoders = receiver.precoders(ensemble, channel, None)
    if ensemble.serving is not None:
        precoders = precoders.take_along_dim(index[:, None, :, None], -1) * valid[:, None, :, None]
    seen = (precoders.mH @ channel).to(torch.complex128)
    return seen.mean(1), abs2(seen).mean(1), spread_of(ensemble, precoders)


def slot_scales(
    rule: Precoding, ensemble: Ensemble, spread: Tensor, offsets_db: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return `Precoding.scales` for all users and for the served ones, from the latters' ``spread``."""
    index = served_users(ensemble)[0]
    powers = spread_powers(ensemble, spread)
    scales = rule.scales(powers.new_zeros(ensemble.response.shape[:3]).scatter(2, index, powers), offsets_db)[
        :, 0, :, 0
    ]
    return scales, scales.gather(2, index)


def _by_user(rows: Tensor, owners: Tensor, users: int) -> Tensor:
    """Add up ``[drops, rows, columns]`` by each row's user. On CUDA, scatter_add would add in an order that varies."""
    if rows.is_cpu:
        return rows.new_zeros(len(rows), users, rows.shape[2]).scatter_add(1, owners[..., None].expand_as(rows), rows)
    return (owners[:, None] == torch.arange(users, device=rows.device)[:, None]).to(rows.dtype) @ rows


def rates_by_ap(rule: Precoding, ensemble: Ensemble, offsets_db: Tensor | None, fading: Fading) -> Tensor:
    """Return the bound ``[drops, users]`` over samples that fit in memory together."""
    (drops, aps, users) = ensemble.response.shape[:3]
    (index, _) = served_users(ensemble)
    means, squares, spread = precoder_moments(rule.receiver, ensemble, fading)
    scales = slot_scales(rule, ensemble, spread, offsets_db)[1]
    disturbance = (scales.square()[..., None] * squares).sum((1, 2)) + through_errors(ensemble, spread, scales)

    # Only users who share their fading have a mean; see `Ensemble.coupled`.
    if (streams := ensemble.streams) is None:
        parts = scales.new_zeros(drops, aps, users).scatter(
            2, index, scales * means.gather(3, index[..., None])[..., 0].real
        )
        gain = parts.sum(1)
        disturbance = disturbance - parts.square().sum(1)
    else:
        shared = streams[:, None].expand(-1, aps, -1).gather(2, index)[..., None] == streams[:, None, None]
        parts = (torch.view_as_real(means) * (scales[..., None] * shared)[..., None]).flatten(1, 2).flatten(2)
        coherent = _by_user(parts, index.flatten(1), users)
        gain = coherent[..., ::2].diagonal(0, 1, 2)
        crossed = (coherent.square().sum(1) - parts.square().sum(1)).view(drops, users, 2).sum(-1)
        disturbance = disturbance + crossed - gain.square()
    return (ensemble.prelog * hardening_rates(gain, disturbance)).to(spread.real.dtype)
