"""The paper's path model: a line of sight and scattered paths, from positions alone."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch6dma.channel import Radio, StatisticalCSI, Stream, direction, to_frame
from torch6dma.channel.fading import drop_generator
from torch6dma.settings import Settings, setting

from .base import Scenario

DECAY = 3.67
PATH_LOSS = "22.7 + 36.7 log10(d) + 26 log10(f) dB"  # `path_gain_db` in words
MODELLED = "modelled paths"
SCATTERED = "modelled paths, two or more on a link"


@dataclass(frozen=True)
class PathModel(Settings):
    """The paper's paths on each link: a line of sight, and scattered ones."""

    section = "scenario"
    num_paths: int = setting(6, "L, the paths on each link", 1, 100_000, needs=MODELLED)
    rician_db: float = setting(10.0, "The line of sight over the sum of the other paths", -100, 100, needs=SCATTERED)

    def shares(self) -> Tensor:
        """Return each path's share of the link's power. A single path has all of it."""
        rician = 10 ** (self.rician_db / 10)
        scattered = self.num_paths - 1
        shares = torch.full((self.num_paths,), 1 / max(scattered, 1), dtype=torch.float64)
        shares[0] = rician
        return shares / shares.sum()


def path_gain_db(distance_m: Tensor, carrier_ghz: float) -> Tensor:
    """Return the 3GPP urban microcell gain. Distances under 1 m count as 1 m."""
    return -22.7 - 10 * DECAY * distance_m.clamp_min(1).log10() - 26 * math.log10(carrier_ghz)


def model_paths(offsets: Tensor, uniform: Tensor, model: PathModel, radio: Radio) -> tuple[Tensor, Tensor]:
    """Return directions ``[..., paths, 3]`` and powers over noise ``[..., paths]``.

    Args:
        offsets: ``[..., 3]``, from the AP to the user in metres, in the mount's frame.
        uniform: ``[..., paths − 1, 2]`` in [0, 1). Scattered paths are uniform over the half-space y > 0.
    """
    distance = offsets.norm(dim=-1, keepdim=True)
    scattered = direction(math.pi * uniform[..., 0], torch.acos(1 - 2 * uniform[..., 1]))
    directions = torch.cat([(offsets / distance)[..., None, :], scattered], -2)
    gain = 10 ** ((path_gain_db(distance, radio.carrier_ghz) + radio.budget_db) / 10)
    return directions, gain * model.shares().to(gain)


class ModelledScenario(Scenario):
    """A scenario that knows where its users are, and takes its paths from a `PathModel`."""

    model: PathModel

    @property
    def width(self) -> int:
        return self.model.num_paths

    @abstractmethod
    def _place_users(self, drop: int, generator: np.random.Generator) -> np.ndarray: ...

    def user_positions(self, drop: int, seed: int = 0) -> np.ndarray:
        return self._place_users(drop, drop_generator(seed, drop, Stream.GEOMETRY))

    def _csi(self, drops: Sequence[int], radio: Radio, seed: int) -> StatisticalCSI:
        places = []
        uniform = []
        for drop in drops:
            generator = drop_generator(seed, drop, Stream.GEOMETRY)
            places.append(self._place_users(drop, generator))
            # Paths come first, so that a sweep over their number keeps the earlier ones.
            uniform.append(generator.random((self.width - 1, len(self.aps.labels), self.user_places, 2)))
        offsets = torch.from_numpy(np.stack(places)[:, None] - self.aps.positions_m[:, None])
        present = offsets.isfinite().all(-1, keepdim=True)
        offsets = to_frame(offsets.nan_to_num(1.0)[..., None, :], self.aps.mounts())[..., 0, :]
        directions, power = model_paths(offsets, torch.from_numpy(np.stack(uniform)).movedim(1, 3), self.model, radio)
        detail = replace(self._detail(drops, radio, seed), decay=DECAY)
        return StatisticalCSI.unchecked(directions, power * present, torch.tensor(list(drops)), detail=detail)
