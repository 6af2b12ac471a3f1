"""Designs on disk: arrays for programs, and a table of motor settings for people."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from torch6dma.errors import InputError
from torch6dma.files import PathLike, read_arrays, write_arrays, write_csv

from .panel import Panel
from .system import Design

FORMAT = 1
LABELS = ("aps", "users", "drops")


@dataclass(frozen=True)
class SavedDesign:
    """A design with its labels, the name of its receiver, and the settings of the run that made it."""

    design: Design
    aps: tuple[str, ...]
    users: tuple[str, ...]
    drops: tuple[str, ...]
    receiver: str = "local"
    settings: dict[str, Any] = field(default_factory=dict)

    def save(self, path: PathLike) -> None:
        arrays = design_arrays(self.design)
        if self.receiver == "local" and "weights" in arrays:
            arrays["c"] = arrays.pop("weights")
        labels = {name: np.array(getattr(self, name), dtype=str) for name in LABELS}
        write_arrays(
            path, FORMAT, {**arrays, **labels, "receiver": self.receiver, "settings": json.dumps(self.settings)}
        )

    def save_table(self, path: PathLike, panel: Panel, wavelength_mm: float) -> None:
        """Write one row an antenna: its panel's angles, and its offset from its home position."""
        header = ("drop", "ap", "antenna", "pitch_deg", "roll_deg", "yaw_deg")
        lengths = ("home_x_mm", "home_z_mm", "offset_x_mm", "offset_z_mm")
        write_csv(path, header + lengths, self._rows(panel, wavelength_mm))

    def save_power_table(self, path: PathLike, tx_power_dbm: float) -> None:
        assert self.design.power_db is not None
        power = (self.design.power_db.double() + tx_power_dbm).round(decimals=3).tolist()
        rows = ((drop, user, power[d][k]) for d, drop in enumerate(self.drops) for k, user in enumerate(self.users))
        write_csv(path, ("drop", "user", "tx_power_dbm"), rows)

    def _rows(self, panel: Panel, wavelength_mm: float) -> Iterator[list[Any]]:
        home = panel.home()[:, ::2] * wavelength_mm
        for drop, positions, orientations in zip(
            self.drops, self.design.positions, self.design.orientations, strict=True
        ):
            offsets = positions.cpu().double()[..., ::2] * wavelength_mm - home
            degrees = orientations.cpu().double().rad2deg()[:, None].expand(-1, len(home), -1)
            values = (torch.cat([degrees, home.expand_as(offsets), offsets], -1).round(decimals=4) + 0.0).tolist()
            for ap, antennas in zip(self.aps, values, strict=True):
                yield from ([drop, ap, number, *row] for number, row in enumerate(antennas, 1))


def design_arrays(design: Design) -> dict[str, np.ndarray]:
    return {
        name: value.detach().cpu().resolve_conj().numpy() for name, value in vars(design).items() if value is not None
    }


def design_from_arrays(arrays: dict[str, np.ndarray]) -> Design:
    return Design(**{name: torch.from_numpy(arrays[name]) for name in Design.__dataclass_fields__ if name in arrays})


def load_design(path: PathLike) -> SavedDesign:
    """Read a ``designs/NAME.npz`` file."""
    arrays = read_arrays(path, FORMAT, "design")
    if "c" in arrays:
        arrays["weights"] = arrays.pop("c")
    try:
        aps, users, drops = (tuple(arrays[name].tolist()) for name in LABELS)
        design = design_from_arrays(arrays)
        saved = SavedDesign(design, aps, users, drops, str(arrays["receiver"]), json.loads(str(arrays["settings"])))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a whole design file ({type(error).__name__}: {error}).") from None
    panels = (len(drops), len(aps))
    if design.orientations.shape != (*panels, 3) or (*design.positions.shape[:2], *design.positions.shape[3:]) != (
        *panels,
        3,
    ):
        raise InputError(
            f"{path}: its positions and orientations do not match its {len(drops)} drops and {len(aps)} APs."
        )
    if not all(value.isfinite().all() for value in vars(design).values() if value is not None):
        raise InputError(f"{path} holds values that are not finite.")
    return saved
