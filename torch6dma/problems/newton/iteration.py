"""Sequential quadratic programming (SQP) with an exact penalty as its merit.

Each iteration builds a model of the problem, and solves for the best step of that model. It then tries several shares
of the step, corrects each for the constraints' curvature, and takes the one with the best merit. A row leaves the batch
when it is stationary, or when no step helps any more.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..verdict import stationary_residual
from .landscape import Landscape
from .model import CAPPED, FEASIBLE, Model, best_step, from_largest_term, model_at, residual
from .quadratic import ROOM, Step

SHARES = (1.0, 2.0, 0.5, 0.2, 0.05, 0.005)  # of the step, which are all tried at once
CORRECTIONS = 2  # of each trial point
NOISE = 1e-13  # of the merit, relative to its size. The last steps gain less than this, and must still be taken.

FIRST_DAMPING = 0.1  # times the first residual, if that is under 1
LEAST_DAMPING = 1e-8
MOST_DAMPING = 1e7  # A row that needs more has stalled.
BOLDER = 0.2  # the damping's factor after a full step. After a share of the step, it is the inverse of that share.
FAILED = 100.0  # its factor after no share has helped

FIRST_CAP = 100.0  # of the multipliers
HIGHER_CAP = 10.0  # its factor when a constraint needs more
LARGEST_CAP = 1e8
PENALTY_FACTOR = 1.5  # A penalty above its multiplier makes the step lower the merit.
LEAST_PENALTY = 0.1  # times the objective's slope, for a constraint that does not bind yet
PENALTY_DECAY = 0.9  # Penalties that fall faster let the steps go in circles.


class NewtonState(NamedTuple):
    """Where each row stands. All functions are in the order and the scales of `Landscape`.

    Attributes:
        values, multipliers, penalties: ``[rows, functions]``. A penalty is a violation's weight in the merit.
        damping, cap, residual: ``[rows]``.
        response: ``[rows, n, m]``: how the point must move to undo a rise of each function at ``places``.
    """

    point: Tensor
    values: Tensor
    multipliers: Tensor
    penalties: Tensor
    damping: Tensor
    cap: Tensor
    residual: Tensor
    places: Tensor
    response: Tensor

    def take(self, rows: Tensor) -> "NewtonState":
        return NewtonState(*(each[rows] for each in self))


def solved(landscape: Landscape, point: Tensor, iterations: int) -> NewtonState:
    """Return each row's state after at most this many steps. With none, it holds the residual at ``point``."""
    state, model = _first_state(landscape, point)
    ended = NewtonState(*(each.clone() for each in state))
    rows = torch.arange(len(point), device=point.device)
    for _ in range(iterations):
        violation = from_largest_term(state.values, landscape.problem.term_count).amax(1)
        wanted = stationary_residual(landscape.problem, state.values[:, 0])
        unfinished = (state.residual > wanted) | (violation > FEASIBLE)
        movable = state.residual.isfinite() & (state.damping < MOST_DAMPING)
        going = (unfinished & movable).nonzero()[:, 0]
        if not len(going):
            break
        rows = rows[going]
        landscape = landscape.take(going)
        state, model = _stepped(landscape, state.take(going), model.take(going))
        for whole, part in zip(ended, state, strict=True):
            whole[rows] = part
    return ended


def _first_state(landscape: Landscape, point: Tensor) -> tuple[NewtonState, Model]:
    """Return the state with the multipliers that come nearest to making the point stationary."""
    values = landscape.values(point)
    model = model_at(landscape, point, values)
    ones = torch.ones_like(point[:, 0])
    flat = point.new_zeros(*point.shape, point.shape[1])
    multipliers = torch.zeros_like(values).scatter(1, model.places[:, : model.term_count], 1 / model.term_count)
    for _ in range(2):  # The multipliers decide which faces of the sets bind, and the faces decide the multipliers.
        step = best_step(landscape, point, model, multipliers, hessian=flat, damping=ones, cap=FIRST_CAP * ones)
        multipliers = step.multipliers
    first_residual = residual(landscape, point, values, model, multipliers)
    state = NewtonState(
        point=point,
        values=values,
        multipliers=multipliers,
        penalties=torch.zeros_like(values),
        damping=(FIRST_DAMPING * first_residual.clamp_max(1)).clamp_min(LEAST_DAMPING),
        cap=FIRST_CAP * ones,
        residual=first_residual,
        places=model.places,
        response=step.response,
    )
    return state, model


