"""A simulated sounding: its settings, its poses and its samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch6dma.channel import Ensemble, Fading, StatisticalCSI, Stream
from torch6dma.channel.fading import drop_generator
from torch6dma.errors import InputError
from torch6dma.hardware import Design, Panel
from torch6dma.settings import Settings, setting

ON = "sounding.poses"


@dataclass(frozen=True)
class Sounding(Settings):
    """Each AP visits some poses, and at each receives blocks of orthogonal pilots with fresh fading."""

    section = "sounding"
    poses: int | None = setting(None, "Design from pilots at this many poses; null knows the statistics", 1, 1024)
    blocks: int = setting(8, "Blocks of pilots at each pose", 1, 100_000, needs=ON)
    pilot_gain: float = setting(
        10.0, "A pilot's energy over a data symbol's; noise is its inverse", 1e-3, 1e9, needs=ON
    )

    def pilot_symbols(self, users: int) -> int:
        """Count a drop's pilot symbols. A block needs one for each user, and enough to reach the gain at data power."""
        return (self.poses or 0) * self.blocks * max(users, math.ceil(self.pilot_gain))

    def plan(self, panel: Panel, aps: int, seed: int = 0) -> Design:
        """Return the poses to visit, with one pose in the place of each drop. APs with like panels get the same.

        Each coordinate takes every one of ``poses`` values once, in an order of its own. The values crowd towards the
        ends of its range, where a move tells most.
        """
        if self.poses is None:
            raise InputError("A plan needs sounding.poses.")
        values = np.cos(np.pi * (np.arange(self.poses) + 0.5) / self.poses)
        ordered = np.tile(values[:, None, None, None], (1, 1, panel.antennas + 1, 3))
        shares = torch.from_numpy(drop_generator(seed, 0, Stream.SOUNDING).permuted(ordered, axis=0))
        shares = shares.expand(-1, aps, -1, -1)
        (centre, half) = panel.box()
        return Design(*panel.on_steps(*panel.clip(centre + half * shares[:, :, 1:], panel.limits() * shares[:, :, 0])))

    @torch.no_grad()
    def simulate(self, csi: StatisticalCSI, ensemble: Callable[[Design], Ensemble], plan: Design, seed: int) -> Tensor:
        """Return noisy samples ``[drops, poses, blocks, APs, antennas, users]`` at the planned poses."""
        fading = Fading.of(csi.drops, seed, Stream.SOUNDING, self.blocks)
        found = []
        plan = plan.to(csi.power.device)
        for pose in range(len(plan.positions)):
            channel = ensemble(plan[pose]).sample(fading)
            # Fading coefficients have the numbers from 0 upward.
            numbers = -1 - torch.arange(channel[0, 0].numel(), device=channel.device).expand(len(csi), -1)
            found.append(channel + fading.draw(numbers).view(channel.shape) / self.pilot_gain**0.5)
            fading = fading.next()
        return torch.stack(found, 1)
