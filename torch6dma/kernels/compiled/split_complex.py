"""The local receiver's rates and gradient for `torch.compile`: real and imaginary parts apart, samples last.

Matrices are ``[drops, APs, rows, columns, samples]``, and products are sums of elementwise terms, which the compiler
unrolls and fuses. The gradient is written by hand, as in `sinr` and `local`.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch6dma.numerics.randomness import box_muller, rotate
from torch6dma.numerics.threefry import threefry
from torch6dma.receivers.rates import FLOOR


class Planes(NamedTuple):
    """A complex array."""

    re: Tensor
    im: Tensor

    def map(self, function: Callable[[Tensor], Tensor]) -> "Planes":
        return Planes(function(self.re), function(self.im))

    def at(self, *index: Any) -> "Planes":
        return Planes(self.re[index], self.im[index])

    def plus(self, other: "Planes", factor: Any = 1) -> "Planes":
        return Planes(self.re + factor * other.re, self.im + factor * other.im)

    def times(self, other: "Planes") -> "Planes":
        return Planes(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)

    def scaled(self, factor: Tensor) -> "Planes":
        return Planes(self.re * factor, self.im * factor)

    def sum(self, *axes: int) -> "Planes":
        return Planes(self.re.sum(axes), self.im.sum(axes))

    def conj(self) -> "Planes":
        return Planes(self.re, -self.im)

    def adjoint(self) -> "Planes":
        return Planes(self.re.transpose(-3, -2), -self.im.transpose(-3, -2))

    def abs2(self) -> Tensor:
        return self.re.square() + self.im.square()

    def dot(self, other: "Planes") -> "Planes":
        """The matrix product."""
        return self.at(..., None, ALL).times(other.at(..., None, ALL, ALL, ALL)).sum(-3)


ALL = slice(None)


def addresses(samples: int, paired: bool, like: Tensor) -> Tensor:
    """Return the sample and path number of each coefficient to hash, ``[2, APs, users × paths × counters]``."""
    _, aps, users, paths = like.shape
    sizes = aps, users, paths, samples // 2 if paired else samples
    ap, user, path, counter = torch.meshgrid(*(torch.arange(size, device=like.device) for size in sizes), indexing="ij")
    return torch.stack([counter, (path * aps + ap) * users + user]).flatten(2).int()


def draw(keys: Tensor, start: Tensor, where: Tensor, paired: bool, users: int, paths: int) -> Planes:
    """Return the fading ``[drops, APs, users, paths, samples]`` of `Fading`. If ``paired``, ``start`` is even."""
    counters = where[0] + (start // 2 if paired else start), where[1]
    words = threefry((keys[:, 0, None, None], keys[:, 1, None, None]), counters, rotate)
    fading = Planes(*box_muller(*words)).map(lambda part: _kept(part).unflatten(2, (users, paths, -1)))
    if not paired:
        return fading
    # The order of samples does not matter, so each pair's second sample goes in the second half.
    sign = 1 - 2 * (torch.arange(paths, device=keys.device)[:, None] > 0)
    return fading.map(lambda part: torch.cat([part, part * sign], -1))


def _kept(values: Tensor) -> Tensor:
    """Have the compiler store these values, where it would compute them again in each later loop."""
    return torch.as_strided(values, values.shape, values.stride())


def whiten(channel: Planes) -> list[tuple[Planes, Planes, Tensor]]:
    """Return each row of D^½·L⁻¹H, of D^½·L⁻¹ and of D⁻¹ for L Lᴴ = H Hᴴ + I, by Gram–Schmidt on the rows of [H, I].

    This square-root form never builds H Hᴴ, so single precision reaches 20 dB further.
    """
    drops, aps, antennas, _, samples = channel.re.shape
    identity = torch.eye(antennas, dtype=channel.re.dtype, device=channel.re.device)[..., None]
    identity = identity.expand(drops, aps, -1, -1, samples)
    left = channel
    right = Planes(identity, torch.zeros_like(identity))
    found = []
    top = (..., slice(1), ALL, ALL)
    rest = (..., slice(1, None), ALL, ALL)
    for _ in range(antennas):
        overlap = left.times(left.at(*top).conj()).sum(3).plus(right.times(right.at(*top).conj()).sum(3))
        overlap = overlap.map(_kept).at(..., None, ALL)
        found.append((left.at(*top), right.at(*top), 1 / overlap.re[top]))
        share = overlap.at(*rest).scaled(found[-1][2])
        left, right = (part.at(*rest).plus(share.times(part.at(*top)), -1).map(_kept) for part in (left, right))
    return found


def _back(rows: list[tuple[Planes, Planes, Tensor]], values: list[Planes]) -> Planes:
    """Return L⁻ᴴ D^−½ times the matrix with these rows."""
    terms = [
        inverse.adjoint().times(value.scaled(scale)) for (_, inverse, scale), value in zip(rows, values, strict=True)
    ]
    return reduce(Planes.plus, terms).map(_kept)


def rates_and_gradient(
    response: Planes, weights: Planes, fading: Planes, priorities: Tensor
) -> tuple[Tensor, Planes, Planes]:
    """Return the mean rates ``[drops, users]``, and the gradients of Σ priority·rate in the response and the weights.

    Args:
        response: ``[drops, APs, antennas, users, paths]``.
        weights: ``[drops, APs, users, users]``, or one row of diagonals.
        priorities: ``[drops, users]``.
    """
    users = priorities.shape[1]
    samples = fading.re.shape[-1]
    diagonal = weights.re.shape[2] == 1
    c = weights.at(..., None)
    fading = fading.at(ALL, ALL, None)
    h = response.at(..., None).times(fading).sum(4).map(_kept)
    rows = whiten(h)
    g = _back(rows, [row[0] for row in rows])
    w = g.times(c) if diagonal else g.dot(c)
    y = w.adjoint().dot(h).sum(1)
    own = torch.eye(users, dtype=priorities.dtype, device=priorities.device)[..., None]
    signal = (y.abs2() * own).sum(2)
    disturbance = (y.abs2() * (1 - own)).sum(2) + w.abs2().sum(2).sum(1) + FLOOR
    rates = torch.log1p(signal / disturbance).mean(-1) / math.log(2)

    a = 2 / (samples * math.log(2)) * priorities[..., None] / (signal + disturbance)
    b = -a * signal / disturbance
    grad_y = y.scaled(own * a[:, :, None] + (1 - own) * b[:, :, None]).map(_kept).at(ALL, None)
    grad_w = h.dot(grad_y.adjoint()).plus(w, b[:, None, None])
    grad_c = g.conj().times(grad_w).sum(2).at(ALL, ALL, None) if diagonal else g.adjoint().dot(grad_w)
    grad_g = grad_w.times(c.conj()) if diagonal else grad_w.dot(c.adjoint())
    z = _back(rows, [row[1].dot(grad_g).map(_kept) for row in rows])
    mixed = z.dot(g.adjoint()).map(_kept)
    grad_h = w.dot(grad_y).plus(z).plus(mixed.plus(mixed.adjoint()).dot(h), -1).map(_kept)
    return rates, grad_h.at(..., None, ALL).times(fading.conj()).sum(5), grad_c.sum(4)
