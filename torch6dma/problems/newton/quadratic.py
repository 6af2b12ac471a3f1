"""The step of one iteration: a batch of small quadratic programs, solved through their duals.

With the values F and the Jacobian J of some terms and constraints, and a positive definite B, the step d minimises

    max over the terms of (F + J·d)  +  Σ over the constraints of cap·max(0, F + J·d)  +  ½·dᵀ·B·d.

This always has a solution, even where the linearised constraints contradict each other. Its dual is to maximise
λᵀF − ½·λᵀ·J·B⁻¹·Jᵀ·λ, where each multiplier lies between 0 and its cap, and those of the terms add up to 1. Then
d = −B⁻¹·Jᵀ·λ. The dual is solved by Mehrotra's predictor–corrector interior-point method.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.numerics.arrays import where

ITERATIONS = 40  # at most. About fifteen are usual.
GAP = 1e-13  # the mean product of a multiplier and its slack at which a program is solved
ROOM = 1e-9  # Each constraint is eased by this much, so that two which form an equality have unique multipliers.
TO_BOUNDARY = 0.995  # the share of the way to a bound that an iterate may go
RIDGE = 1e-13  # on the diagonal, relative to it. Dependent constraints would otherwise make the matrix singular.
TERM_CAP = 2.0  # never binds, since the terms' multipliers add up to 1


class Step(NamedTuple):
    """The ``direction`` d ``[rows, n]``, and the ``multipliers`` λ ``[rows, m]``.

    ``response`` ``[rows, n, m]`` is the derivative of d in F. It corrects a step for what the linearisation missed.
    """

    direction: Tensor
    multipliers: Tensor
    response: Tensor


class _Iterate(NamedTuple):
    """A point of the interior-point method, or a change of one.

    Each multiplier has a distance to 0 and one to its cap, and each distance has a slack. Both are ``[rows, 2, m]``.
    The ``level`` ``[rows, 1]`` is the largest term after the step.
    """

    distances: Tensor
    slacks: Tensor
    level: Tensor

    @property
    def multipliers(self) -> Tensor:
        return self.distances[:, 0]

    def gap(self) -> Tensor:
        return (self.distances * self.slacks).mean((1, 2), keepdim=True)

    def moved(self, change: "_Iterate", share: Tensor) -> "_Iterate":
        return _Iterate(
            self.distances + share * change.distances,
            self.slacks + share * change.slacks,
            self.level + share[:, 0] * change.level,
        )


class _System:
    """Solves (J·B⁻¹·Jᵀ + D)·y + is_term·level = right, where the diagonal D holds the slacks over the distances."""

    def __init__(self, gram: Tensor, now: _Iterate, is_term: Tensor) -> None:
        diagonal = (now.slacks / now.distances).sum(1) + RIDGE * gram.diagonal(0, 1, 2)
        self.lower = torch.linalg.cholesky_ex(gram + torch.diag_embed(diagonal)).L
        self.is_term = is_term[:, None]
        self.for_level = self._solved(self.is_term.expand(len(gram), -1, 1))

    def _solved(self, right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.lower, right, upper=False)
        return torch.linalg.solve_triangular(self.lower.mT, half, upper=True)

    def solve(self, right: Tensor) -> tuple[Tensor, Tensor]:
        """Return y ``[rows, m, k]`` whose terms' entries add up to 0, and the level ``[rows, 1, k]``."""
        free = self._solved(right)
        level = (self.is_term * free).sum(1, keepdim=True) / (self.is_term * self.for_level).sum(1, keepdim=True)
        return free - self.for_level * level, level


def quadratic_step(values: Tensor, jacobian: Tensor, root: Tensor, caps: Tensor, term_count: int) -> Step:
    """Solve the programs.

    Args:
        values: F, ``[rows, m]``, with the terms first. The largest term is 0.
        jacobian: J, ``[rows, m, n]``.
        root: ``[rows, n, n]``, with root·rootᵀ = B⁻¹.
        caps: The largest multiplier of each constraint, ``[rows, m]``.
        term_count: How many of the m functions are terms.
    """
    reach = jacobian @ root
    to_step = -root @ reach.mT  # from the multipliers to d
    if values.shape[1] == 1:  # A single term has the multiplier 1.
        return Step(to_step[..., 0], torch.ones_like(values), torch.zeros_like(to_step))
    is_term = (torch.arange(values.shape[1], device=values.device) < term_count).to(values.dtype)
    eased = values - ROOM * (1 - is_term)
    gram = reach @ reach.mT

    def after_step(multipliers: Tensor) -> Tensor:
        """Return F + J·d. Going through the Gram matrix would lose the digits that cancel near an optimum."""
        return eased - (reach @ (reach.mT @ multipliers[..., None]))[..., 0]

    caps = torch.where(is_term > 0, TERM_CAP, caps)
    first = torch.where(is_term > 0, 1 / term_count, (caps / 2).clamp_max(1))
    distances = torch.stack([first, caps - first], 1)
    size = 1 + after_step(first).abs().amax(1)
    now = _Iterate(distances, size[:, None, None] / distances, torch.zeros_like(values[:, :1]))
    for _ in range(ITERATIONS):
        gap = now.gap()
        if not (gap > GAP).any():
            break
        system = _System(gram, now, is_term)
        linearised = after_step(now.multipliers) - now.level * is_term
        predictor, share = _newton_change(system, now, linearised, torch.zeros_like(distances))
        centre = (gap * (now.moved(predictor, share).gap() / gap) ** 3).clamp_min(GAP / 2)
        products = centre - share * predictor.distances * predictor.slacks
        change, share = _newton_change(system, now, linearised, products)
        moves = ((gap > GAP) & share.isfinite()).flatten()
        now = _Iterate(*(where(moves, new, old) for new, old in zip(now.moved(change, share), now, strict=True)))

    response = _System(gram, now, is_term).solve(to_step.mT)[0].mT
    return Step((to_step @ now.multipliers[..., None])[..., 0], now.multipliers, response.nan_to_num(0.0, 0.0, 0.0))


def _newton_change(system: _System, now: _Iterate, linearised: Tensor, products: Tensor) -> tuple[_Iterate, Tensor]:
    """Return the change that aims at these products of distances and slacks, and the share of it that is allowed."""
    pulls = products / now.distances
    of_multipliers, of_level = system.solve((linearised + pulls[:, 0] - pulls[:, 1])[..., None])
    of_distances = torch.cat([of_multipliers.mT, -of_multipliers.mT], 1)
    shrinking = -of_distances / now.distances
    of_slacks = pulls + now.slacks * (shrinking - 1)
    fastest = shrinking.maximum(-of_slacks / now.slacks).amax((1, 2), keepdim=True)
    return _Iterate(of_distances, of_slacks, of_level[..., 0]), TO_BOUNDARY / fastest.clamp_min(TO_BOUNDARY)
