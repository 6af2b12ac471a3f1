"""`shaped_beams` of a precoder that follows the channel, and their gradient, in double precision.

B has the users' loaded channels as its columns, and L·Lᴴ = A = I + B·Bᴴ. Column s of the result is v_s + L⁻ᴴ·r_s, where
v_s is the unit vector along f_s = A⁻¹·b_s, and its amplitude is b_sᴴ·v_s. The first ``served`` columns have a user.
"""

from typing import Any

import numpy as np

from torch6dma.problems.following import TINY

from ..simd.lanes import (
    WIDTH,
    Matrix,
    add,
    add_abs2,
    adjoint,
    conj,
    constant,
    get,
    inlined,
    keep_alive,
    mac,
    negate,
    put,
    reciprocal,
    routine,
    scale,
    subtract,
    view,
)
from ..simd.linalg import add_product, factor_gram, fill, hermitian_sum, product, solve, solve_lower, solve_upper
from ..simd.vector import joined, load, parts, sqrt, store
from .rows import blocks, lanes_for, to_lanes, to_rows


@inlined
def _times(value: Any, factor: Any) -> Any:
    return scale(value, joined(factor, factor))


@inlined
def _column_product(first: Matrix, second: Matrix, column: int, rows: int) -> Any:
    """Return the real part of two columns' inner product."""
    total = constant(first, 0.0)
    for row in range(rows):
        total = mac(total, conj(get(first, row, column)), get(second, row, column))
    return parts(total)[0]


@routine
def _solved(factor: Matrix, f: Matrix, z: Matrix, b: Matrix, h: Matrix, units: np.ndarray, sizes: Any) -> None:
    """Fill B, L and F from the rows ``h``, and turn the residual ``z`` into L⁻ᴴ·r. ``units`` gets each 1 / ‖f_s‖."""
    users, antennas, streams, served = sizes
    for user in range(users):
        for antenna in range(antennas):
            put(b, antenna, user, get(h, user, antenna))
    factor_gram(factor, b, antennas, users)
    solve(f, factor, b, antennas, served)
    solve_upper(z, factor, z, antennas, streams)
    for stream in range(served):
        power = constant(f, TINY)
        for antenna in range(antennas):
            power = add_abs2(power, get(f, antenna, stream))
        store(units, stream * WIDTH, WIDTH, 1 / sqrt(parts(power)[0]))


def beams(box: Any, task: int) -> int:
    out, amplitudes, loaded, residual, users, antennas, streams = box[0]
    served = min(users, streams)
    rows, columns = lanes_for(users, antennas, out), lanes_for(antennas, users, out)
    square, filters, shaped = (
        lanes_for(antennas, antennas, out),
        lanes_for(antennas, served, out),
        lanes_for(antennas, streams, out),
    )
    units, gains = lanes_for(served, 1, out), lanes_for(served, 1, out)
    b, f, z = view(columns, ()), view(filters, ()), view(shaped, ())
    for first in blocks(task, out):
        to_lanes(rows, loaded, first)
        to_lanes(shaped, residual, first)
        _solved(view(square, ()), f, z, b, view(rows, ()), units, (users, antennas, streams, served))
        for stream in range(served):
            unit = load(units, stream * WIDTH, WIDTH)
            store(gains, stream * WIDTH, WIDTH, unit * _column_product(b, f, stream, antennas))
            for antenna in range(antennas):
                put(z, antenna, stream, add(get(z, antenna, stream), _times(get(f, antenna, stream), unit)))
        to_rows(out, shaped, first)
        to_rows(amplitudes, gains, first)
    keep_alive(rows, columns, square, filters, shaped)
    return 1


