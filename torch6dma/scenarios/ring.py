"""The paper's layouts: a ring of APs around uniform or clustered users."""

from dataclasses import dataclass

import numpy as np

from torch6dma.settings import ChangeableSettings, nest, same_setting, setting, values_of

from .base import AccessPoints
from .propagation import ModelledScenario, PathModel

RING_RADIUS_M = 140.0
AREA_RADIUS_M = 120.0
HEIGHT_M = 10.0
HOTSPOT_DISTANCE_M = 60.0
HOTSPOT_RADIUS_M = 10.0
HOTSPOT_BEARINGS_DEG = (90.0, 210.0, 330.0)
MAX_NODES = 100_000
LAYOUTS = ("uniform", "dense")


def _polar(radius: np.ndarray | float, angle: np.ndarray, height: float = 0.0) -> np.ndarray:
    return np.stack([radius * np.cos(angle), radius * np.sin(angle), np.full_like(angle, height)], -1)


@dataclass(eq=False)
class Ring(ChangeableSettings, ModelledScenario):
    """The paper's scenarios. APs on a ring of 140 m face its centre.

    Examples:
        >>> torch6dma.Ring("dense", num_users=20).csi(4).power.shape  # drops, APs, users, paths
        torch.Size([4, 10, 20, 6])
    """

    section = "scenario"
    layout: str = setting(
        "uniform", "Users over the whole disc, or in three hotspots", choices=LAYOUTS, key="scenario.name"
    )
    num_aps: int = setting(10, "M, the access points", 1, MAX_NODES)
    num_users: int = setting(10, "K, the users", 1, MAX_NODES)
    num_paths: int = same_setting(PathModel, "num_paths")
    rician_db: float = same_setting(PathModel, "rician_db")

    def __post_init__(self) -> None:
        super().__post_init__()
        num_aps = self.num_aps
        num_users = self.num_users
        self.model = PathModel(self.num_paths, self.rician_db)
        if type(self) is Ring:
            self.recipe = nest(values_of(self))["scenario"]
        bearing = np.linspace(0, 360, num_aps, endpoint=False)
        places = _polar(RING_RADIUS_M, np.radians(bearing), HEIGHT_M)
        self.aps = AccessPoints(tuple(f"AP{m + 1}" for m in range(num_aps)), places, bearing - 180, np.zeros(num_aps))
        self.users = tuple(f"UE{k + 1}" for k in range(num_users))

    def _place_users(self, drop: int, generator: np.random.Generator) -> np.ndarray:
        area, turn = generator.random((len(self.users), 2)).T
        disc = _polar(np.sqrt(area), 2 * np.pi * turn)
        if self.layout == "uniform":
            return AREA_RADIUS_M * disc
        bearings = np.resize(np.radians(HOTSPOT_BEARINGS_DEG), len(self.users))
        return _polar(HOTSPOT_DISTANCE_M, bearings) + HOTSPOT_RADIUS_M * disc
