"""The antenna panel: its grid, its limits and its motors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch6dma.channel.arrays import sent
from torch6dma.channel.patterns import PATTERNS, Pattern
from torch6dma.errors import InputError
from torch6dma.settings import Settings, setting

from .facts import NEIGHBOURS, ROOM, TURNS

MIN_GAP_WAVELENGTHS = 0.5


@dataclass(frozen=True)
class Panel(Settings):
    """A centred grid in the local x–z plane, numbered row by row from the most negative corner.

    From Python, ``pattern`` may be a differentiable function from local unit vectors ``[..., 3]`` to amplitudes.
    """

    section = "array"
    rows: int = setting(2, "Antennas along z", 1, 1024)
    columns: int = setting(3, "Antennas along x", 1, 1024)
    spacing_wavelengths: float = setting(5.0, "Between neighbouring home positions", 0, 1000, needs=NEIGHBOURS)
    region_wavelengths: float = setting(1.0, "The side of the square in which each antenna moves", 0, 1000)
    rotation_deg: float | Sequence[float] = setting(30.0, "The limit of each angle, or [pitch,roll,yaw]", 0, 180)
    pattern: str | Pattern = setting("cosine", "The element pattern", choices=PATTERNS)
    position_step_wavelengths: float = setting(
        0.0, "The antenna motors' step from the home position; 0 is continuous", 0, 1000, needs=ROOM
    )
    rotation_step_deg: float = setting(0.0, "The panel motors' step; 0 is continuous", 0, 180, needs=TURNS)
    polarization: str | float = setting(
        "none", "The elements' polarisation, or their slant in degrees", -180, 180, choices=("none", "vertical")
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self._limits_deg) != 3:
            raise InputError(f"array.rotation_deg is {self.rotation_deg}, expected one limit or [pitch, roll, yaw].")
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
    def slant_deg(self) -> float | None:
        """None for elements that take all of a path, however they are turned."""
        return (
            {"none": None, "vertical": 0.0}[self.polarization]
            if isinstance(self.polarization, str)
            else self.polarization
        )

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

    def continuous(self) -> "Panel":
        """Return this panel with motors that have no steps."""
        return replace(self, position_step_wavelengths=0.0, rotation_step_deg=0.0)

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

    def holds(self, positions: Tensor, orientations: Tensor) -> bool:
        """Say whether a pose lies inside the bounds, but for rounding."""
        pairs = zip(self.clip(positions, orientations), (positions, orientations), strict=True)
        return all(torch.allclose(inside, given, atol=1e-4) for inside, given in pairs)

    def on_steps(self, positions: Tensor, orientations: Tensor) -> tuple[Tensor, Tensor]:
        """Return the pose, rounded if the motors have steps."""
        return self.round(positions, orientations) if self.stepped else (positions, orientations)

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
    return sent(low.minimum(high), like), sent(low.maximum(high), like)


def _to_grid(offsets: Tensor, step: float, reach: Tensor) -> Tensor:
    if step == 0:
        return offsets
    most = (reach.to(offsets) / step + 1e-9).floor()
    return (offsets / step).round().clamp(-most, most) * step
