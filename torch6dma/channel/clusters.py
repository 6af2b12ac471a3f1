"""Which APs serve which users.

After Ö. T. Demir, E. Björnson and L. Sanguinetti, "Foundations of User-Centric Cell-Free Massive MIMO" (2021).
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch6dma.settings import Settings, setting

from .csi import StatisticalCSI

Listed = tuple[Tensor, Tensor]  # indices that are padded to one length, and which of them count


def marked_first(mask: Tensor) -> tuple[Tensor, Tensor]:
    """Return the indices of each row's marked entries, padded to the longest row, and which of them are marked."""
    width = mask.shape[-1] if mask.is_meta else max(1, int(mask.sum(-1).max()))
    index = (~mask).to(torch.int8).argsort(dim=-1, stable=True)[..., :width]
    return index, mask.gather(-1, index)


@dataclass(frozen=True)
class Serving:
    """``mask`` is ``[drops, APs, users]``."""

    mask: Tensor

    @cached_property
    def users(self) -> tuple[Tensor, Tensor]:
        """`marked_first` for each AP's users."""
        return marked_first(self.mask)

    @cached_property
    def aps(self) -> tuple[Tensor, Tensor]:
        """`marked_first` for each user's APs."""
        return marked_first(self.mask.mT)

    @cached_property
    def neighbours(self) -> Tensor:
        """Mark the pairs of users that share an AP, ``[drops, users, users]``."""
        return self.mask.mT.float() @ self.mask.float() > 0

    @cached_property
    def peers(self) -> Listed:
        """`marked_first` for each user's `neighbours`."""
        return marked_first(self.neighbours)


@dataclass(frozen=True)
class Clusters(Settings):
    """Which APs serve which users. That goes by each link's summed path power, so it does not change with the pose."""

    section = "clusters"
    rule: str = setting(
        "all",
        "Which APs serve a user: all, those at which it is its pilot's strongest, or its strongest few",
        choices=("all", "pilot", "strongest"),
    )
    size: int = setting(
        4, "The number of APs for each user under the rule strongest", 1, needs="clusters.rule=strongest"
    )

    def serving(self, csi: StatisticalCSI, pilots: Tensor | None) -> Serving | None:
        """Return None if every AP serves everyone. Without ``pilots``, each user has its own."""
        if self.rule == "all":
            return None
        gains = csi.link_gains
        best = gains.topk(min(self.size, gains.shape[1]) if self.rule == "strongest" else 1, 1).indices
        mask = torch.zeros_like(gains, dtype=torch.bool).scatter_(1, best, True)
        if self.rule == "pilot":
            own = torch.arange(gains.shape[2], device=gains.device).expand_as(gains)
            groups = own if pilots is None else pilots[:, None].expand_as(gains)
            top = torch.zeros_like(gains).scatter_reduce(2, groups, gains, "amax").gather(2, groups)
            tied = torch.where(gains == top, own, gains.shape[2])
            mask |= own == tied.scatter_reduce(2, groups, tied, "amin", include_self=False).gather(2, groups)
        return Serving(mask & (gains > 0))
