"""A site with traced paths."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6dma.channel import Radio, StatisticalCSI, direction
from torch6dma.channel.csi import Overflow
from torch6dma.channel.radio import SPEED_OF_LIGHT
from torch6dma.errors import InputError, warn_all
from torch6dma.files import PathLike, write_csv
from torch6dma.files.columns import MARKS
from torch6dma.files.table import as_cell
from torch6dma.numerics.geometry import BORESIGHT
from torch6dma.scenarios.base import AccessPoints, Scenario

from .panel_columns import panel_cells
from .roster import Places, Roster

EXCESS_DB = 6.0  # no passive path is this far above free space
LONG_LINK = 32  # a link with more paths keeps its weaker ones outside the dense arrays


@dataclass(frozen=True)
class Paths:
    """One entry a path. ``drop``, ``ap`` and ``user`` are indices, and angles are of arrival in the global frame.

    The last five are the optional columns of a path table.
    """

    drop: np.ndarray
    ap: np.ndarray
    user: np.ndarray
    azimuth_deg: np.ndarray
    zenith_deg: np.ndarray
    gain_db: np.ndarray
    phase_deg: np.ndarray | None = None
    cross_gain_db: np.ndarray | None = None
    cross_phase_deg: np.ndarray | None = None
    delay_ns: np.ndarray | None = None
    distance_m: np.ndarray | None = None

    def columns(self) -> dict[str, np.ndarray]:
        """Return the columns that it has."""
        return {name: column for name, column in vars(self).items() if column is not None}

    def fields(self) -> dict[str, np.ndarray]:
        """Return the optional columns under the names and in the units of a `Detail`."""
        units: dict[str, Any] = {
            "phase": (self.phase_deg, np.radians),
            "cross": (self.cross_gain_db, lambda db: np.nan_to_num(10 ** ((db - self.gain_db) / 20))),
            "cross_phase": (self.cross_phase_deg, np.radians),
            "delay": (self.delay_ns, lambda ns: 1e-9 * ns),
            "distance": (self.distance_m, lambda metres: metres),
        }
        return {name: unit(column.astype(float)) for name, (column, unit) in units.items() if column is not None}

    def take(self, rows: np.ndarray) -> "Paths":
        return Paths(**{name: column[rows] for name, column in self.columns().items()})


class Site(Scenario):
    """Ragged paths between labelled APs and users. A gain of −inf marks an absent path.

    A user is in the drops in which it has a path, even an absent one, or a position. ``positions_m`` is
    ``[drops, users, 3]`` with NaN for none. ``carrier_ghz`` is the frequency of the trace, if that is known.
    ``slant_deg`` is the polarisation of the antennas that its gains are for: 0 is vertical, and 90 horizontal.
    """

    drops: tuple[str, ...]

    def __init__(
        self,
        aps: AccessPoints,
        users: Sequence[str],
        drops: Sequence[str],
        paths: Paths,
        positions_m: np.ndarray | Places | None = None,
        carrier_ghz: float | None = None,
        slant_deg: float = 0.0,
    ) -> None:
        self.slant_deg = slant_deg
        self.aps = aps
        self.users = tuple(users)
        self.drops = tuple(drops)
        self.carrier_ghz = carrier_ghz
        placed = Places.of(positions_m)
        named = np.concatenate([paths.drop, placed.drop]), np.concatenate([paths.user, placed.user])
        self._roster = roster = Roster(len(self.drops), len(self.users), *named)
        self.slots = roster.own_slots
        self.positions_m = None if positions_m is None else roster.positions(placed)
        paths = paths.take(paths.gain_db != -np.inf)
        if not all(np.isfinite(column).all() for column in (paths.azimuth_deg, paths.zenith_deg, paths.gain_db)):
            raise InputError("A path has an angle or a gain that is not a finite number.")
        place = roster.place(paths.drop, paths.user)
        link = (paths.drop.astype(np.int64) * len(aps.labels) + paths.ap) * self.user_places + place
        # Strongest first within a link, so that results do not depend on the order of a link's rows.
        order = np.lexsort((paths.zenith_deg, paths.azimuth_deg % 360, -paths.gain_db, link))
        self.paths = paths.take(order)
        self.places = place[order]
        _, first, counts = np.unique(link[order], return_index=True, return_counts=True)
        self.ranks = np.arange(len(order)) - np.repeat(first, counts)
        short = counts[counts <= LONG_LINK]
        self._width = int(short.max(initial=1) if 2 * len(short) >= len(counts) else LONG_LINK)
        self._starts = np.searchsorted(self.paths.drop, np.arange(len(self.drops) + 1))
        self._checked_carriers: set[float] = set()

    @property
    def width(self) -> int:
        return self._width

    @property
    def overflow_paths(self) -> int:
        bundle_starts = (self.ranks >= self.width) & ((self.ranks - self.width) % LONG_LINK == 0)
        return LONG_LINK * int(np.bincount(self.paths.drop[bundle_starts], minlength=1).max())

    def user_positions(self, drop: int, seed: int = 0) -> np.ndarray | None:
        return None if self.positions_m is None else self.positions_m[drop]

    def path_offsets_m(self) -> np.ndarray:
        """Return the vector from each path's AP to its user, with NaN where that is not known."""
        if self.positions_m is None:
            return np.full((len(self.places), 3), np.nan)
        return self.positions_m[self.paths.drop, self.places] - self.aps.positions_m[self.paths.ap]

    def _level_warnings(self, carrier_ghz: float) -> Iterator[str]:
        """Compare gains with free space over each path's length, or over one metre where that is not known."""
        if self.carrier_ghz and abs(self.carrier_ghz / carrier_ghz - 1) > 0.01:
            yield (
                f"The site was traced at {self.carrier_ghz:g} GHz and radio.carrier_ghz is {carrier_ghz:g}, so "
                "lengths in millimetres are for the wrong wavelength. Set radio.carrier_ghz."
            )
        carrier = self.carrier_ghz or carrier_ghz
        paths = self.paths
        metres = np.linalg.norm(self.path_offsets_m(), axis=-1)
        if paths.delay_ns is not None:
            metres = np.where(np.isnan(metres), paths.delay_ns * SPEED_OF_LIGHT / 1e9, metres)
        free_db = 20 * np.log10(SPEED_OF_LIGHT / (4e9 * np.pi * carrier * np.where(metres > 0, metres, 1.0)))
        if len(free_db) and (excess := np.quantile((paths.gain_db - free_db)[self.ranks == 0], 0.9)) > EXCESS_DB:
            yield (
                f"Path gains are about {excess:.0f} dB above free space at {carrier:g} GHz. Is gain_db a received "
                "power in dBm, or does it include antenna gains? For another frequency, set radio.carrier_ghz."
            )

    def _csi(self, drops: Sequence[int], radio: Radio, seed: int) -> StatisticalCSI:
        if radio.carrier_ghz not in self._checked_carriers:
            self._checked_carriers.add(radio.carrier_ghz)
            warn_all(self._level_warnings(radio.carrier_ghz))
        spans = [np.arange(self._starts[drop], self._starts[drop + 1]) for drop in drops]
        rows = np.concatenate(spans)
        paths = self.paths.take(rows)
        rank = torch.from_numpy(self.ranks[rows])
        batch = np.repeat(np.arange(len(spans)), [len(span) for span in spans])
        links = torch.from_numpy(np.stack([batch, paths.ap, self.places[rows]], -1).astype(np.int64))
        angles = (
            torch.from_numpy(np.radians(degrees, dtype=float)) for degrees in (paths.azimuth_deg, paths.zenith_deg)
        )
        directions = (direction(*angles)[:, None] @ self.aps.mounts()[links[:, 1]])[:, 0]
        power = torch.from_numpy(10 ** ((paths.gain_db.astype(float) + radio.budget_db) / 10))

        dense = rank < self.width
        shape = (len(spans), len(self.aps.labels), self.user_places, self.width)
        places = (*links[dense].unbind(-1), rank[dense])
        arrays = _scatter(shape, places, directions[dense], power[dense])
        traced: dict[str, Any] = {
            name: power.new_zeros(shape).index_put_(places, torch.from_numpy(values)[dense])
            for name, values in paths.fields().items()
        }
        detail = replace(self._detail(drops, radio, seed), **traced, slant_deg=self.slant_deg)
        overflow = None
        if not dense.all():
            rank = rank[~dense] - self.width
            opens_link = rank == 0
            opens_bundle = rank % LONG_LINK == 0
            index = (opens_bundle.cumsum(0) - 1, rank % LONG_LINK)
            bundles = _scatter((int(opens_bundle.sum()), LONG_LINK), index, directions[~dense], power[~dense])
            overflow = Overflow(links[~dense][opens_link], (opens_link.cumsum(0) - 1)[opens_bundle], *bundles)
        return StatisticalCSI.unchecked(*arrays, torch.tensor(list(drops)), overflow, detail=detail)

    def save(self, folder: PathLike) -> None:
        """Write ``aps.csv``, ``paths.csv`` and, if positions are known, ``users.csv``."""
        folder = Path(folder).expanduser()
        aps = self.aps
        paths = self.paths
        mounts = np.column_stack([aps.positions_m, aps.boresight_azimuth_deg, aps.downtilt_deg]).tolist()
        traced = {"carrier_ghz": self.carrier_ghz, "traced_slant_deg": self.slant_deg}
        own = panel_cells(aps.panels, aps.labels) | {name: [x] * len(mounts) for name, x in traced.items() if x}
        named, drops, users = ([*map(as_cell, labels)] for labels in (aps.labels, self.drops, self.users))
        write_csv(
            folder / "aps.csv",
            ("ap", "x_m", "y_m", "z_m", "boresight_azimuth_deg", "downtilt_deg", *own),
            ([label, *row, *cells] for label, row, *cells in zip(named, mounts, *own.values(), strict=True)),
            escape=MARKS,
        )
        # A user without paths gets an absent one, which says that it is in the drop.
        slots = self._roster.slots
        values = list(paths.columns().items())[3:]
        silent = slots >= 0
        silent[paths.drop, self.places] = False
        absent = [0.0, 90.0, -np.inf, *[""] * (len(values) - 3)]
        rows: list[Any] = [(drop, place, 0, *absent) for drop, place in np.argwhere(silent).tolist()]
        rows += zip(*(c.tolist() for c in (paths.drop, self.places, paths.ap, *(c for _, c in values))), strict=True)
        rows.sort(key=lambda row: row[:3])
        write_csv(
            folder / "paths.csv",
            ("drop", "ap", "user", *(name for name, _ in values)),
            ((drops[d], named[ap], users[slots[d, place]], *rest) for d, place, ap, *rest in rows),
            escape=MARKS,
        )
        if self.positions_m is not None:
            placed = np.argwhere(np.isfinite(self.positions_m).all(-1))
            rows = [(drops[d], users[slots[d, k]], *self.positions_m[d, k].tolist()) for d, k in placed]
            write_csv(folder / "users.csv", ("drop", "user", "x_m", "y_m", "z_m"), rows, escape=MARKS)


def _scatter(
    shape: tuple[int, ...], index: tuple[Tensor, ...], directions: Tensor, power: Tensor
) -> tuple[Tensor, Tensor]:
    """Place paths in dense arrays. Empty places point along the boresight with no power."""
    boresight = directions.new_tensor(BORESIGHT).repeat(*shape, 1)
    return boresight.index_put_(index, directions), power.new_zeros(shape).index_put_(index, power)
