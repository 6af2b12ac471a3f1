"""Several variables as one real vector for each row, in units of their steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torch6dma.optim.base import real_pairs

from .kinds import VariableKind
from .problem import Values, real_size, take_rows


@dataclass(frozen=True)
class Coordinates:
    """Turns the variables with these ``names`` into points ``[rows, n]`` in double precision, and back.

    A coordinate is a real number of a variable, divided by its entry of ``units`` ``[rows, n]``. The other variables
    keep their values in ``x``.
    """

    kinds: Mapping[str, VariableKind]
    x: Values
    names: Sequence[str]
    units: Tensor

    @classmethod
    def around(cls, x: Values, kinds: Mapping[str, VariableKind], names: Sequence[str]) -> Self:
        """Return the coordinates whose units are the kinds' steps at ``x``."""
        steps = {}
        for name in names:
            value = x[name].to(torch.promote_types(x[name].dtype, torch.float64))
            step = torch.ones_like(value.real) * kinds[name].step(value)
            steps[name] = torch.complex(step, step) if value.is_complex() else step
        return cls(kinds, x, names, _joined(steps, names))

    def take(self, rows: Tensor | slice) -> Self:
        return replace(self, x=take_rows(self.x, rows), units=self.units[rows])

    @cached_property
    def sizes(self) -> list[int]:
        """How many coordinates each variable has."""
        return [real_size(self.x[name]) for name in self.names]

    def point(self, values: Values) -> Tensor:
        return _joined(values, self.names) / self.units

    def gradient(self, grads: Values) -> Tensor:
        """Turn the gradients in the variables into that in the coordinates. It is 0 where it would not be finite."""
        gradient = self.raw_gradient(grads)
        return torch.where(gradient.sum(1, keepdim=True).isfinite(), gradient, 0.0)

    def raw_gradient(self, grads: Values) -> Tensor:
        return _joined(grads, self.names) * self.units

    def split(self, point: Tensor) -> Values:
        """Return the named variables in double precision."""
        return self.variables_of(point * self.units)

    def variables_of(self, numbers: Tensor) -> Values:
        """Return the named variables whose real numbers, in their own units, are these ``[rows, n]``."""
        found = {}
        for name, part in zip(self.names, numbers.split(self.sizes, 1), strict=True):
            like = self.x[name]
            if like.is_complex():
                found[name] = torch.view_as_complex(
                    part.reshape(*like.shape, 2).clone(memory_format=torch.contiguous_format)
                )
            else:
                found[name] = part.reshape(like.shape)
        return found

    def values(self, point: Tensor) -> Values:
        """Return all variables, in the precision of ``x``."""
        return self.x | {name: value.to(self.x[name].dtype) for name, value in self.split(point).items()}

    def project_simply(self, point: Tensor) -> Tensor:
        return self.point({name: self.kinds[name].project_simply(x) for name, x in self.split(point).items()})

    def project_roughly(self, point: Tensor) -> Tensor:
        return self.point({name: self.kinds[name].project_roughly(x) for name, x in self.split(point).items()})

    def overlaps(self, point: Tensor) -> Tensor:
        """Return the constraints that the simple sets leave out, ``[rows, count]``, such as antennas' spacing."""
        found = [self.kinds[name].overlaps(x) for name, x in self.split(point).items()]
        return torch.cat([point[:, :0], *(each for each in found if each is not None)], 1)

    def along_the_set(self, point: Tensor, gradient: Tensor, length: Tensor) -> Tensor:
        """Return the part of a gradient that the projection lets through, in a move of ``length`` times the gradient.

        It is zero at an optimum on the set's edge. So scaling it for each coordinate does not move that optimum.
        """
        return (self.project_simply(point + length * gradient) - point) / length


def _joined(values: Values, names: Sequence[str]) -> Tensor:
    return torch.cat([real_pairs(values[name]).reshape(len(values[name]), -1) for name in names], 1).double()
