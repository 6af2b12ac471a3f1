"""A user's own network in the place of the learned policy."""

from torch import Tensor, nn

from torch6dma.channel import StatisticalCSI
from torch6dma.errors import InputError
from torch6dma.hardware import Design, Panel
from torch6dma.numerics.arrays import check_result
from torch6dma.solver import Near
from torch6dma.system import System

from .network import Architecture, Policy


class OwnNetwork(Policy):
    """``network(csi, panel)`` returns positions and orientations, or a `Design`. The pose is then moved into bounds."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network.eval()

    def _build(self, architecture: Architecture) -> None:
        """It has no layers of its own."""

    def forward(self, csi: StatisticalCSI, panel: Panel) -> tuple[Tensor, Tensor]:
        found = self.network(csi, panel)
        name = type(self.network).__name__
        pose = (found.positions, found.orientations) if isinstance(found, Design) else found
        if not (isinstance(pose, tuple | list) and len(pose) == 2):
            raise InputError(f"{name}(csi, panel) returned a {type(found).__name__}, expected positions and angles.")
        (positions, orientations) = pose
        panels = csi.power.shape[:2]
        check_result(name, positions, (*panels, panel.antennas, 3), "positions by drop, AP and antenna")
        check_result(name, orientations, (*panels, 3), "orientations by drop and AP")
        return panel.clip(positions, orientations)

    def pose(self, csi: StatisticalCSI, system: System, near: Near | None = None) -> tuple[Tensor, Tensor]:
        system = system.at(csi)
        positions, orientations = self(csi, system.panel)
        return self.within_reach(positions, orientations, system, near)

    def unseen(self, system: System) -> list[str]:
        """Only its author knows."""
        return []
