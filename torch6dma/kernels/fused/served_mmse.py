"""The local receivers in clusters, for one drop. See `sinr_terms` for the notation and `torch6dma.receivers.served`.

An AP filters only its n served users, so it costs n·K where the others cost K². A row of ``weights`` holds an AP's
diagonal of C and then B, the noise covariance that its filter assumes. With X the served columns H_s or all of H::

    G = (X Xᴴ + B)⁻¹H_s,   Z = (X Xᴴ + B)⁻¹Ḡ,   2·B̄ = −(Z Gᴴ + G Zᴴ),   X̄ = 2·B̄ X,   H̄_s = Z

Maximum ratio is G = B H_s instead. ``slots`` [drops, APs, n] lists the served users and then −1. ``rules`` [drops, 3]
holds the filter's kind, how much worse than the identity B can make the condition, and 1 for the downlink's terms,
which have no gradient.
"""

from typing import Any

import numpy as np

from .channel_samples import (
    FIELDS,
    ChannelSource,
    add_response_gradient,
    energy,
    find_lengths,
    sample_channel,
    sizes,
)
from .simd.lanes import (
    WIDTH,
    Matrix,
    add,
    add_abs2,
    adjoint,
    conj,
    constant,
    first_lanes,
    get,
    inlined,
    keep_alive,
    mac,
    multiply,
    put,
    routine,
    scale,
    scratch,
    subtract,
    view,
)
from .simd.linalg import add_product, cholesky, convert, fill, hermitian_sum, matmul, product, scaled_copy, solve
from .sinr_terms import to_gradient, write_terms

MMSE, PARTIAL, RATIO, PLAIN_RATIO = range(4)  # X is H; X is H_s; maximum ratio; the same with B = I


@inlined
def _stiff_aps(source: ChannelSource, rules: np.ndarray, drop: int) -> np.ndarray:
    """Mark the APs whose solves need double precision. In a large network they are few, so the drop stays in single."""
    find_lengths(source, drop)
    source.skipped[drop] = False
    stiff = np.empty(source.response.shape[1], np.int64)
    for ap in range(len(stiff)):
        stiff[ap] = (energy(source, drop, ap) + 1) * rules[drop, 1] > source.limit
    return stiff


@inlined
def _too_stiff(source: ChannelSource, rules: np.ndarray, drop: int) -> bool:
    source.skipped[drop] = _stiff_aps(source, rules, drop).any()
    return source.skipped[drop]


@routine
def _solve_wide(
    out: Matrix, sides: Matrix, noise: Matrix, heard: Matrix, antennas: int, known: int, count: int
) -> None:
    """Set ``out``, which may be ``sides``, to (X Xᴴ + B)⁻¹ times them, in double precision. ``noise`` is B − I."""
    arrays = scratch(3, antennas, max(antennas, known, count), np.empty(0, np.float64))
    factor, x, solved = view(arrays, (0,)), view(arrays, (1,)), view(arrays, (2,))
    convert(factor, noise, antennas, antennas)
    convert(x, heard, antennas, known)
    convert(solved, sides, antennas, count)
    matmul(factor, x, adjoint(x), antennas, known, antennas, np.True_, np.True_)
    cholesky(factor, antennas)
    solve(solved, factor, solved, antennas, count)
    convert(out, solved, antennas, count)
    keep_alive(arrays)


@routine
def _filter(
    g: Matrix, own: Matrix, factor: Matrix, h: Matrix, rows: Matrix, ap: int, slots: np.ndarray, shape: Any
) -> int:
    """Set ``own`` to H_s, ``factor`` to the Cholesky factor, or to B for maximum ratio, and ``g`` to G. Return n.

    At a stiff AP, ``factor`` stays B − I.
    """
    antennas, users, kind, stiff = shape
    count, served_only = 0, kind == PARTIAL
    while count < len(slots) and slots[count] >= 0:
        for n in range(antennas):
            put(own, n, count, get(h, n, slots[count]))
        count += 1
    if kind == PLAIN_RATIO:
        scaled_copy(g, own, constant(h, 1.0), antennas, count, np.False_)
        return count
    for a in range(antennas):
        for b in range(antennas):
            unit = constant(h, 1.0 if a == b and kind != RATIO else 0.0)  # which `cholesky` adds
            put(factor, a, b, subtract(get(rows, ap, users + a * antennas + b), unit))
    if kind == RATIO:
        product(g, factor, own, antennas, antennas, count)
        return count
    heard = own if served_only else h
    if stiff:
        _solve_wide(g, own, factor, heard, antennas, count if served_only else users, count)
        return count
    matmul(factor, heard, adjoint(heard), antennas, count if served_only else users, antennas, np.True_, np.True_)
    cholesky(factor, antennas)
    solve(g, factor, own, antennas, count)
    return count


