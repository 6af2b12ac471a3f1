"""Fading and the channel of one AP for a block of samples, and their adjoint."""

from typing import NamedTuple

import numpy as np
from numba import njit

from .gaussian_fading import alternating, gaussian, pair_uniforms, spread, uniforms
from .simd.lanes import (
    WIDTH,
    Matrix,
    add_abs2,
    conj,
    constant,
    get,
    inlined,
    mac,
    multiply,
    put,
    put_four,
    reciprocal,
    root,
    routine,
    scale,
    view,
)


class ChannelSource(NamedTuple):
    """Where channel samples come from."""

    response: np.ndarray  # [drops, APs, antennas, users × paths], complex
    keys: np.ndarray  # [drops, 2]
    streams: np.ndarray  # [drops, users]: users with the same number, which is under the users', share their fading
    given: np.ndarray  # [drops, blocks, APs, users, paths, 2, WIDTH]; with no blocks, fading is drawn from the keys
    steady: np.ndarray  # [drops, APs, users, paths]: 1 where a drawn coefficient has size 1; it may have no drops
    lengths: np.ndarray  # [drops, APs, users]: an output, see `find_lengths`; it may have no drops
    start: int
    samples: int
    paired: int  # 1 for antithetic pairs; see torch6dma.channel.Fading
    limit: float
    skipped: np.ndarray  # [drops]: an output, the drops left for double precision


FIELDS = len(ChannelSource._fields)


@inlined
def sizes(source: ChannelSource) -> tuple[int, int, int, int]:
    """Return the numbers of APs, antennas, users and paths."""
    return source.response.shape[1], source.response.shape[2], source.given.shape[3], source.given.shape[4]


@inlined
def _length(source: ChannelSource, drop: int, ap: int, user: int) -> int:
    return source.lengths[drop, ap, user] if len(source.lengths) else source.given.shape[4]


