"""Two ways of writing a problem that the search recognises, because it would otherwise do badly on them."""

from dataclasses import replace

import torch
from torch import Tensor

from .kinds import Box, Level
from .problem import ONE_BATCH, UserProblem, Values

# The largest distance between one unit vector of values and the other's negative. A band that the precision can tell
# from a line has room inside, and stays two inequalities.
MIRRORED = {torch.float32: 1e-6, torch.float64: 1e-12}
ENOUGH_ROWS = 4  # Fewer could be multiples by chance.


def with_mirrored(problem: UserProblem, x: Values, owners: Tensor) -> UserProblem:
    """Find the equalities that are two inequalities: in all these rows, one is a negative multiple of the other.

    There is no room inside such a pair, so it needs the tolerance of an equality, and no margin.
    """
    if problem.inequality_count < 2 or not problem.continuous:
        return problem
    outcome = problem.evaluate(x, ONE_BATCH, owners)
    values = outcome.constraints[outcome.value.isfinite(), : problem.inequality_count].cpu().unique(dim=0)
    if len(values) < ENOUGH_ROWS:
        return problem
    directions = (values / values.norm(dim=0)).T.nan_to_num(1.0)
    # Comparing all pairs could fill the memory. Sorted by a random projection, a mirror image is a neighbour.
    keys = directions @ torch.randn(len(values), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    ordered, order = keys.sort()
    after = torch.searchsorted(ordered, -keys)
    neighbours = order[torch.stack([after - 1, after], 1).clamp(0, len(keys) - 1)]
    mirrored = ((directions[:, None] + directions[neighbours]).norm(dim=2) < MIRRORED[problem.like.dtype]).any(1)
    return replace(problem, mirrored=frozenset(mirrored.nonzero()[:, 0].tolist()))


@torch.enable_grad()
def with_levels(problem: UserProblem, x: Values, owners: Tensor) -> UserProblem:
    """Make a `Level` of a single positive number on which alone the objective depends, if constraints limit it."""
    if not (problem.inequality_count and problem.continuous and problem.differentiable):
        return problem
    inputs = {name: x[name].clone().requires_grad_() for name in problem.continuous}
    terms = problem.call(x | inputs, owners).terms
    if not terms.requires_grad:
        return problem
    gradients = torch.autograd.grad(terms.sum(), list(inputs.values()), allow_unused=True)
    used = [name for name, gradient in zip(inputs, gradients, strict=True) if gradient is not None]
    if len(used) != 1:
        return problem
    kind = problem.kinds[used[0]]
    if type(kind) is not Box or kind.items != 1 or kind.lower < 0 or used[0] in problem.forms:
        return problem
    return replace(problem, kinds={**problem.kinds, used[0]: Level(kind.shape, kind.lower, kind.upper)})
