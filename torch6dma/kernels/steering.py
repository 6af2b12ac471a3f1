"""Rotation, cosine pattern and steering phases in one pass, and their gradient.

For one panel, ``directions`` is [3, paths] in the mount's frame, ``gains`` [paths], ``positions`` [antennas, 3] and the
response [users, antennas, paths a user, 2]. Inner loops run over all paths of the panel, so that LLVM vectorises them.

There is no fast-math here. With it, two compilations can round differently, and a resumed run or a shard would then
drift from the unbroken one.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from torch6dma.channel.patterns import POLE

from .lanes import routine
from .random import HALF_COSINE, HALF_SINE

Array = np.ndarray
PEAK = 4 / math.sqrt(math.pi)


def phasor(turns: Any) -> tuple[Any, Any]:
    """Return the cosine and sine of 2π·turns."""
    return math.cos(2 * math.pi * turns), math.sin(2 * math.pi * turns)


@overload(phasor, jit_options={"forceinline": True})
def _compiled_phasor(turns: Any) -> Any:
    if turns != types.float32:
        return phasor
    sines, cosines = (tuple(np.float32(c) for c in series) for series in (HALF_SINE, HALF_COSINE))

    def polynomial(turns: Any) -> tuple[Any, Any]:
        turn = turns - np.rint(turns)
        square = turn * turn
        sine = cosine = np.float32(0)
        for i in range(len(sines)):
            sine, cosine = sine * square + sines[i], cosine * square + cosines[i]
        sine *= turn
        return (cosine - sine) * (cosine + sine), (sine + sine) * cosine

    return polynomial


@routine
def _turn(first: Array, second: Array, angle: float) -> None:
    """Express two coordinates in a frame turned by ``angle`` from the first axis towards the second."""
    cosine, sine = np.cos(angle), np.sin(angle)
    for p in range(len(first)):
        first[p], second[p] = cosine * first[p] + sine * second[p], cosine * second[p] - sine * first[p]


@routine
def _arrivals(work: Array, directions: Array, orientation: Array, cosine: bool) -> None:
    """Fill rows 0 to 2 of ``work`` with Rᵀρ, and row 3 with the pattern's amplitude."""
    for axis in range(3):
        for p in range(work.shape[1]):
            work[axis, p] = directions[axis, p]
    x, y, z, pattern = work[0], work[1], work[2], work[3]
    _turn(x, y, orientation[2])
    _turn(z, x, orientation[1])
    _turn(y, z, orientation[0])
    real = work.dtype.type
    for p in range(len(x)):
        shaped = real(PEAK) * max(y[p], real(0)) / np.sqrt(np.sqrt(x[p] * x[p] + y[p] * y[p] + real(POLE)))
        pattern[p] = shaped if cosine else real(1)


@routine
def _phasors(work: Array, position: Array) -> None:
    """Fill rows 4 and 5 of ``work`` with one antenna's exp(j2π u·t)."""
    x, y, z, real, imag = work[0], work[1], work[2], work[4], work[5]
    tx, ty, tz = position[0], position[1], position[2]
    for p in range(len(x)):
        real[p], imag[p] = phasor(x[p] * tx + y[p] * ty + z[p] * tz)


@routine
def _steer_panel(
    out: Array, directions: Array, gains: Array, positions: Array, orientation: Array, cosine: bool
) -> None:
    users, antennas, paths, _ = out.shape
    work = np.empty((6, users * paths), out.dtype)
    _arrivals(work, directions, orientation, cosine)
    for p in range(users * paths):
        work[3, p] *= gains[p]
    for n in range(antennas):
        _phasors(work, positions[n])
        for k in range(users):
            for l in range(paths):
                i = np.uint64(k * paths + l)  # unsigned, to spare the check for a negative index
                out[k, n, l, 0], out[k, n, l, 1] = work[3, i] * work[4, i], work[3, i] * work[5, i]


@routine
def _adjoint_panel(
    grad: Array, directions: Array, gains: Array, positions: Array, orientation: Array, cosine: bool,
    grad_gains: Array, grad_positions: Array, grad_orientation: Array,
) -> None:  # fmt: skip
    users, antennas, paths, _ = grad.shape
    real = grad.dtype.type
    work = np.zeros((13, users * paths), grad.dtype)
    _arrivals(work, directions, orientation, cosine)
    x, y, z, pattern, cos, sin = work[0], work[1], work[2], work[3], work[4], work[5]
    re, im, grad_phase, grad_amplitude = work[6], work[7], work[8], work[9]
    gx, gy, gz = work[10], work[11], work[12]  # gradient in the local direction u
    for n in range(antennas):
        _phasors(work, positions[n])
        for k in range(users):
            for l in range(paths):
                i = np.uint64(k * paths + l)  # unsigned, to spare the check for a negative index
                re[i], im[i] = grad[k, n, l, 0], grad[k, n, l, 1]
        for p in range(len(x)):
            grad_amplitude[p] += re[p] * cos[p] + im[p] * sin[p]
        for p in range(len(x)):
            grad_phase[p] = real(2 * math.pi) * gains[p] * pattern[p] * (im[p] * cos[p] - re[p] * sin[p])
        for axis in range(3):
            pull, offset = work[10 + axis], positions[n, axis]
            for p in range(len(x)):
                pull[p] += grad_phase[p] * offset
        sx = sy = sz = real(0)
        for p in range(len(x)):
            sx, sy, sz = sx + grad_phase[p] * x[p], sy + grad_phase[p] * y[p], sz + grad_phase[p] * z[p]
        grad_positions[n, 0], grad_positions[n, 1], grad_positions[n, 2] = sx, sy, sz

    for p in range(len(x)):
        grad_gains[p] = grad_amplitude[p] * pattern[p]
    for p in range(len(x) if cosine else 0):
        flat = x[p] * x[p] + y[p] * y[p] + real(POLE)
        slope = grad_amplitude[p] * gains[p] * real(PEAK) / np.sqrt(np.sqrt(flat)) * real(y[p] > 0)
        bend = slope * y[p] / (flat + flat)
        gx[p], gy[p] = gx[p] - bend * x[p], gy[p] + slope - bend * y[p]
    # Turning the panel by ω moves u by −ω × u, so the gradient in ω is the torque Σ ū × u.
    tx = ty = tz = real(0)
    for p in range(len(x)):
        tx += gy[p] * z[p] - gz[p] * y[p]
        ty += gz[p] * x[p] - gx[p] * z[p]
        tz += gx[p] * y[p] - gy[p] * x[p]
    # The axes of α, β and γ, seen from the panel.
    sa, ca, sb, cb = np.sin(orientation[0]), np.cos(orientation[0]), np.sin(orientation[1]), np.cos(orientation[1])
    grad_orientation[0] = tx
    grad_orientation[1] = ca * ty - sa * tz
    grad_orientation[2] = cb * (sa * ty + ca * tz) - sb * tx


def steer_task(box: Any, drop: int) -> int:
    out, directions, gains, positions, orientations, cosine = box[0]
    for ap in range(out.shape[1]):
        i = (drop, ap)
        _steer_panel(out[i], directions[i], gains[i], positions[i], orientations[i], cosine)
    return 1


def adjoint_task(box: Any, drop: int) -> int:
    grad, directions, gains, positions, orientations, cosine, grad_gains, grad_positions, grad_orientations = box[0]
    for ap in range(grad.shape[1]):
        i = (drop, ap)
        _adjoint_panel(
            grad[i], directions[i], gains[i], positions[i], orientations[i], cosine,
            grad_gains[i], grad_positions[i], grad_orientations[i],
        )  # fmt: skip
    return 1
