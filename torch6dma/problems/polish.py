"""The cheaper finish: a projected quasi-Newton method (L-BFGS) inside an augmented Lagrangian.

It takes one evaluation an iteration, in the problem's own precision, and stores no matrix. So it serves problems of any
size, but it may stall where constraints are stiff. Each row has its own curvature.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.numerics.arrays import where

from .chance import Batches
from .coordinates import Coordinates
from .lagrangian import constraint_weights, term_weights
from .problem import Outcome, UserProblem
from .search import Population, SearchState, chosen

MEMORY = 12  # pairs of a move and the gradient's change
INNER = 15  # iterations between two updates of the multipliers
STIFFNESS = 3.0  # of the penalty at first
STIFFER = 2.0  # its factor whenever the multipliers have not settled
STIFFEST = 1e4
SETTLING = 0.25  # Multipliers settle if their change falls to this share of the last one.
LARGEST_START = 3.0  # of a multiplier. A larger one is mostly left over from a time of large violations.
MARGIN = 1e-3  # Constraints are aimed at this far inside, in their scale, so that the last iterates are feasible.
LONGER = 3.0  # the factor on a step after one that gained
SHORTER = 0.3  # and after one that did not
SHORTEST = 0.01  # Under this share of the full step the curvature misleads, as at a corner of the set.


def polish_margins(problem: UserProblem, found: Population) -> Tensor:
    """Return how far inside each constraint the polish aims, ``[rows, C]``."""
    return (MARGIN * ~problem.is_equality).double().expand_as(found.outcome.constraints)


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
        result = gradient
        shares = []
        for move, fall, weight in reversed(self.pairs):
            shares.append(weight * _dot(move, result))
            result = result - shares[-1] * fall
        result = self.length * result
        for (move, fall, weight), share in zip(self.pairs, reversed(shares), strict=True):
            result = result + (share - weight * _dot(fall, result)) * move
        return result


class Iterate(NamedTuple):
    """A point with its augmented Lagrangian ``[rows, 1]``, and the part of its gradient that the sets allow.

    ``scaled`` holds the terms and the constraints in their scales. The constraints include the variables' own overlaps,
    and the margins.
    """

    point: Tensor
    value: Tensor
    slope: Tensor
    scaled: Outcome
    found: Population


class Lagrangian:
    """The objective less a smooth penalty on the user's constraints and the variables' own overlaps, in their scales.

    ``shift`` is added to the user's constraints, and ``margins`` says how far inside each is aimed.
    """

    def __init__(
        self,
        search: SearchState,
        start: Population,
        names: Sequence[str],
        batches: Batches,
        shift: Tensor,
        margins: Tensor,
    ) -> None:
        self.search = search
        self.batches = batches
        self.shift = shift
        self.margins = margins
        self.count = shift.shape[1]
        self.coordinates = Coordinates.around(start.x, search.problem.kinds, names)
        self.scales = search.scales_for(shift)
        on_overlaps = torch.zeros_like(self.coordinates.overlaps(self.coordinates.point(start.x)))
        on_constraints = (start.multipliers.constraints / self.scales.exchange).clamp_max(LARGEST_START)
        self.multipliers = Outcome(start.multipliers.terms, torch.cat([on_constraints, on_overlaps], 1))
        self.stiffness = torch.full_like(self.scales.value[:, None], STIFFNESS)
        self.last_change = torch.full_like(self.stiffness, torch.inf)
        self.length: Tensor | None = None  # for `Coordinates.along_the_set`

    def _scaled(self, outcome: Outcome, rows: slice) -> Outcome:
        constraints = (outcome.constraints + self.shift[rows]) / self.scales.constraints[rows]
        return Outcome(outcome.terms / self.scales.value[rows, None], constraints + self.margins[rows])

    def _weights(self, scaled: Outcome, rows: slice = slice(None)) -> Outcome:
        known = self.multipliers.take(rows)
        on_constraints = known.constraints[:, : scaled.constraints.shape[1]]
        return Outcome(
            term_weights(known.terms, scaled.terms, self.stiffness[rows]),
            constraint_weights(on_constraints, scaled.constraints, self.stiffness[rows]),
        )

    def _weigh(self, outcome: Outcome, rows: slice) -> Outcome:
        weights = self._weights(self._scaled(outcome, rows), rows)
        return Outcome(
            weights.terms / self.scales.value[rows, None], -weights.constraints / self.scales.constraints[rows]
        )

    def __call__(self, point: Tensor) -> Iterate:
        """Evaluate a point. The search remembers it if it is allowed."""
        x = self.coordinates.values(point)
        outcome, grads = self.search.problem.with_gradient(x, self.batches, self.coordinates.names, self._weigh)
        self.search.spent += self.search.size(point) * self.batches.number
        tracked = point.detach().requires_grad_()
        overlaps = self.coordinates.overlaps(tracked)
        terms, constraints = self._scaled(outcome, slice(None))
        scaled = Outcome(terms, torch.cat([constraints, overlaps.detach() + MARGIN], 1))
        weights = self._weights(scaled)

        gradient = self.coordinates.gradient(grads)
        if overlaps.shape[1]:
            on_overlaps = weights.constraints[:, self.count :].nan_to_num()
            gradient = (gradient - torch.autograd.grad(overlaps, tracked, on_overlaps)[0]).nan_to_num()
        if self.length is None:
            self.length = 0.5 / gradient.norm(dim=1, keepdim=True).clamp_min(0.5)
        slope = self.coordinates.along_the_set(point, gradient, self.length)

        moved = weights.terms - self.multipliers.terms
        value = torch.where(weights.terms > 0, weights.terms * terms, 0.0).sum(1, keepdim=True)
        value = value + (_dot(moved, moved) - _dot(weights.constraints, weights.constraints)) / (2 * self.stiffness)

        # A multiplier may be positive only where its constraint is 0, or its term the least.
        slack = Outcome(terms - scaled.value[:, None], scaled.constraints.abs())
        unmet = sum(
            torch.where(weight > 0, weight * each, 0.0).sum(1) for weight, each in zip(weights, slack, strict=True)
        )
        has_gradient = self.coordinates.raw_gradient(grads).isfinite().all(1)
        allowed = (overlaps <= -0.1 * MARGIN).all(1, keepdim=True)
        found = Population(
            x,
            Outcome(torch.where(allowed, outcome.terms, torch.nan), outcome.constraints + self.shift),
            Outcome(weights.terms, weights.constraints[:, : self.count] * self.scales.exchange),
            torch.where(has_gradient, (slope.norm(dim=1) + unmet) * self.scales.value, torch.inf),
        )
        self.search.remember(found)
        return Iterate(point, value.nan_to_num(-torch.inf, neginf=-torch.inf), slope, scaled, found)

    def update(self, scaled: Outcome) -> None:
        """Move the multipliers, and stiffen the penalty where they have not settled."""
        scaled = Outcome(scaled.terms, scaled.constraints.nan_to_num())
        weights = self._weights(scaled)
        changes = torch.cat(weights, 1) - torch.cat(self.multipliers, 1)
        change = changes.abs().amax(1, keepdim=True) / self.stiffness
        slow = (change > SETTLING * self.last_change) & (change > MARGIN)
        self.stiffness = (self.stiffness * torch.where(slow, STIFFER, 1.0)).clamp_max(STIFFEST)
        self.multipliers = weights
        self.last_change = change


def polish(
    search: SearchState,
    start: Population,
    names: Sequence[str],
    evaluations: int,
    batches: Batches,
    shift: Tensor,
    margins: Tensor,
) -> Population:
    """Return the last iterate, made allowed. On the way, the search remembers the best allowed one."""
    lagrangian = Lagrangian(search, start, names, batches, shift, margins)
    coordinates = lagrangian.coordinates
    now = lagrangian(coordinates.point(start.x))
    assert lagrangian.length is not None
    curvature = Curvature(lagrangian.length)
    share = torch.ones_like(now.value)
    least_residual = now.found.residual
    has_multipliers = torch.cat(now.scaled, 1).shape[1] > 1
    for done in range(1, evaluations):
        if done % INNER == 0 and has_multipliers:
            lagrangian.update(now.scaled)
            now = lagrangian(now.point)
            share = torch.ones_like(share)
            continue
        step = (share * curvature.direction(now.slope)).nan_to_num(0.0, 0.0, 0.0)
        trial = lagrangian(coordinates.project_simply(now.point + step))
        improved = trial.value >= now.value
        fall = torch.where(trial.value.isfinite(), now.slope - trial.slope, 0.0)
        curvature.learn(trial.point - now.point, fall, improved)
        share = torch.where(improved, (LONGER * share).clamp_max(1), SHORTER * share)
        curvature.forget(share < SHORTEST)
        now = _better(improved[:, 0], trial, now)
        least_residual = least_residual.fmin(now.found.residual)
    x = search.allowed(now.found.x)
    outcome = search.evaluate(x, batches)
    # Under fading, steps that lead on from a stationary point only follow the noise of these samples.
    residual = least_residual if search.problem.samples else now.found.residual
    return Population(x, Outcome(outcome.terms, outcome.constraints + shift), now.found.multipliers, residual)


def _better(improved: Tensor, trial: Iterate, now: Iterate) -> Iterate:
    return Iterate(
        where(improved, trial.point, now.point),
        where(improved, trial.value, now.value),
        where(improved, trial.slope, now.slope),
        Outcome(*(where(improved, new, old) for new, old in zip(trial.scaled, now.scaled, strict=True))),
        chosen(improved, trial.found, now.found),
    )
