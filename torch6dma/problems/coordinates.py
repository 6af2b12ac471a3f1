"""Several variables as one real vector for each row, in units of their steps."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch6dma.optim.base import as_real

from .kinds import VariableKind
from .problem import Values


class Coordinates:
    """Turns the variables with these ``names`` into points ``[rows, n]`` in double precision, and back.

    The other variables keep their values in ``x``.
    """

    def __init__(self, kinds: Mapping[str, VariableKind], x: Values, names: Sequence[str]) -> None:
        self.kinds, self.x, self.names = kinds, x, names
        self.sizes = [as_real(x[name])[0].numel() for name in names]
        steps = {
            name: torch.ones_like(self._wide(x[name]).real) * kinds[name].step(self._wide(x[name])) for name in names
        }
        self.units = self._joined(
            {name: torch.complex(s, s) if x[name].is_complex() else s for name, s in steps.items()}
        )

    @staticmethod
    def _wide(value: Tensor) -> Tensor:
        return value.to(torch.complex128 if value.is_complex() else torch.float64)

    def _joined(self, values: Values) -> Tensor:
        return torch.cat([as_real(values[name]).reshape(len(values[name]), -1) for name in self.names], 1).double()

    def point(self, values: Values) -> Tensor:
        return self._joined(values) / self.units

    def gradient(self, grads: Values) -> Tensor:
        """A row whose gradient is not finite gets none."""
        gradient = self._joined(grads) * self.units
        return torch.where(gradient.sum(1, keepdim=True).isfinite(), gradient, 0.0)

    def split(self, point: Tensor) -> Values:
        """Return the named variables in double precision."""
        found = {}
        for name, part in zip(self.names, (point * self.units).split(self.sizes, 1), strict=True):
            like = self.x[name]
            found[name] = (
                torch.view_as_complex(part.reshape(*like.shape, 2).clone())
                if like.is_complex()
                else part.reshape(like.shape)
            )
        return found

    def values(self, point: Tensor) -> Values:
        """Return all variables, in the problem's precision."""
        return self.x | {name: value.to(self.x[name].dtype) for name, value in self.split(point).items()}

    def project_simply(self, point: Tensor) -> Tensor:
        return self.point({name: self.kinds[name].project_simply(x) for name, x in self.split(point).items()})

    def project_roughly(self, point: Tensor) -> Tensor:
        return self.point({name: self.kinds[name].project_roughly(x) for name, x in self.split(point).items()})

    def along_the_set(self, point: Tensor, gradient: Tensor, length: Tensor) -> Tensor:
        """Return the part of a gradient that the projection lets through, in a move of ``length`` times the gradient.

        It is zero at an optimum on the set's edge. So scaling it for each coordinate does not move that optimum.
        """
        return (self.project_simply(point + length * gradient) - point) / length
