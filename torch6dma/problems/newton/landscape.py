"""The problem as Newton's method sees it: scaled functions of a real vector, and their derivatives.

The functions of a row stand in one vector: the terms, the user's constraints, and the variables' own limits. The terms
change their sign, so the largest is to be minimised. All others are to be at most 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..coordinates import Coordinates
from ..kinds import smooth_limits
from ..problem import ONE_BATCH, Outcome, UserProblem, in_precision, slices
from ..search import Population, Scales, SearchState

DIFFERENCE = 1e-7  # of a coordinate, over which the gradient's change gives the Hessian
INSIDE = 1e-11  # Derivatives are taken this share of the way to the centre, since √x has none at its bound.
FARTHEST = 1e8  # A function that is further from 0, such as one that the user has masked with −∞, is cut to this.
CENTRE_DRAWS = 8
LIMIT_BYTES = 1000  # for each limit of a row. Its gradient takes about 200, and shares the memory with the matrices.


@dataclass(frozen=True)
class Landscape:
    """Some rows, each of which may be of any instance.

    Attributes:
        problem: The problem in double precision.
        owners: Each row's instance.
        centre: A point inside the sets, ``[rows, n]``.
        spent: The evaluations of each instance so far. All landscapes that are taken from this one add to it.
    """

    problem: UserProblem
    coordinates: Coordinates
    owners: Tensor
    scales: Scales
    centre: Tensor
    spent: Tensor

    @classmethod
    def around(cls, search: SearchState, start: Population, names: Sequence[str]) -> Self:
        problem = search.problem.in_double()
        owners = problem.owners(start.x)
        coordinates = Coordinates.around(in_precision(start.x, problem.like), problem.kinds, names)
        draws = SearchState(problem.take(slice(1))).draw(CENTRE_DRAWS)
        centre = coordinates.point({name: draws[name].mean(0).expand_as(start.x[name]) for name in names})
        spent = owners.new_zeros(problem.instances)
        return cls(problem, coordinates, owners, search.scales.take(owners), centre, spent)

    def take(self, rows: Tensor | slice) -> Self:
        return replace(
            self,
            coordinates=self.coordinates.take(rows),
            owners=self.owners[rows],
            scales=self.scales.take(rows),
            centre=self.centre[rows],
        )

    def repeated(self, count: int) -> Self:
        """Return each row ``count`` times in succession."""
        return self.take(torch.arange(len(self.owners) * count, device=self.owners.device) // count)

    @property
    def user_count(self) -> int:
        """How many of the functions are the user's."""
        return self.problem.term_count + self.problem.constraint_count

    def sorts(self, functions: Tensor) -> tuple[Tensor, ...]:
        """Split a number for each function into those of the terms, of the user's constraints, and of the limits."""
        return functions.tensor_split([self.problem.term_count, self.user_count], 1)

    def charge(self, evaluations: int = 1) -> None:
        """Count these evaluations of each row."""
        self.spent.index_add_(0, self.owners, torch.full_like(self.owners, evaluations))

    def limits(self, point: Tensor) -> Tensor:
        """Return the variables' own limits, ``[rows, L]``. The overlaps come first."""
        found = [smooth_limits(self.coordinates.kinds[name], x) for name, x in self.coordinates.split(point).items()]
        return torch.cat([self.coordinates.overlaps(point), *(each for each in found if each is not None)], 1)

    def values(self, point: Tensor) -> Tensor:
        """Return all functions, ``[rows, T + C + L]``."""
        self.charge()
        outcome = self.problem.evaluate(self.coordinates.values(point), ONE_BATCH, self.owners)
        terms = -outcome.terms / self.scales.value[:, None]
        terms = terms.maximum(terms.amax(1, keepdim=True) - FARTHEST)
        constraints = outcome.constraints / self.scales.constraints
        return torch.cat([terms, constraints.clamp_min(-FARTHEST), self.limits(point)], 1)

    def _user_gradient(self, point: Tensor, weights: Tensor) -> Tensor:
        """Return the gradient of the sum of the user's functions, with the weights ``[rows, T + C]``."""
        self.charge()
        on_terms, on_constraints = weights.tensor_split([self.problem.term_count], 1)
        unscaled = Outcome(-on_terms / self.scales.value[:, None], on_constraints / self.scales.constraints)
        x = self.coordinates.values(point)
        names = self.coordinates.names
        _, grads = self.problem.with_gradient(x, ONE_BATCH, names, lambda _, rows: unscaled.take(rows), self.owners)
        return self.coordinates.raw_gradient(grads)

    def _limit_gradient(self, point: Tensor, weights: Tensor) -> Tensor:
        """Many antennas have thousands of limits, so their rows go a few at a time."""
        parts: list[Tensor] = []
        for rows in slices(len(point), int(self.problem.memory_bytes / (LIMIT_BYTES * weights.shape[1]))):
            tracked = point[rows].detach().requires_grad_()
            limits = self.take(rows).limits(tracked)
            parts += torch.autograd.grad(limits, tracked, weights[rows], materialize_grads=True)
        return torch.cat(parts)

    def _inside(self, point: Tensor) -> Tensor:
        return point + INSIDE * (self.centre - point)

    def jacobian(self, point: Tensor, users: Tensor, limits: Tensor, width: int) -> Tensor:
        """Return the gradients ``[rows, m, n]`` of some functions, each from a copy of its row.

        Args:
            users: The places of the chosen ones among the user's functions, ``[rows, count]``.
            limits: The same among the limits.
            width: How many functions there are in all.
        """
        parts = []
        for places, count, gradient in [
            (users, self.user_count, Landscape._user_gradient),
            (limits, width - self.user_count, Landscape._limit_gradient),
        ]:
            copies = places.shape[1]
            if copies:
                weights = (places.reshape(-1, 1) == torch.arange(count, device=point.device)).double()
                found = gradient(self.repeated(copies), self._inside(point).repeat_interleave(copies, 0), weights)
                parts.append(found.view(len(point), copies, -1))
        return torch.cat(parts, 1)

    def hessian(self, point: Tensor, multipliers: Tensor) -> Tensor:
        """Return the Hessian of the Lagrangian, ``[rows, n, n]``, from its gradient at n + 1 copies of each row.

        Each coordinate moves towards the centre, so that a function is not asked for a value beyond a bound.
        """
        rows, count = point.shape
        moves = torch.where(self.centre >= point, DIFFERENCE, -DIFFERENCE).double()
        offsets = torch.cat([torch.zeros_like(point[:, None]), torch.diag_embed(moves)], 1)
        points = (self._inside(point)[:, None] + offsets).flatten(0, 1)
        copies = self.repeated(count + 1)
        on_users, on_limits = multipliers.repeat_interleave(count + 1, 0).tensor_split([self.user_count], 1)
        gradients = copies._user_gradient(points, on_users)
        if on_limits.shape[1]:
            gradients = gradients + copies._limit_gradient(points, on_limits)
        gradients = gradients.view(rows, count + 1, count)
        changes = ((gradients[:, 1:] - gradients[:, :1]) / moves[..., None]).nan_to_num(0.0, 0.0, 0.0)
        return (changes + changes.mT) / 2
