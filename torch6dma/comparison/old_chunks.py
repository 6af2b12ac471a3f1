"""The chunks of earlier versions. Each is upgraded here as it is read, so that no other code knows of them."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch6dma.solver import Objective
from torch6dma.solver.ending import shortfalls_of

from .chunk import Chunk, RateArrays
from .chunk_store import Arrays

FIRST_VERSION = "0.1.0"  # Its chunks name no code.
# Their chunks from that version hold another method's rates, or lack what they are compared with.
REVISED = ("alternating", "swarm", "random", "selection", "best_fixed", "6dma_known", "instantaneous")


def upgraded(arrays: Arrays, objective: Objective, slots: Callable[[], Tensor | None]) -> Chunk:
    """Return a stored chunk, with all that today's have. ``slots`` returns those of its drops' users."""
    scores = RateArrays.of(arrays)
    missing = {
        "code": np.array([FIRST_VERSION]),
        "device": np.array([], dtype=str),
        "searches": np.array([], dtype=str),
        "unimproved": np.zeros(len(scores.rates), dtype=bool),
    }
    if objective.has_min_rate and "shortfalls" not in arrays:
        missing["shortfalls"] = shortfalls_of(objective, torch.from_numpy(scores.aimed_at), slots()).numpy()
    return Chunk.of(missing | arrays)


def why_outdated(chunk: Chunk, scheme: str) -> str | None:
    """Return a warning if the chunk cannot stand beside today's."""
    if scheme in REVISED and FIRST_VERSION in chunk.code:
        return f"The chunks of {scheme} from version {FIRST_VERSION} are computed again; see CHANGELOG.md."
    return None
