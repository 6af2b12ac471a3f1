"""Statistical CSI that is already at hand, as a scenario."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch6dma.channel import Radio, StatisticalCSI
from torch6dma.errors import InputError, warn_all
from torch6dma.hardware.origin import Source
from torch6dma.settings import nest, values_of

from .base import AccessPoints, Scenario


class GivenDrops(Scenario):
    """The powers already hold the link budget, and no position is known."""

    drops: tuple[str, ...]

    def __init__(self, csi: StatisticalCSI) -> None:
        self.given = csi
        self.labels = csi.origin or Source.numbered(*csi.power.shape[:3])
        count = len(self.labels.aps)
        mounts = np.zeros((count, 3)), np.full(count, 90.0), np.zeros(count)
        self.aps = AccessPoints(self.labels.aps, *mounts, self.labels.panels)
        self.users = self.labels.users
        self.drops = self.labels.drops
        self.slots = None if self.labels.slots is None else np.array(self.labels.slots)
        self.defaults = {**nest(values_of(csi.known.radio)), "seed": self.labels.settings.get("seed", 0)}  # type: ignore[misc]

    def radio_for(self, given: Radio | None) -> Radio:
        """A carrier that is left at its default gives way to the CSI's."""
        own = self.given.known.radio
        if given is None:
            return own
        if given.carrier_ghz == Radio.carrier_ghz:
            return replace(given, carrier_ghz=own.carrier_ghz)
        if given.carrier_ghz != own.carrier_ghz and "radio" in self.labels.settings:
            carriers = f"The CSI was built for {own.carrier_ghz:g} GHz, and radio.carrier_ghz is {given.carrier_ghz:g}"
            warn_all([f"{carriers}. That changes the millimetres and the report, but not the path loss."])
        return given

    @property
    def width(self) -> int:
        return self.given.power.shape[-1]

    @property
    def overflow_paths(self) -> int:
        extra = self.given.overflow
        return 0 if extra is None else int(extra.links[extra.owners, 0].bincount().max()) * extra.power.shape[-1]

    def user_positions(self, drop: int, seed: int = 0) -> None:
        return None

    def _csi(self, drops: Sequence[int], radio: Radio, seed: int) -> StatisticalCSI:
        return self.given[list(drops)]


def as_scenario(given: object) -> Scenario:
    scenario = GivenDrops(given) if isinstance(given, StatisticalCSI) else given
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario is {scenario!r}, expected a Ring, a site or a StatisticalCSI.")
    return scenario
