"""Small dense linear algebra on a block of samples at once."""

from typing import Any

import numpy as np

from .lanes import (
    Matrix,
    add,
    adjoint,
    conj,
    constant,
    converted,
    get,
    inlined,
    mac,
    negate,
    put,
    reciprocal,
    root,
    routine,
    scale,
)


@inlined
def fill(out: Matrix, rows: int, columns: int, diagonal: float) -> None:
    """Set ``out`` to ``diagonal`` times the identity."""
    for i in range(rows):
        for j in range(columns):
            put(out, i, j, constant(out, diagonal if i == j else 0.0))


@routine
def matmul(out: Matrix, a: Matrix, b: Matrix, rows: int, inner: int, columns: int, keep: bool, lower: bool) -> None:
    """Set ``out`` to a·b, added to what it holds if ``keep``. With ``lower``, only its lower triangle is valid.

    A 2 × 2 tile stays in registers. At an odd edge the tile repeats its last row or column.
    """
    for i in range(0, rows, 2):
        p = min(i + 1, rows - 1)
        for j in range(0, i + 1 if lower else columns, 2):
            q = min(j + 1, columns - 1)
            if keep:
                ij, iq, pj, pq = get(out, i, j), get(out, i, q), get(out, p, j), get(out, p, q)
            else:
                ij = iq = pj = pq = constant(out, 0.0)
            for k in range(inner):
                top, bottom, left, right = get(a, i, k), get(a, p, k), get(b, k, j), get(b, k, q)
                ij, iq = mac(ij, top, left), mac(iq, top, right)
                pj, pq = mac(pj, bottom, left), mac(pq, bottom, right)
            put(out, i, j, ij)
            if q > j:
                put(out, i, q, iq)
            if p > i:
                put(out, p, j, pj)
                if q > j:
                    put(out, p, q, pq)


@routine
def cholesky(a: Matrix, size: int) -> None:
    """Replace the lower triangle of A by L with L·Lᴴ = A + I. The diagonal holds 1 / L_ii."""
    for j in range(size):
        pivot = add(get(a, j, j), constant(a, 1.0))
        for k in range(j):
            pivot = mac(pivot, negate(get(a, j, k)), conj(get(a, j, k)))
        inverse = reciprocal(root(pivot))
        put(a, j, j, inverse)
        for i in range(j + 1, size):
            entry = get(a, i, j)
            for k in range(j):
                entry = mac(entry, negate(get(a, i, k)), conj(get(a, j, k)))
            put(a, i, j, scale(entry, inverse))


@inlined
def _substitute(out: Matrix, triangle: Matrix, b: Matrix, row: int, start: int, stop: int, columns: int) -> None:
    inverse = get(triangle, row, row)
    whole = columns - columns % 5
    for j in range(0, whole, 5):  # The inner loop is short, so wide tiles save most of its overhead.
        a, c, d, e, f = get(b, row, j), get(b, row, j + 1), get(b, row, j + 2), get(b, row, j + 3), get(b, row, j + 4)
        for k in range(start, stop):
            entry = negate(get(triangle, row, k))
            a, c = mac(a, entry, get(out, k, j)), mac(c, entry, get(out, k, j + 1))
            d, e = mac(d, entry, get(out, k, j + 2)), mac(e, entry, get(out, k, j + 3))
            f = mac(f, entry, get(out, k, j + 4))
        put(out, row, j, scale(a, inverse))
        put(out, row, j + 1, scale(c, inverse))
        put(out, row, j + 2, scale(d, inverse))
        put(out, row, j + 3, scale(e, inverse))
        put(out, row, j + 4, scale(f, inverse))
    for j in range(whole, columns, 2):
        q = min(j + 1, columns - 1)
        left, right = get(b, row, j), get(b, row, q)
        for k in range(start, stop):
            entry = negate(get(triangle, row, k))
            left, right = mac(left, entry, get(out, k, j)), mac(right, entry, get(out, k, q))
        put(out, row, j, scale(left, inverse))
        put(out, row, q, scale(right, inverse))


@routine
def solve_lower(out: Matrix, factor: Matrix, b: Matrix, size: int, columns: int) -> None:
    """Set ``out``, which may be ``b``, to L⁻¹B."""
    for row in range(size):
        _substitute(out, factor, b, row, 0, row, columns)


@routine
def solve_upper(out: Matrix, factor: Matrix, b: Matrix, size: int, columns: int) -> None:
    """Set ``out``, which may be ``b``, to L⁻ᴴB."""
    for row in range(size - 1, -1, -1):
        _substitute(out, adjoint(factor), b, row, row + 1, size, columns)


@inlined
def solve(out: Matrix, factor: Matrix, b: Matrix, size: int, columns: int) -> None:
    """Set ``out``, which may be ``b``, to (L·Lᴴ)⁻¹B."""
    solve_lower(out, factor, b, size, columns)
    solve_upper(out, factor, out, size, columns)


@inlined
def product(out: Matrix, a: Matrix, b: Matrix, rows: int, inner: int, columns: int) -> None:
    matmul(out, a, b, rows, inner, columns, np.False_, np.False_)


@inlined
def add_product(out: Matrix, a: Matrix, b: Matrix, rows: int, inner: int, columns: int) -> None:
    matmul(out, a, b, rows, inner, columns, np.True_, np.False_)


@inlined
def factor_gram(factor: Matrix, h: Matrix, rows: int, columns: int) -> None:
    """Set ``factor`` to the `cholesky` factor of H Hᴴ + I."""
    matmul(factor, h, adjoint(h), rows, columns, rows, np.False_, np.True_)
    cholesky(factor, rows)


@routine
def convert(out: Matrix, a: Matrix, rows: int, columns: int) -> None:
    """Copy a matrix into one of any precision."""
    for i in range(rows):
        for j in range(columns):
            put(out, i, j, converted(out, get(a, i, j)))


@routine
def scaled_copy(out: Matrix, a: Matrix, factor: Any, rows: int, columns: int, keep: bool) -> None:
    """Set ``out``, which may be ``a``, to a·factor for real lanes ``factor``, added to what it holds if ``keep``."""
    for i in range(rows):
        for j in range(columns):
            value = scale(get(a, i, j), factor)
            put(out, i, j, add(get(out, i, j), value) if keep else value)


@routine
def hermitian_sum(x: Matrix, size: int, factor: float) -> None:
    """Replace X by factor·(X + Xᴴ)."""
    for i in range(size):
        for j in range(i + 1):
            entry = scale(add(get(x, i, j), conj(get(x, j, i))), constant(x, factor))
            put(x, i, j, entry)
            put(x, j, i, conj(entry))
