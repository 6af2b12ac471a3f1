"""Fading that is drawn once for many uses. A draw takes about a hundred operations, however few samples it has."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torch import Tensor


class _Block(NamedTuple):
    streams: Tensor | None
    start: int
    coefficients: Tensor  # [distinct drops, samples, ...]


@dataclass(frozen=True, eq=False)
class FadingCache:
    """The last block of one stream's coefficients. It changes no value.

    Attributes:
        keys: Those of the `Fading` that it serves.
        repeats: How many times the drops repeat along their axis.
        until: The samples before this one will be asked for in order, so a block may run on to it.
    """

    keys: Tensor
    repeats: int = 1
    until: int = 0
    blocks: dict[Hashable, _Block] = field(default_factory=dict, init=False)

    def get(self, fading: Any, draw: Callable[[Any], Tensor], layout: Hashable, streams: Any, most: int) -> Tensor:
        """Return ``draw(fading)``, which depends on ``layout`` and ``streams`` too. A block has ``most`` samples."""
        if fading.keys is not self.keys:
            return draw(fading)
        held = self.blocks.get(key := (layout, fading.paired))
        count = fading.samples
        usable = held is None or held.streams is streams
        if not (usable and held and 0 <= fading.start - held.start <= held.coefficients.shape[1] - count):
            samples = count * max(1, min(most, self.until - fading.start) // count if usable else 1)
            block = replace(fading, keys=self.keys[: len(self.keys) // self.repeats], samples=samples)
            self.blocks[key] = held = _Block(streams, fading.start, draw(block))
        found = held.coefficients.narrow(1, fading.start - held.start, count)
        return found.expand(self.repeats, *found.shape).flatten(0, 1)
