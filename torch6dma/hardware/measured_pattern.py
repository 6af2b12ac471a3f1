"""An element pattern from measured gains."""

import copy
import math
import warnings
from functools import cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch6dma.errors import InputError, check_choice, warn_all
from torch6dma.numerics.arrays import sent
from torch6dma.numerics.geometry import BORESIGHT, direction

from .patterns import PATTERNS, POLE, Pattern

STEPS_A_DEGREE = 2
FLOOR_DB = 80  # under the peak
WIDEST_GAP_DEG = 45
PLAUSIBLE_MEAN_DBI = (-10, 3)
AXES = {"+x": (1, 0, 0), "+y": (0, 1, 0), "+z": (0, 0, 1), "-x": (-1, 0, 0), "-y": (0, -1, 0), "-z": (0, 0, -1)}
SQUINT_DEG = 45  # A main lobe this far from the boresight gets a warning,
SQUINT_DB = 3  # if it is this much stronger.


class MeasuredPattern:
    """Gains on a grid of angles in the panel's frame, as a pattern with gradients.

    Monotone cubics in dB carry the gains onto half degrees, and between those the amplitude is bilinear.

    Args:
        azimuth_deg: From the boresight, anticlockwise seen from above, all the way round.
        zenith_deg: From the panel's top, 0 to 180.
        gain_dbi: ``[azimuths, zeniths]``.
    """

    name = "The pattern"  # its file
    from_cuts = False  # whether that file has only two cuts

    def __init__(self, azimuth_deg: ArrayLike, zenith_deg: ArrayLike, gain_dbi: ArrayLike) -> None:
        from scipy.interpolate import PchipInterpolator  # slow to import, and few runs need it

        given = (
            each.numpy(force=True) if isinstance(each, Tensor) else each for each in (azimuth_deg, zenith_deg, gain_dbi)
        )
        azimuth, zenith, gain = (np.asarray(values, float) for values in given)
        if azimuth.ndim != 1 or gain.shape != (*azimuth.shape, *zenith.shape) or zenith.ndim != 1 or not gain.size:
            raise InputError(f"The gains have shape {list(gain.shape)}, expected [{azimuth.size}, {zenith.size}].")
        if not np.isfinite([*azimuth, *zenith, gain.max()]).all() or zenith.min() < 0 or zenith.max() > 180:
            raise InputError("A pattern needs finite azimuths, zenith angles from 0 to 180, and a gain for each pair.")
        azimuth, columns = np.unique(azimuth.round(9) % 360, return_index=True)
        zenith, rows = np.unique(zenith, return_index=True)
        gain = np.maximum(gain[columns][:, rows], gain.max() - FLOOR_DB)
        for name, edges in (("azimuth", [*azimuth, azimuth[0] + 360]), ("zenith angle", [0, *zenith, 180])):
            if (gaps := np.diff(edges)).max() > WIDEST_GAP_DEG:
                raise InputError(
                    f"The pattern has no {name} between {edges[gaps.argmax()]:g}° and {edges[gaps.argmax() + 1]:g}°. "
                    "It must cover the sphere, in degrees. Give directions that were not measured a low gain."
                )
        fine_azimuth, fine_zenith = (np.linspace(a, 180, (180 - a) * STEPS_A_DEGREE + 1) for a in (-180, 0))
        around = np.concatenate([azimuth - 720, azimuth - 360, azimuth, azimuth + 360]), np.tile(gain, (4, 1))
        gain = PchipInterpolator(zenith, PchipInterpolator(*around)(fine_azimuth), 1)(
            fine_zenith.clip(*zenith[[0, -1]])
        )
        power = 10 ** (gain / 10)
        self.peak = float(power.max())
        self.mean_dbi = 10 * math.log10(np.average(power[1:].mean(0), weights=np.sin(np.radians(fine_zenith))))
        self._amplitudes = torch.from_numpy(np.sqrt(power).ravel())
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}
        self._facing: dict[str, MeasuredPattern] = {}
        self._doubt: list[str] = []
        if not PLAUSIBLE_MEAN_DBI[0] < self.mean_dbi < PLAUSIBLE_MEAN_DBI[1] or (
            abs(gain.max()) < 0.01 and self.mean_dbi < -3
        ):
            warnings.warn(
                f"The pattern peaks at {gain.max():.1f} dBi and averages {self.mean_dbi:.1f} dBi over the sphere, "
                "where an element without losses has 0. Are its gains relative to the peak, or not in dB?",
                stacklevel=2,
            )

    def facing(self, axis: str) -> "MeasuredPattern":
        """Return the element whose boresight is this axis of the given angles.

        There azimuth 0 is +x and zenith angle 0 is +z. Its top stays at +z. If it looks along z, its top is +y.
        """
        check_choice("array.pattern_boresight", axis, AXES)
        if axis not in self._facing:
            self._facing[axis] = turned = self if axis == "+x" else copy.copy(self)
            if turned is not self:
                ahead, top = torch.tensor([AXES[axis], AXES["+y" if "z" in axis else "+z"]], dtype=torch.float64)
                x, y, z = (_fine_directions() @ torch.stack([torch.linalg.cross(ahead, top), ahead, top])).unbind(-1)
                turned._amplitudes = self(torch.stack([-y, x, z], -1))
                turned._copies = {}
                turned._facing = {}
            turned._doubt = self._squint(turned, axis)
        warn_all(self._facing[axis]._doubt)
        return self._facing[axis]

    def _squint(self, turned: "MeasuredPattern", axis: str) -> list[str]:
        x, y, z = _fine_directions()[self._amplitudes.argmax()].tolist()
        along = {name: a * y - b * x + c * z for name, (a, b, c) in AXES.items()}
        angle = math.degrees(math.acos(min(1, max(-1, along[axis]))))
        loss = 10 * math.log10(self.peak / turned(torch.tensor(BORESIGHT)).item() ** 2)
        message = (
            f"{self.name} has its main lobe {angle:.0f}° from the boresight, where its gain is {loss:.0f} dB lower. If "
            f"the element looks along that lobe, set array.pattern_boresight={max(along, key=along.__getitem__)}."
        )
        return [message] if angle > SQUINT_DEG and loss > SQUINT_DB else []

    def cuts(self) -> dict[str, list[float]]:
        """Return dBi at each degree from −180 to 180: to the left in the horizontal cut, and upward in the vertical."""
        angle = torch.arange(-180, 181, dtype=torch.float64).deg2rad()
        circles = {
            "horizontal": (-angle.sin(), angle.cos(), 0 * angle),
            "vertical": (0 * angle, angle.cos(), angle.sin()),
        }
        return {name: (20 * self(torch.stack(u, -1)).log10()).round(decimals=2).tolist() for name, u in circles.items()}

    def __call__(self, local: Tensor) -> Tensor:
        if (key := (local.device, local.dtype)) not in self._copies:
            self._copies[key] = sent(self._amplitudes, local)
        table = self._copies[key]
        steps = 180 * STEPS_A_DEGREE
        x, y, z = local.unbind(-1)
        flat = x.square() + y.square()
        across = (torch.atan2(-x, torch.where(flat > POLE, y, 1.0)) / math.pi + 1) * steps
        down = torch.atan2((flat + POLE).sqrt(), z) / math.pi * steps
        # A pose that has diverged must give NaN, and no index outside the table.
        i = across.long().clamp(0, 2 * steps - 1)
        j = down.long().clamp(0, steps - 1)
        first = i * (steps + 1) + j
        left, right = (table[at].lerp(table[at + 1], down - j) for at in (first, first + steps + 1))
        return left.lerp(right, across - i)


@cache
def _fine_directions() -> Tensor:
    """Return the table's directions in the panel's frame, where azimuth 0 is +y."""
    steps = (torch.linspace(a, 180, (180 - a) * STEPS_A_DEGREE + 1, dtype=torch.float64) for a in (-180, 0))
    azimuth, zenith = torch.cartesian_prod(*steps).deg2rad().T
    return direction(azimuth + math.pi / 2, zenith)


def peak_gain(pattern: Pattern) -> float | None:
    """Return a pattern's largest power gain, if it is known."""
    if isinstance(pattern, MeasuredPattern):
        return pattern.peak
    return pattern(torch.tensor(BORESIGHT)).square().item() if pattern in PATTERNS.values() else None
