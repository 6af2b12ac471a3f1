"""What every scenario provides, and the link budget."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch6dma.channel import StatisticalCSI, mount_matrix
from torch6dma.errors import InputError, check_number

SPEED_OF_LIGHT = 299_792_458.0
MAX_SNR_DB = 110  # beyond it, complex64 rounding of the channel shows in the rates


@dataclass(frozen=True)
class Radio:
    """Transmit power, noise power and carrier. Rates depend on the two powers only through their difference."""

    tx_power_dbm: float = 42.0
    noise_dbm: float = -70.0
    carrier_ghz: float = 20.0

    def __post_init__(self) -> None:
        check_number("radio.tx_power_dbm", self.tx_power_dbm)
        check_number("radio.noise_dbm", self.noise_dbm)
        check_number("radio.tx_power_dbm minus radio.noise_dbm", self.budget_db, 0, 200)
        check_number("radio.carrier_ghz", self.carrier_ghz, 0.01, 10_000)

    @property
    def budget_db(self) -> float:
        return self.tx_power_dbm - self.noise_dbm

    @property
    def wavelength_mm(self) -> float:
        return SPEED_OF_LIGHT / self.carrier_ghz / 1e6


@dataclass(frozen=True)
class AccessPoints:
    """The APs' labels, positions in metres ``[APs, 3]``, and mounts in degrees ``[APs]``."""

    labels: tuple[str, ...]
    positions_m: np.ndarray
    boresight_azimuth_deg: np.ndarray
    downtilt_deg: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "labels", tuple(map(str, self.labels)))
        count = len(self.labels)
        if not count or len(set(self.labels)) != count:
            raise InputError("APs need at least one label, and no label may repeat.")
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
            object.__setattr__(self, name, values)

    def mounts(self) -> Tensor:
        """Return Q for each AP, float64 ``[APs, 3, 3]``."""
        return mount_matrix(
            torch.tensor(self.boresight_azimuth_deg).deg2rad(), torch.tensor(self.downtilt_deg).deg2rad()
        )


class Scenario(ABC):
    """A source of drops. Drop i depends on (seed, i) alone."""

    aps: AccessPoints
    users: tuple[str, ...]
    drops: tuple[str, ...] | None = None  # their labels; None if the scenario draws as many as are asked for

    @property
    @abstractmethod
    def width(self) -> int:
        """The length of the CSI's path axis."""

    @property
    def overflow_paths(self) -> int:
        """The most paths that one drop keeps outside the dense arrays."""
        return 0

    @abstractmethod
    def user_positions(self, drop: int, seed: int = 0) -> np.ndarray | None:
        """Return ``[users, 3]`` in metres if they are known, with NaN for an absent user."""

    @abstractmethod
    def _csi(self, drops: Sequence[int], radio: Radio, seed: int) -> StatisticalCSI:
        """Return float64 CSI on the CPU."""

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
        numbers = range(drops) if isinstance(drops, int) else list(drops)
        available = 2**31 if self.drops is None else len(self.drops)
        if not numbers or min(numbers) < 0 or max(numbers) >= available:
            raise InputError(f"drops is {drops}, expected at least one drop, numbered from 0 to {available - 1}.")
        csi = self._csi(numbers, radio or Radio(), seed)
        if (peak := 10 * csi.power.max().log10().item()) > MAX_SNR_DB:
            raise InputError(
                f"The strongest path arrives {peak:.0f} dB above the noise, and rates are reliable up to {MAX_SNR_DB}. "
                "Check the path gains, radio.tx_power_dbm and radio.noise_dbm."
            )
        return csi.to(device, dtype)
