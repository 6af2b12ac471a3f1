"""`steering` and `multipath`, and their gradients. ``axes`` is d, the count of coordinates."""

import math
from typing import Any

import numpy as np

from ..simd.lanes import WIDTH, add, conj, constant, get, inlined, keep_alive, mac, multiply, put, view
from ..simd.vector import joined, load, parts, phasor, store
from .rows import blocks, lanes_for, to_lanes, to_rows


@inlined
def _wave(places: np.ndarray, antenna: int, ways: np.ndarray, path: int, axes: int) -> Any:
    """Return exp(j2π·t·u). The real scratch arrays hold one number in each vector."""
    turns = load(places, antenna * axes * WIDTH, WIDTH) * load(ways, path * axes * WIDTH, WIDTH)
    for axis in range(1, axes):
        turns += load(places, (antenna * axes + axis) * WIDTH, WIDTH) * load(ways, (path * axes + axis) * WIDTH, WIDTH)
    cosine, sine = phasor(turns)
    return joined(cosine, sine)


@inlined
def _add_slope(out: np.ndarray, index: int, slope: Any, other: np.ndarray, other_index: int, axes: int) -> None:
    """Add a gradient in t·u to that in one of the two vectors."""
    for axis in range(axes):
        at = (index * axes + axis) * WIDTH
        store(out, at, WIDTH, load(out, at, WIDTH) + slope * load(other, (other_index * axes + axis) * WIDTH, WIDTH))


def summed_waves(box: Any, task: int) -> int:
    """Sum the ``paths`` of each of the ``groups``. `steering` has groups of one path, and no gains."""
    out, positions, directions, gains, groups, paths, axes = box[0]
    antennas = positions.shape[1] // axes
    has_gains = gains.shape[1] > 0
    places, ways = lanes_for(antennas, axes, out), lanes_for(groups * paths, axes, out)
    amplitudes, sums = lanes_for(groups, paths, out), lanes_for(groups, antennas, out)
    g, h = view(amplitudes, ()), view(sums, ())
    for first in blocks(task, out):
        to_lanes(places, positions, first)
        to_lanes(ways, directions, first)
        to_lanes(amplitudes, gains, first)
        for group in range(groups):
            for antenna in range(antennas):
                total = constant(h, 0.0)
                for path in range(paths):
                    wave = _wave(places, antenna, ways, group * paths + path, axes)
                    total = mac(total, get(g, group, path), wave) if has_gains else wave
                put(h, group, antenna, total)
        to_rows(out, sums, first)
    keep_alive(amplitudes, sums)
    return 1


def summed_waves_backward(box: Any, task: int) -> int:
    """A gradient that is not wanted has no numbers in its rows."""
    of_positions, of_directions, of_gains, of_out, positions, directions, gains, groups, paths, axes = box[0]
    antennas = positions.shape[1] // axes
    has_gains = gains.shape[1] > 0
    places, ways = lanes_for(antennas, axes, of_out), lanes_for(groups * paths, axes, of_out)
    of_places, of_ways = lanes_for(antennas, axes, of_out), lanes_for(groups * paths, axes, of_out)
    amplitudes, of_amplitudes = lanes_for(groups, paths, of_out), lanes_for(groups, paths, of_out)
    of_sums = lanes_for(groups, antennas, of_out)
    g, of_g, of_h = view(amplitudes, ()), view(of_amplitudes, ()), view(of_sums, ())
    for first in blocks(task, of_out):
        to_lanes(places, positions, first)
        to_lanes(ways, directions, first)
        to_lanes(amplitudes, gains, first)
        to_lanes(of_sums, of_out, first)
        of_places[:] = 0
        if of_directions.shape[1]:
            of_ways[:] = 0
        for group in range(groups):
            for path in range(paths):
                way = group * paths + path
                of_gain = constant(g, 0.0)
                for antenna in range(antennas):
                    pull = multiply(conj(_wave(places, antenna, ways, way, axes)), get(of_h, group, antenna))
                    of_gain = add(of_gain, pull)
                    turned = multiply(conj(get(g, group, path)), pull) if has_gains else pull
                    slope = parts(turned)[1] * (2 * math.pi)
                    _add_slope(of_places, antenna, slope, ways, way, axes)
                    if of_directions.shape[1]:
                        _add_slope(of_ways, way, slope, places, antenna, axes)
                put(of_g, group, path, of_gain)
        to_rows(of_positions, of_places, first)
        to_rows(of_directions, of_ways, first)
        to_rows(of_gains, of_amplitudes, first)
    keep_alive(amplitudes, of_amplitudes, of_sums)
    return 1
