"""A site with positions alone."""

from collections.abc import Sequence

import numpy as np
import torch

from torch6dma.channel import Radio
from torch6dma.errors import InputError
from torch6dma.numerics.geometry import angles
from torch6dma.scenarios.base import AccessPoints
from torch6dma.scenarios.propagation import ModelledScenario, PathModel

from .roster import Places, Roster
from .site import Paths, Site


class PositionSite(ModelledScenario):
    """Given AP and user positions (``[drops, users, 3]``, NaN for an absent user) with the paper's path model."""

    drops: tuple[str, ...]

    def __init__(
        self,
        aps: AccessPoints,
        users: Sequence[str],
        drops: Sequence[str],
        positions_m: np.ndarray | Places,
        model: PathModel,
    ) -> None:
        self.aps = aps
        self.users = tuple(users)
        self.drops = tuple(drops)
        self.model = model
        self._placed = placed = Places.of(positions_m)
        self._roster = roster = Roster(len(self.drops), len(self.users), placed.drop, placed.user)
        self.slots = roster.own_slots
        self.positions_m = roster.positions(placed)
        for label, place in zip(aps.labels, aps.positions_m, strict=True):
            if len(wrong := np.flatnonzero((placed.positions_m == place).all(-1))):
                row = wrong[0]
                raise InputError(
                    f"User {self.users[placed.user[row]]!r} of drop {self.drops[placed.drop[row]]!r} is at the "
                    f"position of AP {label!r}, so its line of sight has no direction. Move one of them."
                )

    def _place_users(self, drop: int, generator: np.random.Generator) -> np.ndarray:
        return self.positions_m[drop]

    def to_site(self, radio: Radio | None = None, seed: int = 0) -> Site:
        """Draw the scattered paths once and return them as a `Site`, which can be saved."""
        radio = radio or Radio()
        csi = self.csi(radio=radio, seed=seed, dtype=torch.float64)
        index = torch.nonzero(csi.power > 0, as_tuple=True)
        azimuth, zenith = angles((self.aps.mounts()[index[1]] @ csi.directions[index][..., None])[..., 0])
        drop, ap, place = (indices.numpy() for indices in index[:3])
        values = azimuth.rad2deg(), zenith.rad2deg(), 10 * csi.power[index].log10() - radio.budget_db
        paths = Paths(drop, ap, self._roster.slots[drop, place], *(column.numpy() for column in values))
        order = np.lexsort((place, drop))
        return Site(self.aps, self.users, self.drops, paths.take(order), self._placed, radio.carrier_ghz)
