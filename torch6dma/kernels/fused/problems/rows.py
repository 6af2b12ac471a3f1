"""Moving a block of `WIDTH` rows between a real array ``[rows, numbers]`` and the lanes of a scratch matrix.

A complex number is two of those numbers, so a row-major complex matrix arrives as the lanes' `Matrix` expects it.
"""

import numpy as np

from ..simd.lanes import WIDTH, inlined, routine
from ..simd.vector import transpose

TASK_ROWS = 8 * WIDTH  # A task allocates its scratch once for these.


@routine
def to_lanes(lanes: np.ndarray, source: np.ndarray, first: int) -> None:
    """Lanes beyond the last row keep what they held, and nothing of them is ever stored."""
    rows, numbers = source.shape
    for start in range(0, numbers, WIDTH):
        transpose(lanes, start * WIDTH, WIDTH, source, first * numbers + start, numbers, rows - first, numbers - start)


@routine
def to_rows(out: np.ndarray, lanes: np.ndarray, first: int) -> None:
    rows, numbers = out.shape
    for start in range(0, numbers, WIDTH):
        transpose(out, first * numbers + start, numbers, lanes, start * WIDTH, WIDTH, numbers - start, rows - first)


@routine
def lanes_for(rows: int, columns: int, like: np.ndarray) -> np.ndarray:
    """Return a complex scratch matrix of ones, which keep the unused lanes' arithmetic fast."""
    return np.ones((rows, columns, 2, WIDTH), like.dtype)


@inlined
def blocks(task: int, array: np.ndarray) -> range:
    """Return the first row of each block of a task."""
    return range(task * TASK_ROWS, min((task + 1) * TASK_ROWS, array.shape[0]), WIDTH)
