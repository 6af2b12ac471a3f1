"""The model of one iteration: linear in the functions that are near to binding, and quadratic in the Lagrangian."""

from typing import NamedTuple

import torch
from torch import Tensor

from .faces import face
from .landscape import Landscape
from .quadratic import Step, quadratic_step

SPARE = 16  # functions of each sort that the model takes in, beyond one and a half for each coordinate
BINDING = 1e-6  # A function with a larger multiplier binds.
CAPPED = 0.9  # A multiplier above this share of its cap belongs to a constraint that the step could not meet.
LIMIT_CAP = 1e3  # times the cap holds for the variables' own limits, which must never give way
FEASIBLE = 1e-7  # A constraint this near to 0, in its scale, is on its edge.


class Model(NamedTuple):
    """The m functions that are nearest to binding: their ``places`` among all, their values and their Jacobian.

    The first ``term_count`` are terms, whose values count from the largest.
    """

    places: Tensor
    values: Tensor
    jacobian: Tensor
    term_count: int

    def take(self, rows: Tensor) -> "Model":
        return Model(self.places[rows], self.values[rows], self.jacobian[rows], self.term_count)

    def gradient(self, multipliers: Tensor) -> Tensor:
        """Return the Lagrangian's gradient ``[rows, n]``, for the multipliers of all functions."""
        return (multipliers.gather(1, self.places)[:, None] @ self.jacobian)[:, 0]

    def objective_slope(self) -> Tensor:
        """Return the length of the steepest term's gradient, ``[rows]``."""
        return self.jacobian[:, : self.term_count].norm(dim=2).amax(1)


def modelled(count: int, coordinates: int) -> int:
    """Return how many of ``count`` functions of one sort the model takes in. About one a coordinate can bind."""
    return min(count, 3 * coordinates // 2 + SPARE)


def from_largest_term(values: Tensor, term_count: int) -> Tensor:
    """Subtract the largest term from all terms. Then every function is to be at most 0, and binds where it is 0."""
    terms = values[..., :term_count]
    return torch.cat([terms - terms.amax(-1, keepdim=True), values[..., term_count:]], -1)


def model_at(landscape: Landscape, point: Tensor, values: Tensor) -> Model:
    def nearest(part: Tensor) -> Tensor:
        return part.nan_to_num(0.0).topk(modelled(part.shape[1], point.shape[1])).indices.sort().values

    term_count = landscape.problem.term_count
    values = from_largest_term(values, term_count)
    terms, constraints, limits = map(nearest, landscape.sorts(values))
    users = torch.cat([terms, term_count + constraints], 1)
    places = torch.cat([users, landscape.user_count + limits], 1)
    jacobian = landscape.jacobian(point, users, limits, values.shape[1])
    return Model(places, values.gather(1, places), jacobian, terms.shape[1])


def residual(landscape: Landscape, point: Tensor, values: Tensor, model: Model, multipliers: Tensor) -> Tensor:
    """Return how far the first-order conditions are from holding, ``[rows]``.

    It is the length of the Lagrangian's gradient, plus each multiplier times its function's distance from 0.
    """
    gradient = model.gradient(multipliers)
    slope = face(landscape.coordinates, point, gradient.nan_to_num(0.0, 0.0, 0.0)).slope
    distances = from_largest_term(values, landscape.problem.term_count).abs()
    found = slope.norm(dim=1) + (multipliers * (distances - FEASIBLE).clamp_min(0)).sum(1)
    return torch.where(gradient.isfinite().all(1) & found.isfinite(), found, torch.inf)


def best_step(
    landscape: Landscape,
    point: Tensor,
    model: Model,
    multipliers: Tensor,
    *,
    hessian: Tensor,
    damping: Tensor,
    cap: Tensor,
) -> Step:
    """Return the step that is best for the model, with new multipliers for all functions.

    Args:
        multipliers: The present ones, ``[rows, functions]``.
        hessian: That of the Lagrangian with these multipliers, ``[rows, n, n]``.
        damping: What is added to its eigenvalues, ``[rows]``.
        cap: The largest multiplier of a user's constraint, ``[rows]``.
    """
    model = model._replace(values=model.values.nan_to_num(0.0), jacobian=model.jacobian.nan_to_num(0.0, 0.0, 0.0))
    is_term = torch.arange(model.places.shape[1], device=point.device) < model.term_count
    caps = cap[:, None] * torch.where(model.places < landscape.user_count, 1.0, LIMIT_CAP)
    gradient = model.gradient(multipliers)
    on_sets = face(landscape.coordinates, point, gradient)

    present = multipliers.gather(1, model.places)
    normals, holds = _holding(model, present * (present < CAPPED * caps), hessian)
    curvature = hessian + on_sets.curvature + (normals * holds[..., None]).mT @ normals
    # A negative curvature counts by its size, so that the step leads away from a saddle.
    eigenvalues, vectors = torch.linalg.eigh(curvature.nan_to_num(0.0, 0.0, 0.0))
    root = vectors * (eigenvalues.abs() + damping[:, None]).rsqrt()[:, None]

    jacobian = model.jacobian + is_term[:, None] * (on_sets.gradient - gradient)[:, None]
    step = quadratic_step(model.values, jacobian, root, caps, model.term_count, binding=present > BINDING)
    # The curvature across a constraint has done a part of its multiplier's work.
    held = holds * (normals @ step.direction[..., None])[..., 0] * ~is_term * (step.multipliers > BINDING)
    found = (step.multipliers + held).clamp_min(0).minimum(caps)
    return step._replace(multipliers=torch.zeros_like(multipliers).scatter(1, model.places, found))


def _holding(model: Model, multipliers: Tensor, hessian: Tensor) -> tuple[Tensor, Tensor]:
    """Return each function's normal ``[rows, m, n]``, and the factor ``[rows, m]`` on its outer product.

    At an optimum the Hessian need only be positive along the binding constraints. The sum of these products makes it
    positive across them too, and does not change a step that stays on them. For a term, what binds is its difference
    from the other terms.
    """
    terms, others = model.jacobian.tensor_split([model.term_count], 1)
    common = multipliers[:, None, : model.term_count] @ terms
    normals = torch.cat([terms - common, others], 1)
    lengths = normals.norm(dim=2)
    binding = (multipliers > BINDING) & (lengths > BINDING * model.jacobian.norm(dim=2))
    return normals, torch.where(binding, (normals @ hessian).norm(dim=2) / lengths**3, 0.0)
