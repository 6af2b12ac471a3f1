"""The antenna panel: its grid, its limits and its motors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch6dma.channel.patterns import PATTERNS, Pattern
from torch6dma.errors import InputError, check_choice, check_count, check_number

MIN_GAP_WAVELENGTHS = 0.5


@dataclass(frozen=True)
class Panel:
    """A centred grid in the local x–z plane, numbered row by row from the most negative corner.

    Attributes:
        rows: Along z.
        columns: Along x.
        spacing_wavelengths: Between neighbouring home positions.
        region_wavelengths: The side of the square in which each antenna moves.
        rotation_deg: The limit of |α|, |β| and |γ|: one number, or one for each.
        pattern: ``cosine``, ``tr38901``, ``isotropic``, or a function as in `torch6dma.channel.patterns`.
        position_step_wavelengths: The antenna motors' step, from the home position. 0 is continuous.
        rotation_step_deg: The panel motors' step. 0 is continuous.
    """

    rows: int = 2
    columns: int = 3
    spacing_wavelengths: float = 5.0
    region_wavelengths: float = 1.0
    rotation_deg: float | Sequence[float] = 30.0
    pattern: str | Pattern = "cosine"
    position_step_wavelengths: float = 0.0
    rotation_step_deg: float = 0.0

    def __post_init__(self) -> None:
        check_count("array.rows", self.rows, 1, 1024)
        check_count("array.columns", self.columns, 1, 1024)
        for name in ("spacing_wavelengths", "region_wavelengths", "position_step_wavelengths"):
            check_number(f"array.{name}", getattr(self, name), 0, 1000)
        check_number("array.rotation_step_deg", self.rotation_step_deg, 0, 180)
        if len(self._limits_deg) != 3:
            raise InputError(f"array.rotation_deg is {self.rotation_deg}, expected one limit or [pitch, roll, yaw].")
        for limit in self._limits_deg:
            check_number("array.rotation_deg", limit, 0, 180)
        if not callable(self.pattern):
            check_choice("array.pattern", self.pattern, PATTERNS)
        gap = self.spacing_wavelengths - self.region_wavelengths
        if self.antennas > 1 and gap < MIN_GAP_WAVELENGTHS - 1e-9:
            raise InputError(
                f"array.region_wavelengths={self.region_wavelengths:g} with array.spacing_wavelengths="
                f"{self.spacing_wavelengths:g} lets the regions overlap or bring two antennas closer than λ/2. "
                "Keep the spacing at least 0.5 above the region."
            )

    @property
    def antennas(self) -> int:
        return self.rows * self.columns

    @property
    def element(self) -> Pattern:
        return self.pattern if callable(self.pattern) else PATTERNS[self.pattern]

    @property
    def _limits_deg(self) -> tuple[float, ...]:
        return tuple(self.rotation_deg) if isinstance(self.rotation_deg, list | tuple) else (self.rotation_deg,) * 3  # type: ignore[return-value]

    @property
    def moves(self) -> bool:
        return self.region_wavelengths > 0

    @property
    def turns(self) -> bool:
        return max(self._limits_deg) > 0

    @property
    def stepped(self) -> bool:
        return self.position_step_wavelengths > 0 or self.rotation_step_deg > 0

    def home(self) -> Tensor:
        """Return the centres of the antennas' squares, float64 ``[antennas, 3]``."""
        z, x = (torch.arange(n, dtype=torch.float64) - (n - 1) / 2 for n in (self.rows, self.columns))
        z, x = torch.cartesian_prod(z, x).view(-1, 2).T * self.spacing_wavelengths
        return torch.stack([x, torch.zeros_like(x), z], -1)

    def reach(self) -> Tensor:
        """Return how far an antenna may move from home along x, y and z, in float64."""
        return torch.tensor([0.5, 0.0, 0.5], dtype=torch.float64) * self.region_wavelengths

    def limits(self) -> Tensor:
        """Return the limits of |α|, |β| and |γ| in radians, in float64."""
        return torch.tensor([math.radians(limit) for limit in self._limits_deg], dtype=torch.float64)

    def position_bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return _inward(self.home() - self.reach(), self.home() + self.reach(), like)

    def orientation_bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return _inward(-self.limits(), self.limits(), like)

    def clip(self, positions: Tensor, orientations: Tensor) -> tuple[Tensor, Tensor]:
        """Return the nearest pose inside the bounds."""
        return positions.clamp(*self.position_bounds(positions)), orientations.clamp(
            *self.orientation_bounds(positions)
        )

    def round(self, positions: Tensor, orientations: Tensor) -> tuple[Tensor, Tensor]:
        """Return the nearest pose that the motors reach inside the bounds."""
        home = self.home().to(positions.device)
        moved = home + _to_grid(positions - home, self.position_step_wavelengths, self.reach())
        turned = _to_grid(orientations.double(), math.radians(self.rotation_step_deg), self.limits())
        return self.clip(moved.to(positions), turned.to(orientations))


def _inward(lower: Tensor, upper: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """Cast bounds to ``like``'s dtype without widening them: 30° rounds up in float32."""
    low, high = lower.to(like.dtype), upper.to(like.dtype)
    low, high = torch.where(low < lower, low.nextafter(high), low), torch.where(high > upper, high.nextafter(low), high)
    return low.minimum(high).to(like.device), low.maximum(high).to(like.device)


def _to_grid(offsets: Tensor, step: float, reach: Tensor) -> Tensor:
    if step == 0:
        return offsets
    most = (reach.to(offsets) / step + 1e-9).floor()
    return (offsets / step).round().clamp(-most, most) * step
