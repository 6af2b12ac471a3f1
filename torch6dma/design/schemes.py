"""The schemes that a run compares."""

from dataclasses import dataclass, replace

from torch6dma.receivers import Centralized

from .system import System


@dataclass(frozen=True)
class Scheme:
    """What a solver may change, and where the pose comes from: ``home``, ``pointing`` or ``policy``."""

    move: bool = False
    turn: bool = False
    pose: str = "home"
    centralized: bool = False

    @property
    def searches(self) -> bool:
        return self.move or self.turn

    def system(self, system: System) -> System:
        return replace(system, receiver=Centralized()) if self.centralized else system


SCHEMES = {
    "centralized_fpa": Scheme(centralized=True),
    "fpa": Scheme(),
    "position": Scheme(move=True),
    "orientation": Scheme(turn=True),
    "6dma": Scheme(move=True, turn=True),
    "policy": Scheme(pose="policy"),
    "pointing": Scheme(pose="pointing"),
}
