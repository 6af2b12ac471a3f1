"""`forcing_beams` and their gradient, in double precision, for no more users than antennas.

With the diagonal D that is added to the Gram matrix, B = D^(−1/2)·H has the rows of the channel. The beams are then the
rows of Y = (I + B·Bᴴ)⁻¹·B, each scaled to the length 1.
"""

from typing import Any

import numpy as np

from torch6dma.problems.precoders import DEPENDENT

from ..simd.lanes import (
    WIDTH,
    Matrix,
    add_abs2,
    adjoint,
    conj,
    constant,
    get,
    inlined,
    keep_alive,
    mac,
    put,
    routine,
    scale,
    subtract,
    view,
)
from ..simd.linalg import add_product, factor_gram, hermitian_sum, product, solve
from ..simd.vector import joined, load, parts, positive, sqrt, store
from .rows import blocks, lanes_for, to_lanes, to_rows


@inlined
def _row_power(matrix: Matrix, row: int, columns: int) -> Any:
    total = constant(matrix, 0.0)
    for column in range(columns):
        total = add_abs2(total, get(matrix, row, column))
    return parts(total)[0]


@inlined
def _row_product(first: Matrix, second: Matrix, row: int, columns: int) -> Any:
    """Return the real part of two rows' inner product."""
    total = constant(first, 0.0)
    for column in range(columns):
        total = mac(total, conj(get(first, row, column)), get(second, row, column))
    return parts(total)[0]


@inlined
def _scale_row(matrix: Matrix, row: int, columns: int, factor: Any) -> None:
    for column in range(columns):
        put(matrix, row, column, scale(get(matrix, row, column), joined(factor, factor)))


@routine
def _solved(
    y: Matrix, factor: Matrix, b: Matrix, scales: np.ndarray, alphas: np.ndarray, sizes: Any, floor: float, drops: int
) -> None:
    """Turn the channel ``b`` into B, and fill Y. ``scales`` gets each user's D^(−1/2), and then each beam's factor."""
    users, antennas = sizes
    alpha = load(alphas, 0, WIDTH)
    for user in range(users):
        power = _row_power(b, user, antennas)
        least = floor * power + (1 - positive(power))
        unit = 1 / sqrt(least + (alpha - least) * positive(alpha - least))
        store(scales, user * WIDTH, WIDTH, unit)
        _scale_row(b, user, antennas, unit)
    factor_gram(factor, b, users, antennas)
    solve(y, factor, b, users, antennas)
    for user in range(users):
        power = _row_power(y, user, antennas)
        served = positive(power)
        if drops:
            lost = _row_product(y, b, user, antennas) - 1
            served = positive(DEPENDENT**2 - lost * lost)
        store(scales, (users + user) * WIDTH, WIDTH, served / sqrt(power + (1 - positive(power))))


def beams(box: Any, task: int) -> int:
    out, channel, regularization, users, antennas, floor, drops = box[0]
    double = np.empty(0)
    rows, solution = lanes_for(users, antennas, double), lanes_for(users, antennas, double)
    square, columns = lanes_for(users, users, double), lanes_for(antennas, users, double)
    scales, alphas = lanes_for(users, 1, double), lanes_for(1, 1, double)
    b, y, w = view(rows, ()), view(solution, ()), view(columns, ())
    for first in blocks(task, out):
        to_lanes(rows, channel, first)
        to_lanes(alphas, regularization, first)
        _solved(y, view(square, ()), b, scales, alphas, (users, antennas), floor, drops)
        for user in range(users):
            unit = load(scales, (users + user) * WIDTH, WIDTH)
            for antenna in range(antennas):
                put(w, antenna, user, scale(get(y, user, antenna), joined(unit, unit)))
        to_rows(out, columns, first)
    keep_alive(rows, solution, square, columns)
    return 1


def beams_backward(box: Any, task: int) -> int:
    """With Z = (I + B·Bᴴ)⁻¹·Ȳ, the gradient in B is Z − (Z·Yᴴ + Y·Zᴴ)·B."""
    of_channel, of_out, channel, regularization, users, antennas, floor, drops = box[0]
    double = np.empty(0)
    rows, solution, of_rows = (
        lanes_for(users, antennas, double),
        lanes_for(users, antennas, double),
        lanes_for(users, antennas, double),
    )
    square, mixing = lanes_for(users, users, double), lanes_for(users, users, double)
    of_columns, scales, alphas = (
        lanes_for(antennas, users, double),
        lanes_for(users, 1, double),
        lanes_for(1, 1, double),
    )
    b, y, z, of_w = view(rows, ()), view(solution, ()), view(of_rows, ()), view(of_columns, ())
    factor, mixed = view(square, ()), view(mixing, ())
    for first in blocks(task, of_out):
        to_lanes(rows, channel, first)
        to_lanes(alphas, regularization, first)
        to_lanes(of_columns, of_out, first)
        _solved(y, factor, b, scales, alphas, (users, antennas), floor, drops)
        for user in range(users):
            unit = load(scales, (users + user) * WIDTH, WIDTH)
            for antenna in range(antennas):
                put(z, user, antenna, scale(get(of_w, antenna, user), joined(unit, unit)))
            along = _row_product(y, z, user, antennas) * unit * unit  # A beam's length has no effect.
            for antenna in range(antennas):
                radial = scale(get(y, user, antenna), joined(along, along))
                put(z, user, antenna, subtract(get(z, user, antenna), radial))
        solve(z, factor, z, users, antennas)
        product(mixed, z, adjoint(y), users, antennas, users)
        hermitian_sum(mixed, users, -1.0)
        add_product(z, mixed, b, users, users, antennas)
        for user in range(users):
            _scale_row(z, user, antennas, load(scales, user * WIDTH, WIDTH))
        to_rows(of_channel, of_rows, first)
    keep_alive(rows, solution, of_rows, square, mixing, of_columns)
    return 1
