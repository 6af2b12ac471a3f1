"""The local receiver with diagonal C_m for one drop, in half the arithmetic. See `sinr_terms` for the notation.

With U = L⁻¹H, everything follows from the Hermitian V = Hᴴ G = UᴴU: Y_kj = Σ conj(c_k)·V_kj over the APs, and
‖g_k‖² = (V − V²)_kk. With d_k = b_k·|c_k|², the gradient is::

    c̄_k = Σ_j V_kj·conj(Ȳ_kj) + b_k·c_k·‖g_k‖²
    S_kj = c_k·Ȳ_kj + conj(c_j·Ȳ_jk) + d_k·δ_kj − (d_k + d_j)·V_kj,   H̄ = G S (I − V)
"""

from typing import Any

import numpy as np

from .channel_samples import (
    FIELDS,
    ChannelSource,
    add_response_gradient,
    peak_energy,
    sample_channel,
    sizes,
    too_strong,
)
from .simd.lanes import (
    WIDTH,
    Matrix,
    add,
    add_abs2,
    adjoint,
    conj,
    constant,
    get,
    keep_alive,
    mac,
    multiply,
    negate,
    put,
    routine,
    scale,
    scratch,
    subtract,
    view,
)
from .simd.linalg import add_product, factor_gram, fill, matmul, product, scaled_copy, solve_lower, solve_upper
from .sinr_terms import to_gradient, write_terms


def diagonal_task(box: Any, drop: int) -> int:
    """As `local_task`, for ``weights`` [drops, APs, users]."""
    source, (weights, priorities, terms, grad_response, grad_weights) = ChannelSource(*box[0][:FIELDS]), box[0][FIELDS:]
    if too_strong(source, drop):
        return 1
    aps, antennas, users, paths = sizes(source)
    backward = len(priorities) > 0
    slots = aps if backward else 1
    # With many users, V is too large to keep for each AP, and two products with U cost less than one with V.
    thin = users > 2 * antennas
    # Rates alone need no G, while V − V² keeps enough digits.
    filters = backward or peak_energy(source, drop) > source.limit / 10
    kept = 1 if thin else slots
    tall, square = scratch(2 * slots + 2, antennas, users, terms), scratch(1, antennas, antennas, terms)
    fadings, wide = scratch(slots, users, paths, terms), scratch(kept + 2, users + 1, users, terms)
    y, s, factor = view(wide, (kept,)), view(wide, (kept + 1,)), view(square, (0,))
    pulled, grad_h, c = view(tall, (2 * slots,)), view(tall, (2 * slots + 1,)), view(weights, (drop,))
    if backward:
        grad_weights[drop] = 0

    for block in range(terms.shape[1]):
        fill(y, users + 1, users, 0.0)
        for ap in range(aps):
            slot = ap % slots
            u, g, v = view(tall, (2 * slot if thin else 0,)), view(tall, (2 * slot + 1,)), view(wide, (slot % kept,))
            sample_channel(u, view(fadings, (slot,)), source, drop, block, ap)
            factor_gram(factor, u, antennas, users)
            solve_lower(u, factor, u, antennas, users)
            if filters:
                solve_upper(g, factor, u, antennas, users)
            _project(v, u, g, antennas if filters else 0, antennas, users)
            _add_ap(y, v, c, ap, users, not filters)
        write_terms(view(terms, (drop, block)), y, users)
        if not backward:
            continue

        to_gradient(y, view(terms, (drop, block)), priorities[drop], source.samples - block * WIDTH)
        for ap in range(aps):
            u, g, v = view(tall, (2 * ap,)), view(tall, (2 * ap + 1,)), view(wide, (ap % kept,))
            if thin:
                _project(v, u, g, antennas, antennas, users)
            _pull(s, view(grad_weights, (drop,)), y, v, c, ap, users)
            if thin:
                product(grad_h, g, s, antennas, users, users)
                product(factor, grad_h, adjoint(u), antennas, users, antennas)
                scaled_copy(factor, factor, constant(factor, -1.0), antennas, antennas, np.False_)
                add_product(grad_h, factor, u, antennas, antennas, users)
            else:
                product(pulled, g, s, antennas, users, users)
                product(grad_h, pulled, v, antennas, users, users)
            add_response_gradient(grad_response, grad_h, view(fadings, (ap,)), source, drop, block, ap)
    keep_alive(tall, square, fadings, wide)
    return 1


@routine
def _project(v: Matrix, u: Matrix, g: Matrix, filter_rows: int, antennas: int, users: int) -> None:
    """Set the lower triangle of ``v`` to V, and its extra row to ‖g_k‖²."""
    matmul(v, adjoint(u), u, users, antennas, users, np.False_, np.True_)
    for k in range(users):
        norm = constant(v, 0.0)
        for n in range(filter_rows):
            norm = add_abs2(norm, get(g, n, k))
        put(v, users, k, norm)


@routine
def _add_ap(y: Matrix, v: Matrix, c: Matrix, ap: int, users: int, find_norms: bool) -> None:
    """Add one AP to Y and to ‖w_k‖². With ``find_norms``, V's extra row starts at 0 and takes (V − V²)_kk."""
    for k in range(users):
        own, squares = conj(get(c, ap, k)), add_abs2(constant(v, 0.0), get(v, k, k))
        for j in range(k):
            entry = get(v, k, j)
            put(y, k, j, mac(get(y, k, j), own, entry))
            put(y, j, k, mac(get(y, j, k), conj(get(c, ap, j)), conj(entry)))
            if find_norms:
                size = add_abs2(constant(v, 0.0), entry)
                squares = add(squares, size)
                put(v, users, j, subtract(get(v, users, j), size))
        put(y, k, k, add(get(y, k, k), scale(own, get(v, k, k))))
        if find_norms:
            put(v, users, k, subtract(get(v, k, k), squares))
    for k in range(users):
        put(y, users, k, add(get(y, users, k), scale(add_abs2(constant(y, 0.0), get(c, ap, k)), get(v, users, k))))


@routine
def _pull(s: Matrix, grad_c: Matrix, y: Matrix, v: Matrix, c: Matrix, ap: int, users: int) -> None:
    """Set ``s`` to S and ``v`` to I − V, and add to c̄. The extra rows hold d and the sums for c̄."""
    for k in range(users):
        own, b, entry = get(c, ap, k), get(y, users, k), get(v, k, k)
        d = scale(add_abs2(constant(y, 0.0), own), b)
        total = add(scale(scale(own, b), get(v, users, k)), scale(conj(get(y, k, k)), entry))
        pull = multiply(own, get(y, k, k))
        put(s, users, k, d)
        put(s, k, k, subtract(add(add(pull, conj(pull)), d), scale(add(d, d), entry)))
        put(v, k, k, subtract(constant(v, 1.0), entry))
        for j in range(k):
            entry, forth, back = get(v, k, j), get(y, k, j), get(y, j, k)
            total = mac(total, entry, conj(forth))
            put(v, users, j, mac(get(v, users, j), conj(entry), conj(back)))
            value = mac(
                mac(negate(scale(entry, add(d, get(s, users, j)))), own, forth), conj(get(c, ap, j)), conj(back)
            )
            put(s, k, j, value)
            put(s, j, k, conj(value))
            put(v, k, j, negate(entry))
            put(v, j, k, negate(conj(entry)))
        put(v, users, k, total)
    for k in range(users):
        put(grad_c, ap, k, get(v, users, k))
