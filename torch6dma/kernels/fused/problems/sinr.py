"""`sinr` and its gradient. ``noise`` has one number for each user, and is above 0."""

from typing import Any

import numpy as np

from ..simd.lanes import WIDTH, Matrix, add_abs2, conj, constant, get, inlined, keep_alive, mac, put, scale, view
from ..simd.vector import joined, load, parts, sqrt, store
from .rows import blocks, lanes_for, to_lanes, to_rows


@inlined
def _receive(received: Matrix, h: Matrix, w: Matrix, noises: np.ndarray, user: int, antennas: int, streams: int) -> Any:
    """Fill a user's row with h_kᴴ·w_j over the noise's root. Return that factor, the signal, and all that disturbs."""
    unit = 1 / sqrt(load(noises, user * WIDTH, WIDTH))
    disturbance = constant(h, 1.0)
    for stream in range(streams):
        total = constant(h, 0.0)
        for antenna in range(antennas):
            total = mac(total, conj(get(h, user, antenna)), get(w, antenna, stream))
        total = scale(total, joined(unit, unit))
        put(received, user, stream, total)
        if stream != user:
            disturbance = add_abs2(disturbance, total)
    signal = add_abs2(constant(h, 0.0), get(received, user, user))
    return unit, parts(signal)[0], parts(disturbance)[0]


def sinr(box: Any, task: int) -> int:
    out, channel, precoder, noise, antennas, streams = box[0]
    users = out.shape[1]
    rows, columns = lanes_for(users, antennas, out), lanes_for(antennas, streams, out)
    products, noises, ratios = lanes_for(users, streams, out), lanes_for(users, 1, out), lanes_for(users, 1, out)
    h, w, received = view(rows, ()), view(columns, ()), view(products, ())
    for first in blocks(task, out):
        to_lanes(rows, channel, first)
        to_lanes(columns, precoder, first)
        to_lanes(noises, noise, first)
        for user in range(users):
            _, signal, disturbance = _receive(received, h, w, noises, user, antennas, streams)
            store(ratios, user * WIDTH, WIDTH, signal / disturbance)
        to_rows(out, ratios, first)
    keep_alive(rows, columns, products)
    return 1


def sinr_backward(box: Any, task: int) -> int:
    of_channel, of_precoder, of_out, channel, precoder, noise, antennas, streams = box[0]
    users = of_out.shape[1]
    rows, of_rows = lanes_for(users, antennas, of_out), lanes_for(users, antennas, of_out)
    columns, of_columns = lanes_for(antennas, streams, of_out), lanes_for(antennas, streams, of_out)
    products, noises, of_ratios = (
        lanes_for(users, streams, of_out),
        lanes_for(users, 1, of_out),
        lanes_for(users, 1, of_out),
    )
    h, of_h, w, of_w = view(rows, ()), view(of_rows, ()), view(columns, ()), view(of_columns, ())
    received = view(products, ())
    for first in blocks(task, of_out):
        to_lanes(rows, channel, first)
        to_lanes(columns, precoder, first)
        to_lanes(noises, noise, first)
        to_lanes(of_ratios, of_out, first)
        for user in range(users):  # ``received`` then holds its own gradient.
            unit, signal, disturbance = _receive(received, h, w, noises, user, antennas, streams)
            of_signal = 2 * load(of_ratios, user * WIDTH, WIDTH) / disturbance
            of_others = -1 * of_signal * (signal / disturbance)
            for stream in range(streams):
                factor = of_signal if stream == user else of_others
                slope = scale(get(received, user, stream), joined(factor, factor))
                put(received, user, stream, scale(slope, joined(unit, unit)))
        for antenna in range(antennas):
            for user in range(users):
                total = constant(h, 0.0)
                for stream in range(streams):
                    total = mac(total, conj(get(received, user, stream)), get(w, antenna, stream))
                put(of_h, user, antenna, total)
            for stream in range(streams):
                total = constant(h, 0.0)
                for user in range(users):
                    total = mac(total, get(h, user, antenna), get(received, user, stream))
                put(of_w, antenna, stream, total)
        to_rows(of_channel, of_rows, first)
        to_rows(of_precoder, of_columns, first)
    keep_alive(rows, of_rows, columns, of_columns, products)
    return 1
