"""The two moves of a search: gradient steps, and re-seating one antenna."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch6dma.backends import in_use

from .chance import STEPS, Batches
from .coordinates import Coordinates
from .lagrangian import constraint_weights, term_weights
from .problem import Outcome
from .search import Population, SearchState
from .stepper import stepper_for

STIFFNESS = 1.0  # A constraint's weight is its multiplier plus STIFFNESS times its value, in its scale.
INTEGRAL = 0.1  # Each step adds this much of that value to the multiplier.
LARGEST_VALUE = 10.0  # of a constraint in that sum, so that one bad step does not wind the multiplier up
TERM_SOFTNESS = 0.3  # Terms take this share of both numbers, because their weights add up to only 1.


def climb(
    search: SearchState, start: Population, names: Sequence[str], steps: int, reach: Tensor | None = None
) -> Population:
    """Take CSSCA steps on these variables, with an augmented Lagrangian for the constraints and the terms.

    ``reach`` is a factor on each start's step sizes, ``[starts]``.
    """
    coordinates = Coordinates.around(start.x, search.problem.kinds, names)
    if reach is not None:
        factors = search.random(len(reach)).for_each(reach)
        coordinates = replace(coordinates, units=coordinates.units * factors[:, None])
    scales = search.scales_for(start.residual)
    on_terms = start.multipliers.terms
    on_constraints = start.multipliers.constraints / scales.exchange

    alone = Outcome(on_terms / scales.value[:, None], on_constraints)  # the weights, if there is only one function

    def weigh(outcome: Outcome, rows: slice) -> Outcome:
        if not search.problem.has_multipliers:
            return alone.take(rows)
        unit = scales.value[rows, None]
        terms = term_weights(on_terms[rows], outcome.terms / unit, TERM_SOFTNESS * STIFFNESS)
        constraints = constraint_weights(
            on_constraints[rows], outcome.constraints / scales.constraints[rows], STIFFNESS
        )
        # Dividing by the sum of the weights keeps the gradient's size steady, which the optimizer remembers.
        total = 1 + constraints.sum(1, keepdim=True)
        return Outcome(terms / total / unit, -constraints / total / scales.constraints[rows])

    stepper = stepper_for(coordinates, search.problem.like, in_use())
    owners = search.problem.owners(start.x)
    for step in range(steps):
        fading = Batches(STEPS, search.steps_taken)
        outcome, grads = search.problem.with_gradient(stepper.values(), fading, names, weigh, owners)
        stepper.step(grads, gamma=math.cos(math.pi / 2 * step / steps) ** 2)
        if search.problem.has_multipliers:
            excess = (outcome.constraints / scales.constraints).nan_to_num(0.0).clamp(-LARGEST_VALUE, LARGEST_VALUE)
            on_constraints = constraint_weights(on_constraints, excess, INTEGRAL)
            on_terms = term_weights(on_terms, outcome.terms / scales.value[:, None], TERM_SOFTNESS * INTEGRAL)
        search.steps_taken += 1
    search.spent += steps * search.size(owners)
    multipliers = Outcome(on_terms, on_constraints * scales.exchange)
    return search.measure(search.allowed(stepper.values()), multipliers)


def reseat(
    search: SearchState, start: Population, name: str, items: Tensor, forced: Tensor, on_grid: bool = False
) -> Population:
    """Scan other values for one item of a variable in each row, and keep the best.

    The outcome is that by which the seat was judged, so the caller must measure or climb the result.

    Args:
        items: Which item each start moves, ``[starts]``.
        forced: The starts that leave their seat even for a worse one, so that steps then find another optimum.
        on_grid: Whether the seats come from a fixed grid.
    """
    kind = search.problem.kinds[name]
    random = search.random(len(items))
    now = start.x[name]
    seats = (kind.along_grid if on_grid else kind.reseated)(now, random.for_each(items), random)
    seats = torch.cat([now[:, None], seats], 1)  # The present one comes first, and wins a tie.
    rows, count = seats.shape[:2]
    copies = search.copies(start, count)
    moved = copies.x | {name: seats.flatten(0, 1)}
    x = moved if name in search.problem.hidden else search.problem.bare(moved)
    scanned = Population.of(x, search.evaluate(x, search.problem.scanning), copies.multipliers)
    if search.problem.scanning == search.problem.ranking:
        search.remember(scanned)
    scores = search.score(scanned.outcome, scanned.multipliers).view(rows, count)
    stays = (seats == now[:, None]).reshape(rows, count, -1).all(-1)
    best = scores.masked_fill(stays & random.for_each(forced)[:, None], -torch.inf).argmax(1)
    return scanned._replace(x=moved).take(count * torch.arange(rows, device=now.device) + best)
