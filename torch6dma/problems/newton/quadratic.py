"""The step of one iteration: a batch of small quadratic programs, solved through their duals.

With the values F and the Jacobian J of some terms and constraints, and a positive definite B, the step d minimises

    max over the terms of (F + J·d)  +  Σ over the constraints of cap·max(0, F + J·d)  +  ½·dᵀ·B·d.

This always has a solution, even where the linearised constraints contradict each other. Its dual is to maximise
λᵀF − ½·λᵀ·J·B⁻¹·Jᵀ·λ, where each multiplier lies between 0 and its cap, and those of the terms add up to 1. Then
d = −B⁻¹·Jᵀ·λ. A guess of the binding functions solves most duals at once, and Mehrotra's predictor–corrector
interior-point method solves the others.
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
GUESSES = 3
EXACT = 1e-11  # A guess is right if no linearised function is further than this from where it must be.
NOT_BINDING = 1e30  # on the diagonal, which holds a multiplier at 0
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

    def diagonal(self) -> Tensor:
        return (self.slacks / self.distances).sum(1)

    def moved(self, change: "_Iterate", share: Tensor) -> "_Iterate":
        return _Iterate(
            self.distances + share * change.distances,
            self.slacks + share * change.slacks,
            self.level + share[:, 0] * change.level,
        )


class _System:
    """Solves (J·B⁻¹·Jᵀ + D)·y + is_term·level = right. The diagonal D is large where a function does not bind."""

    def __init__(self, gram: Tensor, diagonal: Tensor, is_term: Tensor) -> None:
        diagonal = diagonal + RIDGE * gram.diagonal(0, 1, 2)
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


class _Dual(NamedTuple):
    """The duals: the eased ``values`` F, ``reach`` = J·root, its ``gram`` matrix, and each function's cap.

    ``is_term`` ``[m]`` holds 1 for a term and 0 for a constraint.
    """

    values: Tensor
    reach: Tensor
    gram: Tensor
    caps: Tensor
    is_term: Tensor

    def take(self, rows: Tensor) -> "_Dual":
        return _Dual(self.values[rows], self.reach[rows], self.gram[rows], self.caps[rows], self.is_term)

    def after_step(self, multipliers: Tensor) -> Tensor:
        """Return F + J·d. Going through the Gram matrix would lose the digits that cancel near an optimum."""
        return self.values - (self.reach @ (self.reach.mT @ multipliers[..., None]))[..., 0]


def quadratic_step(
    values: Tensor, jacobian: Tensor, root: Tensor, caps: Tensor, term_count: int, binding: Tensor
) -> Step:
    """Solve the programs.

    Args:
        values: F, ``[rows, m]``, with the terms first. The largest term is 0.
        jacobian: J, ``[rows, m, n]``.
        root: ``[rows, n, n]``, with root·rootᵀ = B⁻¹.
        caps: The largest multiplier of each constraint, ``[rows, m]``.
        term_count: How many of the m functions are terms.
        binding: A guess of the functions whose multipliers are above 0, ``[rows, m]``.
    """
    reach = jacobian @ root
    to_step = -root @ reach.mT  # from the multipliers to d
    if values.shape[1] == 1:  # A single term has the multiplier 1.
        return Step(to_step[..., 0], torch.ones_like(values), torch.zeros_like(to_step))
    is_term = (torch.arange(values.shape[1], device=values.device) < term_count).to(values.dtype)
    eased = values - ROOM * (1 - is_term)
    dual = _Dual(eased, reach, reach @ reach.mT, torch.where(is_term > 0, TERM_CAP, caps), is_term)

    multipliers, diagonal, is_solved = _by_guessing(dual, binding)
    if len(rows := (~is_solved).nonzero()[:, 0]):
        multipliers[rows], diagonal[rows] = _by_interior_points(dual.take(rows), term_count)
    response = _System(dual.gram, diagonal, is_term).solve(to_step.mT)[0].mT
    return Step((to_step @ multipliers[..., None])[..., 0], multipliers, response.nan_to_num(0.0, 0.0, 0.0))


def _by_guessing(dual: _Dual, binding: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Solve for the functions that are guessed to bind, and mend the guess. Near an optimum it is mostly right.

    Return the multipliers, the diagonal D of `_System`, and which rows meet the conditions of the optimum.
    """
    for _ in range(GUESSES):
        diagonal = torch.where(binding, 0.0, NOT_BINDING).to(dual.values.dtype)
        system = _System(dual.gram, diagonal, dual.is_term)
        on_terms = binding * dual.is_term
        multipliers = on_terms / on_terms.sum(1, keepdim=True)
        for _ in range(2):  # The second pass takes out the ridge's error.
            change, level = system.solve(dual.after_step(multipliers)[..., None])
            multipliers = multipliers + binding * change[..., 0]
        linearised = dual.after_step(multipliers) - level[..., 0] * dual.is_term
        is_right = torch.where(binding, (multipliers >= 0) & (linearised.abs() <= EXACT), linearised <= EXACT)
        is_solved = (is_right & (multipliers <= dual.caps)).all(1)
        if is_solved.all():
            break
        binding = where(is_solved, binding, torch.where(binding, multipliers > 0, linearised > EXACT))
    return multipliers, diagonal, is_solved


def _by_interior_points(dual: _Dual, term_count: int) -> tuple[Tensor, Tensor]:
    """Return the multipliers, and the diagonal D of `_System`."""
    first = torch.where(dual.is_term > 0, 1 / term_count, (dual.caps / 2).clamp_max(1))
    distances = torch.stack([first, dual.caps - first], 1)
    size = 1 + dual.after_step(first).abs().amax(1)
    now = _Iterate(distances, size[:, None, None] / distances, torch.zeros_like(dual.values[:, :1]))
    for _ in range(ITERATIONS):
        gap = now.gap()
        if not (gap > GAP).any():
            break
        system = _System(dual.gram, now.diagonal(), dual.is_term)
        linearised = dual.after_step(now.multipliers) - now.level * dual.is_term
        predictor, share = _newton_change(system, now, linearised, torch.zeros_like(distances))
        centre = (gap * (now.moved(predictor, share).gap() / gap) ** 3).clamp_min(GAP / 2)
        products = centre - share * predictor.distances * predictor.slacks
        change, share = _newton_change(system, now, linearised, products)
        moves = ((gap > GAP) & share.isfinite()).flatten()
        now = _Iterate(*(where(moves, new, old) for new, old in zip(now.moved(change, share), now, strict=True)))
    return now.multipliers, now.diagonal()


def _newton_change(system: _System, now: _Iterate, linearised: Tensor, products: Tensor) -> tuple[_Iterate, Tensor]:
    """Return the change that aims at these products of distances and slacks, and the share of it that is allowed."""
    pulls = products / now.distances
    of_multipliers, of_level = system.solve((linearised + pulls[:, 0] - pulls[:, 1])[..., None])
    of_distances = torch.cat([of_multipliers.mT, -of_multipliers.mT], 1)
    shrinking = -of_distances / now.distances
    of_slacks = pulls + now.slacks * (shrinking - 1)
    fastest = shrinking.maximum(-of_slacks / now.slacks).amax((1, 2), keepdim=True)
    return _Iterate(of_distances, of_slacks, of_level[..., 0]), TO_BOUNDARY / fastest.clamp_min(TO_BOUNDARY)
