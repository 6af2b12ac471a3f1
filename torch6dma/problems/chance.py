"""The random numbers of a search. An instance's numbers do not depend on the other instances, nor on its place."""

import hashlib
import math
from collections.abc import Mapping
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
        self.generator, self.starts, self.instances, self.device = generator, starts, instances, device

    def uniform(self, *shape: int) -> Tensor:
        """Return numbers from 0 to 1, ``[rows, *shape]``."""
        return self.for_each(torch.rand(self.starts, *shape, generator=self.generator, dtype=torch.float64))

    def normal(self, *shape: int) -> Tensor:
        """Return real Gaussians of variance 1, ``[rows, *shape]``."""
        return self.for_each(torch.randn(self.starts, *shape, generator=self.generator, dtype=torch.float64))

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
        self.samples, self.seed, self.like = samples, seed, like
        self.names = torch.tensor([_name(data, row) for row in range(instances)], device=like.device)
        self.drawn: dict[tuple[Batches, int, int], Tensor] = {}

    def draw(self, batches: Batches, owners: Tensor, used: int, count: int) -> Tensor:
        """Return ``count`` coefficients, after the first ``used``, as ``[rows × batches, samples, count]``."""
        if batches.stream == EVALUATION:
            values = self._hashed(self.names[owners], batches, used, count)
        elif (key := (batches, used, count)) in self.drawn:
            values = self.drawn[key]
        else:
            self.drawn = {old: each for old, each in self.drawn.items() if old[0] == batches}
            values = self.drawn[key] = self._hashed(self.names.new_zeros(1), batches, used, count)
        return values.expand(len(owners), -1, -1).reshape(-1, self.samples, count).clone()

    def _hashed(self, names: Tensor, batches: Batches, used: int, count: int) -> Tensor:
        first, last = batches.first * self.samples, (batches.first + batches.number) * self.samples
        samples, places = (
            torch.arange(first, last, device=names.device),
            torch.arange(used, used + count, device=names.device),
        )
        values = gaussians(stream_keys(names, self.seed, batches.stream), samples, places[None])
        return values.to(self.like.dtype.to_complex())


class Fading:
    """An objective's third argument. ``fading(*shape)`` returns unit complex Gaussians ``[rows, samples, *shape]``.

    Each call gives new numbers. The objective and the constraints get the same, if they ask in the same order.
    """

    def __init__(self, source: FadingSource, batches: Batches, owners: Tensor) -> None:
        self.source, self.batches, self.owners, self.used = source, batches, owners, 0

    def __call__(self, *shape: int) -> Tensor:
        count = math.prod(check_count("Each argument of fading", size) for size in shape)
        values = self.source.draw(self.batches, self.owners, self.used, count)
        self.used += count
        return values.view(*values.shape[:2], *shape)


def _name(data: Mapping[str, Tensor], row: int) -> int:
    """Return a number that follows from an instance's data alone."""
    digest = hashlib.sha256()
    for name in sorted(data):
        digest.update(data[name][row].cpu().numpy().tobytes())
    return int.from_bytes(digest.digest()[:4], signed=True)
