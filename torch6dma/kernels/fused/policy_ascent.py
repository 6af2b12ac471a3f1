"""The policy's steps up its approximate rate, with panels across the lanes. `policy.surrogate_rate` has the formulas.

Arguments are ``[groups, rows, panels]``. A group holds whole drops, so that one task has all APs of its users.
"""

import math
from typing import Any

import numpy as np

from torch6dma.hardware.patterns import POLE
from torch6dma.numerics.spacing import MARGIN
from torch6dma.policy.surrogate_rate import CONTROLS, PATHS, TINY

from .simd.lanes import (
    WIDTH,
    add,
    add_abs2,
    adjoint,
    conj,
    constant,
    get,
    inlined,
    keep_alive,
    mac,
    multiply,
    negate,
    put,
    reciprocal,
    routine,
    scale,
    scratch,
    view,
)
from .simd.linalg import add_product, factor_gram, matmul, solve_lower, solve_upper
from .simd.vector import joined, load, parts, phasor, positive, sqrt, store
from .steering import PEAK, angle_slopes, field_share, to_panel

CELLS = 256  # along each side of a pattern's table
COUNT = len(CONTROLS)


@inlined
def _row(array: np.ndarray, at: int, row: int) -> Any:
    return load(array, row * array.shape[1] + at, WIDTH)


@inlined
def _set(array: np.ndarray, at: int, row: int, value: Any) -> None:
    store(array, row * array.shape[1] + at, WIDTH, value)


@inlined
def _between(value: Any, lower: Any, upper: Any) -> Any:
    under, over = positive(lower - value), positive(value - upper)
    return under * lower + over * upper + (1 - under - over) * value


@inlined
def _element(tables: np.ndarray, kinds: Any, cell: np.ndarray, x: Any, y: Any, z: Any) -> Any:
    """Return the pattern's amplitude, and the slope of its logarithm along x, y and z."""
    if not len(tables):
        inverse = 1 / (x * x + y * y + POLE)
        front = positive(y - 1e-6)
        return (
            PEAK * front * y * sqrt(sqrt(inverse)),
            -0.5 * x * inverse,
            front / (y + 2 * (1 - front)) - 0.5 * y * inverse,
            0 * x,
        )
    reach = CELLS / 2 / sqrt(2.0001 + 2 * y)
    store(cell, 0, WIDTH, x * reach + CELLS / 2)
    store(cell, WIDTH, WIDTH, z * reach + CELLS / 2)
    store(cell, 2 * WIDTH, WIDTH, kinds)
    for lane in range(WIDTH):
        i, j = min(max(int(cell[0, lane]), 0), CELLS - 1), min(max(int(cell[1, lane]), 0), CELLS - 1)
        kind = int(cell[2, lane])
        for part in range(4):
            cell[part, lane] = tables[kind, i, j, part]
    gx, gy, gz = load(cell, WIDTH, WIDTH), load(cell, 2 * WIDTH, WIDTH), load(cell, 3 * WIDTH, WIDTH)
    amplitude = load(cell, 0, WIDTH) + gx * x + gy * y + gz * z
    amplitude *= positive(amplitude)
    inverse = 1 / (amplitude + 1e-6)
    return amplitude, gx * inverse, gy * inverse, gz * inverse


@inlined
def _invert(m: Any) -> None:
    """Invert a Hermitian matrix of `PATHS` rows in place, by sweeps."""
    for k in range(PATHS):
        pivot = reciprocal(get(m, k, k))
        put(m, k, k, constant(m, 1.0))
        for j in range(PATHS):
            put(m, k, j, scale(get(m, k, j), pivot))
        for i in range(PATHS):
            if i != k:
                factor = negate(get(m, i, k))
                put(m, i, k, constant(m, 0.0))
                for j in range(PATHS):
                    put(m, i, j, mac(get(m, i, j), factor, get(m, k, j)))


@inlined
def _user(
    white: Any, seeds: Any, m: Any, squared: Any, first: int, antennas: int, weight: Any, others: Any, saturation: Any
) -> Any:
    """Return one user's saturated SINR and next w, and set its columns of the utility's slope in the whitened paths."""
    for i in range(PATHS):
        for j in range(i + 1):
            entry = constant(m, -1.0 if i == j else 0.0)
            for n in range(antennas):
                entry = mac(entry, conj(get(white, n, first + i)), get(white, n, first + j))
            put(m, i, j, negate(entry))
            put(m, j, i, conj(negate(entry)))
    _invert(m)
    trace = norm = constant(m, 0.0)
    for i in range(PATHS):
        for j in range(PATHS):
            entry = add(get(m, i, j), constant(m, -1.0 if i == j else 0.0))
            norm = add_abs2(norm, entry)
            if i == j:
                trace = add(trace, entry)
    total = parts(trace)[0]
    total *= positive(total)
    sinr, spread = total / weight, total * total - parts(norm)[0]
    root = sqrt(1 + saturation * sinr)
    soft = 2 * sinr / (1 + root)
    slope = 2 / (root * (1 + others + soft) * weight)
    for i in range(PATHS):
        for j in range(PATHS):
            entry = constant(m, 0.0)
            for k in range(PATHS):
                entry = mac(entry, get(m, i, k), get(m, k, j))
            put(squared, i, j, scale(entry, joined(slope, slope)))
    for n in range(antennas):
        for j in range(PATHS):
            entry = constant(m, 0.0)
            for i in range(PATHS):
                entry = mac(entry, get(white, n, first + i), get(squared, i, j))
            put(seeds, n, first + j, entry)
    return soft, 2 / (1 + sqrt(1 + 2 * spread * positive(spread) * (2 + sinr) / (weight * total + TINY)))


