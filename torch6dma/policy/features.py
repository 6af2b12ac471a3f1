"""What the network sees of each AP–user link. Nothing here depends on the order of paths, or on empty ones."""

from typing import NamedTuple

import torch
from torch import Tensor

LINK_FEATURES = 15
COSINE_GAIN = 16 / torch.pi
TINY = 1e-20


class LinkFeatures(NamedTuple):
    features: Tensor  # [drops, APs, users, LINK_FEATURES]
    dominant: Tensor  # [drops, APs, users, 3], the strongest path's direction
    at_ap: Tensor  # [drops, APs, users, 1], pooling weights that sum to 1 over users; 0 for a silent link
    at_user: Tensor  # the same over APs


def describe(directions: Tensor, gains: Tensor, antennas: int) -> LinkFeatures:
    """Summarise links from directions ``[drops, APs, 3, paths, users]`` and powers ``[drops, APs, paths, users]``."""
    total = gains.sum(2)
    share = gains / (total[:, :, None] + TINY)
    peak = share.amax(2, keepdim=True)
    # Paths that tie for strongest are averaged, so that their order does not matter.
    strongest = (share.detach() - peak.detach()).sign() + 1
    strongest = strongest * (peak.detach().sign() / strongest.sum(2, keepdim=True))
    dominant = (directions * strongest[:, :, None]).sum(3)
    mean = (directions * share[:, :, None]).sum(3)

    snr = antennas * total
    level = snr.log1p()
    by_ap, by_user = (snr.sum(axis, keepdim=True) for axis in (2, 1))
    level_ap, level_user = (level.sum(axis, keepdim=True) for axis in (2, 1))
    at_ap = level / (level_ap + 1e-6)
    at_user = level / (level_user + 1e-6)
    scalars = (
        level / 3,
        (snr + 1e-3).log() / 5,
        peak[:, :, 0],
        snr / (by_ap + TINY),
        snr / (by_user + TINY),
        by_ap.log1p() / 4,
        by_user.log1p() / 4,
        (level_ap / antennas).log1p(),
        level_user.log1p() / 2,
    )
    features = torch.cat([torch.stack(torch.broadcast_tensors(*scalars), 2), dominant, mean], 2)
    return LinkFeatures(features.mT, dominant.mT, at_ap[..., None], at_user[..., None])


def facing_gain(local: Tensor) -> Tensor:
    """Return the cosine pattern's power gain for directions ``[drops, APs, 3, paths, users]``."""
    x, y, _ = local.unbind(2)
    return COSINE_GAIN * y.relu().square() * (x.square() + y.square() + 1e-4).rsqrt()