@routine
def _draw(fading: Matrix, source: ChannelSource, drop: int, sample: int, ap: int, rows: int) -> None:
    """Fill ``fading`` [streams, paths]. Path l of stream k has the number ``link + k + l * stride``.

    Hashing and the transform are separate passes, because two short dependency chains overlap better than a long one.
    """
    aps, _, users, paths = sizes(source)
    key0, key1, paired, link, stride = (
        source.keys[drop, 0],
        source.keys[drop, 1],
        source.paired,
        ap * users,
        aps * users,
    )
    flip = alternating(fading, sample)
    for k in range(rows):
        for l in range(_length(source, drop, ap, k), paths):
            put(fading, k, l, constant(fading, 0.0))
    if paired and sample % 2 == 0:  # Each pair is hashed once, so that two streams fit in the lanes.
        for k in range(0, rows, 2):
            for l in range(max(_length(source, drop, ap, k), _length(source, drop, ap, min(k + 1, rows - 1)))):
                path = link + k + l * stride
                put(fading, k, l, pair_uniforms(fading, key0, key1, sample // 2, path, path + 1))
        for k in range(0, rows, 2):
            for l in range(max(_length(source, drop, ap, k), _length(source, drop, ap, min(k + 1, rows - 1)))):
                first, second = spread(gaussian(get(fading, k, l)))
                if l:
                    first, second = scale(first, flip), scale(second, flip)
                put(fading, min(k + 1, rows - 1), l, second)
                put(fading, k, l, first)
        return
    for k in range(rows):
        for l in range(_length(source, drop, ap, k)):
            put(fading, k, l, uniforms(fading, key0, key1, sample, link + k + l * stride, paired))
    for k in range(rows):
        for l in range(_length(source, drop, ap, k)):
            value = gaussian(get(fading, k, l))
            put(fading, k, l, scale(value, flip) if paired and l else value)


@routine
def _keep_phases(fading: Matrix, steady: np.ndarray) -> None:
    for k in range(steady.shape[0]):
        for l in range(steady.shape[1]):
            if steady[k, l]:
                value = get(fading, k, l)
                put(fading, k, l, scale(value, reciprocal(root(add_abs2(constant(fading, 1e-30), value)))))


@inlined
def sample_channel(channel: Matrix, fading: Matrix, source: ChannelSource, drop: int, block: int, ap: int) -> None:
    """Fill ``fading`` [streams, paths] and ``channel`` [antennas, users]."""
    _, antennas, users, paths = sizes(source)
    if source.given.shape[1]:
        given = view(source.given, (drop, block, ap))
        for k in range(users):
            for l in range(paths):
                put(fading, k, l, get(given, k, l))
    else:
        rows = 0
        for k in range(users):
            rows = max(rows, source.streams[drop, k] + 1)
        _draw(fading, source, drop, source.start + block * WIDTH, ap, rows)
        if len(source.steady):
            _keep_phases(fading, source.steady[drop, ap])
    response = view(source.response, (drop, ap))
    for k in range(users):
        stream, length = source.streams[drop, k], _length(source, drop, ap, k)
        zero, n = constant(channel, 0.0), 0
        while n + 6 <= antennas:  # Twelve sums, a coefficient and an entry fill AVX2's registers.
            a = b = c = d = e = f = zero
            for l in range(length):
                x, path = get(fading, stream, l), k * paths + l
                a, b = mac(a, get(response, n, path), x), mac(b, get(response, n + 1, path), x)
                c, d = mac(c, get(response, n + 2, path), x), mac(d, get(response, n + 3, path), x)
                e, f = mac(e, get(response, n + 4, path), x), mac(f, get(response, n + 5, path), x)
            put(channel, n, k, a)
            put(channel, n + 1, k, b)
            put(channel, n + 2, k, c)
            put(channel, n + 3, k, d)
            put(channel, n + 4, k, e)
            put(channel, n + 5, k, f)
            n += 6
        for first in range(n, antennas, 2):
            a = b = zero
            second = min(first + 1, antennas - 1)
            for l in range(length):
                x, path = get(fading, stream, l), k * paths + l
                a, b = mac(a, get(response, first, path), x), mac(b, get(response, second, path), x)
            put(channel, first, k, a)
            put(channel, second, k, b)


@inlined
def add_response_gradient(
    out: np.ndarray, grad: Matrix, fading: Matrix, source: ChannelSource, drop: int, block: int, ap: int
) -> None:
    """Add one block's share, from the channel's gradient, to ``out``, which is shaped like the response."""
    _, antennas, users, paths = sizes(source)
    target, count = view(out, (drop, ap)), users * paths
    if block == 0:
        out[drop, ap] = 0
    k = l = 0
    for first in range(0, count - 3, 4):
        k1, l1 = (k, l + 1) if l + 1 < paths else (k + 1, 0)
        k2, l2 = (k1, l1 + 1) if l1 + 1 < paths else (k1 + 1, 0)
        k3, l3 = (k2, l2 + 1) if l2 + 1 < paths else (k2 + 1, 0)
        a, b = conj(get(fading, source.streams[drop, k], l)), conj(get(fading, source.streams[drop, k1], l1))
        c, d = conj(get(fading, source.streams[drop, k2], l2)), conj(get(fading, source.streams[drop, k3], l3))
        silent = l >= _length(source, drop, ap, k) and (k3 == k or (k3 == k + 1 and not _length(source, drop, ap, k3)))
        for n in range(0 if silent else antennas):
            left = multiply(get(grad, n, k), a), multiply(get(grad, n, k1), b)
            put_four(target, n, first, (*left, multiply(get(grad, n, k2), c), multiply(get(grad, n, k3), d)))
        k, l = (k3, l3 + 1) if l3 + 1 < paths else (k3 + 1, 0)
    for path in range(count - count % 4, count):
        k, l = divmod(path, paths)
        for n in range(antennas):
            put(target, n, path, multiply(get(grad, n, k), conj(get(fading, source.streams[drop, k], l))))


@njit(fastmath={"reassoc", "contract"}, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def energy(source: ChannelSource, drop: int, ap: int) -> float:
    """Return E‖H_m‖², a bound on the condition of H Hᴴ + I."""
    total, parts = source.given.dtype.type(0), source.response[drop, ap].reshape(-1).view(source.given.dtype)
    for i in range(len(parts)):
        total += parts[i] * parts[i]
    return total


@inlined
def peak_energy(source: ChannelSource, drop: int) -> float:
    peak = 0.0
    for ap in range(source.response.shape[1]):
        peak = max(peak, energy(source, drop, ap))
    return peak


@routine
def find_lengths(source: ChannelSource, drop: int) -> None:
    """Fill in ``lengths``, which leave out each link's last paths that have no response.

    Those are then not drawn and may get no gradient. A traced site's links are padded to the longest with such paths.
    """
    aps, antennas, users, paths = sizes(source)
    for ap in range(aps if len(source.lengths) else 0):
        for k in range(users):
            length = 0
            for n in range(antennas):
                last = paths
                while last > length and source.response[drop, ap, n, k * paths + last - 1] == 0:
                    last -= 1
                length = last
            source.lengths[drop, ap, k] = length


@inlined
def too_strong(source: ChannelSource, drop: int) -> bool:
    """Mark and report a drop that needs double precision, after `find_lengths`."""
    find_lengths(source, drop)
    source.skipped[drop] = peak_energy(source, drop) > source.limit
    return source.skipped[drop]
