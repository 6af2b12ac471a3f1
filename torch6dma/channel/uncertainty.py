"""What may differ between the survey and the time that a design is in place."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch6dma.settings import Settings, setting

from .csi import StatisticalCSI, tilted
from .fading import Fading
from .walk import Walker

BLOCK = 16  # draws made at once


@dataclass(frozen=True)
class Uncertainty(Settings):
    """How far users and angles may be from the given ones. Solvers maximise the mean rate over that."""

    section = "robust"
    walk_m: float = setting(0.0, "Each user stands anywhere within this radius of its given position", 0, 1000)
    angle_deg: float = setting(0.0, "The standard deviation of each arrival direction, on both axes", 0, 90)

    def __bool__(self) -> bool:
        return self.walk_m > 0 or self.angle_deg > 0


class UncertaintyDraws:
    """Draws of an `Uncertainty`. Each is a hash of a fading's keys and of its own number."""

    def __init__(self, csi: StatisticalCSI, uncertainty: Uncertainty, with_delays: bool, backend: str) -> None:
        self.csi = csi
        self.uncertainty = uncertainty
        self.with_delays = with_delays
        self.backend = backend
        self.walker = Walker(csi) if uncertainty.walk_m else None
        self.drawn: tuple[Fading, Tensor, Tensor] | None = None

    def _draws(self, fading: Fading, index: int) -> tuple[Tensor, Tensor]:
        first = index - index % BLOCK
        (drops, aps, users, paths) = self.csi.power.shape
        if self.drawn is None or self.drawn[0].keys is not fading.keys or self.drawn[0].start != first:
            block = replace(fading, samples=BLOCK, start=first, paired=False)
            count = users * (1 + 2 * aps * paths * (self.uncertainty.angle_deg > 0))
            # Fading coefficients have the numbers from 0 upward.
            values = block.draw(-1 - torch.arange(count, device=fading.keys.device).expand(drops, -1), self.backend)
            steps = values[..., :users]
            self.drawn = block, steps.sgn() * (1 - (-steps.abs().square()).exp()).sqrt(), values[..., users:]
        return self.drawn[1][:, index - first], self.drawn[2][:, index - first]

    def at(self, fading: Fading, index: int) -> StatisticalCSI:
        csi = self.csi
        (in_disc, errors) = self._draws(fading, index)
        if self.walker is not None:
            csi = self.walker.moved(self.uncertainty.walk_m * in_disc, self.with_delays)
        if self.uncertainty.angle_deg:
            drops, aps, users, paths = csi.power.shape
            noise = torch.view_as_real(errors).reshape(drops, paths, aps, users, 4)[..., :3].movedim(1, 3)
            directions = tilted(csi.directions, math.sqrt(2) * math.radians(self.uncertainty.angle_deg) * noise)
            csi = csi.unchecked(directions, csi.power, csi.drops, None, csi.origin, csi.detail, csi.survey)
        return csi
