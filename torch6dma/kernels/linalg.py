"""Small dense linear algebra on 16 samples at once."""

from .lanes import (
    Matrix,
    add,
    adjoint,
    conj,
    constant,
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
    for j in range(0, columns, 2):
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
def solve(out: Matrix, factor: Matrix, b: Matrix, size: int, columns: int) -> None:
    """Set ``out``, which may be ``b``, to (L·Lᴴ)⁻¹B."""
    solve_lower(out, factor, b, size, columns)
    for row in range(size - 1, -1, -1):
        _substitute(out, adjoint(factor), out, row, row + 1, size, columns)
