"""A whole step of `Stepper`: the gradient along the sets, CSSCA's update, the projection and the spacing.

The state stays in the lanes' layout, as ``[blocks, numbers, WIDTH]``, and holds the variables in their own units.
``bounds`` ``[2, numbers]`` are those of a box. A row of ``balls`` holds a first and a last number, and a power.
A row of ``arrays`` holds a first number, the antennas, their axes and their spacing.
"""

from typing import Any

import numpy as np

from torch6dma.numerics.spacing import MARGIN
from torch6dma.problems.stepper import BETA, EPS, RHO

from ..simd.lanes import WIDTH, inlined, routine
from ..simd.vector import finite, greater, lesser, load, sqrt, store
from .rows import blocks, lanes_for, to_lanes, to_rows


@inlined
def _get(array: np.ndarray, number: int) -> Any:
    return load(array, number * WIDTH, WIDTH)


@inlined
def _set(array: np.ndarray, number: int, value: Any) -> None:
    store(array, number * WIDTH, WIDTH, value)


@routine
def _project(x: np.ndarray, bounds: np.ndarray, balls: np.ndarray) -> None:
    for number in range(bounds.shape[1]):
        _set(x, number, lesser(greater(_get(x, number), bounds[0, number]), bounds[1, number]))
    for ball in range(len(balls)):
        first, last = int(balls[ball, 0]), int(balls[ball, 1])
        power = _get(x, first) * _get(x, first)
        for number in range(first + 1, last + 1):
            power += _get(x, number) * _get(x, number)
        factor = 1 / sqrt(greater(power / balls[ball, 2], 1.0))
        for number in range(first, last + 1):
            _set(x, number, factor * _get(x, number))


@routine
def _push(x: np.ndarray, moves: np.ndarray, bounds: np.ndarray, array: np.ndarray) -> None:
    """Do as `pushed` does, for one array of antennas."""
    first, count, axes = int(array[0]), int(array[1]), int(array[2])
    for number in range(first, first + count * axes):
        _set(moves, number, _get(x, number))
    for one in range(first, first + count * axes, axes):
        for other in range(first, one, axes):
            square = 0 * _get(x, one)
            for axis in range(axes):
                apart = _apart(x, bounds, one + axis, other + axis)
                square += apart * apart
            share = greater((array[3] + MARGIN) / greater(sqrt(square), 1e-12) - 1, 0.0) / 2
            for axis in range(axes):
                move = share * _apart(x, bounds, one + axis, other + axis)
                _set(moves, one + axis, _get(moves, one + axis) + move)
                _set(moves, other + axis, _get(moves, other + axis) - move)
    for number in range(first, first + count * axes):
        _set(x, number, lesser(greater(_get(moves, number), bounds[0, number]), bounds[1, number]))


@inlined
def _apart(x: np.ndarray, bounds: np.ndarray, later: int, earlier: int) -> Any:
    """Antennas at one spot part in the order of their numbers, along each axis that has room."""
    return _get(x, later) - _get(x, earlier) + (1e-6 if bounds[1, later] > bounds[0, later] else 0.0)


def step(box: Any, task: int) -> int:
    out, gradient, values, units, averages, squares, bounds, balls, arrays, gamma, debias = box[0]
    numbers = out.shape[1]
    slopes, trial = lanes_for(numbers, 1, values), lanes_for(numbers, 1, values)
    for first in blocks(task, out):
        block = first // WIDTH
        x, unit, average, square = values[block], units[block], averages[block], squares[block]
        to_lanes(slopes, gradient, first)
        power = 0 * _get(unit, 0)
        for number in range(numbers):
            slope = _get(slopes, number) * _get(unit, number)
            _set(slopes, number, slope)
            power += slope * slope
        length = 1 / (finite(sqrt(power), sqrt(power)) + 1e-30)
        for number in range(numbers):
            _set(trial, number, _get(x, number) + length * finite(power, _get(slopes, number)) * _get(unit, number))
        _project(trial, bounds, balls)

        for number in range(numbers):
            allowed = (_get(trial, number) - _get(x, number)) / (length * _get(unit, number))
            mean = _get(average, number) + RHO * (allowed - _get(average, number))
            mean_square = BETA * _get(square, number) + (1 - BETA) * allowed * allowed
            _set(average, number, mean)
            _set(square, number, mean_square)
            move = gamma * debias * mean / (sqrt(mean_square) + EPS * debias)
            _set(x, number, _get(x, number) + move * _get(unit, number))
        _project(x, bounds, balls)
        for array in range(len(arrays)):
            _push(x, trial, bounds, arrays[array])
        to_rows(out, x, first)
    return 1
