"""The compiled entry points: each runs one kernel over all drops, a thread a drop.

A drop whose strongest AP exceeds ``limit`` is skipped and marked in ``skipped``, to be redone in double precision.
"""

import numpy as np
from numba import njit, prange

from .centralized import centralized_drop
from .channel import Source, strongest_ap
from .local import local_drop, moments_drop

Array = np.ndarray
entry = njit(cache=True, parallel=True, error_model="numpy")


@entry
def local(
    response: Array, keys: Array, streams: Array, given: Array, start: int, samples: int, limit: float,
    skipped: Array, weights: Array, priorities: Array, terms: Array, grad_response: Array, grad_weights: Array,
) -> None:  # fmt: skip
    for drop in prange(len(response)):
        skipped[drop] = strongest_ap(response[drop]) > limit
        if not skipped[drop]:
            source = Source(response, keys, streams, given, start, samples)
            local_drop(source, np.int64(drop), weights, priorities, terms, grad_response, grad_weights)


@entry
def centralized(
    response: Array, keys: Array, streams: Array, given: Array, start: int, samples: int, limit: float,
    skipped: Array, priorities: Array, terms: Array, grad_response: Array,
) -> None:  # fmt: skip
    for drop in prange(len(response)):
        skipped[drop] = strongest_ap(response[drop]) > limit
        if not skipped[drop]:
            source = Source(response, keys, streams, given, start, samples)
            centralized_drop(source, np.int64(drop), priorities, terms, grad_response)


@entry
def moments(
    response: Array, keys: Array, streams: Array, given: Array, start: int, samples: int, limit: float,
    skipped: Array, out: Array,
) -> None:  # fmt: skip
    for drop in prange(len(response)):
        skipped[drop] = strongest_ap(response[drop]) > limit
        if not skipped[drop]:
            moments_drop(Source(response, keys, streams, given, start, samples), np.int64(drop), out)
