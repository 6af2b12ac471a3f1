"""Rotation, cosine pattern and steering phases in one pass, and their gradient. A panel's paths lie across the lanes.

``directions`` is [drops, APs, 3, paths] in the mount's frame, where a panel's paths are those of all its users.
``gains`` is [drops, APs, paths] and the response [drops, APs, antennas, paths]. ``field`` [drops, APs, 3, paths] and
``up`` [drops, APs, 3] are those of a `torch6dma.channel.statistics.Field`, or have no drops.

There is no fast-math in any kernel's arithmetic. With it, two compilations can round differently, and a resumed run or
a shard would then drift from the unbroken one.
"""

import math
from typing import Any

import numpy as np

from torch6dma.channel.polarization import TINY
from torch6dma.hardware.patterns import POLE

from .simd.lanes import WIDTH, inlined
from .simd.vector import load, phasor, positive, sqrt, store, total

PEAK = 4 / math.sqrt(math.pi)


@inlined
def _turns(orientations: np.ndarray, drop: int, ap: int) -> Any:
    alpha, beta, gamma = orientations[drop, ap, 0], orientations[drop, ap, 1], orientations[drop, ap, 2]
    return np.cos(alpha), np.sin(alpha), np.cos(beta), np.sin(beta), np.cos(gamma), np.sin(gamma)


@inlined
def to_panel(x: Any, y: Any, z: Any, turns: Any) -> Any:
    """Return Rᵀ(x, y, z)."""
    ca, sa, cb, sb, cg, sg = turns
    x, y = cg * x + sg * y, cg * y - sg * x
    z, x = cb * z + sb * x, cb * x - sb * z
    return x, ca * y + sa * z, ca * z - sa * y


@inlined
def angle_slopes(wx: Any, wy: Any, wz: Any, turns: Any) -> Any:
    """Return a torque's parts along the axes of α, β and γ, seen from the panel."""
    ca, sa, cb, sb, _, _ = turns
    return wx, ca * wy - sa * wz, cb * (sa * wy + ca * wz) - sb * wx


@inlined
def _arrivals(directions: np.ndarray, panel: int, first: int, turns: Any) -> Any:
    paths = directions.shape[3]
    at, left = 3 * panel * paths + first, paths - first
    x, y, z = load(directions, at, left), load(directions, at + paths, left), load(directions, at + 2 * paths, left)
    return to_panel(x, y, z, turns)


@inlined
def _polarised(field: np.ndarray, panel: int, first: int, x: Any, y: Any, z: Any, up: Any) -> Any:
    paths = field.shape[3]
    at, left = 3 * panel * paths + first, paths - first
    moments = load(field, at, left), load(field, at + paths, left), load(field, at + 2 * paths, left)
    return field_share(moments, x, y, z, up)


@inlined
def field_share(moments: Any, x: Any, y: Any, z: Any, up: Any) -> Any:
    """Return `Field.amplitude` and its slope in ψ."""
    (along, across, between), (gx, gy, gz) = moments, up
    c, s = gz - (x * gx + y * gy + z * gz) * z, x * gy - y * gx
    cc, ss, cs = c * c + TINY, s * s, c * s
    power = (along * cc + across * ss + between * cs) / (cc + ss)
    size = sqrt(power * positive(power) + TINY)
    return size, ((across - along) * cs + 0.5 * between * (cc - ss)) / ((cc + ss) * size)


@inlined
def _vertical(up: np.ndarray, drop: int, ap: int, turns: Any) -> Any:
    return to_panel(up[drop, ap, 0], up[drop, ap, 1], up[drop, ap, 2], turns)


def steer_task(box: Any, drop: int) -> int:
    out, directions, gains, positions, orientations, cosine, field, up = box[0]
    _, aps, antennas, paths = out.shape
    for ap in range(aps):
        panel, turns = drop * aps + ap, _turns(orientations, drop, ap)
        for first in range(0, paths, WIDTH):
            x, y, z = _arrivals(directions, panel, first, turns)
            gain = load(gains, panel * paths + first, paths - first)
            if len(field):
                gain *= _polarised(field, panel, first, x, y, z, _vertical(up, drop, ap, turns))[0]
            if cosine:
                gain *= PEAK * positive(y) * y / sqrt(sqrt(x * x + y * y + POLE))
            for n in range(antennas):
                tx, ty, tz = positions[drop, ap, n, 0], positions[drop, ap, n, 1], positions[drop, ap, n, 2]
                real, imag = phasor(x * tx + y * ty + z * tz)
                store(out, (panel * antennas + n) * paths + first, paths - first, (gain * real, gain * imag))
    return 1


def adjoint_task(box: Any, drop: int) -> int:
    grad, directions, gains, positions, orientations, cosine, field, up = box[0][:8]
    grad_gains, grad_positions, grad_orientations = box[0][8:]
    _, aps, antennas, paths = grad.shape
    grad_positions[drop] = 0
    for ap in range(aps):
        panel, turns = drop * aps + ap, _turns(orientations, drop, ap)
        # Turning the panel by ω moves u by −ω × u, so the gradient in ω is the torque Σ ū × u.
        wx = wy = wz = zero = load(gains, 0, 0)
        for first in range(0, paths, WIDTH):
            x, y, z = _arrivals(directions, panel, first, turns)
            gain, flat = load(gains, panel * paths + first, paths - first), x * x + y * y + POLE
            share, twist = zero + 1, zero
            if len(field):
                share, twist = _polarised(field, panel, first, x, y, z, _vertical(up, drop, ap, turns))
                gain, twist = gain * share, gain * twist / flat
            slope = PEAK * positive(y) / sqrt(sqrt(flat))
            pattern = slope * y if cosine else zero + 1
            size, grad_amplitude = 2 * math.pi * gain * pattern, zero
            gx = gy = gz = zero  # ū
            for n in range(antennas):
                tx, ty, tz = positions[drop, ap, n, 0], positions[drop, ap, n, 1], positions[drop, ap, n, 2]
                cos, sin = phasor(x * tx + y * ty + z * tz)
                real, imag = load(grad, (panel * antennas + n) * paths + first, paths - first)
                grad_amplitude += real * cos + imag * sin
                pull = size * (imag * cos - real * sin)
                gx, gy, gz = gx + pull * tx, gy + pull * ty, gz + pull * tz
                grad_positions[drop, ap, n, 0] += total(pull * x)
                grad_positions[drop, ap, n, 1] += total(pull * y)
                grad_positions[drop, ap, n, 2] += total(pull * z)
            store(grad_gains, panel * paths + first, paths - first, grad_amplitude * pattern * share)
            twist *= grad_amplitude * pattern  # ψ rises by (x, y, 0)·ω / (x² + y²).
            wx, wy = wx + twist * x, wy + twist * y
            if cosine:
                slope *= grad_amplitude * gain
                bend = slope * y / (flat + flat)
                gx, gy = gx - bend * x, gy + slope - bend * y
            wx, wy, wz = wx + (gy * z - gz * y), wy + (gz * x - gx * z), wz + (gx * y - gy * x)
        for axis, slopes in enumerate(angle_slopes(wx, wy, wz, turns)):
            grad_orientations[drop, ap, axis] = total(slopes)
    return 1
