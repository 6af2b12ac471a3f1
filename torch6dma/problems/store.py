"""Finished chunks on disk, from which a job that was stopped goes on."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch6dma.errors import InputError, warn_all
from torch6dma.files import PathLike, check_writable, read_arrays, write_arrays

from .answers import Answers
from .nulls import Nulls

FORMAT = 1
ARRAYS = [name for name in Answers._fields if name not in ("x", "nulls")]


class SolvedChunk(NamedTuple):
    """Some instances' answers, and their curve ``[instances, points]`` with the evaluations at each point."""

    answers: Answers
    curve: Tensor
    evaluations: Tensor


class AnswerStore:
    """The chunks of one problem, in a folder that is named after its fingerprint. Other problems have other folders.

    Each file appears whole or not at all. Two jobs that write the same chunk write the same numbers.
    """

    def __init__(self, folder: PathLike, fingerprint: str, device: torch.device) -> None:
        self.folder = Path(folder).expanduser() / fingerprint
        self.device = device

    def _spans(self) -> list[range]:
        names = [re.fullmatch(r"(\d+)-(\d+)", path.stem) for path in self.folder.glob("*.npz")]
        return [range(int(name[1]), int(name[2])) for name in names if name]

    def _path(self, span: range) -> Path:
        return self.folder / f"{span.start}-{span.stop}.npz"

    def next_after(self, first: int, count: int) -> int:
        """Return the first later instance at which a chunk begins, or the ``count`` of instances."""
        return min([count, *(span.start for span in self._spans() if span.start > first)])

    def get(self, first: int) -> SolvedChunk | None:
        """Return the longest intact chunk that begins at this instance. A damaged one counts as missing."""
        for span in sorted((span for span in self._spans() if span.start == first), key=len, reverse=True):
            try:
                chunk = self._chunk(read_arrays(self._path(span), FORMAT, "chunk"))
            except (InputError, KeyError, TypeError):
                continue
            if len(chunk.curve) == len(span):
                return chunk
        return None

    def _chunk(self, arrays: dict[str, np.ndarray]) -> SolvedChunk:
        tensors = {name: torch.from_numpy(each).to(self.device) for name, each in arrays.items()}

        def under(prefix: str) -> dict[str, Tensor]:
            return {name.removeprefix(prefix): each for name, each in tensors.items() if name.startswith(prefix)}

        nulls = {name: Nulls(*each) for name, each in under("nulls.").items()}
        answers = Answers(x=under("x."), nulls=nulls, **{name: tensors[name] for name in ARRAYS})
        return SolvedChunk(answers, tensors["curve"], tensors["evaluations"].cpu())

    def put(self, span: range, chunk: SolvedChunk) -> None:
        """A disk that is full costs no answer, since the search still returns it."""
        entries: dict[str, Any] = {name: getattr(chunk.answers, name) for name in ARRAYS}
        entries |= {f"x.{name}": each for name, each in chunk.answers.x.items()}
        entries |= {f"nulls.{name}": torch.stack(list(each)) for name, each in chunk.answers.nulls.items()}
        entries |= {"curve": chunk.curve, "evaluations": chunk.evaluations}
        try:
            write_arrays(self._path(span), FORMAT, {name: each.cpu().numpy() for name, each in entries.items()})
        except OSError as error:
            warn_all(
                [f"The store {self.folder.parent} cannot be written ({error.strerror}). The search goes on without it."]
            )


def check_store(folder: PathLike) -> None:
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"store is {folder!r}, expected a folder.")
    check_writable(Path(folder) / "chunk.npz")
