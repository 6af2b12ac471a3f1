"""Which path of a link is its line of sight."""

import warnings

import torch
from torch import Tensor

from .csi import StatisticalCSI


def points_at_user(csi: StatisticalCSI) -> Tensor:
    """Mark each link's first path that points at its user, if the user's position is known."""
    return csi.known.points_at_user(csi.directions, csi.power)


def line_of_sight(csi: StatisticalCSI) -> Tensor:
    """Mark each link's first path that points at its user or, where the user's position is unknown, its strongest."""
    paths = torch.arange(csi.power.shape[-1], device=csi.power.device)
    strongest = paths == csi.power.argmax(-1, keepdim=True)
    if (offsets := csi.known.offsets) is None:
        warnings.warn("Without user positions, each link's strongest path counts as its line of sight.", stacklevel=1)
        return strongest
    return torch.where(offsets.isfinite().all(-1, keepdim=True), points_at_user(csi), strongest)
