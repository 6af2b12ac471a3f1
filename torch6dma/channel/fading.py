"""Randomness that depends on (seed, drop) alone.

A fading coefficient is a hash of (seed, drop, stream, sample, AP, user, path). Any subset can therefore be drawn in
one call, on any device, and in any order.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torch6dma.backends import replaceable
from torch6dma.errors import check_count
from torch6dma.numerics.randomness import MAX_SEED, gaussians, stream_keys
from torch6dma.settings import assign

from .fading_cache import FadingCache

MAX_SAMPLES = 2**31 - 64  # sample numbers are 32-bit words


class Stream(IntEnum):
    """What random numbers are for. Streams are independent of each other."""

    GEOMETRY = 0
    FIT = 1  # closed-form combining weights
    TRAINING = 2  # gradient steps
    VALIDATION = 3  # choosing between designs
    MONITOR = 4  # convergence curves
    EVALUATION = 5  # reported rates
    STARTS = 6
    ANGLE_ERROR = 7
    MOTOR_ERROR = 8
    HEADINGS = 9  # of walking users
    SOUNDING = 10
    VARIABLE_STARTS = 11


def drop_generator(seed: int, drop: int, stream: Stream) -> np.random.Generator:
    """Return a NumPy generator for draws that happen once a drop."""
    seed = check_count("seed", seed, 0, MAX_SEED)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(drop, int(stream))))


@dataclass(frozen=True)
class Fading:
    """Samples ``start`` to ``start + samples`` of each drop's unit-variance fading, not yet drawn.

    With ``paired``, each odd sample repeats the one before it with the sign of all but each link's first path turned.
    Every sample keeps its distribution, and the cross terms between the first path and the others cancel in a pair.
    At low SNR those terms are most of the noise in the position gradient.
    """

    keys: Tensor  # [drops, 2], int32
    samples: int
    start: int = 0
    paired: bool = False
    cache: FadingCache | None = field(default=None, kw_only=True, compare=False, repr=False)

    def __post_init__(self) -> None:
        start = check_count("The first fading sample", self.start, 0)
        samples = check_count("The number of fading samples", self.samples, 1, MAX_SAMPLES - start)
        assign(self, start=start, samples=samples)

    @classmethod
    def of(cls, drops: Tensor, seed: int, stream: Stream, samples: int, start: int = 0, paired: bool = False) -> Self:
        """Return samples of a stream for the drops with these numbers."""
        return cls(stream_keys(drops, seed, stream), samples, start, paired)

    def next(self, samples: int | None = None) -> Self:
        """Return the samples that follow these."""
        return replace(self, start=self.start + self.samples, samples=samples or self.samples)

    def expecting(self, samples: int) -> Self:
        """Let a cache of its own draw ahead, because this many samples will be asked for in order."""
        return replace(self, cache=self.cache and replace(self.cache, until=self.start + samples))

    def split(self, size: int) -> Iterator[Self]:
        for offset in range(0, self.samples, size):
            yield replace(self, start=self.start + offset, samples=min(size, self.samples - offset))

    def draw(self, paths: Tensor, backend: str = "auto") -> Tensor:
        """Return complex64 CN(0, 1) coefficients ``[drops, samples, ...]`` for path numbers ``[drops, ..., paths]``."""
        coefficients = self.hashed(paths, backend)
        if not self.paired:
            return coefficients
        odd = (torch.arange(self.samples, device=paths.device) + self.start) % 2 == 1
        later = torch.arange(paths.shape[-1], device=paths.device) > 0
        return coefficients * (1 - 2 * (odd.view(-1, *[1] * (paths.ndim - 1)) & later))

    @replaceable
    def hashed(self, paths: Tensor, backend: str) -> Tensor:
        """Return the coefficients before any sign is turned: Box–Muller on a hash of each one's address."""
        shift = int(self.paired)
        stop = self.start + self.samples
        counters = torch.arange(self.start >> shift, (stop - 1 >> shift) + 1, dtype=torch.int32, device=paths.device)
        values = gaussians(self.keys, counters, paths.flatten(1)).unflatten(2, paths.shape[1:])
        if not self.paired:
            return values
        both = values[:, :, None].expand(-1, -1, 2, *paths.shape[1:]).flatten(1, 2)
        return both[:, self.start % 2 :][:, : self.samples]
