"""Fading and the channel of one AP for a block of 16 samples, and their adjoint."""

from typing import NamedTuple

import numpy as np
from numba import njit

from .lanes import WIDTH, Matrix, conj, constant, get, inlined, mac, put, view
from .random import gaussian, uniforms


class Source(NamedTuple):
    """Where channel samples come from."""

    response: np.ndarray  # [drops, APs, users, antennas, paths], complex
    keys: np.ndarray  # [drops, 2]
    streams: np.ndarray  # [drops, users]: users with the same number share their fading
    given: np.ndarray  # [drops, blocks, APs, users, paths, 2, 16]; with no blocks, fading is drawn from the keys
    start: int
    samples: int
    paired: int  # 1 for antithetic pairs; see torch6dma.channel.Fading
    limit: float
    skipped: np.ndarray  # [drops]: an output, the drops left for double precision


@inlined
def sample_channel(channel: Matrix, fading: Matrix, source: Source, drop: int, block: int, ap: int) -> None:
    """Fill ``fading`` [users, paths] and ``channel`` [antennas, users]."""
    _, aps, users, antennas, paths = source.response.shape
    if source.given.shape[1]:
        given = view(source.given, (drop, block, ap))
        for k in range(users):
            for l in range(paths):
                put(fading, k, l, get(given, k, l))
    else:
        key0, key1, sample = source.keys[drop, 0], source.keys[drop, 1], source.start + block * WIDTH
        for k in range(users):
            stream = source.streams[drop, k]
            for l in range(paths):
                path = (l * aps + ap) * users + stream
                put(fading, k, l, uniforms(fading, key0, key1, sample, path, source.paired, min(l, source.paired)))
        # A second pass, because two short dependency chains overlap better than one long one.
        for k in range(users):
            for l in range(paths):
                put(fading, k, l, gaussian(get(fading, k, l)))
    for k in range(users):
        response = view(source.response, (drop, ap, k))
        for n in range(0, antennas, 3):
            p, q = min(n + 1, antennas - 1), min(n + 2, antennas - 1)
            first = second = third = constant(channel, 0.0)
            for l in range(paths):
                coefficient = get(fading, k, l)
                first = mac(first, get(response, n, l), coefficient)
                second = mac(second, get(response, p, l), coefficient)
                third = mac(third, get(response, q, l), coefficient)
            put(channel, n, k, first)
            put(channel, p, k, second)
            put(channel, q, k, third)


@inlined
def add_response_gradient(out: np.ndarray, grad_channel: Matrix, fading: Matrix, drop: int, ap: int) -> None:
    """Add one block's share to ``out``, which is shaped like the response."""
    _, _, users, antennas, paths = out.shape
    for k in range(users):
        target = view(out, (drop, ap, k))
        for n in range(antennas):
            grad = get(grad_channel, n, k)
            for l in range(paths):
                put(target, n, l, mac(constant(fading, 0.0), grad, conj(get(fading, k, l))))


@njit(fastmath={"reassoc", "contract"}, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def too_strong(source: Source, drop: int) -> bool:
    """Mark and report a drop in which some E‖H_m‖², a bound on the condition of H Hᴴ + I, exceeds the limit."""
    peak = 0.0
    for ap in range(source.response.shape[1]):
        values = source.response[drop, ap].ravel()
        energy = 0.0
        for i in range(len(values)):
            energy += values[i].real * values[i].real + values[i].imag * values[i].imag
        peak = max(peak, energy)
    source.skipped[drop] = peak > source.limit
    return peak > source.limit
