"""What every scenario provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torch6dma.channel import Radio, StatisticalCSI, mount_matrix
from torch6dma.channel.detail import Detail
from torch6dma.channel.fading import MAX_SEED
from torch6dma.channel.radio import check_peak
from torch6dma.errors import InputError, check_count, plain
from torch6dma.hardware import Panel
from torch6dma.hardware.origin import Source
from torch6dma.settings import OWN, Record, assign, nest, restore, values_of


@dataclass(frozen=True)
class AccessPoints:
    """The APs' labels, positions in metres ``[APs, 3]``, and mounts in degrees ``[APs]``.

    ``panels`` maps labels to array settings, as `Panel.per_ap` does.
    """

    labels: tuple[str, ...]
    positions_m: np.ndarray
    boresight_azimuth_deg: np.ndarray
    downtilt_deg: np.ndarray
    panels: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        assign(self, labels=tuple(map(str, self.labels)), panels=plain(self.panels))
        count = len(self.labels)
        if not count or len(set(self.labels)) != count:
            raise InputError("APs need at least one label, and no label may repeat.")
        if wrong := sorted(self.panels.keys() - self.labels, key=str):
            raise InputError(f"panels names {wrong[0]!r}, which is not among the APs' labels.")
        for name, shape in (
            ("positions_m", (count, 3)),
            ("boresight_azimuth_deg", (count,)),
            ("downtilt_deg", (count,)),
        ):
            values = np.asarray(getattr(self, name), dtype=float)
            if values.ndim == 0 and len(shape) == 1:
                values = np.full(shape, values)
            if values.shape != shape or not np.isfinite(values).all():
                raise InputError(f"{name} has shape {values.shape}, expected finite numbers of shape {shape}.")
            assign(self, **{name: values})

    def mounts(self) -> Tensor:
        """Return Q for each AP, float64 ``[APs, 3, 3]``."""
        return mount_matrix(
            torch.tensor(self.boresight_azimuth_deg).deg2rad(), torch.tensor(self.downtilt_deg).deg2rad()
        )


class Scenario(ABC):
    """A source of drops. Drop i depends on (seed, i) alone. ``users`` holds the labels of all drops' users."""

    aps: AccessPoints
    users: tuple[str, ...]
    drops: tuple[str, ...] | None = None  # their labels; None if the scenario draws as many as are asked for
    recipe: Record | None = None  # the ``scenario`` settings that build it again, if any do
    defaults: ClassVar[Record] = {}  # settings of the system, the radio and the seed that go with it
    slots: np.ndarray | None = None  # [drops, places], each place's user or −1, if drops have their own users

    @property
    def user_places(self) -> int:
        """The length of the CSI's user axis: the number of users in the largest drop."""
        return len(self.users) if self.slots is None else self.slots.shape[1]

    @property
    @abstractmethod
    def width(self) -> int:
        """The length of the CSI's path axis."""

    @property
    def overflow_paths(self) -> int:
        """The most paths that one drop keeps outside the dense arrays."""
        return 0

    def ap_positions(self, drop: int, seed: int = 0) -> np.ndarray:
        """Return ``[APs, 3]`` in metres."""
        return self.aps.positions_m

    @abstractmethod
    def user_positions(self, drop: int, seed: int = 0) -> np.ndarray | None:
        """Return ``[users, 3]`` in metres if they are known, in the order of the CSI, with NaN for an empty place."""

    @abstractmethod
    def _csi(self, drops: Sequence[int], radio: Radio, seed: int) -> StatisticalCSI:
        """Return float64 CSI on the CPU."""

    def check_panel(self, panel: Panel) -> None:  # noqa: B027
        """Refuse panels that these drops are not for."""

    def radio_for(self, given: Radio | None) -> Radio:
        """Return the radio of a comparison that was given this one."""
        return given or restore(Radio, self.defaults)

    def settings(self) -> Record:
        """Return the ``scenario`` settings for saved files."""
        return dict(self.recipe or {"name": OWN + type(self).__name__})

    def numbers(self, labels: Sequence[str]) -> list[int] | None:
        """Return the numbers of the drops with these labels, or None if the scenario lacks one."""
        if self.drops is None:
            return [int(label) for label in labels] if all(label.isdecimal() for label in labels) else None
        index = {label: number for number, label in enumerate(self.drops)}
        return [index[label] for label in labels] if index.keys() >= set(labels) else None

    def source(self, drops: Sequence[int], radio: Radio, seed: int) -> Source:
        """Return the labels and the settings of these drops."""
        labels = tuple(str(drop) if self.drops is None else self.drops[drop] for drop in drops)
        settings = {"scenario": self.settings(), **nest(values_of(radio)), "seed": seed}
        slots = None if self.slots is None else tuple(map(tuple, self.slots[list(drops)].tolist()))
        return Source(self.aps.labels, self.users, labels, settings, slots, self.aps.panels)

    def csi(
        self,
        drops: int | Sequence[int] | None = None,
        radio: Radio | None = None,
        seed: int = 0,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float32,
    ) -> StatisticalCSI:
        """Return the statistical CSI of the first ``drops`` drops, of those with these numbers, or of all."""
        if drops is None:
            if self.drops is None:
                raise InputError("This scenario draws any number of drops. Say how many, as in csi(16).")
            drops = len(self.drops)
        drops = plain(drops)
        radio = radio or restore(Radio, self.defaults)
        seed = check_count("seed", seed, 0, MAX_SEED)
        if not isinstance(radio, Radio):
            raise InputError(f"radio is {radio!r}, expected a Radio. Name a seed, as in csi(16, seed=1).")
        if isinstance(drops, Iterable) and not isinstance(drops, str):
            numbers: Sequence[int] = [check_count("A drop's number", drop, -math.inf) for drop in drops]
        else:
            numbers = range(check_count("drops", drops, -math.inf))
        available = 2**31 if self.drops is None else len(self.drops)
        if not numbers or min(numbers) < 0 or max(numbers) >= available:
            raise InputError(f"drops is {drops}, expected at least one drop, numbered from 0 to {available - 1}.")
        csi = self._csi(numbers, radio, seed)
        check_peak(10 * csi.power.max().log10().item())
        source = self.source(numbers, radio, seed)
        detail = csi.detail or self._detail(numbers, radio, seed)
        return StatisticalCSI.unchecked(**vars(csi), origin=source, detail=detail).to(device, dtype)

    def _detail(self, drops: Sequence[int], radio: Radio, seed: int) -> Detail:
        """Return the mounts and, if they are known, the users' positions."""
        mounts = self.aps.mounts()
        places = [self.user_positions(drop, seed) for drop in drops]
        offsets = None
        if all(place is not None for place in places):
            offsets = torch.from_numpy(np.array(places, float)[:, None] - self.aps.positions_m[:, None]) @ mounts
        return Detail(mounts.expand(len(drops), -1, -1, -1), offsets, radio=radio)
