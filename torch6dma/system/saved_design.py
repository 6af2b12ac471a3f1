"""Designs with their labels: the file for programs, and tables of motor settings for people."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from torch6dma.errors import InputError
from torch6dma.files import PathLike, write_csv
from torch6dma.hardware import Design, Panel
from torch6dma.hardware.design import Origin
from torch6dma.hardware.design_file import read_design, write_design
from torch6dma.hardware.mixed_panels import for_aps
from torch6dma.hardware.origin import Source
from torch6dma.receivers import RECEIVERS, Receiver

from .system import System
from .system_record import PACKAGE, TARGET, system_from


@dataclass(frozen=True)
class SavedDesign:
    """A design with its labels, the name of its receiver, and the settings of the run that made it.

    ``users`` has a tuple for each drop if drops have their own users.
    """

    design: Design
    aps: tuple[str, ...]
    users: tuple[Any, ...]
    drops: tuple[str, ...]
    receiver: str = "local"
    settings: dict[str, Any] = field(default_factory=dict)

    def _source(self) -> Source:
        return Source.stored(self.aps, self.users, self.drops, self.settings)

    def save(self, path: PathLike) -> None:
        """Write the design file. What the design remembers fills in a missing receiver and missing settings."""
        source = self._source()
        origin = self.design.origin
        if origin is None or origin.system is None or self.settings:
            write_design(path, self.design.arrays(), source, self.receiver)
        else:
            source = replace(source, settings=origin.source.settings if origin.source else {})
            replace(self.design, origin=replace(origin, source=source)).save(path)

    def save_table(self, path: PathLike, panel: Panel, wavelength_mm: float, first: str = "drop") -> None:
        """Write one row an antenna: its panel's angles, and its offset from home. ``first`` names the first column."""
        header = (first, "ap", "antenna", "pitch_deg", "roll_deg", "yaw_deg")
        lengths = ("home_x_mm", "home_z_mm", "offset_x_mm", "offset_z_mm")
        write_csv(path, header + lengths, self._rows(panel, wavelength_mm))

    def save_power_table(self, path: PathLike, tx_power_dbm: float) -> None:
        assert self.design.power_db is not None
        power = (self.design.power_db.double() + tx_power_dbm).round(decimals=3).tolist()
        source = self._source()
        rows = (
            (drop, u, power[d][k]) for d, drop in enumerate(self.drops) for k, u in enumerate(source.users_of(d)) if u
        )
        write_csv(path, ("drop", "user", "tx_power_dbm"), rows)

    def _rows(self, panel: Panel, wavelength_mm: float) -> Iterator[list[Any]]:
        panel = for_aps(panel, self.aps, {})
        home = panel.home()[..., ::2].expand(len(self.aps), -1, -1) * wavelength_mm
        counts = [each.antennas for each in panel.of_each(len(home))]
        for drop, positions, orientations in zip(
            self.drops, self.design.positions, self.design.orientations, strict=True
        ):
            offsets = positions.cpu().double()[..., ::2] * wavelength_mm - home
            degrees = orientations.cpu().double().rad2deg()[:, None].expand(-1, panel.antennas, -1)
            values = (torch.cat([degrees, home, offsets], -1).round(decimals=4) + 0.0).tolist()
            for ap, antennas, count in zip(self.aps, values, counts, strict=True):
                yield from ([drop, ap, number, *row] for number, row in enumerate(antennas[:count], 1))


def load_design(path: PathLike) -> SavedDesign:
    """Read a design file. `evaluate` takes the result as it is, and uses the system that the file describes.

    Args:
        path: An ``.npz`` file from `Design.save`, or from a run's ``designs`` folder.

    Returns:
        A `SavedDesign`, with the `Design` as ``design`` and the labels beside it.

    Examples:
        >>> csi = torch6dma.Ring("dense", num_aps=3, num_users=2).csi(2)
        >>> torch6dma.System().home(csi).save("fixed.npz")
        >>> torch6dma.load_design("fixed.npz").aps
        ('AP1', 'AP2', 'AP3')
    """
    variables, source, receiver = read_design(path)
    design = Design.from_arrays(variables)
    origin = Origin(None, None if design.weights is None else receiver or None, source)
    try:
        settings = {**design_settings(source, receiver), "backend": "auto"}
        origin = replace(origin, system=system_from(System, settings, source.aps, trusted=False).at(source))
    except InputError as error:
        origin = replace(origin, missing=str(error).partition(" Name it")[0])
    labels = source.aps, source.user_axis, source.drops
    return SavedDesign(replace(design, origin=origin), *labels, receiver, dict(source.settings))


def design_settings(source: Source, receiver: str) -> dict[str, Any]:
    """Return a file's settings with the design's own receiver.

    Files from before the setting ``link`` hold the run's receiver, even for a scheme that has another.
    """
    settings = dict(source.settings)
    kind = RECEIVERS.get(receiver)
    stated = settings.get("receiver")
    if receiver and (not stated or ("link" not in settings and kind is not None and kind.fit is Receiver.fit)):
        settings["receiver"] = {TARGET: PACKAGE + kind.__name__ if kind else receiver}
    return settings
