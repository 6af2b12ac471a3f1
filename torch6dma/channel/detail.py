"""What a scenario knows of its paths beyond direction and power."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from .radio import SPEED_OF_LIGHT, Radio

SIGHT_RAD = math.radians(0.5)  # how far a line of sight may miss the user's stated position
SIGHT_M = 0.2  # the same as a distance


@dataclass(frozen=True)
class Detail:
    """Tensors are float64 and have the CSI's leading axes. None, or NaN in a tensor, is unknown.

    Attributes:
        mounts: Q, ``[drops, APs, 3, 3]``. Its rows are the global axes in the mount's frame.
        offsets: ``[drops, APs, users, 3]``, from the AP to the user in metres, in the mount's frame.
        phase: ``[drops, APs, users, paths]``, of a_θ, without the delay's own.
        cross: |a_φ / a_θ|, of the same shape.
        cross_phase: Of a_φ.
        delay: In seconds.
        decay: A path's power falls with this power of its length.
        radio: The carrier and the subcarriers.
        slant_deg: The polarisation that takes the place of θ in a_θ, if the trace was not vertical.
        distance: The radius of each path's wavefront, in metres.
        frequency: ``[drops, APs]`` in hertz, where a drop stands for one subcarrier.
        sight: Marks the lines of sight, where errors in the directions would hide them.
        extra: What a single feature attaches to the drops, by name. It follows them through slices and devices.
    """

    mounts: Tensor
    offsets: Tensor | None = None
    phase: Tensor | None = None
    cross: Tensor | None = None
    cross_phase: Tensor | None = None
    delay: Tensor | None = None
    decay: float = 2.0
    radio: Radio = field(default_factory=Radio)
    slant_deg: float = 0.0
    distance: Tensor | None = None
    frequency: Tensor | None = None
    sight: Tensor | None = None
    extra: Mapping[str, Tensor] = field(default_factory=dict)

    @property
    def held_out_fit(self) -> Tensor | None:
        """``[drops, APs]``, if the paths are from `estimate_csi`."""
        return self.extra.get("held_out_fit")

    @property
    def wavelength_m(self) -> Tensor:
        """The unit of the positions, ``[drops, APs]``."""
        if self.frequency is None:
            return self.mounts.new_full(self.mounts.shape[:2], self.radio.wavelength_mm / 1e3)
        return SPEED_OF_LIGHT / self.frequency

    def points_at_user(self, directions: Tensor, power: Tensor) -> Tensor:
        """Mark each link's first path that points at its user, if the user's position is known."""
        if self.sight is not None:
            return self.sight
        if self.offsets is None:
            return torch.zeros_like(power, dtype=torch.bool)
        distance = self.offsets.norm(dim=-1, keepdim=True)
        miss = (directions - (self.offsets / distance)[..., None, :]).norm(dim=-1)
        direct = (miss < SIGHT_RAD + SIGHT_M / distance) & (power > 0)
        return direct & (direct.cumsum(-1) == 1)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        changed: dict = {name: function(value) for name, value in vars(self).items() if isinstance(value, Tensor)}
        return replace(self, **changed, extra={name: function(value) for name, value in self.extra.items()})
