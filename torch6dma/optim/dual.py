"""The convex subproblem of constrained CSSCA, solved through its dual for a batch of problems.

With q(d) = Σ d_j² / (2·step_j), the subproblem is::

    minimise g₀·d + q(d)   subject to   v_i + g_i·d + κ·q(d) ≤ 0   and   lower ≤ d ≤ upper,

or, when that has no solution, to minimise the largest constraint value. Both are the limit of one problem: the loss
plus (B/2)·(largest violation)², for large B. Its dual is to maximise the Lagrangian's minimum less (Σλ)²/(2B) over
λ ≥ 0, which a damped active-set Newton method does here. The violation left at the solution is Σλ/B.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

PENALTY = 1e13  # B
INFEASIBLE_SUM = 1e7  # a larger Σλ, that is a violation above 1e-6, counts as infeasible
TOLERANCE = 1e-9
MAX_ITERATIONS = 200
MAX_HALVINGS = 50


class Block(NamedTuple):
    """Some of the coordinates. ``lower`` and ``upper`` bound the move d, and are None together."""

    gradients: Tensor  # [batch, 1 + constraints, coordinates], the loss first
    step: Tensor  # [batch, coordinates]
    lower: Tensor | None = None
    upper: Tensor | None = None


class SurrogateSolution(NamedTuple):
    moves: list[Tensor]  # d for each block
    duals: Tensor  # λ, [batch, constraints]; of the order of B where infeasible
    feasible: Tensor  # [batch]


class _Point(NamedTuple):
    value: Tensor  # the dual function
    slope: Tensor  # its gradient
    size: Tensor  # magnitude of the terms that were summed into the slope
    weights: Tensor  # (1, λ) / (1 + κΣλ)
    move: Tensor  # of the boxed coordinates, in scaled units


class _Dual:
    """The dual function, in coordinates scaled so that q(d) = ‖d‖²/2."""

    def __init__(self, values: Tensor, blocks: list[Block], curvature: float) -> None:
        self.values = values
        self.curvature = curvature
        batch = values.shape[0]
        rows = values.shape[1] + 1
        # Coordinates without bounds enter only through this Gram matrix, however many they are.
        self.gram = values.new_zeros(batch, rows, rows)
        boxed = [values.new_zeros(batch, rows + 2, 0)]
        for gradients, step, lower, upper in blocks:
            root = step.double().sqrt()[:, None]
            scaled = gradients * root
            if lower is None or upper is None:
                self.gram += scaled @ scaled.mT
            else:
                limits = torch.stack([lower, upper], 1) / root.clamp_min(1e-150)
                boxed.append(torch.cat([scaled, limits], 1))
        joined = torch.cat(boxed, -1)
        self.gradients = joined[:, :-2].contiguous()
        self.lower = joined[:, -2]
        self.upper = joined[:, -1]

    def at(self, duals: Tensor) -> _Point:
        total = duals.sum(-1, keepdim=True)
        weights = torch.cat([torch.ones_like(total), duals], -1) / (1 + self.curvature * total)
        move = (-weights[:, None] @ self.gradients)[:, 0].clamp(self.lower, self.upper)
        pull = (self.gram @ weights[..., None])[..., 0]
        linear = (self.gradients @ move[..., None])[..., 0] - pull
        quadratic = (move.square().sum(-1, keepdim=True) + (weights * pull).sum(-1, keepdim=True)) / 2
        constraints = self.values + linear[:, 1:] + self.curvature * quadratic
        value = linear[:, :1] + quadratic + (duals * constraints).sum(-1, keepdim=True) - total**2 / (2 * PENALTY)
        size = self.values.abs() + linear[:, 1:].abs() + self.curvature * quadratic.abs()
        return _Point(value, constraints - total / PENALTY, size, weights, move)

    def stiffness(self, point: _Point) -> Tensor:
        """Return minus the Hessian: the Gram matrix of the constraints' gradients over the unclipped coordinates."""
        free = self.gradients * ((point.move > self.lower) & (point.move < self.upper))[:, None]
        rows = torch.eye(self.gram.shape[-1], dtype=free.dtype, device=free.device)[1:]
        mix = rows - self.curvature * point.weights[:, None]
        return mix @ (self.gram + free @ free.mT) @ mix.mT * point.weights[:, :1, None] + 1 / PENALTY


