"""Centralized MMSE for one drop, in its users × users form.

With Γ = Σ HᴴH over the APs and E = (Γ + I)⁻¹, user k has SINR (EΓ)_kk / E_kk and rate −ln E_kk. The gradient of
Σ ω_k·rate_k is H̄ = H·E·diag(2ω / E_kk)·E.
"""

from typing import Any

import numpy as np

from torch6dma.receivers.rates import FLOOR

from .channel_samples import FIELDS, ChannelSource, add_response_gradient, sample_channel, sizes, too_strong
from .simd.lanes import (
    WIDTH,
    add,
    adjoint,
    conj,
    constant,
    first_lanes,
    get,
    keep_alive,
    mac,
    put,
    reciprocal,
    scale,
    scratch,
    view,
)
from .simd.linalg import cholesky, fill, matmul, solve


def centralized_task(box: Any, drop: int) -> int:
    """Fill ``terms`` as `local_task` does and, given priorities ω, the gradient."""
    source, (priorities, terms, grad_response) = ChannelSource(*box[0][:FIELDS]), box[0][FIELDS:]
    if too_strong(source, drop):
        return 1
    aps, antennas, users, paths = sizes(source)
    backward = len(priorities) > 0
    slots = aps if backward else 1
    tall, fadings = scratch(slots + 1, antennas, users, terms), scratch(slots, users, paths, terms)
    wide = scratch(3, users, users, terms)
    gram, factor, error = view(wide, (0,)), view(wide, (1,)), view(wide, (2,))

    for block in range(terms.shape[1]):
        for ap in range(aps):
            h = view(tall, (ap % slots,))
            sample_channel(h, view(fadings, (ap % slots,)), source, drop, block, ap)
            matmul(gram, adjoint(h), h, users, antennas, users, ap > 0, np.True_)
        for k in range(users):
            for j in range(k + 1):
                put(factor, k, j, get(gram, k, j))
                put(gram, j, k, conj(get(gram, k, j)))
        cholesky(factor, users)
        fill(error, users, users, 1.0)
        solve(error, factor, error, users, users)
        out = view(terms, (drop, block))
        for k in range(users):
            signal = constant(gram, 0.0)  # 1 − E_kk, without the cancellation at low SNR
            for j in range(users):
                signal = mac(signal, get(error, k, j), get(gram, j, k))
            put(out, 0, k, signal)
            put(out, 1, k, add(scale(signal, get(error, k, k)), constant(gram, FLOOR)))
        if not backward:
            continue

        live = first_lanes(gram, source.samples - block * WIDTH)
        for k in range(users):
            weight = scale(scale(live, constant(gram, 2 * priorities[drop, k])), reciprocal(get(error, k, k)))
            for j in range(users):
                put(factor, k, j, scale(get(error, k, j), weight))
        matmul(gram, error, factor, users, users, users, np.False_, np.False_)
        grad_h = view(tall, (slots,))
        for ap in range(aps):
            matmul(grad_h, view(tall, (ap,)), gram, antennas, users, users, np.False_, np.False_)
            add_response_gradient(grad_response, grad_h, view(fadings, (ap,)), source, drop, block, ap)
    keep_alive(tall, fadings, wide)
    return 1
