"""The last digits: a projected quasi-Newton method (L-BFGS) inside an augmented Lagrangian.

First-order steps find a good region quickly, but crawl where the problem is ill-conditioned, as at a high SNR. They
also leave constraints a little violated. Each row has its own curvature, and takes one evaluation an iteration.
"""

from collections import deque
from collections.abc import Sequence

import torch
from torch import Tensor

from torch6dma.numerics.arrays import where

from .chance import Batches
from .coordinates import Coordinates
from .problem import Outcome
from .search import Population, Search

MEMORY = 12  # pairs of a move and the gradient's change
INNER = 15  # iterations between two updates of the multipliers
STIFFNESS, STIFFER, STIFFEST = 3.0, 2.0, 1e4  # of the penalty. It grows while a violation does not shrink.
LARGEST_START = 3.0  # of a multiplier. A larger one is mostly left over from a time of large violations.
MARGIN = 1e-3  # Constraints are aimed at this far inside, in their scale, so that the last iterates are feasible.


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1, keepdim=True)


class Curvature:
    """Each row's estimate of its inverse Hessian, from its last moves."""

    def __init__(self, first_length: Tensor) -> None:
        self.length = first_length  # the step along the gradient where nothing more is known
        self.pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=MEMORY)

    def learn(self, move: Tensor, fall: Tensor, improved: Tensor) -> None:
        """Take in a move and the fall of the gradient along it. Where it did not fall, longer steps are tried."""
        bend = _dot(move, fall)
        curved = bend > 1e-8 * move.norm(dim=1, keepdim=True) * fall.norm(dim=1, keepdim=True)
        self.pairs.append((move, fall, torch.where(curved, 1 / bend, 0.0)))
        self.length = torch.where(curved, bend / _dot(fall, fall), self.length * torch.where(improved, 2.0, 1.0))

    def forget(self, rows: Tensor) -> None:
        for _, _, weight in self.pairs:
            weight.masked_fill_(rows, 0.0)

    def direction(self, gradient: Tensor) -> Tensor:
        """Return the inverse Hessian times the gradient, by the two-loop recursion."""
        result, shares = gradient, []
        for move, fall, weight in reversed(self.pairs):
            shares.append(weight * _dot(move, result))
            result = result - shares[-1] * fall
        result = self.length * result
        for (move, fall, weight), share in zip(self.pairs, reversed(shares), strict=True):
            result = result + (share - weight * _dot(fall, result)) * move
        return result


