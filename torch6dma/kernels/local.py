"""The local MMSE receiver for one drop: SINR terms, their gradient, and the statistics behind c.

Gradients follow PyTorch (∂/∂Re + j·∂/∂Im) and are written X̄. With A = H Hᴴ + I, G = A⁻¹H, W = G C at each AP and
Y = Σ Wᴴ H, user k has signal S = |Y_kk|² and disturbance I = Σ_{j≠k} |Y_kj|² + ‖w_k‖². For ω·ln(1 + S/I)::

    a = 2ω / (S + I),   b = −a·S / I,   Ȳ_kk = a·Y_kk,   Ȳ_kj = b·Y_kj
    W̄ = H Ȳᴴ + W·diag(b),   C̄ = Gᴴ W̄,   Z = A⁻¹ W̄ Cᴴ
    H̄ = W Ȳ + Z − (Z Gᴴ + G Zᴴ) H
"""

from typing import Any

import numpy as np

from torch6dma.receivers.rates import FLOOR

from .channel import Source, add_response_gradient, sample_channel, too_strong
from .lanes import (
    WIDTH,
    Matrix,
    add,
    add_abs2,
    adjoint,
    conj,
    constant,
    first_lanes,
    get,
    keep_alive,
    negate,
    put,
    reciprocal,
    routine,
    scale,
    scratch,
    view,
)
from .linalg import cholesky, fill, matmul, solve, solve_lower


def local_task(box: Any, drop: int) -> int:
    """Fill ``terms`` [drops, blocks, 2, users] with Y_kk and I and, given priorities ω, add up the gradients."""
    source, (weights, priorities, terms, grad_response, grad_weights) = Source(*box[0][:9]), box[0][9:]
    if too_strong(source, drop):
        return 1
    _, aps, users, antennas, paths = source.response.shape
    backward = len(priorities) > 0
    slots = aps if backward else 1  # the backward pass needs every AP's matrices
    tall = scratch(3 * slots + 3, antennas, users, terms)
    square = scratch(slots + 1, antennas, antennas, terms)
    fadings = scratch(slots, users, paths, terms)
    wide = scratch(1, users + 1, users, terms)
    y = view(wide, (0,))  # Y and then Ȳ; the extra row holds ‖w_k‖² and then b

    for block in range(terms.shape[1]):
        fill(y, users + 1, users, 0.0)
        for ap in range(aps):
            slot = ap % slots
            h, g, w = view(tall, (3 * slot,)), view(tall, (3 * slot + 1,)), view(tall, (3 * slot + 2,))
            factor = view(square, (slot,))
            sample_channel(h, view(fadings, (slot,)), source, drop, block, ap)
            matmul(factor, h, adjoint(h), antennas, users, antennas, np.False_, np.True_)
            cholesky(factor, antennas)
            solve(g, factor, h, antennas, users)
            matmul(w, g, view(weights, (drop, ap)), antennas, users, users, np.False_, np.False_)
            matmul(y, adjoint(w), h, users, antennas, users, np.True_, np.False_)
            for k in range(users):
                norm = get(y, users, k)
                for n in range(antennas):
                    norm = add_abs2(norm, get(w, n, k))
                put(y, users, k, norm)

        out = view(terms, (drop, block))
        for k in range(users):
            disturbance = add(get(y, users, k), constant(y, FLOOR))
            for j in range(users):
                if j != k:
                    disturbance = add_abs2(disturbance, get(y, k, j))
            put(out, 0, k, get(y, k, k))
            put(out, 1, k, disturbance)
        if not backward:
            continue

        live = first_lanes(y, source.samples - block * WIDTH)
        for k in range(users):
            signal, disturbance = add_abs2(constant(y, 0.0), get(y, k, k)), get(out, 1, k)
            a = scale(scale(live, constant(y, 2 * priorities[drop, k])), reciprocal(add(signal, disturbance)))
            b = negate(scale(scale(a, signal), reciprocal(disturbance)))
            for j in range(users):
                put(y, k, j, scale(get(y, k, j), a if j == k else b))
            put(y, users, k, b)
        grad_w, z, grad_h = view(tall, (3 * slots,)), view(tall, (3 * slots + 1,)), view(tall, (3 * slots + 2,))
        mixed = view(square, (slots,))
        for ap in range(aps):
            h, g, w = view(tall, (3 * ap,)), view(tall, (3 * ap + 1,)), view(tall, (3 * ap + 2,))
            for n in range(antennas):
                for k in range(users):
                    put(grad_w, n, k, scale(get(w, n, k), get(y, users, k)))
            matmul(grad_w, h, adjoint(y), antennas, users, users, np.True_, np.False_)
            matmul(view(grad_weights, (drop, ap)), adjoint(g), grad_w, users, antennas, users, np.False_, np.False_)
            matmul(z, grad_w, adjoint(view(weights, (drop, ap))), antennas, users, users, np.False_, np.False_)
            solve(grad_h, view(square, (ap,)), z, antennas, users)
            matmul(mixed, grad_h, adjoint(g), antennas, users, antennas, np.False_, np.False_)
            _negated_hermitian_sum(mixed, antennas)
            matmul(grad_h, mixed, h, antennas, antennas, users, np.True_, np.False_)
            matmul(grad_h, w, y, antennas, users, users, np.True_, np.False_)
            add_response_gradient(grad_response, grad_h, view(fadings, (ap,)), drop, ap)
    keep_alive(tall, square, fadings, wide)
    return 1


@routine
def _negated_hermitian_sum(x: Matrix, size: int) -> None:
    """Replace X by −(X + Xᴴ)."""
    for i in range(size):
        for j in range(i + 1):
            entry = negate(add(get(x, i, j), conj(get(x, j, i))))
            put(x, i, j, entry)
            put(x, j, i, conj(entry))


def moments_task(box: Any, drop: int) -> int:
    """Add the sum over samples of Hᴴ G = (L⁻¹H)ᴴ(L⁻¹H) to the lower triangles of ``out`` [drops, APs, users, users]."""
    source, out = Source(*box[0][:9]), box[0][9]
    if too_strong(source, drop):
        return 1
    _, aps, users, antennas, paths = source.response.shape
    like = source.given
    tall, square = scratch(1, antennas, users, like), scratch(1, antennas, antennas, like)
    fadings, wide = scratch(1, users, paths, like), scratch(1, users, users, like)
    h, factor, total = view(tall, (0,)), view(square, (0,)), view(wide, (0,))
    for ap in range(aps):
        fill(total, users, users, 0.0)
        for block in range((source.samples + WIDTH - 1) // WIDTH):
            sample_channel(h, view(fadings, (0,)), source, drop, block, ap)
            left = source.samples - block * WIDTH
            if left < WIDTH:
                for n in range(antennas):
                    for k in range(users):
                        put(h, n, k, scale(get(h, n, k), first_lanes(h, left)))
            matmul(factor, h, adjoint(h), antennas, users, antennas, np.False_, np.True_)
            cholesky(factor, antennas)
            solve_lower(h, factor, h, antennas, users)
            matmul(total, adjoint(h), h, users, antennas, users, np.True_, np.True_)
        for k in range(users):
            for j in range(k + 1):
                put(view(out, (drop, ap)), k, j, get(total, k, j))
    keep_alive(tall, square, fadings, wide)
    return 1
