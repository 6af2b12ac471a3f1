"""The sum rate, while each AP must also be able to find a target that lies 60° to one side of its mount.

The Cramér–Rao bound (CRB) on the target's direction cosine along a panel's x axis falls when the antennas spread along
that axis, and when the panel turns towards the target. Each AP keeps it under a cap.
"""

import math
from dataclasses import dataclass

from torch import Tensor

import torch6dma
from torch6dma import Design, StatisticalCSI
from torch6dma.channel import rotation_matrix, tr38901
from torch6dma.problems import direction_crb

TARGET = [math.sin(math.radians(60)), math.cos(math.radians(60)), 0.0]  # in the mount's frame
ECHO_SNR = 10.0  # at one isotropic antenna


def bound(design: Design) -> Tensor:
    """Return each AP's CRB, ``[drops, APs]``."""
    towards = design.orientations.new_tensor(TARGET) @ rotation_matrix(design.orientations)  # in the panel's frame
    return direction_crb(design.positions[..., :1], ECHO_SNR * tr38901(towards).square())[..., 0]


@dataclass(frozen=True)
class Sensing(torch6dma.Objective):
    cap: float = 8e-6  # Fixed antennas have 2.1e-5.

    def constraints(self, rates: Tensor, design: Design, csi: StatisticalCSI) -> Tensor:
        return bound(design) - self.cap


def main(drops: int = 8) -> torch6dma.Results:
    results = torch6dma.compare(torch6dma.Ring("uniform"), objective=Sensing(), drops=drops, schemes=["fpa", "6dma"])
    print(results)
    print(f"The largest CRB is {bound(results.designs['6dma']).max():.3g}, and the cap is {Sensing.cap:.3g}.")
    return results


if __name__ == "__main__":
    main()
