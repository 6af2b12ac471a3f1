"""Unidirectional Team MMSE for one drop.

See `sinr_terms` for the notation, and `torch6dma.receivers.serial` for the method.

Along the chain, B = H U, G = (B Bᴴ + I)⁻¹B, F = G Uᴴ and W = F (I − Y)ᴴ, where Y sums Wᴴ H over the earlier APs.
Going back, each AP takes W̄ᴴ F from Ȳ.
"""

from typing import Any

import numpy as np

from .channel_samples import FIELDS, ChannelSource, add_response_gradient, sample_channel, sizes, too_strong
from .simd.lanes import WIDTH, adjoint, constant, keep_alive, scratch, view
from .simd.linalg import add_product, factor_gram, fill, product, scaled_copy, solve
from .sinr_terms import add_combiner, combiner_gradient, filter_gradient, to_gradient, write_terms


def serial_task(box: Any, drop: int) -> int:
    """As `local_task`, with no gradient for the weights U. ``chain`` [drops, APs] is the order."""
    source, (weights, chain, priorities, terms, grad_response) = ChannelSource(*box[0][:FIELDS]), box[0][FIELDS:]
    if too_strong(source, drop):
        return 1
    aps, antennas, users, paths = sizes(source)
    backward = len(priorities) > 0
    slots = aps if backward else 1
    tall, square = scratch(5 * slots + 3, antennas, users, terms), scratch(slots + 1, antennas, antennas, terms)
    fadings, wide = scratch(slots, users, paths, terms), scratch(slots + 1, users + 1, users, terms)
    y, minus = view(wide, (slots,)), constant(view(wide, (0,)), -1.0)
    grad_w, grad_h, work = view(tall, (5 * slots,)), view(tall, (5 * slots + 1,)), view(tall, (5 * slots + 2,))

    for block in range(terms.shape[1]):
        fill(y, users + 1, users, 0.0)
        for place in range(aps):
            ap, slot = chain[drop, place], place % slots
            h, b, g = view(tall, (5 * slot,)), view(tall, (5 * slot + 1,)), view(tall, (5 * slot + 2,))
            f, w, residual = view(tall, (5 * slot + 3,)), view(tall, (5 * slot + 4,)), view(wide, (slot,))
            sample_channel(h, view(fadings, (slot,)), source, drop, block, ap)
            product(b, h, view(weights, (drop, ap)), antennas, users, users)
            factor_gram(view(square, (slot,)), b, antennas, users)
            solve(g, view(square, (slot,)), b, antennas, users)
            product(f, g, adjoint(view(weights, (drop, ap))), antennas, users, users)
            fill(residual, users, users, 1.0)
            scaled_copy(residual, y, minus, users, users, np.True_)
            product(w, f, adjoint(residual), antennas, users, users)
            add_combiner(y, w, h, antennas, users)
        write_terms(view(terms, (drop, block)), y, users)
        if not backward:
            continue

        to_gradient(y, view(terms, (drop, block)), priorities[drop], source.samples - block * WIDTH)
        for slot in range(aps - 1, -1, -1):
            ap = chain[drop, slot]
            h, b, g = view(tall, (5 * slot,)), view(tall, (5 * slot + 1,)), view(tall, (5 * slot + 2,))
            f, w, mixing = view(tall, (5 * slot + 3,)), view(tall, (5 * slot + 4,)), view(weights, (drop, ap))
            combiner_gradient(grad_w, y, w, h, antennas, users)
            product(grad_h, w, y, antennas, users, users)
            scaled_copy(f, f, minus, antennas, users, np.False_)
            add_product(y, adjoint(grad_w), f, users, antennas, users)
            product(work, grad_w, view(wide, (slot,)), antennas, users, users)
            product(grad_w, work, mixing, antennas, users, users)
            filter_gradient(grad_w, view(square, (slots,)), view(square, (slot,)), g, b, antennas, users)
            add_product(grad_h, grad_w, adjoint(mixing), antennas, users, users)
            add_response_gradient(grad_response, grad_h, view(fadings, (slot,)), source, drop, block, ap)
    keep_alive(tall, square, fadings, wide)
    return 1
