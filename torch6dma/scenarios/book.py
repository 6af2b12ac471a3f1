"""The running example of Ö. T. Demir, E. Björnson and L. Sanguinetti, "Foundations of User-Centric Cell-Free
Massive MIMO" (2021)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from torch6dma.channel import Radio, StatisticalCSI, Stream, direction
from torch6dma.channel.detail import Detail
from torch6dma.channel.fading import drop_generator
from torch6dma.numerics.geometry import angles
from torch6dma.settings import ChangeableSettings, Record, nest, setting, values_of

from .base import AccessPoints, Scenario
from .propagation import DECAY
from .ring import HEIGHT_M, MAX_NODES

GAIN_AT_1_M_DB = -30.5
SHADOWING_DB = 4.0
SHADOWING_HALVES_M = 9.0
SPREAD_DEG = 15.0


@dataclass(eq=False)
class Book(ChangeableSettings, Scenario):
    """APs and users at random in a square that wraps around. Each drop has its own APs.

    `compare` and the command give it the book's powers, pilots and clusters, and four isotropic antennas in a row at
    λ/2. They may move anywhere in 4λ × 4λ. `System.of` returns that system.
    """

    section = "scenario"
    defaults: ClassVar[Record] = {
        "array": {
            **{"rows": 1, "columns": 4, "spacing_wavelengths": 0.5, "region_wavelengths": 0.0, "pattern": "isotropic"},
            **{"region": "shared", "width_wavelengths": 4.0, "height_wavelengths": 4.0},
        },
        "radio": {"tx_power_dbm": 20.0, "ap_power_dbm": 23.01, "noise_dbm": -93.99, "carrier_ghz": 2.0},
        "pilots": {"count": 10},
        "clusters": {"rule": "pilot"},
    }
    num_aps: int = setting(100, "M, the access points", 1, MAX_NODES)
    num_users: int = setting(40, "K, the users", 1, MAX_NODES)
    num_paths: int = setting(20, "The rays that stand for each link's Gaussian local scattering", 1, 100_000)
    side_m: float = setting(1000.0, "The side of the square", 1, 1e6)

    def __post_init__(self) -> None:
        super().__post_init__()
        if type(self) is Book:
            self.recipe = {"name": "book", **nest(values_of(self))["scenario"]}
        labels = tuple(f"AP{m + 1}" for m in range(self.num_aps))
        self.aps = AccessPoints(labels, self.ap_positions(0), np.full(self.num_aps, 90.0), np.zeros(self.num_aps))
        self.users = tuple(f"UE{k + 1}" for k in range(self.num_users))

    @property
    def width(self) -> int:
        return self.num_paths

    def _places(self, drop: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.random.Generator]:
        generator = drop_generator(seed, drop, Stream.GEOMETRY)
        aps, users = (
            generator.random((count, 3)) * (self.side_m, self.side_m, 0) for count in (self.num_aps, self.num_users)
        )
        return aps + np.array([0, 0, HEIGHT_M]), users, generator

    def ap_positions(self, drop: int, seed: int = 0) -> np.ndarray:
        return self._places(drop, seed)[0]

    def user_positions(self, drop: int, seed: int = 0) -> np.ndarray:
        return self._places(drop, seed)[1]

    def _offsets(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return the shortest way from each start to each end."""
        offsets = ends - starts[:, None]
        offsets[..., :2] -= self.side_m * np.round(offsets[..., :2] / self.side_m)
        return offsets

    def _drop(self, drop: int, seed: int) -> tuple[np.ndarray, ...]:
        aps, users, generator = self._places(drop, seed)
        values, vectors = np.linalg.eigh(
            2 ** (-np.linalg.norm(self._offsets(users, users), axis=-1) / SHADOWING_HALVES_M)
        )
        shadowing = generator.standard_normal((len(aps), len(users))) @ (vectors * values.clip(0) ** 0.5) @ vectors.T
        offsets = self._offsets(aps, users)
        gain_db = GAIN_AT_1_M_DB - 10 * DECAY * np.log10(np.linalg.norm(offsets, axis=-1)) + SHADOWING_DB * shadowing
        return offsets, gain_db, np.moveaxis(generator.standard_normal((self.num_paths, *gain_db.shape, 2)), 0, 2)

    def _csi(self, drops: Sequence[int], radio: Radio, seed: int) -> StatisticalCSI:
        drawn = zip(*(self._drop(drop, seed) for drop in drops), strict=True)
        offsets, gain_db, spread = (torch.from_numpy(np.stack(values)) for values in drawn)
        rays = torch.stack(angles(offsets), -1)[..., None, :] + math.radians(SPREAD_DEG) * spread
        power = (10 ** ((gain_db[..., None] + radio.budget_db) / 10) / self.num_paths).repeat(1, 1, 1, self.num_paths)
        detail = Detail(self.aps.mounts().expand(len(drops), -1, -1, -1), offsets, decay=DECAY, radio=radio)
        return StatisticalCSI.unchecked(direction(*rays.unbind(-1)), power, torch.tensor(list(drops)), detail=detail)
