"""Statistical channel state information: where paths arrive from, and how strong they are."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torch6dma.errors import InputError

from .fading import Stream, drop_generator


@dataclass(frozen=True)
class Overflow:
    """The weaker paths of links too long for the dense arrays, cut into bundles of equal length.

    Attributes:
        links: ``[links, 3]``, the drop (as an index into the batch), AP and user of each long link.
        owners: ``[bundles]``, the row of ``links`` that each bundle belongs to.
        directions: ``[bundles, paths, 3]``.
        power: ``[bundles, paths]``.
    """

    links: Tensor
    owners: Tensor
    directions: Tensor
    power: Tensor


@dataclass(frozen=True)
class StatisticalCSI:
    """A batch of drops.

    Attributes:
        directions: ``[drops, APs, users, paths, 3]``, unit vectors towards the source in each AP's mount frame (Qᵀρ).
        power: ``[drops, APs, users, paths]``, mean path power over noise. An absent path has 0.
        drops: ``[drops]``, each drop's number in its scenario. With the seed it fixes the drop's fading.
        overflow: Further paths of very long links.
    """

    directions: Tensor
    power: Tensor
    drops: Tensor
    overflow: Overflow | None = None

    def __post_init__(self) -> None:
        shape = self.power.shape
        if len(shape) != 4 or self.directions.shape != (*shape, 3) or self.drops.shape != shape[:1]:
            raise InputError(
                f"directions {list(self.directions.shape)}, power {list(shape)} and drops {list(self.drops.shape)} "
                "do not fit together. Expected [D, M, K, L, 3], [D, M, K, L] and [D]."
            )

    def __len__(self) -> int:
        return len(self.drops)

    def __getitem__(self, rows: slice) -> Self:
        """Return a run of consecutive drops."""
        start, stop, stride = rows.indices(len(self))
        if stride != 1:
            raise IndexError("StatisticalCSI takes slices without a step.")
        extra = self.overflow
        if extra is not None:
            kept = (extra.links[:, 0] >= start) & (extra.links[:, 0] < stop)
            links, bundles = extra.links[kept], kept[extra.owners]
            links[:, 0] -= start
            owners = (kept.cumsum(0) - 1)[extra.owners[bundles]]
            extra = Overflow(links, owners, extra.directions[bundles], extra.power[bundles]) if len(links) else None
        return type(self)(self.directions[rows], self.power[rows], self.drops[rows], extra)

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> Self:
        """Move to a device, or to a real dtype: float32 gives complex64 channels, float64 complex128."""
        extra = self.overflow
        if extra is not None:
            indices = extra.links.to(device), extra.owners.to(device)
            extra = Overflow(*indices, extra.directions.to(device, dtype), extra.power.to(device, dtype))
        return type(self)(self.directions.to(device, dtype), self.power.to(device, dtype), self.drops.to(device), extra)

    def perturbed(self, std: float, seed: int = 0) -> Self:
        """Return a copy whose arrival directions are off by Gaussian errors of ``std`` radians on both axes."""
        directions = self.directions.clone()
        extra = self.overflow and replace(self.overflow, directions=self.overflow.directions.clone())
        for row, drop in enumerate(self.drops.tolist()):
            generator = drop_generator(seed, drop, Stream.ANGLE_ERROR)
            directions[row] = _tilted(directions[row], std, generator)
            if extra:
                mine = extra.links[extra.owners, 0] == row
                extra.directions[mine] = _tilted(extra.directions[mine], std, generator)
        return replace(self, directions=directions, overflow=extra)


def _tilted(directions: Tensor, std: float, generator: np.random.Generator) -> Tensor:
    noise = std * torch.from_numpy(generator.standard_normal(directions.shape)).to(directions)
    tangent = noise - (noise * directions).sum(-1, keepdim=True) * directions
    angle = tangent.norm(dim=-1, keepdim=True)
    return directions * angle.cos() + tangent * torch.sinc(angle / torch.pi)