@routine
def _pull_filter(
    grad_h: Matrix, grad_rows: Matrix, z: Matrix, parts: Any, ap: int, slots: np.ndarray, shape: Any
) -> None:
    """Add to H̄ and B̄ what Ḡ gives, which is in ``z``. ``parts`` are `_filter`'s results, H and a square to work in."""
    (antennas, users, kind, stiff), (count, g, own, factor, h, work) = shape, parts
    if kind == RATIO:
        product(work, z, adjoint(own), antennas, count, antennas)
        product(own, adjoint(factor), z, antennas, antennas, count)
    elif kind != PLAIN_RATIO:
        if stiff:
            _solve_wide(
                z, z, factor, own if kind == PARTIAL else h, antennas, count if kind == PARTIAL else users, count
            )
        else:
            solve(z, factor, z, antennas, count)
        product(work, z, adjoint(g), antennas, count, antennas)
        hermitian_sum(work, antennas, -1.0)
        if kind == PARTIAL:
            add_product(z, work, own, antennas, antennas, count)
        else:
            add_product(grad_h, work, h, antennas, antennas, users)
    pulled, share = own if kind == RATIO else z, constant(h, 1.0 if kind == RATIO else 0.5)
    for n in range(antennas):
        for s in range(count):
            put(grad_h, n, slots[s], add(get(grad_h, n, slots[s]), get(pulled, n, s)))
        for b in range(0 if kind == PLAIN_RATIO else antennas):
            put(grad_rows, ap, users + n * antennas + b, scale(get(work, n, b), share))


@routine
def _weigh(w: Matrix, g: Matrix, rows: Matrix, ap: int, slots: np.ndarray, antennas: int, count: int) -> None:
    for s in range(count):
        for n in range(antennas):
            put(w, n, s, multiply(get(g, n, s), get(rows, ap, slots[s])))


@routine
def _reverse(y: Matrix, users: int) -> None:
    """In the downlink a user hears the others' precoders, and noise that its own does not scale."""
    for k in range(users):
        put(y, users, k, constant(y, 0.0))
        for j in range(k):
            forth = get(y, k, j)
            put(y, k, j, get(y, j, k))
            put(y, j, k, forth)


def served_task(box: Any, drop: int) -> int:
    """As `local_task`."""
    source, (weights, slots, rules, priorities, terms, grad_response, grad_weights) = (
        ChannelSource(*box[0][:FIELDS]),
        box[0][FIELDS:],
    )
    stiff, (aps, antennas, users, paths) = _stiff_aps(source, rules, drop), sizes(source)
    backward, most = len(priorities) > 0, slots.shape[2]
    kept, kind = aps if backward else 1, int(rules[drop, 0])
    tall, narrow = scratch(kept + 1, antennas, users, terms), scratch(4, antennas, most, terms)
    square, fadings = scratch(2, antennas, antennas, terms), scratch(kept, users, paths, terms)
    wide, flat = scratch(1, users + 1, users, terms), scratch(1, most, users, terms)
    g, own, w, z = view(narrow, (0,)), view(narrow, (1,)), view(narrow, (2,)), view(narrow, (3,))
    y, part, grad_h, rows = view(wide, (0,)), view(flat, (0,)), view(tall, (kept,)), view(weights, (drop,))
    factor, work = view(square, (0,)), view(square, (1,))
    if backward:
        grad_weights[drop] = 0

    for block in range(terms.shape[1]):
        fill(y, users + 1, users, 0.0)
        for ap in range(aps):
            h, served, shape = view(tall, (ap % kept,)), slots[drop, ap], (antennas, users, kind, stiff[ap])
            sample_channel(h, view(fadings, (ap % kept,)), source, drop, block, ap)
            count = _filter(g, own, factor, h, rows, ap, served, shape)
            _weigh(w, g, rows, ap, served, antennas, count)
            product(part, adjoint(w), h, count, antennas, users)
            for s in range(count):
                k = served[s]
                for j in range(users):
                    put(y, k, j, add(get(y, k, j), get(part, s, j)))
                for n in range(antennas):
                    put(y, users, k, add_abs2(get(y, users, k), get(w, n, s)))
        if rules[drop, 2]:
            _reverse(y, users)
        write_terms(view(terms, (drop, block)), y, users)
        if not backward:
            continue

        to_gradient(y, view(terms, (drop, block)), priorities[drop], source.samples - block * WIDTH)
        grad_rows = view(grad_weights, (drop,))
        for ap in range(aps):
            h, served, shape = view(tall, (ap,)), slots[drop, ap], (antennas, users, kind, stiff[ap])
            count = _filter(g, own, factor, h, rows, ap, served, shape)
            _weigh(w, g, rows, ap, served, antennas, count)
            for s in range(count):
                for j in range(users):
                    put(part, s, j, get(y, served[s], j))
            product(grad_h, w, part, antennas, count, users)
            product(z, h, adjoint(part), antennas, users, count)
            for s in range(count):
                k, total = served[s], constant(y, 0.0)
                for n in range(antennas):
                    grad_w = add(get(z, n, s), scale(get(w, n, s), get(y, users, k)))
                    total = mac(total, conj(get(g, n, s)), grad_w)
                    put(z, n, s, multiply(grad_w, conj(get(rows, ap, k))))
                put(grad_rows, ap, k, total)
            _pull_filter(grad_h, grad_rows, z, (count, g, own, factor, h, work), ap, served, shape)
            add_response_gradient(grad_response, grad_h, view(fadings, (ap,)), source, drop, block, ap)
    keep_alive(tall, narrow, square, fadings, wide, flat)
    return 1