@routine
def _through_factor(out: Matrix, spare: Matrix, factor: Matrix, size: int) -> None:
    """Turn the negative gradient in L into the gradient in A, which is L⁻ᴴ·Φ(Lᴴ·L̄)·L⁻¹, up to its conjugate transpose.

    Φ keeps the lower triangle and halves the diagonal. ``factor`` holds 1 / L_ii on its diagonal.
    """
    fill(spare, size, size, 0.0)
    for i in range(size):
        for j in range(i + 1):
            total = scale(get(out, i, j), reciprocal(get(factor, i, i)))
            for k in range(i + 1, size):
                total = mac(total, conj(get(factor, k, i)), get(out, k, j))
            put(spare, i, j, scale(total, constant(out, -0.5 if i == j else -1.0)))
    solve_upper(spare, factor, spare, size, size)
    for i in range(size):
        for j in range(size):
            put(out, i, j, conj(get(spare, j, i)))
    solve_upper(out, factor, out, size, size)


def beams_backward(box: Any, task: int) -> int:
    of_loaded, of_residual, of_out, of_amplitudes, loaded, residual, users, antennas, streams = box[0]
    served = min(users, streams)
    rows, columns, of_columns = (
        lanes_for(users, antennas, of_out),
        lanes_for(antennas, users, of_out),
        lanes_for(antennas, users, of_out),
    )
    square, of_square, spare = (
        lanes_for(antennas, antennas, of_out),
        lanes_for(antennas, antennas, of_out),
        lanes_for(antennas, antennas, of_out),
    )
    filters, of_filters = lanes_for(antennas, served, of_out), lanes_for(antennas, served, of_out)
    shaped, of_shaped = lanes_for(antennas, streams, of_out), lanes_for(antennas, streams, of_out)
    units, of_gains = lanes_for(served, 1, of_out), lanes_for(served, 1, of_out)
    h, b, of_b = view(rows, ()), view(columns, ()), view(of_columns, ())
    factor, of_a = view(square, ()), view(of_square, ())
    f, of_f, z, of_z = view(filters, ()), view(of_filters, ()), view(shaped, ()), view(of_shaped, ())
    for first in blocks(task, of_out):
        to_lanes(rows, loaded, first)
        to_lanes(shaped, residual, first)
        to_lanes(of_shaped, of_out, first)
        to_lanes(of_gains, of_amplitudes, first)
        _solved(factor, f, z, b, h, units, (users, antennas, streams, served))

        # From the unit vectors and the amplitudes to F, and then to A⁻¹·F̄.
        fill(of_b, antennas, users, 0.0)
        for stream in range(served):
            unit, of_gain = load(units, stream * WIDTH, WIDTH), load(of_gains, stream * WIDTH, WIDTH)
            for antenna in range(antennas):
                of_unit = add(get(of_z, antenna, stream), _times(get(b, antenna, stream), of_gain))
                put(of_f, antenna, stream, _times(of_unit, unit))
                put(of_b, antenna, stream, _times(get(f, antenna, stream), unit * of_gain))
            along = _column_product(f, of_f, stream, antennas) * unit * unit
            for antenna in range(antennas):
                put(of_f, antenna, stream, subtract(get(of_f, antenna, stream), _times(get(f, antenna, stream), along)))
        solve(of_f, factor, of_f, antennas, served)
        for stream in range(served):
            for antenna in range(antennas):
                put(of_b, antenna, stream, add(get(of_b, antenna, stream), get(of_f, antenna, stream)))
                put(of_f, antenna, stream, negate(get(of_f, antenna, stream)))

        # The residual's gradient is L⁻¹·Z̄. A gets one through L, and one through F.
        solve_lower(of_z, factor, of_z, antennas, streams)
        product(of_a, z, adjoint(of_z), antennas, streams, antennas)
        _through_factor(of_a, view(spare, ()), factor, antennas)
        add_product(of_a, of_f, adjoint(f), antennas, served, antennas)
        hermitian_sum(of_a, antennas, 1.0)
        add_product(of_b, of_a, b, antennas, antennas, users)
        for user in range(users):
            for antenna in range(antennas):
                put(h, user, antenna, get(of_b, antenna, user))
        to_rows(of_loaded, rows, first)
        to_rows(of_residual, of_shaped, first)
    keep_alive(rows, columns, of_columns, square, of_square, spare, filters, of_filters, shaped, of_shaped)
    return 1