class Lagrangian:
    """The objective less a smooth penalty on the user's constraints and the variables' own overlaps, in their scales.

    ``shift`` is added to the user's constraints.
    """

    def __init__(
        self, search: Search, start: Population, coordinates: Coordinates, batches: Batches, shift: Tensor
    ) -> None:
        self.search, self.coordinates, self.batches, self.shift = search, coordinates, batches, shift
        self.scales, self.count = search.scales_for(start.multipliers), shift.shape[1]
        own = torch.zeros_like(self._overlaps(coordinates.point(start.x)))
        known = start.multipliers * self.scales.constraints / self.scales.value[:, None]
        self.multipliers = torch.cat([known.clamp_max(LARGEST_START), own], 1)
        self.stiffness = torch.full_like(self.scales.value[:, None], STIFFNESS)
        self.worst = torch.full_like(self.stiffness, torch.inf)

    def _overlaps(self, point: Tensor) -> Tensor:
        found = (self.coordinates.kinds[name].overlaps(x) for name, x in self.coordinates.split(point).items())
        return torch.cat([point[:, :0], *(each for each in found if each is not None)], 1)

    def _weights(self, excess: Tensor, rows: slice = slice(None), columns: slice = slice(None)) -> Tensor:
        return (self.multipliers[rows, columns] + self.stiffness[rows] * (excess + MARGIN)).clamp_min(0)

    def _weigh(self, value: Tensor, constraints: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        scales = self.scales.constraints[rows]
        weights = self._weights((constraints + self.shift[rows]) / scales, rows, slice(self.count))
        return 1 / self.scales.value[rows], -weights / scales

    def __call__(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the value ``[rows, 1]``, its gradient, and all constraints. The search remembers an allowed point."""
        search, x = self.search, self.coordinates.values(point)
        outcome, grads = search.problem.with_gradient(x, self.batches, self.coordinates.names, self._weigh)
        search.spent += search.size(point) * self.batches.number
        gradient, overlaps = (
            self.coordinates.gradient(grads),
            self._overlaps(tracked := point.detach().requires_grad_()),
        )
        constraints = outcome.constraints + self.shift
        excess = torch.cat([constraints / self.scales.constraints, overlaps.detach()], 1)
        weights = self._weights(excess)
        if overlaps.shape[1]:
            gradient = gradient - torch.autograd.grad(overlaps, tracked, weights[:, self.count :].nan_to_num())[0]
        allowed = outcome.value.masked_fill((overlaps > -0.1 * MARGIN).any(1), torch.nan)
        search.remember(Population(x, Outcome(allowed, constraints), torch.zeros_like(constraints)))
        value = (outcome.value / self.scales.value)[:, None] - _dot(weights, weights) / (2 * self.stiffness)
        return value.nan_to_num(-torch.inf, neginf=-torch.inf), gradient.nan_to_num(), excess

    def update(self, excess: Tensor) -> None:
        """Move the multipliers, and stiffen the penalty where they have not settled."""
        weights = self._weights(excess.nan_to_num())
        worst = (weights - self.multipliers).abs().amax(1, keepdim=True) / self.stiffness
        slow = (worst > 0.25 * self.worst) & (excess.amax(1, keepdim=True) > 0)
        self.stiffness = (self.stiffness * torch.where(slow, STIFFER, 1.0)).clamp_max(STIFFEST)
        self.multipliers, self.worst = weights, worst


def polish(
    search: Search, start: Population, names: Sequence[str], evaluations: int, batches: Batches, shift: Tensor
) -> Population:
    """Return the last iterate, not yet evaluated. On the way, the search remembers the best allowed one."""
    coordinates = Coordinates(search.problem.kinds, start.x, names)
    lagrangian, point = Lagrangian(search, start, coordinates, batches, shift), coordinates.point(start.x)
    value, gradient, excess = lagrangian(point)
    length = 0.5 / gradient.norm(dim=1, keepdim=True).clamp_min(0.5)  # for `along_the_set`
    slope, curvature, share = (
        coordinates.along_the_set(point, gradient, length),
        Curvature(length),
        torch.ones_like(value),
    )
    for done in range(1, evaluations):
        if done % INNER == 0 and excess.shape[1]:
            lagrangian.update(excess)
            value, gradient, excess = lagrangian(point)
            slope, share = coordinates.along_the_set(point, gradient, length), torch.ones_like(share)
            continue
        trial = coordinates.project_simply(point + (share * curvature.direction(slope)).nan_to_num(0.0, 0.0, 0.0))
        new_value, gradient, new_excess = lagrangian(trial)
        new_slope, improved = coordinates.along_the_set(trial, gradient, length), new_value >= value
        curvature.learn(trial - point, torch.where(new_value.isfinite(), slope - new_slope, 0.0), improved)
        share = torch.where(improved, (3 * share).clamp_max(1), 0.3 * share)
        curvature.forget(share < 0.01)  # The estimate misleads there, as at a corner of the set.
        point, value = torch.where(improved, trial, point), torch.where(improved, new_value, value)
        slope, excess = where(improved, new_slope, slope), where(improved, new_excess, excess)
    exchange = lagrangian.scales.value[:, None] / lagrangian.scales.constraints
    return start._replace(
        x=search.allowed(coordinates.values(point)),
        multipliers=lagrangian.multipliers[:, : lagrangian.count] * exchange,
    )
