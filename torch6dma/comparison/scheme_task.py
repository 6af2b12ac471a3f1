"""One scheme of a workload: which of its chunks are stored, and which are still to be computed."""

import re
import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torch6dma.errors import InputError, warn_all
from torch6dma.policy.weights import shipped_checksum
from torch6dma.schemes import Scheme
from torch6dma.solver.watching import Watcher
from torch6dma.system import System

from .chunk import Chunk
from .chunk_computation import ChunkComputation
from .chunk_store import KeptDesigns, Store
from .old_chunks import upgraded, why_outdated
from .workload import Workload


def _name_of(drops: range) -> str:
    return f"{drops.start}-{drops.stop}"


@dataclass(frozen=True)
class SchemeTask:
    """``store`` holds the finished chunks. They include the designs if ``keep_designs``."""

    workload: Workload
    scheme: Scheme
    store: Store
    keep_designs: bool = True

    @cached_property
    def system(self) -> System:
        return self.scheme.system(self.workload.system)

    def _stored(self, drops: range) -> list[range]:
        """Return the intact chunks that meet these drops and not each other. An earlier plan may have cut them."""
        names = [re.fullmatch(r"(\d+)-(\d+)", name) for name in self.store.names()]
        found: list[range] = []
        for start, stop in sorted((int(name[1]), int(name[2])) for name in names if name):
            is_wanted = start < drops.stop and drops.start < stop <= self.workload.comparison.count
            overlaps = bool(found) and start < found[-1].stop
            if is_wanted and not overlaps and self._read(range(start, stop)) is not None:
                found.append(range(start, stop))
        return found

    def _read(self, drops: range) -> Chunk | None:
        """Return a stored chunk, unless it has other user places, shipped weights, reading of an MSI file or method."""
        comparison = self.workload.comparison
        arrays = self.store.get(_name_of(drops))
        if arrays is None or arrays["rates"].shape[1] != comparison.scenario.user_places:
            return None
        chunk = upgraded(arrays, comparison.objective, partial(self._slots, drops))
        if self._shipped and (chunk.policy is None or chunk.policy[0] != self._shipped):
            return None
        if self._from_cuts and chunk.both_cuts is None:
            return None
        if reason := why_outdated(chunk, self.scheme.name):
            warn_all([reason])
            return None
        return chunk

    def _slots(self, drops: range) -> Tensor | None:
        comparison = self.workload.comparison
        slots = comparison.scenario.source(drops, comparison.radio, comparison.seed).slots
        return None if slots is None else torch.tensor(slots)

    @cached_property
    def _shipped(self) -> str | None:
        """The checksum of the shipped policy, if this scheme depends on it."""
        comparison = self.workload.comparison
        used = comparison.policy is None and "policy" not in self.scheme.ignores(self.system, comparison.warm_start)
        return shipped_checksum() if used else None

    @property
    def _from_cuts(self) -> bool:
        return any(getattr(kind.element, "from_cuts", False) for kind in self.system.panel.kinds)

    def missing(self, drops: range | None = None) -> list[range]:
        """Return the chunks that are still to be computed, of these drops or of all."""
        drops = drops or range(self.workload.comparison.count)
        found = []
        reached = drops.start
        for stored in self._stored(drops):
            found += self.workload.chunks(range(reached, stored.start))
            reached = stored.stop
        return found + self.workload.chunks(range(reached, drops.stop))

    def is_done(self, drops: range) -> bool:
        return not self.missing(drops)

    def run(self, drops: range, watcher: Watcher | None = None) -> None:
        """Compute a chunk and store it. If the GPU runs out of memory, halve the drops, and then the samples."""
        try:
            self._compute(drops, watcher)
            return
        except torch.OutOfMemoryError:
            if len(drops) == 1 and self.workload.system.max_samples == 1:
                raise
        # Outside the handler, whose traceback would keep the failed attempt's tensors alive.
        torch.cuda.empty_cache()
        warnings.warn("The GPU ran out of memory, so chunks are halved. A lower memory_gb avoids that.", stacklevel=1)
        if len(drops) == 1:
            system = replace(self.workload.system, max_samples=self.workload.system.max_samples // 2)
            replace(self, workload=replace(self.workload, system=system)).run(drops, watcher)
            return
        for half in (drops[: len(drops) // 2], drops[len(drops) // 2 :]):
            if not self.is_done(half):
                self.run(half, watcher)

    def _compute(self, drops: range, watcher: Watcher | None) -> None:
        kept = KeptDesigns(self.store, f"-{self._shipped}" if self._shipped else "")
        chunk = ChunkComputation(self.workload, self.scheme, self.system, drops, kept, watcher or Watcher()).chunk()
        if self._shipped:
            chunk = replace(chunk, policy=np.array([self._shipped]))
        if self._from_cuts:
            chunk = replace(chunk, both_cuts=np.array([True]))
        if not self.keep_designs:
            chunk = replace(chunk, design={})
        self.store.put(_name_of(drops), chunk.arrays())

    def gather(self) -> Chunk:
        """Join the stored chunks of all drops."""
        count = self.workload.comparison.count
        chunks = [chunk for drops in self._stored(range(count)) if (chunk := self._read(drops)) is not None]
        if sum(map(len, chunks)) != count:
            raise InputError(f"A chunk of {self.scheme.name} has gone missing. Repeat the command to compute it again.")
        whole = Chunk.joined(chunks)
        if whole.curve is None and any(chunk.curve is not None for chunk in chunks):
            warn_all([f"{self.scheme.name} has no curve, because an earlier version measured part of its drops."])
        return whole
