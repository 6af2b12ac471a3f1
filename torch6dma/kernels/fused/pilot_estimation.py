"""`torch6dma.channel.Pilots.estimate` and its gradient, with APs across the lanes.

For user k on pilot p, with response A, data amplitude a, pilot energy e, and μ = 1 if its error counts as noise::

    R = A Aᴴ,   F Fᴴ = I + e·Σ_p R,   Z = F⁻¹R,   C = R − e·ZᴴZ,   T Tᴴ = I + Σ μ·a²·C
    O = a·√e·T⁻¹Zᴴ,   E = a²·T⁻¹C T⁻ᴴ

A Cholesky factor L of X passes on X̄ = the Hermitian part of L⁻ᴴ Φ(Lᴴ L̄) L⁻¹, where Φ keeps the lower triangle and
halves the diagonal.
"""

from typing import Any

import numpy as np

from .simd.lanes import (
    WIDTH,
    Matrix,
    add,
    adjoint,
    conj,
    constant,
    get,
    inlined,
    keep_alive,
    mac,
    put,
    reciprocal,
    routine,
    scale,
    scratch,
    view,
)
from .simd.linalg import (
    add_product,
    cholesky,
    fill,
    hermitian_sum,
    matmul,
    product,
    scaled_copy,
    solve_lower,
    solve_upper,
)

NO, YES = np.False_, np.True_


@routine
def _gather(out: np.ndarray, values: np.ndarray, first: int, start: int) -> None:
    """Fill a matrix in lanes from columns ``start`` on of ``values`` [APs, rows, columns]. Spare lanes get 0."""
    lanes = min(WIDTH, len(values) - first)
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            for lane in range(lanes):
                value = values[first + lane, i, start + j]
                out[i, j, 0, lane], out[i, j, 1, lane] = value.real, value.imag
            for lane in range(lanes, WIDTH):
                out[i, j, 0, lane] = out[i, j, 1, lane] = 0


@routine
def _scatter(values: np.ndarray, matrix: np.ndarray, first: int, start: int) -> None:
    for lane in range(min(WIDTH, len(values) - first)):
        for i in range(matrix.shape[0]):
            for j in range(matrix.shape[1]):
                values[first + lane, i, start + j] = complex(matrix[i, j, 0, lane], matrix[i, j, 1, lane])


@inlined
def _gram(out: Matrix, a: Matrix, size: int, columns: int) -> None:
    matmul(out, a, adjoint(a), size, columns, size, NO, YES)
    for i in range(size):
        for j in range(i):
            put(out, j, i, conj(get(out, i, j)))


@inlined
def _congruence(out: Matrix, work: Matrix, factor: Matrix, x: Matrix, size: int, upper: bool) -> None:
    """Set ``out`` to (L⁻¹ X L⁻ᴴ)ᴴ, or with ``upper`` to (L⁻ᴴ X L⁻¹)ᴴ."""
    if upper:
        solve_upper(work, factor, x, size, size)
        solve_upper(out, factor, adjoint(work), size, size)
    else:
        solve_lower(work, factor, x, size, size)
        solve_lower(out, factor, adjoint(work), size, size)


@routine
def _through_factor(pull: Matrix, work: Matrix, factor: Matrix, size: int) -> None:
    """Turn −Lᴴ L̄ into X̄."""
    for i in range(size):
        put(pull, i, i, scale(get(pull, i, i), constant(pull, 0.5)))
        for j in range(i + 1, size):
            put(pull, i, j, constant(pull, 0.0))
    _congruence(pull, work, factor, pull, size, YES)
    hermitian_sum(pull, size, -0.5)


@routine
def _plain_factor(out: Matrix, factor: Matrix, size: int) -> None:
    for i in range(size):
        for j in range(size):
            put(out, i, j, get(factor, i, j) if j < i else constant(out, 0.0))
        put(out, i, i, reciprocal(get(factor, i, i)))


@routine
def _inner(a: Matrix, b: Matrix, size: int) -> Any:
    total = constant(a, 0.0)
    for i in range(size):
        for j in range(size):
            total = mac(total, conj(get(a, i, j)), get(b, i, j))
    return add(total, conj(total))


