"""The two moves of a search: gradient steps, and re-seating one antenna."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch6dma.optim import CSSCA

from .chance import STEPS, Batches
from .coordinates import Coordinates
from .search import Population, Search

RHO, BETA = 0.3, 0.9  # CSSCA's weight of each new gradient, and the decay of its mean square
STIFFNESS, INTEGRAL = 1.0, 0.1  # A constraint's weight is its multiplier plus STIFFNESS times its value, in its scale.


def climb(
    search: Search, start: Population, names: Sequence[str], steps: int, reach: Tensor | None = None
) -> Population:
    """Take CSSCA steps on these variables, with an augmented Lagrangian for the constraints.

    ``reach`` is a factor on each start's step sizes, ``[starts]``.
    """
    coordinates, scales = Coordinates(search.problem.kinds, start.x, names), search.scales_for(start.multipliers)
    if reach is not None:
        coordinates.units = coordinates.units * search.random(len(reach)).for_each(reach)[:, None]
    point, exchange = coordinates.point(start.x), scales.constraints / scales.value[:, None]
    multipliers = start.multipliers * exchange

    def weigh(value: Tensor, constraints: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        weights = (multipliers[rows] + STIFFNESS * constraints / scales.constraints[rows]).clamp_min(0)
        share = 1 / (1 + weights.sum(1))  # keeps the gradient's size steady, which the optimizer remembers
        return share / scales.value[rows], -share[:, None] * weights / scales.constraints[rows]

    def decay(step: int) -> float:
        return math.cos(math.pi / 2 * step / steps) ** 2

    optimizer = CSSCA(
        [point], 1.0, rho=RHO, gamma=decay, adaptive=True, beta=BETA, eps=1e-12, maximize=True, check_finite=False
    )
    for _ in range(steps):
        outcome, grads = search.problem.with_gradient(
            coordinates.values(point), Batches(STEPS, search.steps_taken), names, weigh
        )
        gradient = coordinates.gradient(grads)
        point.grad = coordinates.along_the_set(point, gradient, 1 / (gradient.norm(dim=1, keepdim=True) + 1e-30))
        optimizer.step()
        point.copy_(coordinates.project_roughly(point))
        multipliers += INTEGRAL * (outcome.constraints / scales.constraints).nan_to_num(0.0).clamp(-10, 10)
        multipliers.clamp_(min=0)
        search.steps_taken += 1
    search.spent += steps * search.size(point)
    return search.measure(search.allowed(coordinates.values(point)), multipliers / exchange)


def reseat(
    search: Search, start: Population, name: str, items: Tensor, forced: Tensor, on_grid: bool = False
) -> Population:
    """Scan other values for one item of a variable in each row, and keep the best.

    Args:
        items: Which item each start moves, ``[starts]``.
        forced: The starts that leave their seat even for a worse one, so that steps then find another optimum.
    """
    kind, random, now = search.problem.kinds[name], search.random(len(items)), start.x[name]
    seats = (kind.along_grid if on_grid else kind.reseated)(now, random.for_each(items), random)
    seats = torch.cat([now[:, None], seats], 1)  # The present one comes first, and wins a tie.
    rows, count = seats.shape[:2]
    copies = start.take(torch.arange(rows, device=now.device).repeat_interleave(count))
    x = copies.x | {name: seats.flatten(0, 1)}
    scanned = Population(x, search.evaluate(x, search.problem.scanning), copies.multipliers)
    if search.problem.scanning == search.problem.ranking:
        search.remember(scanned)
    scores = search.score(scanned.outcome, scanned.multipliers).view(rows, count)
    stays = (seats == now[:, None]).reshape(rows, count, -1).all(-1)
    best = scores.masked_fill(stays & random.for_each(forced)[:, None], -torch.inf).argmax(1)
    return scanned.take(count * torch.arange(rows, device=now.device) + best)
