"""The random numbers of a search. An instance's numbers do not depend on the other instances, nor on its place."""

import hashlib
import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.errors import check_count
from torch6dma.numerics.randomness import gaussians, stream_keys

STEPS, RANKING, POLISHING, VALIDATION, EVALUATION = range(5)  # independent streams of fading


class Random:
    """Random numbers in double precision, with one row for each start.

    Every instance has the same ``starts`` rows, so a result has ``instances × starts`` rows.
    """

    def __init__(self, generator: torch.Generator, starts: int, instances: int, device: torch.device) -> None:
        self.generator = generator
        self.starts = starts
        self.instances = instances
        self.device = device

    def uniform(self, *shape: int) -> Tensor:
        """Return numbers from 0 to 1, ``[rows, *shape]``."""
        return self.for_each(torch.rand(self.starts, *shape, generator=self.generator, dtype=torch.float64))

    def normal(self, *shape: int) -> Tensor:
        """Return real Gaussians of variance 1, ``[rows, *shape]``."""
        return self.for_each(torch.randn(self.starts, *shape, generator=self.generator, dtype=torch.float64))

    def choice(self, options: int, count: int) -> Tensor:
        """Return distinct whole numbers under ``options``, ``[rows, count]``."""
        keys = torch.rand(self.starts, options, generator=self.generator, dtype=torch.float64)
        return self.for_each(keys.topk(min(count, options), largest=False).indices)

    def normal_like(self, x: Tensor) -> Tensor:
        """Return Gaussians in the shape of a row of ``x``. If it is complex, both parts have the variance 1."""
        real = self.normal(*x.shape[1:])
        return torch.complex(real, self.normal(*x.shape[1:])) if x.is_complex() else real

    def for_each(self, values: Tensor) -> Tensor:
        """Repeat ``[starts, ...]`` for each instance."""
        return values.to(self.device).expand(self.instances, *values.shape).flatten(0, 1)


class Batches(NamedTuple):
    """A ``number`` of batches of a stream of fading, from the one at ``first``. A batch has the user's ``samples``."""

    stream: int
    first: int = 0
    number: int = 1


class FadingSource:
    """Counter-based fading. All instances search on the same samples, and each is evaluated on samples of its own."""

    def __init__(self, samples: int, seed: int, data: Mapping[str, Tensor], instances: int, like: Tensor) -> None:
        self.samples = samples
        self.seed = seed
        self.like = like
        self.data = data
        self.instances = instances
        self.drawn: dict[tuple[Batches, int, int], Tensor] = {}

    @cached_property
    def names(self) -> Tensor:
        """For each instance a number that follows from its data alone."""
        arrays = [self.data[name].cpu().numpy() for name in sorted(self.data)]
        digests = [hashlib.sha256(b"".join(each[row].tobytes() for each in arrays)) for row in range(self.instances)]
        numbers = [int.from_bytes(each.digest()[:4], signed=True) for each in digests]
        return torch.tensor(numbers, device=self.like.device)

    def draw(self, batches: Batches, owners: Tensor, used: int, count: int) -> Tensor:
        """Return ``count`` coefficients, after the first ``used``, as ``[rows, batches × samples, count]``."""
        if batches.stream == EVALUATION:
            values = self._hashed(self.names[owners], batches, used, count)
        elif (key := (batches, used, count)) in self.drawn:
            values = self.drawn[key]
        else:
            self.drawn = {old: each for old, each in self.drawn.items() if old[0] == batches}
            values = self.drawn[key] = self._hashed(owners.new_zeros(1), batches, used, count)
        return values.expand(len(owners), -1, -1).clone(memory_format=torch.contiguous_format)

    def _hashed(self, names: Tensor, batches: Batches, used: int, count: int) -> Tensor:
        first = batches.first * self.samples
        last = (batches.first + batches.number) * self.samples
        samples = torch.arange(first, last, device=names.device)
        places = torch.arange(used, used + count, device=names.device)
        values = gaussians(stream_keys(names, self.seed, batches.stream), samples, places[None])
        return values.to(self.like.dtype.to_complex())


class FadingDraws:
    """An objective's third argument. ``fading(*shape)`` returns unit complex Gaussians ``[rows, samples, *shape]``.

    Each call gives new numbers. The objective and the constraints get the same, if they ask in the same order.
    If the batches are ``pooled``, they are one long axis of samples. Otherwise each is a copy of the row.
    """

    def __init__(self, source: FadingSource, batches: Batches, owners: Tensor, pooled: bool) -> None:
        self.source = source
        self.batches = batches
        self.owners = owners
        self.pooled = pooled
        self.used = 0

    def __call__(self, *shape: int) -> Tensor:
        count = math.prod(check_count("Each argument of fading", size) for size in shape)
        values = self.source.draw(self.batches, self.owners, self.used, count)
        self.used += count
        return values.view(-1, values.shape[1] if self.pooled else self.source.samples, *shape)
