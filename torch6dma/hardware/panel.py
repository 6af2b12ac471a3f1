"""The antenna panel: its grid, its limits and its motors."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch6dma.backends.coverage import is_ours, redefines
from torch6dma.errors import InputError, check_choice
from torch6dma.numerics.grids import inward, to_grid, widest_grid
from torch6dma.numerics.spacing import MIN_GAP_WAVELENGTHS, along_line, separated, spaced
from torch6dma.settings import Settings, assign, setting
from torch6dma.settings.needs import CLOSE, MEASURED, NEIGHBOURS, ROOM, SHARED, TURNS

from .measured_pattern import AXES, MeasuredPattern
from .pattern_files import load_pattern, pattern_file
from .patterns import PATTERNS, Pattern

OWN_SETTINGS = (  # those that an AP may have for itself
    *("rows", "columns", "spacing_wavelengths", "region_wavelengths", "rotation_deg", "pattern"),
    "pattern_boresight",
    *("region", "width_wavelengths", "height_wavelengths", "fixed"),
)


@dataclass(frozen=True)
class Panel(Settings):
    """A centred grid in the local x–z plane, numbered row by row from the most negative corner.

    From Python, ``pattern`` may be a differentiable function from local unit vectors ``[..., 3]`` to amplitudes, and
    ``per_ap`` may map an AP's label to a whole `Panel`.

    Examples:
        >>> torch6dma.Panel(rows=1, columns=2, spacing_wavelengths=3).home().tolist()
        [[-1.5, 0.0, 0.0], [1.5, 0.0, 0.0]]
    """

    section = "array"
    rows: int = setting(2, "Antennas along z", 1, 1024)
    columns: int = setting(3, "Antennas along x", 1, 1024)
    spacing_wavelengths: float = setting(5.0, "Between neighbouring home positions", 0, 1000, needs=NEIGHBOURS)
    region_wavelengths: float = setting(1.0, "The side of the square in which each antenna moves", 0, 1000)
    rotation_deg: float | Sequence[float] = setting(30.0, "The limit of each angle, or [pitch,roll,yaw]", 0, 180)
    pattern: str | Pattern = setting("cosine", f"The element: {', '.join(PATTERNS)}, or a file of gains")
    position_step_wavelengths: float = setting(
        0.0, "The antenna motors' step from the home position; 0 is continuous", 0, 1000, needs=ROOM
    )
    rotation_step_deg: float = setting(0.0, "The panel motors' step; 0 is continuous", 0, 180, needs=TURNS)
    polarization: str | float = setting(
        "none", "The elements' polarisation, or their slant in degrees", -180, 180, choices=("none", "vertical")
    )
    region: str = setting(
        "squares", "A square for each antenna, or one rectangle for all", choices=("squares", "shared")
    )
    width_wavelengths: float | None = setting(
        None, "That rectangle along x; null encloses the squares", 0, 1e4, needs=SHARED
    )
    height_wavelengths: float | None = setting(None, "The same along z; 0 makes it a line", 0, 1e4, needs=SHARED)
    fixed: bool = setting(False, "The panel has no motors")
    per_ap: Mapping[Any, Any] = setting({}, "Settings of single APs, as in array.per_ap.AP3.fixed=true")
    pattern_boresight: str = setting(
        "+x", "The axis of a pattern's file along which the element looks", choices=AXES, needs=MEASURED
    )
    coupling: bool = setting(False, "Include the mutual coupling of each panel's antennas", needs=NEIGHBOURS)
    efficiency: float = setting(0.95, "η, the elements' radiation efficiency", 0, 1, needs="array.coupling")
    min_spacing_wavelengths: float = setting(
        MIN_GAP_WAVELENGTHS, "How close two antennas may come", 0.001, 1000, needs=(NEIGHBOURS, CLOSE)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.pattern, str) and self.pattern not in PATTERNS:
            assign(self, pattern=pattern_file(self.pattern), element=load_pattern(self.pattern, self.pattern_boresight))
        elif isinstance(self.pattern, MeasuredPattern):
            assign(self, element=self.pattern.facing(self.pattern_boresight))
        assign(self, per_ap={str(label): _changes(label, values) for label, values in self.per_ap.items()})
        if len(self._limits_deg) != 3:
            raise InputError(f"array.rotation_deg is {self.rotation_deg}, expected one limit or [pitch, roll, yaw].")
        if redefines(self, "antennas") and self.antennas != len(self.home()):
            raise InputError(f"{type(self).__name__}.antennas is {self.antennas}. Redefine home to place that many.")
        gap = self.spacing_wavelengths - self.region_wavelengths
        least = self.min_spacing_wavelengths
        words = "λ/2" if least == 0.5 else f"{least:g}λ"
        if self.region == "shared" and not spaced(self.home().float(), gap=least):
            width, height = self.sides
            raise InputError(
                f"array.region=shared: {self.antennas} antennas in {width:g}λ × {height:g}λ cannot start {words} "
                "apart. Raise array.spacing_wavelengths, array.width_wavelengths or array.height_wavelengths."
            )
        if self.region == "squares" and not self.fixed and self.antennas > 1 and gap < least - 1e-9:
            raise InputError(
                f"array.region_wavelengths={self.region_wavelengths:g} with array.spacing_wavelengths="
                f"{self.spacing_wavelengths:g} lets the regions overlap or bring two antennas closer "
                f"than {words}. Keep the spacing at least {least:g} above the region, or lower "
                "array.min_spacing_wavelengths."
            )

    @property
    def antennas(self) -> int:
        return self.rows * self.columns

    @property
    def kinds(self) -> tuple["Panel", ...]:
        """The distinct panels of the network."""
        return (self,)

    @property
    def present(self) -> Tensor | None:
        """Mark the antennas ``[APs, antennas]`` that exist, if some panels have fewer than others."""
        return None

    @cached_property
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
        return not self.fixed and (max(self.sides) if self.shared else self.region_wavelengths) > 0

    @property
    def shared(self) -> bool:
        return self.region == "shared" and not self.fixed

    @property
    def _spans(self) -> tuple[float, float]:
        return (self.columns - 1) * self.spacing_wavelengths, (self.rows - 1) * self.spacing_wavelengths

    @property
    def sides(self) -> tuple[float, ...]:
        """The width and the height of the shared region."""
        given = zip((self.width_wavelengths, self.height_wavelengths), self._spans, strict=True)
        return tuple(span + self.region_wavelengths if side is None else side for side, span in given)

    def _holds_grid(self, margin: float = 0.0) -> bool:
        return self.region == "squares" or all(
            a + margin <= b + 1e-9 for a, b in zip(self._spans, self.sides, strict=True)
        )

    def squares(self) -> "Panel | None":
        """Return the panel of the squares that a shared region encloses, if there are such squares."""
        room = self.antennas == 1 or self.spacing_wavelengths - self.region_wavelengths >= self.min_spacing_wavelengths
        enclosed = self.shared and room and self.region_wavelengths > 0 and self._holds_grid(self.region_wavelengths)
        return replace(self, region="squares") if enclosed else None

    @property
    def turns(self) -> bool:
        return not self.fixed and max(self._limits_deg) > 0

    @property
    def stepped(self) -> bool:
        return self.position_step_wavelengths > 0 or self.rotation_step_deg > 0

    def of_each(self, aps: int) -> list["Panel"]:
        """Return the panel of each AP."""
        return [self] * aps

    def mapped(self, change: Callable[["Panel"], "Panel"]) -> "Panel":
        """Return the network's panels, each changed by a function."""
        return change(self)

    def continuous(self) -> "Panel":
        """Return this panel with motors that have no steps."""
        return replace(self, position_step_wavelengths=0.0, rotation_step_deg=0.0)

    def home(self) -> Tensor:
        """Return the centres of the antennas' squares, float64 ``[antennas, 3]``.

        In a shared region that is too small for the grid, it is the widest grid that fits.
        """
        if not self._holds_grid():
            return widest_grid(self.antennas, *self.sides)
        z, x = (torch.arange(n, dtype=torch.float64) - (n - 1) / 2 for n in (self.rows, self.columns))
        z, x = torch.cartesian_prod(z, x).view(-1, 2).T * self.spacing_wavelengths
        return torch.stack([x, torch.zeros_like(x), z], -1)

    def reach(self) -> Tensor:
        """Return how far an antenna may move from home along x, y and z, in float64, whatever the others do."""
        side = 0.0 if self.fixed else self.region_wavelengths
        if self.shared and self.antennas > 1:
            side = max(
                0.0,
                min(side or math.inf, torch.pdist(self.home(), math.inf).min().item() - self.min_spacing_wavelengths),
            )
        return torch.tensor([0.5, 0.0, 0.5], dtype=torch.float64) * side

    def box(self) -> tuple[Tensor, Tensor]:
        """Return the centre and the half sides of each antenna's bounds, in float64."""
        if not self.shared:
            return self.home(), self.reach()
        width, height = self.sides
        return 0 * self.home(), torch.tensor([width / 2, 0.0, height / 2], dtype=torch.float64)

    def limits(self) -> Tensor:
        """Return the limits of |α|, |β| and |γ| in radians, in float64."""
        return torch.tensor(
            [0.0 if self.fixed else math.radians(limit) for limit in self._limits_deg], dtype=torch.float64
        )

    def position_bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        centre, half = self.box()
        return inward(centre - half, centre + half, like)

    def orientation_bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return inward(-self.limits(), self.limits(), like)

    def clip(self, positions: Tensor, orientations: Tensor) -> tuple[Tensor, Tensor]:
        """Return the nearest pose inside the bounds. In a shared region, antennas are also moved apart.

        They then keep ``min_spacing_wavelengths``. On a line that is the exact projection. In a rectangle each pair
        that is too close is pushed apart, and a panel where that jams goes to `home`. Any leading axes are kept.
        """
        box = self.position_bounds(positions)
        gap = self.min_spacing_wavelengths
        if self.shared and min(self.sides) == 0:
            positions = along_line(positions, 0 if self.sides[0] else 2, max(self.sides), gap)
        positions = positions.clamp(*box)
        if self.shared:
            positions = separated(positions, box, self.home(), gap)
        return positions, orientations.clamp(*self.orientation_bounds(positions))

    def holds(self, positions: Tensor, orientations: Tensor) -> bool:
        """Say whether a pose lies inside the bounds, but for rounding."""
        pairs = zip(self.clip(positions, orientations), (positions, orientations), strict=True)
        return positions.is_meta or all(torch.allclose(inside, given, atol=1e-4) for inside, given in pairs)

    def on_steps(self, positions: Tensor, orientations: Tensor) -> tuple[Tensor, Tensor]:
        """Return the pose, rounded if the motors have steps."""
        return self.round(positions, orientations) if self.stepped else (positions, orientations)

    def round(self, positions: Tensor, orientations: Tensor) -> tuple[Tensor, Tensor]:
        """Return the nearest pose that the motors reach inside the bounds."""
        turned = to_grid(orientations.double(), math.radians(self.rotation_step_deg), -self.limits(), self.limits())
        moved = self._on_grid(positions)
        least = self.min_spacing_wavelengths
        if self.shared and not positions.is_meta and not (kept := spaced(moved, gap=least)).all():
            # Rounding moves each of two antennas by at most half a step's diagonal.
            gap = least + math.sqrt(2) * self.position_step_wavelengths
            wider = self._on_grid(separated(positions, self.position_bounds(positions), self.home(), gap))
            moved = torch.where(kept, moved, torch.where(spaced(wider, gap=least), wider, self.home().to(moved)))
        return self.clip(moved, turned.to(orientations))

    def _on_grid(self, positions: Tensor) -> Tensor:
        home = self.home()
        (centre, half) = self.box()
        ends = centre - home - half, centre - home + half
        home = home.to(positions.device)
        return (home + to_grid(positions - home, self.position_step_wavelengths, *ends)).to(positions)


def region_shapes_home(panel: Panel) -> bool:
    """Say whether a home grid depends on ``region_wavelengths``: it is shrunk, and one side follows that setting."""
    return any(
        not kind._holds_grid() and None in (kind.width_wavelengths, kind.height_wavelengths) for kind in panel.kinds
    )


def _changes(label: object, values: Any) -> dict[str, Any]:
    if isinstance(values, Panel):
        if values.stepped or values.slant_deg is not None or values.per_ap:
            raise InputError(f"The panel of AP {label} has motor steps or a polarisation, which all APs share.")
        if not is_ours(type(values)):
            raise InputError(f"The panel of AP {label} is a {type(values).__name__}. All APs share the panel's class.")
        return {name: getattr(values, name) for name in OWN_SETTINGS}
    if not isinstance(values, Mapping):
        raise InputError(f"array.per_ap.{label} is {values!r}, expected settings, as in {{rows: 1, fixed: true}}.")
    for name in values:
        check_choice(f"A setting of array.per_ap.{label}", name, OWN_SETTINGS)
    return dict(values)