def estimation_task(box: Any, index: int) -> int:
    """Fill the outputs O, T and E or, if ``backward``, read their gradients there and fill those of A and a.

    O and E are [drops, APs, antennas, users × antennas]. E may have no drops, and is then left out. See
    `launch_in_two_precisions` for ``chosen`` and ``like``.
    """
    chosen, like, response, pilots, amplitudes, counted, energy = box[0][:7]
    known, noise, errors, backward, grad_response, grad_amplitudes = box[0][7:]
    if not chosen[index]:
        return 1
    _, aps, size, count = response.shape
    users, blocks = pilots.shape[1], (aps + WIDTH - 1) // WIDTH
    drop, first, paths = index // blocks, index % blocks * WIDTH, count // users
    groups = pilots[drop].max() + 1
    arrays, links = scratch(3 * users + 2 * groups + 6, size, size, like), scratch(users + 1, size, paths, like)
    marks, base = scratch(1, 2, users, like), 3 * users + 2 * groups
    t, x, o, work = (
        view(arrays, (base,)),
        view(arrays, (base + 1,)),
        view(arrays, (base + 2,)),
        view(arrays, (base + 3,)),
    )
    grad_t, e, shares = view(arrays, (base + 4,)), view(arrays, (base + 5,)), view(marks, (0,))
    marks[:] = 0
    for lane in range(min(WIDTH, aps - first)):
        marks[0, 0, :, 0, lane] = counted[drop, first + lane] * amplitudes[drop] ** 2

    # User k has C at 3k, Z at 3k + 1 and a gradient at 3k + 2. Pilot p has F and its gradient after those.
    for p in range(2 * groups):
        fill(view(arrays, (3 * users + p,)), size, size, 0.0)
    for k in range(users):
        _gather(links[k], response[drop], first, k * paths)
        _gram(view(arrays, (3 * k,)), view(links, (k,)), size, paths)
        scaled_copy(
            view(arrays, (3 * users + 2 * pilots[drop, k],)),
            view(arrays, (3 * k,)),
            constant(t, energy),
            size,
            size,
            YES,
        )
    for p in range(groups):
        cholesky(view(arrays, (3 * users + 2 * p,)), size)
    fill(t, size, size, 0.0)
    for k in range(users):
        c, z = view(arrays, (3 * k,)), view(arrays, (3 * k + 1,))
        solve_lower(z, view(arrays, (3 * users + 2 * pilots[drop, k],)), c, size, size)
        scaled_copy(x, z, constant(t, -energy), size, size, NO)
        add_product(c, adjoint(z), x, size, size, size)
        scaled_copy(t, c, get(shares, 0, k), size, size, YES)
    cholesky(t, size)
    _plain_factor(o, t, size)
    if backward:
        _gather(arrays[base + 1], noise[drop], first, 0)
        product(grad_t, adjoint(o), x, size, size, size)
        scaled_copy(grad_t, grad_t, constant(t, -1.0), size, size, NO)
    else:
        _scatter(noise[drop], arrays[base + 2], first, 0)

    for k in range(users):
        c, z, grad, a = (
            view(arrays, (3 * k,)),
            view(arrays, (3 * k + 1,)),
            view(arrays, (3 * k + 2,)),
            amplitudes[drop, k],
        )
        solve_lower(o, t, adjoint(z), size, size)
        scaled_copy(o, o, constant(t, a * np.sqrt(energy)), size, size, NO)
        if backward:
            _gather(arrays[3 * k + 2], known[drop], first, k * size)
            add_product(grad_t, grad, adjoint(o), size, size, size)
            put(shares, 1, k, scale(_inner(grad, o, size), constant(t, 0.5)))
        else:
            _scatter(known[drop], arrays[base + 2], first, k * size)
        if len(errors):
            _congruence(e, work, t, c, size, NO)
            scaled_copy(e, e, constant(t, a * a), size, size, NO)
            if backward:
                _gather(arrays[base + 1], errors[drop], first, k * size)
                hermitian_sum(x, size, 1.0)
                add_product(grad_t, x, e, size, size, size)
                put(shares, 1, k, add(get(shares, 1, k), scale(_inner(x, e, size), constant(t, 0.5))))
            else:
                _scatter(errors[drop], arrays[base + 5], first, k * size)

    if backward:
        _through_factor(grad_t, work, t, size)
        for k in range(users):
            c, z, grad, a = (
                view(arrays, (3 * k,)),
                view(arrays, (3 * k + 1,)),
                view(arrays, (3 * k + 2,)),
                amplitudes[drop, k],
            )
            scaled_copy(e, grad_t, get(shares, 0, k), size, size, NO)  # C̄
            put(shares, 1, k, add(get(shares, 1, k), _inner(e, c, size)))
            if len(errors):
                _gather(arrays[base + 1], errors[drop], first, k * size)
                hermitian_sum(x, size, 0.5 * a * a)
                _congruence(x, work, t, x, size, YES)
                scaled_copy(e, x, constant(t, 1.0), size, size, YES)
            solve_upper(x, t, grad, size, size)
            scaled_copy(o, adjoint(x), constant(t, a * np.sqrt(energy)), size, size, NO)  # Z̄
            scaled_copy(x, e, constant(t, -2 * energy), size, size, NO)
            add_product(o, z, x, size, size, size)
            pilot = 3 * users + 2 * pilots[drop, k]
            add_product(view(arrays, (pilot + 1,)), o, adjoint(z), size, size, size)
            solve_upper(grad, view(arrays, (pilot,)), o, size, size)  # R̄
            scaled_copy(grad, e, constant(t, 1.0), size, size, YES)
        for p in range(groups):
            _through_factor(view(arrays, (3 * users + 2 * p + 1,)), work, view(arrays, (3 * users + 2 * p,)), size)
        for k in range(users):
            grad = view(arrays, (3 * k + 2,))
            scaled_copy(
                grad, view(arrays, (3 * users + 2 * pilots[drop, k] + 1,)), constant(t, energy), size, size, YES
            )
            hermitian_sum(grad, size, 1.0)
            product(view(links, (users,)), grad, view(links, (k,)), size, size, paths)
            _scatter(grad_response[drop], links[users], first, k * paths)
            grad_amplitudes[drop, index % blocks, k] = marks[0, 1, k, 0].sum() / amplitudes[drop, k]
    keep_alive(arrays, links, marks)
    return 1
