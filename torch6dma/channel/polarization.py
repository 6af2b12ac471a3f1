"""How a path's field meets a turned element."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.numerics.geometry import rotation_matrix

TINY = 1e-12


class Field(NamedTuple):
    """An element that is turned by ψ about a path takes cos ψ·a + sin ψ·b of it.

    ``along``, ``across`` and ``between`` are E|a|², E|b|² and 2·Re E[a·b̄]. ``up`` is +z in each mount's frame.
    """

    up: Tensor
    along: Tensor
    across: Tensor
    between: Tensor
    a: Tensor
    b: Tensor

    def _turn(self, directions: Tensor, orientations: Tensor) -> tuple[Tensor, Tensor]:
        """Return a multiple of (cos ψ, sin ψ): the panel's z axis n, on g − (g·u)u and u × g for the vertical g."""
        axis = rotation_matrix(orientations.to(self.up.dtype))[..., 2].expand_as(self.up)
        planes = directions.movedim(-1, 2).flatten(3)
        height = (self.up[:, :, None] @ planes)[:, :, 0]
        along, sine = (torch.stack([axis, torch.linalg.cross(self.up, axis)], 2) @ planes).unbind(2)
        cosine = (self.up * axis).sum(-1, keepdim=True).addcmul(height, along, value=-1)
        return cosine.view_as(self.along), sine.view_as(self.along)

    def amplitude(self, directions: Tensor, orientations: Tensor) -> Tensor:
        """Return each path's RMS factor."""
        c, s = self._turn(directions, orientations)
        cc = c * c + TINY
        ss = s * s
        power = (self.along * cc).addcmul(self.across, ss).addcmul(self.between, c * s) / (cc + ss)
        return power.clamp_min(TINY).sqrt()

    def factor(self, directions: Tensor, orientations: Tensor) -> Tensor:
        """Return each path's complex factor."""
        c, s = self._turn(directions, orientations)
        return (c * self.a + s * self.b) * (c * c + s * s + TINY).rsqrt()
