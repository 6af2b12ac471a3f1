"""The paper's layouts: a ring of APs around uniform or clustered users."""

import numpy as np

from torch6dma.errors import check_choice, check_count

from .base import AccessPoints
from .propagation import ModelledScenario, PathModel

RING_RADIUS_M = 140.0
AREA_RADIUS_M = 120.0
HEIGHT_M = 10.0
HOTSPOT_DISTANCE_M = 60.0
HOTSPOT_RADIUS_M = 10.0
HOTSPOT_BEARINGS_DEG = (90.0, 210.0, 330.0)
MAX_NODES = 100_000


def _polar(radius: np.ndarray | float, angle: np.ndarray, height: float = 0.0) -> np.ndarray:
    return np.stack([radius * np.cos(angle), radius * np.sin(angle), np.full_like(angle, height)], -1)


class Ring(ModelledScenario):
    """APs face the centre. Users are ``uniform`` over the disc, or ``dense`` in three hotspots."""

    def __init__(
        self,
        layout: str = "uniform",
        num_aps: int = 10,
        num_users: int = 10,
        num_paths: int = 6,
        rician_db: float = 10.0,
    ) -> None:
        check_choice("The ring's layout", layout, ("uniform", "dense"))
        check_count("scenario.num_aps", num_aps, 1, MAX_NODES)
        check_count("scenario.num_users", num_users, 1, MAX_NODES)
        self.layout, self.model = layout, PathModel(num_paths, rician_db)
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
