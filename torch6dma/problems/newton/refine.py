"""Newton's method on a population, and the way back from its exact answer to the problem's own precision."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..problem import ONE_BATCH, Outcome, slices
from ..search import Population, SearchState
from ..verdict import ROUNDING, best_by_verdict, nudge_count, sensitivities
from .iteration import NewtonState, solved
from .landscape import Landscape
from .model import from_largest_term, modelled

MARGINS = (0, 3, 20, 150, 1000)  # inside the inequalities, in roundings. The first that is safe mostly wins.
MATRICES = 12  # An iteration holds about this many, each with a side of the coordinates and the modelled functions.


def refine(search: SearchState, start: Population, names: Sequence[str], iterations: int, wanted: Tensor) -> Population:
    """Return the population after Newton's method on the ``wanted`` rows, in the variables with these ``names``.

    Without iterations, only the multipliers and the residuals change.
    """
    rows = wanted.nonzero()[:, 0]
    if not len(rows):
        return start
    whole = Landscape.around(search, start, names)
    refined = start
    for group in slices(len(rows), _group_size(whole, search.problem.memory_bytes)):
        landscape = whole.take(rows[group])
        coordinates = landscape.coordinates
        # Rounding may have left the start just outside its set, where it would beat every point inside.
        state = solved(landscape, coordinates.project_simply(coordinates.point(coordinates.x)), iterations)
        on_terms, on_constraints, _ = landscape.sorts(state.multipliers)
        found = start.take(rows[group])._replace(
            multipliers=Outcome(on_terms, on_constraints * landscape.scales.exchange),
            residual=state.residual * landscape.scales.value,
        )
        if iterations:
            found = _rounded(search, landscape, state, found)
        refined = refined.with_rows(rows[group], found)
    search.spent += int(whole.spent.max())
    return refined


def _group_size(landscape: Landscape, memory_bytes: float) -> int:
    """Return how many rows fit the memory. Each copy of a row also holds all its functions."""
    coordinates = landscape.centre.shape[1]
    first = landscape.take(slice(1))
    limit_count = first.limits(first.centre).shape[1]
    side = coordinates + modelled(landscape.user_count, coordinates) + modelled(limit_count, coordinates)
    row_bytes = MATRICES * side * (side + landscape.user_count + limit_count) * first.centre.element_size()
    return int(memory_bytes / row_bytes)


def _rounded(search: SearchState, landscape: Landscape, state: NewtonState, found: Population) -> Population:
    """Round each point to the problem's precision, a little inside the inequalities, so that they still hold."""
    problem = search.problem
    nearest = search.allowed(landscape.coordinates.values(state.point))
    sensitivity = sensitivities(search, nearest, landscape.owners)

    # What one rounding may change: a user's inequality by its sensitivity, and an overlap by the coordinates' size.
    reach = torch.zeros_like(state.values)
    _, of_constraints, of_limits = landscape.sorts(reach)
    of_constraints += sensitivity / landscape.scales.constraints * ~problem.is_equality
    overlap_count = landscape.coordinates.overlaps(state.point).shape[1]
    of_limits[:, :overlap_count] = 1 + state.point.abs().amax(1, keepdim=True)

    violations = from_largest_term(state.values, problem.term_count).clamp_min(0).nan_to_num(0.0)
    margins = state.point.new_tensor(MARGINS)[:, None]
    changes = (margins > 0) * violations[:, None] + margins * ROUNDING[problem.like.dtype] * reach[:, None]
    points = state.point[:, None] + changes.take_along_dim(state.places[:, None], 2) @ state.response.mT

    copies = landscape.repeated(len(MARGINS))
    x = search.allowed(copies.coordinates.values(points.flatten(0, 1)))
    tried = search.copies(found, len(MARGINS))._replace(x=x, outcome=problem.evaluate(x, ONE_BATCH, copies.owners))
    landscape.charge(len(MARGINS) + nudge_count(problem))
    return best_by_verdict(problem, tried, copies.scales, sensitivity.repeat_interleave(len(MARGINS), 0), len(MARGINS))
