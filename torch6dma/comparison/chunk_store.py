"""Where a scheme's finished chunks wait until all are done."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from torch6dma.errors import InputError
from torch6dma.files import read_arrays, write_arrays
from torch6dma.hardware import Design
from torch6dma.solver.journal import note, noted

FORMAT = 1
Arrays = dict[str, np.ndarray]


class Store(Protocol):
    def names(self) -> list[str]: ...

    def get(self, name: str) -> Arrays | None: ...

    def put(self, name: str, arrays: dict[str, Any]) -> None: ...


@dataclass(frozen=True)
class InMemory:
    chunks: dict[str, Arrays] = field(default_factory=dict)

    def names(self) -> list[str]:
        return list(self.chunks)

    def get(self, name: str) -> Arrays | None:
        return self.chunks.get(name)

    def put(self, name: str, arrays: dict[str, Any]) -> None:
        self.chunks[name] = {key: np.asarray(value) for key, value in arrays.items()}


@dataclass(frozen=True)
class OnDisk:
    """One file a chunk. A damaged one counts as missing, and is computed again."""

    folder: Path

    def names(self) -> list[str]:
        return [path.stem for path in self.folder.glob("*.npz")]

    def get(self, name: str) -> Arrays | None:
        try:
            return read_arrays(self.folder / f"{name}.npz", FORMAT, "chunk")
        except InputError:
            return None

    def put(self, name: str, arrays: dict[str, Any]) -> None:
        write_arrays(self.folder / f"{name}.npz", FORMAT, arrays)


@dataclass(frozen=True)
class KeptDesigns:
    """Designs that serve several chunks, beside those chunks. ``suffix`` ends each one's name."""

    store: Store
    suffix: str = ""

    def get(self, name: str) -> Design | None:
        if (arrays := self.store.get(name + self.suffix)) is None:
            return None
        for entry in json.loads(str(arrays.get("searches", "[]"))):  # Those that made it count for this chunk too.
            note(entry)
        return Design.from_arrays(arrays)

    def __setitem__(self, name: str, design: Design) -> None:
        self.store.put(name + self.suffix, {**design.arrays(), "searches": json.dumps(noted())})
