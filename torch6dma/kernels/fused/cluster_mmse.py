"""Each user's MMSE combiner over its own APs, and its gradient. See `torch6dma.receivers.centralized.cluster_mmse`.

H holds user k's peers at its APs, and the noise covariance B = L Lᴴ has a block for each AP. With U = L⁻¹H, only
systems of the size of one AP or of the peers are solved. In PyTorch's notation for gradients::

    x = (I + UᴴU)⁻¹e_k,   w = L⁻ᴴU x
    y = (I + UᴴU)⁻¹UᴴL⁻¹w̄,   z = L⁻ᴴ(L⁻¹w̄ − U y),   H̄ = z xᴴ − w yᴴ,   B̄ = −z wᴴ
"""

from typing import Any

import numpy as np

from .simd.lanes import (
    WIDTH,
    add,
    adjoint,
    conj,
    constant,
    converted,
    get,
    keep_alive,
    mac,
    multiply,
    negate,
    put,
    routine,
    scratch,
    subtract,
    view,
)
from .simd.linalg import add_product, cholesky, fill, matmul, product, solve, solve_lower, solve_upper


@routine
def _to_lanes(lanes: np.ndarray, samples: np.ndarray) -> None:
    flat, values = lanes.reshape(-1, 2, WIDTH), samples.reshape(len(samples), -1)
    for entry in range(len(flat)):
        for lane in range(WIDTH):
            value = values[min(lane, len(values) - 1), entry] * (lane < len(values))
            flat[entry, 0, lane], flat[entry, 1, lane] = value.real, value.imag


@routine
def _from_lanes(samples: np.ndarray, lanes: np.ndarray) -> None:
    flat, values = lanes.reshape(-1, 2, WIDTH), samples.reshape(len(samples), -1)
    for lane in range(len(values)):
        for entry in range(len(flat)):
            values[lane, entry] = complex(flat[entry, 0, lane], flat[entry, 1, lane])


def cluster_task(box: Any, index: int) -> int:
    """Set ``found`` to W or, if W̄ is ``given``, to H̄, and add B̄ to ``grad_noise``, for one block of samples.

    ``samples`` are H, [drops, samples, APs, antennas, users]. ``aps`` and ``peers`` list each user's, and then −1.
    ``noise`` is [drops, users, its APs, antennas, antennas], or I if it has no drops.
    """
    chosen, like, samples, noise, aps, peers, given, found, grad_noise = box[0]
    if not chosen[index]:
        return 1
    (_, _, everywhere, antennas, users), most = samples.shape, aps.shape[2]
    drop, block = divmod(index, (samples.shape[1] + WIDTH - 1) // WIDTH)
    first, last = block * WIDTH, (block + 1) * WIDTH
    channel, out = scratch(everywhere, antennas, users, like), scratch(everywhere, antennas, users, like)
    grad = scratch(everywhere if len(given) else 0, antennas, users, like)
    _to_lanes(channel, samples[drop, first:last])
    if len(given):
        _to_lanes(grad, given[drop, first:last])
    out[:] = 0
    whitened, lowers = scratch(most, antennas, peers.shape[2], channel), scratch(most, antennas, antennas, channel)
    square, short = scratch(1, peers.shape[2], peers.shape[2], channel), scratch(2, peers.shape[2], 1, channel)
    columns = scratch(most + 1, antennas, 1, channel)
    gram, x, y, w = view(square, (0,)), view(short, (0,)), view(short, (1,)), view(columns, (most,))
    for k in range(users):
        own, others = aps[drop, k], peers[drop, k]
        count, size = (own >= 0).sum(), (others >= 0).sum()
        fill(gram, size, size, 0.0)
        for a in range(count):
            h, u, lower = view(channel, (own[a],)), view(whitened, (a,)), view(lowers, (a,))
            for n in range(antennas):
                for j in range(size):
                    put(u, n, j, get(h, n, others[j]))
            if len(noise):
                for n in range(antennas):
                    for b in range(n + 1):
                        entry = get(view(noise, (drop, k, a)), n, b)
                        put(lower, n, b, converted(h, subtract(entry, constant(entry, 1.0 * (n == b)))))
                cholesky(lower, antennas)
                solve_lower(u, lower, u, antennas, size)
            matmul(gram, adjoint(u), u, size, antennas, size, np.True_, np.True_)
        cholesky(gram, size)
        for j in range(size):
            put(x, j, 0, constant(x, 1.0 * (others[j] == k)))
        solve(x, gram, x, size, 1)

        fill(y, size, 1, 0.0)
        for a in range(count if len(grad) else 0):
            z = view(columns, (a,))
            for n in range(antennas):
                put(z, n, 0, get(view(grad, (own[a],)), n, k))
            if len(noise):
                solve_lower(z, view(lowers, (a,)), z, antennas, 1)
            add_product(y, adjoint(view(whitened, (a,))), z, size, antennas, 1)
        solve(y, gram, y, size if len(grad) else 0, 1)
        for j in range(size):
            put(y, j, 0, negate(get(y, j, 0)))

        for a in range(count):
            u, lower, z = view(whitened, (a,)), view(lowers, (a,)), view(columns, (a,))
            target = view(out, (own[a],))
            product(w, u, x, antennas, size, 1)
            if len(noise):
                solve_upper(w, lower, w, antennas, 1)
            if not len(grad):
                for n in range(antennas):
                    put(target, n, k, get(w, n, 0))
                continue
            add_product(z, u, y, antennas, size, 1)
            if len(noise):
                solve_upper(z, lower, z, antennas, 1)
            for n in range(antennas):
                left, right = get(z, n, 0), get(w, n, 0)
                for j in range(size):
                    pull = mac(multiply(left, conj(get(x, j, 0))), right, conj(get(y, j, 0)))
                    put(target, n, others[j], add(get(target, n, others[j]), pull))
                for b in range(antennas if len(noise) else 0):
                    put(view(grad_noise, (index, k, a)), n, b, multiply(negate(left), conj(get(w, b, 0))))
    _from_lanes(found[drop, first:last], out)
    keep_alive(channel, grad, whitened, lowers, square, short, columns)
    return 1