def _stepped(landscape: Landscape, state: NewtonState, model: Model) -> tuple[NewtonState, Model]:
    """Return the state and the model after one iteration."""
    hessian = landscape.hessian(state.point, state.multipliers)
    step = best_step(
        landscape, state.point, model, state.multipliers, hessian=hessian, damping=state.damping, cap=state.cap
    )
    needed = PENALTY_FACTOR * step.multipliers + LEAST_PENALTY * model.objective_slope()[:, None]
    penalties = needed.maximum(PENALTY_DECAY * state.penalties)
    point, values, share = _best_trial(landscape, state._replace(penalties=penalties), model, step)
    damping = state.damping * torch.where(share >= 1, BOLDER, 1 / share).clamp_max(FAILED)

    # The cap rises only once it is the objective that keeps a constraint violated. Before that, higher multipliers
    # would only raise the Hessian, which asks for yet higher ones.
    on_constraints = landscape.sorts(step.multipliers)[1]
    capped = (on_constraints > CAPPED * state.cap[:, None]).any(1)
    balanced = model.gradient(step.multipliers).norm(dim=1) < model.objective_slope()
    cap = torch.where(capped & balanced, HIGHER_CAP * state.cap, state.cap)

    next_model = model_at(landscape, point, values)
    next_state = NewtonState(
        point=point,
        values=values,
        multipliers=step.multipliers,
        penalties=penalties,
        damping=damping.clamp_min(LEAST_DAMPING),
        cap=cap.clamp_max(LARGEST_CAP),
        residual=residual(landscape, point, values, next_model, step.multipliers),
        places=model.places,
        response=step.response,
    )
    return next_state, next_model


def _best_trial(landscape: Landscape, state: NewtonState, model: Model, step: Step) -> tuple[Tensor, Tensor, Tensor]:
    """Return the point with the best merit, its values, and the share of the step that led there, which may be 0."""
    term_count = landscape.problem.term_count
    shape = len(state.point), len(SHARES), -1
    shares = state.point.new_tensor(SHARES)
    direction = step.direction.nan_to_num(0.0, 0.0, 0.0)[:, None]
    # Beyond the full step, the functions should stay where that has brought them.
    aims = model.values[:, None] + shares.clamp_max(1)[:, None] * (direction @ model.jacobian.mT)
    copies = landscape.repeated(len(SHARES))
    points = [state.point[:, None]]
    values = [state.values[:, None]]
    trials = state.point[:, None] + shares[:, None] * direction
    corrections = CORRECTIONS if model.places.shape[1] > 1 else 0
    for _ in range(1 + corrections):
        projected = copies.coordinates.project_simply(trials.flatten(0, 1))
        points.append(projected.view(shape))
        values.append(copies.values(projected).view(shape))
        reached = from_largest_term(values[-1], term_count).take_along_dim(model.places[:, None], 2)
        trials = points[-1] + (reached - aims).nan_to_num(0.0, 0.0, 0.0) @ step.response.mT

    all_values = torch.cat(values, 1)
    violations = (from_largest_term(all_values, term_count) - ROOM).clamp_min(0)
    merits = all_values[..., :term_count].amax(2) + (state.penalties[:, None] * violations).sum(2)
    merits[:, 0] += NOISE * (merits[:, 0].abs() + state.multipliers.sum(1))
    best = merits.nan_to_num(torch.inf, torch.inf).argmin(1)
    rows = torch.arange(len(best), device=best.device)
    all_shares = torch.cat([shares.new_zeros(1), shares.repeat(1 + corrections)])
    return torch.cat(points, 1)[rows, best], all_values[rows, best], all_shares[best]