def solve_subproblem(
    values: Tensor, blocks: list[Block], curvature: float = 1.0, start: Tensor | None = None
) -> SurrogateSolution:
    """Solve the subproblem in float64. Each problem of the batch stops on its own.

    Args:
        values: v, ``[batch, constraints]``.
        blocks: The coordinates.
        curvature: κ.
        start: The duals of a nearby problem.
    """
    dual = _Dual(values.double(), blocks, curvature)
    duals = torch.zeros_like(dual.values) if start is None else start.double()
    point = dual.at(duals)
    running = torch.ones_like(point.value, dtype=torch.bool)
    reach = torch.full_like(point.value, 10.0)  # the longest Newton step, in units of 1 + Σλ
    for _ in range(MAX_ITERATIONS):
        free = (duals > 0) | (point.slope > 0)
        running = running & (point.slope.abs() * free > TOLERANCE * point.size).any(-1, keepdim=True)
        if not running.any():
            break
        radius = reach * (1 + duals.sum(-1, keepdim=True))
        direction = _newton_direction(dual.stiffness(point), point.slope, duals, free, radius) * running
        moved, point, halvings = _line_search(dual, duals, point, direction)
        running = running & (moved != duals).any(-1, keepdim=True)
        reach = (reach * torch.where(halvings > 0, 0.5**halvings, 4.0)).clamp(1e-12, 1e3)
        duals = moved

    moves = []
    for gradients, step, lower, upper in blocks:
        move = -step * (point.weights[:, None] @ gradients.double())[:, 0]
        moves.append((move if lower is None else move.clamp(lower, upper)).to(gradients.dtype))
    return SurrogateSolution(moves, duals, duals.sum(-1) < INFEASIBLE_SUM)


def _newton_direction(stiffness: Tensor, slope: Tensor, duals: Tensor, free: Tensor, radius: Tensor) -> Tensor:
    """Return a damped Newton direction that takes no multiplier at zero below it."""
    # The damping bounds the step where the Hessian is singular, and vanishes with the slope.
    damping = (slope * free).norm(dim=-1, keepdim=True) / radius + 1e-13 * stiffness.diagonal(0, -2, -1) + 1e-300
    while True:
        system = stiffness * (free[:, None] & free[..., None]) + torch.diag_embed(torch.where(free, damping, 1.0))
        direction = torch.linalg.solve_ex(system, slope * free).result
        blocked = free & (duals == 0) & (direction < 0)
        if not blocked.any():
            return direction * free
        free = free & ~blocked


def _line_search(dual: _Dual, duals: Tensor, point: _Point, direction: Tensor) -> tuple[Tensor, _Point, Tensor]:
    """Backtrack from the full step, or from where a multiplier first reaches zero."""
    room = torch.where(direction < 0, -duals / direction, torch.inf)
    length = room.amin(-1, keepdim=True).clamp_max(1)
    rise = (point.slope * direction).sum(-1, keepdim=True)
    rounding = 1e-14 * (point.value.abs() + (duals * point.size).sum(-1, keepdim=True))
    halvings = torch.zeros_like(length)
    for _ in range(MAX_HALVINGS):
        moved = torch.where(room <= length, 0.0, duals + length * direction).clamp_min(0)
        trial = dual.at(moved)
        # The dual is concave, so a slope that still points forward proves ascent where values are too close to compare.
        forward = (trial.slope * direction).sum(-1, keepdim=True) >= 0
        short = ~forward & (trial.value < point.value + 0.1 * length * rise - rounding)
        if not short.any():
            break
        length = torch.where(short, length / 2, length)
        halvings += short
    return moved, trial, halvings


def solve_single(value: float, gram: list[list[float]], curvature: float) -> float | None:
    """Return λ for one constraint and no box, `INFEASIBLE_SUM` if it cannot be met, or None if only just.

    ``gram`` holds the products of the two gradients, scaled by the step. With d = −(g₀ + λ·g₁)/(1 + κλ), the
    surrogate constraint is zero where (1 + κλ)² = (κ²a − 2κb + c) / (c − 2κv).
    """
    (a, b), (_, c) = gram
    if value - b + curvature * a / 2 <= 0:
        return 0.0
    room = c - 2 * curvature * value
    if room < -2e-5 * curvature:
        return INFEASIBLE_SUM
    if not room > 1e-6 * c:
        return None
    multiplier = (math.sqrt(max(curvature**2 * a - 2 * curvature * b + c, 0) / room) - 1) / curvature
    return max(multiplier, 0.0) if multiplier < INFEASIBLE_SUM else None
