"""How a variable follows from another that is easier to search.

The search then holds the other, and the user's functions, ``fixed``, ``start`` and the answer all have the variable.
"""

import math
from dataclasses import dataclass, replace
from typing import Protocol, Self

import torch
from torch import Tensor

from torch6dma.numerics.grids import inward


class Form(Protocol):
    def outward(self, searched: Tensor, owners: Tensor) -> Tensor:
        """Return the variable for rows of these instances."""

    def inward(self, value: Tensor) -> Tensor:
        """Return what the search holds for one row of each instance."""

    def take(self, instances: slice | Tensor) -> Self:
        """Return the form for some of the instances."""


@dataclass(frozen=True)
class Scaled:
    """A set whose size differs between the instances is a factor ``[instances]`` times the set of size 1."""

    factors: Tensor

    def outward(self, searched: Tensor, owners: Tensor) -> Tensor:
        return searched * _for_rows(self.factors[owners], searched)

    def inward(self, value: Tensor) -> Tensor:
        return value / _for_rows(self.factors, value)

    def take(self, instances: slice | Tensor) -> Self:
        return replace(self, factors=self.factors[instances])


def _for_rows(factors: Tensor, like: Tensor) -> Tensor:
    return factors.to(like.dtype.to_real()).view(-1, *[1] * (like.ndim - 1))


@dataclass(frozen=True)
class Exponential:
    """Positive numbers between two bounds, from their logarithms."""

    lower: Tensor
    upper: Tensor

    def outward(self, searched: Tensor, owners: Tensor) -> Tensor:
        value = searched.exp()
        bounded = value.detach().clamp(*inward(self.lower, self.upper, value))  # Rounding may have left the bounds.
        return bounded + (value - value.detach())

    def inward(self, value: Tensor) -> Tensor:
        return value.clamp(*inward(self.lower, self.upper, value)).log()

    def take(self, instances: slice | Tensor) -> Self:
        return self


@dataclass(frozen=True)
class Roots:
    """The roots of unity of the order ``levels``, from their numbers."""

    levels: int

    def outward(self, searched: Tensor, owners: Tensor) -> Tensor:
        angles = searched.double() * (2 * math.pi / self.levels)
        return torch.complex(angles.cos(), angles.sin())

    def inward(self, value: Tensor) -> Tensor:
        return (value.angle() * (self.levels / (2 * math.pi))).round().long() % self.levels

    def take(self, instances: slice | Tensor) -> Self:
        return self


@dataclass(frozen=True)
class Squared:
    """The matrix W·Wᴴ, which may then be ``scaled``, from its root W."""

    scaled: Scaled | None

    def outward(self, searched: Tensor, owners: Tensor) -> Tensor:
        product = searched @ searched.mH
        square = (product + product.mH) / 2  # It is then Hermitian to the last bit.
        return square if self.scaled is None else self.scaled.outward(square, owners)

    def inward(self, value: Tensor) -> Tensor:
        square = value if self.scaled is None else self.scaled.inward(value)
        powers, modes = torch.linalg.eigh((square + square.mH) / 2)
        return modes * powers.clamp_min(0).sqrt()[:, None]

    def take(self, instances: slice | Tensor) -> Self:
        return self if self.scaled is None else replace(self, scaled=self.scaled.take(instances))