def served_moments_task(box: Any, drop: int) -> int:
    """Add the sums over samples behind `filter_moments` to ``out``. One last column in place of N² takes ‖g‖².

    Variances are small differences of these sums, so one stiff AP sends the whole drop to double precision.
    """
    source, (weights, slots, rules, out) = ChannelSource(*box[0][:FIELDS]), box[0][FIELDS:]
    if _too_stiff(source, rules, drop):
        return 1
    (aps, antennas, users, paths), most, like = sizes(source), slots.shape[2], source.given
    tall, narrow = scratch(1, antennas, users, like), scratch(2, antennas, most, like)
    square, fadings = scratch(1, antennas, antennas, like), scratch(1, users, paths, like)
    flat, sums = scratch(1, most, users, like), scratch(1, most, out.shape[3], like)
    h, g, part, total = view(tall, (0,)), view(narrow, (0,)), view(flat, (0,)), view(sums, (0,))
    shape, count, whole = (antennas, users, int(rules[drop, 0]), np.int64(0)), 0, out.shape[3] > 2 * users + 1
    for ap in range(aps):
        fill(total, most, out.shape[3], 0.0)
        for block in range((source.samples + WIDTH - 1) // WIDTH):
            sample_channel(h, view(fadings, (0,)), source, drop, block, ap)
            count = _filter(
                g, view(narrow, (1,)), view(square, (0,)), h, view(weights, (drop,)), ap, slots[drop, ap], shape
            )
            scaled_copy(g, g, first_lanes(g, source.samples - block * WIDTH), antennas, count, np.False_)
            product(part, adjoint(g), h, count, antennas, users)
            for s in range(count):
                for j in range(users):
                    put(total, s, j, add(get(total, s, j), get(part, s, j)))
                    put(total, s, users + j, add_abs2(get(total, s, users + j), get(part, s, j)))
                for a in range(antennas):
                    for b in range(0 if whole else a, antennas if whole else a + 1):
                        at = 2 * users + (a * antennas + b) * whole
                        put(total, s, at, mac(get(total, s, at), get(g, a, s), conj(get(g, b, s))))
        for s in range(count):
            for j in range(out.shape[3]):
                put(view(out, (drop, ap)), s, j, get(total, s, j))
    keep_alive(tall, narrow, square, fadings, flat, sums)
    return 1


def served_moments_adjoint_task(box: Any, drop: int) -> int:
    """Turn ``grad``, the gradient in `served_moments_task`'s sums, into those in the response and in B."""
    source, (weights, slots, rules, grad, grad_response, grad_weights) = (
        ChannelSource(*box[0][:FIELDS]),
        box[0][FIELDS:],
    )
    stiff = _stiff_aps(source, rules, drop)
    (aps, antennas, users, paths), most, like = sizes(source), slots.shape[2], source.given
    tall, narrow = scratch(2, antennas, users, like), scratch(3, antennas, most, like)
    square, fadings = scratch(2, antennas, antennas, like), scratch(1, users, paths, like)
    flat, kind = scratch(1, most, users, like), int(rules[drop, 0])
    h, grad_h, part, factor = view(tall, (0,)), view(tall, (1,)), view(flat, (0,)), view(square, (0,))
    g, own, z, whole = view(narrow, (0,)), view(narrow, (1,)), view(narrow, (2,)), grad.shape[3] > 2 * users + 1
    grad_weights[drop] = 0
    for ap in range(aps):
        sums, served, shape = view(grad, (drop, ap)), slots[drop, ap], (antennas, users, kind, stiff[ap])
        for block in range((source.samples + WIDTH - 1) // WIDTH):
            sample_channel(h, view(fadings, (0,)), source, drop, block, ap)
            count = _filter(g, own, factor, h, view(weights, (drop,)), ap, served, shape)
            live = first_lanes(g, source.samples - block * WIDTH)
            product(part, adjoint(g), h, count, antennas, users)
            for s in range(count):
                for j in range(users):
                    half = scale(get(part, s, j), get(sums, s, users + j))
                    put(part, s, j, scale(add(get(sums, s, j), add(half, half)), live))
            product(grad_h, g, part, antennas, count, users)
            product(z, h, adjoint(part), antennas, users, count)
            for s in range(count):
                for a in range(antennas):
                    total = constant(z, 0.0)
                    for b in range(0 if whole else a, antennas if whole else a + 1):
                        forth, back = 2 * users + (a * antennas + b) * whole, 2 * users + (b * antennas + a) * whole
                        total = mac(total, add(get(sums, s, forth), conj(get(sums, s, back))), get(g, b, s))
                    put(z, a, s, add(get(z, a, s), scale(total, live)))
            parts = count, g, own, factor, h, view(square, (1,))
            _pull_filter(grad_h, view(grad_weights, (drop,)), z, parts, ap, served, shape)
            add_response_gradient(grad_response, grad_h, view(fadings, (0,)), source, drop, block, ap)
    keep_alive(tall, narrow, square, fadings, flat)
    return 1
