"""What the distributed receivers' kernels share: SINR terms, and the first steps of their gradient.

Gradients follow PyTorch (∂/∂Re + j·∂/∂Im) and are written X̄. With Y = Σ Wᴴ H over the APs, user k has the signal
S = |Y_kk|² and the disturbance I = Σ_{j≠k} |Y_kj|² + ‖w_k‖². For ω·ln(1 + S/I)::

    a = 2ω / (S + I),   b = −a·S / I,   Ȳ_kk = a·Y_kk,   Ȳ_kj = b·Y_kj,   W̄ = H Ȳᴴ + W·diag(b)

``y`` is [users + 1, users]: Y with ‖w_k‖² in the extra row, and later Ȳ with b.
"""

from typing import Any

import numpy as np

from torch6dma.receivers.rates import FLOOR

from .simd.lanes import (
    WIDTH,
    Matrix,
    add,
    add_abs2,
    adjoint,
    constant,
    first_lanes,
    get,
    inlined,
    negate,
    put,
    reciprocal,
    routine,
    scale,
)
from .simd.linalg import add_product, hermitian_sum, product, solve


@routine
def add_combiner(y: Matrix, w: Matrix, h: Matrix, antennas: int, users: int) -> None:
    """Add one AP's Wᴴ H and ‖w_k‖²."""
    add_product(y, adjoint(w), h, users, antennas, users)
    for k in range(users):
        norm = get(y, users, k)
        for n in range(antennas):
            norm = add_abs2(norm, get(w, n, k))
        put(y, users, k, norm)


@routine
def write_terms(out: Matrix, y: Matrix, users: int) -> None:
    """Set ``out`` [2, users] to Y_kk and I."""
    for k in range(users):
        disturbance = add(get(y, users, k), constant(y, FLOOR))
        for j in range(users):
            if j != k:
                disturbance = add_abs2(disturbance, get(y, k, j))
        put(out, 0, k, get(y, k, k))
        put(out, 1, k, disturbance)


@routine
def to_gradient(y: Matrix, terms: Matrix, priorities: np.ndarray, samples_left: int) -> None:
    """Turn Y into Ȳ and b."""
    users, live = len(priorities), first_lanes(y, samples_left)
    for k in range(users):
        signal, disturbance = add_abs2(constant(y, 0.0), get(y, k, k)), get(terms, 1, k)
        a = scale(scale(live, constant(y, 2 * priorities[k])), reciprocal(add(signal, disturbance)))
        b = negate(scale(scale(a, signal), reciprocal(disturbance)))
        for j in range(users):
            put(y, k, j, scale(get(y, k, j), a if j == k else b))
        put(y, users, k, b)


@routine
def combiner_gradient(out: Matrix, y: Matrix, w: Matrix, h: Matrix, antennas: int, users: int) -> None:
    """Set ``out`` to W̄."""
    for n in range(antennas):
        for k in range(users):
            put(out, n, k, scale(get(w, n, k), get(y, users, k)))
    add_product(out, h, adjoint(y), antennas, users, users)


@inlined
def filter_gradient(
    grad: Matrix, work: Matrix, factor: Matrix, g: Matrix, h: Matrix, antennas: int, users: int
) -> None:
    """Turn Ḡ into H̄ = Z − (Z Gᴴ + G Zᴴ) H, where G = A⁻¹H, A = H Hᴴ + I and Z = A⁻¹Ḡ."""
    solve(grad, factor, grad, antennas, users)
    product(work, grad, adjoint(g), antennas, users, antennas)
    hermitian_sum(work, antennas, -1.0)
    add_product(grad, work, h, antennas, antennas, users)


def uatf_task(box: Any, drop: int) -> int:
    """Set ``out`` [drops, 4, users] to the sums of Re Y_kk, Im Y_kk, S and I, in double precision."""
    terms, samples, out = box[0]
    for k in range(terms.shape[3]):
        first = second = signal = disturbance = 0.0
        for block in range(terms.shape[1]):
            for lane in range(min(WIDTH, samples - block * WIDTH)):
                real, imag = (
                    np.float64(terms[drop, block, 0, k, 0, lane]),
                    np.float64(terms[drop, block, 0, k, 1, lane]),
                )
                first, second, signal = first + real, second + imag, signal + (real * real + imag * imag)
                disturbance += terms[drop, block, 1, k, 0, lane]
        out[drop, 0, k], out[drop, 1, k], out[drop, 2, k], out[drop, 3, k] = first, second, signal, disturbance
    return 1