@routine
def _gradient(scene: Any, state: Any, work: Any, at: int, draw: int) -> None:
    """Set the first rows of ``grads``, and each link's next w and SINR."""
    paths, field, present, kinds, tables = scene
    pose, weights, sinr, others = state
    wide, square, small, kept, cell, now, grads = work
    antennas, users = len(present), len(weights)
    columns = users * PATHS
    h, white, seeds = view(wide, (0,)), view(wide, (1,)), view(wide, (2,))
    factor, pressure = view(square, (0,)), view(square, (1,))
    ca, sa = phasor(_row(pose, at, 3 * antennas) / (2 * math.pi))
    cb, sb = phasor(_row(pose, at, 3 * antennas + 1) / (2 * math.pi))
    cg, sg = phasor(_row(pose, at, 3 * antennas + 2) / (2 * math.pi))
    turns, zero = (ca, sa, cb, sb, cg, sg), 0 * ca
    for j in range(columns):
        row = 4 * (draw * columns + j)
        x, y, z = to_panel(_row(paths, at, row), _row(paths, at, row + 1), _row(paths, at, row + 2), turns)
        gain, gx, gy, gz = _element(tables, _row(kinds, at, 0), cell, x, y, z)
        gain *= _row(paths, at, row + 3) * _row(now, 0, 8) * sqrt(_row(weights, at, j // PATHS))
        wx, wy, wz = gy * z - gz * y, gz * x - gx * z, gx * y - gy * x  # the torque of ln(gain)
        if len(field):
            up = to_panel(_row(field, at, 0), _row(field, at, 1), _row(field, at, 2), turns)
            moments = _row(field, at, 3 * j + 3), _row(field, at, 3 * j + 4), _row(field, at, 3 * j + 5)
            share, twist = field_share(moments, x, y, z, up)
            twist /= share * (x * x + y * y + POLE)
            gain, wx, wy = gain * share, wx + twist * x, wy + twist * y
        for part, value in enumerate((x, y, z, wx, wy, wz)):
            _set(kept, 0, 6 * j + part, value)
        for n in range(antennas):
            real, imag = phasor(x * _row(pose, at, 3 * n) + z * _row(pose, at, 3 * n + 2))
            size = gain * _row(present, at, n)
            put(h, n, j, joined(size * real, size * imag))

    factor_gram(factor, h, antennas, columns)
    solve_lower(white, factor, h, antennas, columns)
    for k in range(users):
        link = _row(weights, at, k), _row(others, at, k), _row(now, 0, 9)
        soft, weight = _user(white, seeds, view(small, (0,)), view(small, (1,)), k * PATHS, antennas, *link)
        _set(sinr, at, k, soft)
        _set(weights, at, k, weight)
    matmul(pressure, seeds, adjoint(white), antennas, columns, antennas, np.False_, np.True_)
    for i in range(antennas):
        for j in range(i + 1):
            entry = negate(get(pressure, i, j))
            put(pressure, j, i, conj(entry))
            put(pressure, i, j, entry)
    add_product(seeds, pressure, white, antennas, antennas, columns)
    solve_upper(seeds, factor, seeds, antennas, columns)

    for row in range(3 * antennas):
        _set(grads, 0, row, zero)
    wx = wy = wz = zero
    for j in range(columns):
        x, y, z = _row(kept, 0, 6 * j), _row(kept, 0, 6 * j + 1), _row(kept, 0, 6 * j + 2)
        louder = gx = gz = zero
        for n in range(antennas):
            along, pull = parts(multiply(conj(get(h, n, j)), get(seeds, n, j)))
            louder, pull = louder + along, 2 * math.pi * pull
            gx, gz = gx + pull * _row(pose, at, 3 * n), gz + pull * _row(pose, at, 3 * n + 2)
            _set(grads, 0, 3 * n, _row(grads, 0, 3 * n) + pull * x)
            _set(grads, 0, 3 * n + 2, _row(grads, 0, 3 * n + 2) + pull * z)
        wx += louder * _row(kept, 0, 6 * j + 3) - gz * y
        wy += louder * _row(kept, 0, 6 * j + 4) + (gz * x - gx * z)
        wz += louder * _row(kept, 0, 6 * j + 5) + gx * y
    for axis, slope in enumerate(angle_slopes(wx, wy, wz, turns)):
        _set(grads, 0, 3 * antennas + axis, slope)


@routine
def _step(
    pose: np.ndarray, bounds: np.ndarray, averages: np.ndarray, grads: np.ndarray, now: np.ndarray, at: int
) -> None:
    rows = len(pose)
    momentum, memory, own = _row(now, 0, 5), _row(now, 0, 6), _row(now, 0, 7)
    mass = 1 + memory * (_row(averages, at, 2 * rows) - 1)
    _set(averages, at, 2 * rows, mass)
    moving = turning = 0 * mass
    for row in range(rows):
        grad = _row(grads, 0, row) * positive(_row(bounds, at, rows + row) - _row(bounds, at, row))
        square = grad * grad + memory * (_row(averages, at, rows + row) - grad * grad)
        _set(averages, at, row, grad + momentum * (_row(averages, at, row) - grad))
        _set(averages, at, rows + row, square)
        if row < rows - 3:
            moving += square / (2 * (rows // 3 - 1))
        else:
            turning += square / 3
    for row in range(rows):
        pooled, control = (moving, row % 3 // 2) if row < rows - 3 else (turning, 2 + row % 3)
        size = sqrt((pooled + own * (_row(averages, at, rows + row) - pooled)) / mass + TINY)
        moved = _row(pose, at, row) + _row(now, 0, control) * _row(averages, at, row) / size
        _set(pose, at, row, _between(moved, _row(bounds, at, row), _row(bounds, at, rows + row)))


@routine
def _push(pose: np.ndarray, bounds: np.ndarray, present: np.ndarray, moved: np.ndarray, at: int, gap: float) -> None:
    """`torch6dma.hardware.spacing.pushed`."""
    rows, antennas = len(pose), len(present)
    for n in range(antennas):
        x, z = to_x, to_z = _row(pose, at, 3 * n), _row(pose, at, 3 * n + 2)
        for other in range(antennas):
            if other != n:
                tie = 1e-6 if n > other else -1e-6
                dx, dz = x - _row(pose, at, 3 * other) + tie, z - _row(pose, at, 3 * other + 2) + tie
                distance = sqrt(dx * dx + dz * dz + 1e-24)
                lack = positive(gap - distance) * (gap - distance) / (2 * distance) * _row(present, at, other)
                to_x, to_z = to_x + lack * dx, to_z + lack * dz
        _set(moved, 0, 3 * n, to_x)
        _set(moved, 0, 3 * n + 2, to_z)
    for row in range(3 * antennas):
        _set(pose, at, row, _between(_row(moved, 0, row), _row(bounds, at, row), _row(bounds, at, rows + row)))


def climb_task(box: Any, index: int) -> int:
    fixed, state, (tables, aps, steps, gap) = box[0][:6], box[0][6:9], box[0][9:]
    group = index % len(fixed[0])  # Every start has the same groups.
    paths, field, present, kinds = fixed[0][group], fixed[1][group], fixed[2][group], fixed[3][group]
    bounds, knots, pose, weights, sinr = (
        fixed[4][group],
        fixed[5][group],
        state[0][index],
        state[1][index],
        state[2][index],
    )
    (rows, panels), antennas, users, real = pose.shape, len(present), len(weights), pose.dtype
    columns, now, grads = users * PATHS, np.empty((COUNT, WIDTH), real), np.empty((rows, WIDTH), real)
    matrices = scratch(3, antennas, columns, pose), scratch(2, antennas, antennas, pose), scratch(2, PATHS, PATHS, pose)
    work = (*matrices, np.empty((6 * columns, WIDTH), real), np.empty((4, WIDTH), real), now, grads)
    others, averages = np.zeros((users, panels), real), np.zeros((2 * rows + 1, panels), real)
    for step in range(steps):
        for k in range(users):
            for first in range(0, panels - aps + 1, aps):
                total = 0.0
                for panel in range(first, first + aps):
                    total += sinr[k, panel]
                for panel in range(first, first + aps):
                    others[k, panel] = total - sinr[k, panel]
        place = (len(knots) // COUNT - 1) * step / steps
        for at in range(0, panels, WIDTH):
            for control in range(COUNT):
                row = int(place) * COUNT + control
                before, after = _row(knots, at, row), _row(knots, at, row + COUNT)
                _set(now, 0, control, before + (place - int(place)) * (after - before))
            draw = step % (len(paths) // (4 * columns))
            _gradient((paths, field, present, kinds, tables), (pose, weights, sinr, others), work, at, draw)
            _step(pose, bounds, averages, grads, now, at)
            if gap:
                _push(pose, bounds, present, grads, at, gap + MARGIN)
    keep_alive(work)
    return 1
