"""The local receiver with full C_m for one drop, and the statistics behind its weights.

See `sinr_terms` for the notation.

With W = G C, the gradient is C̄ = Gᴴ W̄, Ḡ = W̄ Cᴴ, and H̄ = W Ȳ plus what Ḡ gives.
"""

from typing import Any

import numpy as np

from .channel_samples import FIELDS, ChannelSource, add_response_gradient, sample_channel, sizes, too_strong
from .simd.lanes import WIDTH, add_abs2, adjoint, first_lanes, get, keep_alive, put, scratch, view
from .simd.linalg import add_product, factor_gram, fill, matmul, product, scaled_copy, solve, solve_lower
from .sinr_terms import add_combiner, combiner_gradient, filter_gradient, to_gradient, write_terms


def local_task(box: Any, drop: int) -> int:
    """Fill ``terms`` [drops, blocks, 2, users] with Y_kk and I and, given priorities ω, the gradients."""
    source, (weights, priorities, terms, grad_response, grad_weights) = ChannelSource(*box[0][:FIELDS]), box[0][FIELDS:]
    if too_strong(source, drop):
        return 1
    aps, antennas, users, paths = sizes(source)
    backward = len(priorities) > 0
    slots = aps if backward else 1  # the backward pass needs every AP's matrices
    tall, square = scratch(3 * slots + 2, antennas, users, terms), scratch(slots + 1, antennas, antennas, terms)
    fadings, wide = scratch(slots, users, paths, terms), scratch(1, users + 1, users, terms)
    y, grad_w, grad_h = view(wide, (0,)), view(tall, (3 * slots,)), view(tall, (3 * slots + 1,))
    if backward:
        grad_weights[drop] = 0

    for block in range(terms.shape[1]):
        fill(y, users + 1, users, 0.0)
        for ap in range(aps):
            slot = ap % slots
            h, g, w = view(tall, (3 * slot,)), view(tall, (3 * slot + 1,)), view(tall, (3 * slot + 2,))
            sample_channel(h, view(fadings, (slot,)), source, drop, block, ap)
            factor_gram(view(square, (slot,)), h, antennas, users)
            solve(g, view(square, (slot,)), h, antennas, users)
            product(w, g, view(weights, (drop, ap)), antennas, users, users)
            add_combiner(y, w, h, antennas, users)
        write_terms(view(terms, (drop, block)), y, users)
        if not backward:
            continue

        to_gradient(y, view(terms, (drop, block)), priorities[drop], source.samples - block * WIDTH)
        for ap in range(aps):
            h, g, w = view(tall, (3 * ap,)), view(tall, (3 * ap + 1,)), view(tall, (3 * ap + 2,))
            combiner_gradient(grad_w, y, w, h, antennas, users)
            product(view(grad_weights, (drop, ap)), adjoint(g), grad_w, users, antennas, users)
            product(grad_h, grad_w, adjoint(view(weights, (drop, ap))), antennas, users, users)
            filter_gradient(grad_h, view(square, (slots,)), view(square, (ap,)), g, h, antennas, users)
            add_product(grad_h, w, y, antennas, users, users)
            add_response_gradient(grad_response, grad_h, view(fadings, (ap,)), source, drop, block, ap)
    keep_alive(tall, square, fadings, wide)
    return 1


def moments_task(box: Any, drop: int) -> int:
    """Add the sum over samples of Hᴴ G = (L⁻¹H)ᴴ(L⁻¹H) to the lower triangles of ``out`` [drops, APs, users, users].

    ``first`` [drops] is the first of ``out``'s APs. Given ``mixing`` [drops, users, users], H is the channel times it.
    Unless ``coupled`` [drops], only the diagonal is found, for which ``out`` may have a single row.
    """
    source, (first, mixing, coupled, out) = ChannelSource(*box[0][:FIELDS]), box[0][FIELDS:]
    if too_strong(source, drop):
        return 1
    _, antennas, users, paths = sizes(source)
    like = source.given
    tall, square = scratch(2, antennas, users, like), scratch(1, antennas, antennas, like)
    fadings, wide = scratch(1, users, paths, like), scratch(1, users, users, like)
    drawn, factor, total = view(tall, (0,)), view(square, (0,)), view(wide, (0,))
    h = view(tall, (min(len(mixing), 1),))
    for ap in range(out.shape[1]):
        fill(total, users, users, 0.0)
        for block in range((source.samples + WIDTH - 1) // WIDTH):
            sample_channel(drawn, view(fadings, (0,)), source, drop, block, first[drop] + ap)
            if len(mixing):
                product(h, drawn, view(mixing, (drop,)), antennas, users, users)
            left = source.samples - block * WIDTH
            if left < WIDTH:
                scaled_copy(h, h, first_lanes(h, left), antennas, users, np.False_)
            factor_gram(factor, h, antennas, users)
            solve_lower(h, factor, h, antennas, users)
            if coupled[drop]:
                matmul(total, adjoint(h), h, users, antennas, users, np.True_, np.True_)
                continue
            for k in range(users):
                norm = get(total, k, k)
                for n in range(antennas):
                    norm = add_abs2(norm, get(h, n, k))
                put(total, k, k, norm)
        for k in range(users):
            for j in range(0 if coupled[drop] else k, k + 1):
                put(view(out, (drop, ap)), min(k, out.shape[2] - 1), j, get(total, k, j))
    keep_alive(tall, square, fadings, wide)
    return 1
