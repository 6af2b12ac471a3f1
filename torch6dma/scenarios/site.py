"""A user's own site: traced paths, or positions with the paper's path model."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch6dma.channel import Radio, StatisticalCSI, direction
from torch6dma.channel.csi import Overflow
from torch6dma.channel.geometry import BORESIGHT, angles
from torch6dma.errors import InputError
from torch6dma.files import PathLike, write_csv

from .base import AccessPoints, Scenario
from .propagation import ModelledScenario, PathModel

LONG_LINK = 32  # a link with more paths keeps its weaker ones outside the dense arrays


@dataclass(frozen=True)
class Paths:
    """One entry a path. ``drop``, ``ap`` and ``user`` are indices, and angles are of arrival in the global frame."""

    drop: np.ndarray
    ap: np.ndarray
    user: np.ndarray
    azimuth_deg: np.ndarray
    zenith_deg: np.ndarray
    gain_db: np.ndarray

    def take(self, rows: np.ndarray) -> "Paths":
        return Paths(**{name: column[rows] for name, column in vars(self).items()})


class Site(Scenario):
    """Ragged paths between labelled APs and users. A gain of −inf marks an absent path.

    ``positions_m`` (``[drops, users, 3]``) only serves pictures.
    """

    drops: tuple[str, ...]

    def __init__(
        self,
        aps: AccessPoints,
        users: Sequence[str],
        drops: Sequence[str],
        paths: Paths,
        positions_m: np.ndarray | None = None,
    ) -> None:
        self.aps, self.users, self.drops, self.positions_m = aps, tuple(users), tuple(drops), positions_m
        paths = paths.take(paths.gain_db != -np.inf)
        if not all(np.isfinite(column).all() for column in (paths.azimuth_deg, paths.zenith_deg, paths.gain_db)):
            raise InputError("A path has an angle or a gain that is not a finite number.")
        link = (paths.drop.astype(np.int64) * len(aps.labels) + paths.ap) * len(self.users) + paths.user
        # Strongest first within a link, so that results do not depend on the order of a link's rows.
        order = np.lexsort((paths.zenith_deg, paths.azimuth_deg % 360, -paths.gain_db, link))
        self.paths = paths.take(order)
        _, first, counts = np.unique(link[order], return_index=True, return_counts=True)
        self._rank = np.arange(len(order)) - np.repeat(first, counts)
        short = counts[counts <= LONG_LINK]
        self._width = int(short.max(initial=1) if 2 * len(short) >= len(counts) else LONG_LINK)
        self._starts = np.searchsorted(self.paths.drop, np.arange(len(self.drops) + 1))

    @property
    def width(self) -> int:
        return self._width

    @property
    def overflow_paths(self) -> int:
        bundle_starts = (self._rank >= self.width) & ((self._rank - self.width) % LONG_LINK == 0)
        return LONG_LINK * int(np.bincount(self.paths.drop[bundle_starts], minlength=1).max())

    def user_positions(self, drop: int, seed: int = 0) -> np.ndarray | None:
        return None if self.positions_m is None else self.positions_m[drop]

    def _csi(self, drops: Sequence[int], radio: Radio, seed: int) -> StatisticalCSI:
        spans = [np.arange(self._starts[drop], self._starts[drop + 1]) for drop in drops]
        rows = np.concatenate(spans)
        paths, rank = self.paths.take(rows), torch.from_numpy(self._rank[rows])
        batch = np.repeat(np.arange(len(spans)), [len(span) for span in spans])
        links = torch.from_numpy(np.stack([batch, paths.ap, paths.user], -1).astype(np.int64))
        angles = (
            torch.from_numpy(np.radians(degrees, dtype=float)) for degrees in (paths.azimuth_deg, paths.zenith_deg)
        )
        directions = (direction(*angles)[:, None] @ self.aps.mounts()[links[:, 1]])[:, 0]
        power = torch.from_numpy(10 ** ((paths.gain_db.astype(float) + radio.budget_db) / 10))

        dense = rank < self.width
        shape = (len(spans), len(self.aps.labels), len(self.users), self.width)
        arrays = _scatter(shape, (*links[dense].unbind(-1), rank[dense]), directions[dense], power[dense])
        overflow = None
        if not dense.all():
            rank = rank[~dense] - self.width
            opens_link, opens_bundle = rank == 0, rank % LONG_LINK == 0
            index = (opens_bundle.cumsum(0) - 1, rank % LONG_LINK)
            bundles = _scatter((int(opens_bundle.sum()), LONG_LINK), index, directions[~dense], power[~dense])
            overflow = Overflow(links[~dense][opens_link], (opens_link.cumsum(0) - 1)[opens_bundle], *bundles)
        return StatisticalCSI.unchecked(*arrays, torch.tensor(list(drops)), overflow)

    def save(self, folder: PathLike) -> None:
        """Write ``aps.csv``, ``paths.csv`` and, if positions are known, ``users.csv``."""
        folder, aps, paths = Path(folder), self.aps, self.paths
        mounts = np.column_stack([aps.positions_m, aps.boresight_azimuth_deg, aps.downtilt_deg]).tolist()
        write_csv(
            folder / "aps.csv",
            ("ap", "x_m", "y_m", "z_m", "boresight_azimuth_deg", "downtilt_deg"),
            ([label, *row] for label, row in zip(aps.labels, mounts, strict=True)),
        )
        # Users and drops are numbered by first appearance, so a user or drop without paths needs an absent path.
        silent_users = np.setdiff1d(np.arange(len(self.users)), paths.user[paths.drop == 0]).tolist()
        silent_drops = np.setdiff1d(np.arange(1, len(self.drops)), paths.drop).tolist()
        rows = [(0, 0, user, 0.0, 90.0, -np.inf) for user in silent_users]
        rows += [(drop, 0, 0, 0.0, 90.0, -np.inf) for drop in silent_drops]
        rows += zip(*(column.tolist() for column in vars(paths).values()), strict=True)
        rows.sort(key=lambda row: (row[0], row[2], row[1]))
        write_csv(
            folder / "paths.csv",
            ("drop", "ap", "user", "azimuth_deg", "zenith_deg", "gain_db"),
            ((self.drops[drop], aps.labels[ap], self.users[user], *rest) for drop, ap, user, *rest in rows),
        )
        if self.positions_m is not None:
            write_csv(
                folder / "users.csv",
                ("drop", "user", "x_m", "y_m", "z_m"),
                (
                    (self.drops[drop], self.users[user], *self.positions_m[drop, user].tolist())
                    for drop, user in np.argwhere(np.isfinite(self.positions_m).all(-1))
                ),
            )


def _scatter(
    shape: tuple[int, ...], index: tuple[Tensor, ...], directions: Tensor, power: Tensor
) -> tuple[Tensor, Tensor]:
    """Place paths in dense arrays. Empty places point along the boresight with no power."""
    boresight = directions.new_tensor(BORESIGHT).repeat(*shape, 1)
    return boresight.index_put_(index, directions), power.new_zeros(shape).index_put_(index, power)


class PositionSite(ModelledScenario):
    """Given AP and user positions (``[drops, users, 3]``, NaN for an absent user) with the paper's path model."""

    drops: tuple[str, ...]

    def __init__(
        self, aps: AccessPoints, users: Sequence[str], drops: Sequence[str], positions_m: np.ndarray, model: PathModel
    ) -> None:
        self.aps, self.users, self.drops, self.model = aps, tuple(users), tuple(drops), model
        self.positions_m = positions_m
        for label, place in zip(aps.labels, aps.positions_m, strict=True):
            for drop, user in np.argwhere((positions_m == place).all(-1))[:1]:
                raise InputError(
                    f"User {self.users[user]!r} of drop {self.drops[drop]!r} is at the position of AP {label!r}, "
                    "so its line of sight has no direction. Move one of them."
                )

    def _place_users(self, drop: int, generator: np.random.Generator) -> np.ndarray:
        return self.positions_m[drop]

    def to_site(self, radio: Radio | None = None, seed: int = 0) -> Site:
        """Draw the scattered paths once and return them as a `Site`, which can be saved."""
        radio = radio or Radio()
        csi = self.csi(radio=radio, seed=seed, dtype=torch.float64)
        index = torch.nonzero(csi.power > 0, as_tuple=True)
        azimuth, zenith = angles((self.aps.mounts()[index[1]] @ csi.directions[index][..., None])[..., 0])
        columns = (*index[:3], azimuth.rad2deg(), zenith.rad2deg(), 10 * csi.power[index].log10() - radio.budget_db)
        return Site(self.aps, self.users, self.drops, Paths(*(c.numpy() for c in columns)), self.positions_m)
