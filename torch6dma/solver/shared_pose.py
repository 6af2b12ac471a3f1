"""One pose for many drops."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch6dma.backends.coverage import first_in_use, redefines
from torch6dma.channel import StatisticalCSI, Stream
from torch6dma.errors import InputError, warn_all
from torch6dma.hardware import Design
from torch6dma.hardware.design import Origin
from torch6dma.numerics.arrays import for_each_drop
from torch6dma.system import System
from torch6dma.system.formula import check_finite
from torch6dma.system.inputs import Drops, resolve
from torch6dma.system.subclasses import check_copyable

from .constrained_steps import WithConstraints
from .ending import Pose, Record, ended, warnings_of
from .gradient_mode import with_gradients
from .journal import note, search_entry
from .model_check import check_model
from .objective import Objective, as_objective
from .optimization import Searched
from .priorities import Priorities
from .problem import Problem
from .repair import repair
from .search_plan import REFIT_SAMPLES
from .search_space import pose_is_free
from .served import AllDrops
from .settings import Solver, as_solver
from .variables import Variables
from .watching import Moment, Watcher, as_watcher


@with_gradients
def optimize_shared(
    batches: Drops | Sequence[StatisticalCSI],
    system: System | None = None,
    solver: Solver | str = "adaptive",
    objective: Objective | None = None,
    *,
    move: bool = True,
    turn: bool = True,
    seed: int = 0,
    on_step: Callable[[int], None] | None = None,
    tune: Collection[str] | None = None,
) -> Design:
    """Return the pose, with a drop axis of length 1, that maximises the mean objective over drops.

    Each step takes the next batch and refits its weights in closed form, so memory does not depend on the number of
    batches. The result is fixed antennas if those do better on validation fading. Extra variables are shared too, and
    have the first drop's start and bounds. The objective's constraints are to hold in each of these drops, and a
    warning says if they do not. If the paths are from `estimate_csi`, an AP stays at home, with a warning, unless the
    sounding shows a sure mean gain.

    Args:
        batches: The drops, as one batch or as several.
        system, solver, objective, move, turn, seed, tune: As for `optimize`.
        on_step: Called with the count of steps after each.

    Returns:
        A `Design` without weights, whose positions are ``[1, APs, antennas, 3]``.
    """
    options: dict[str, Any] = {
        "move": move,
        "turn": turn,
        "seed": seed,
        "tune": tune,
        "watcher": as_watcher(on_step=on_step),
    }
    problem, record = _ended(_searched(batches, system, solver, objective, **options))
    warn_all(warnings_of(record, problem, is_shared=True))
    return record.design


def shared_for_a_scheme(*arguments: Any, **options: Any) -> Design:
    """Return the pose of `optimize_shared`, and warn only of APs at home. A comparison's table has the rest."""
    problem, record = _ended(_searched(*arguments, **options))
    warn_all(warnings_of(Record(record.design, kept_home=record.kept_home), problem, is_shared=True))
    return record.design


def _ended(found: Searched) -> tuple[Problem, Record]:
    problem = found.served.problem
    pose: Pose = "free" if pose_is_free(problem.system.panel, problem.move, problem.turn) else "held"
    design = found.design
    if redefines(problem.system.panel, "on_steps"):  # A subclass's own rounding comes before all checks.
        positions, orientations = problem.system.panel.on_steps(design.positions, design.orientations)
        design = replace(design, positions=positions, orientations=orientations)
    return problem, ended(found.served, design, pose)


@with_gradients
def _searched(
    batches: Drops | Sequence[StatisticalCSI],
    system: System | None,
    solver: Solver | str,
    objective: Objective | None,
    *,
    seed: int,
    move: bool = True,
    turn: bool = True,
    tune: Collection[str] | None = None,
    watcher: Watcher | None = None,
) -> Searched:
    first, _, system = resolve(batches[0] if isinstance(batches, Sequence) else batches, None, system, seed)
    solver = as_solver(solver).under(system.robust)
    problem = Problem(first[:1], system, as_objective(objective), seed, move, turn, tune=tune)
    check_shareable(system, solver, problem.objective)
    check_copyable(system)
    served = AllDrops(problem, solver, batches if isinstance(batches, Sequence) else [first])
    source = first.origin and replace(first.origin, drops=("shared",), users=(), slots=None)
    home = replace(problem.home(), origin=Origin(system, source=source))
    if problem.own_model:
        check_model(problem, system.fit(problem.csi, home, seed))
    variables = Variables(problem, solver, home)
    if not variables.params:
        return Searched(served, home, None)

    _take_steps(served, variables, watcher or Watcher())
    if problem.constraints is not None:
        repair(variables, lambda: served.cases(variables.design()), solver.validation_samples)
    if solver.iterations:
        note(search_entry("shared", replace(solver, scouts=0), list(variables.params)))
    result = variables.design().map(Tensor.detach)
    if problem.own_model:
        check_finite(result)

    def total_score(design: Design) -> Tensor:
        return served.totals(lambda batch, each: batch.score(each, solver.validation_samples), design)

    best = result if total_score(result) > total_score(home) else home
    return Searched(served, Design(best.positions, best.orientations, extra=best.extra, origin=home.origin), None)


def _take_steps(served: AllDrops, variables: Variables, watcher: Watcher) -> None:
    solver = served.solver
    optimizer = solver.build(variables.groups, solver.iterations)
    constrained: dict[int, WithConstraints] = {}  # Each batch keeps its own multipliers.

    def set_gradient(step: int) -> Tensor:
        optimizer.zero_grad()
        loss = _loss(served, variables, step, constrained)
        loss.backward()
        return loss

    for step in range(solver.iterations):
        solver.advance(optimizer, partial(set_gradient, step), step, solver.iterations)
        variables.keep_feasible(last=step + 1 == solver.iterations)
        watcher.reached(Moment(step + 1, solver.iterations, variables.design))


def _loss(served: AllDrops, variables: Variables, step: int, constrained: dict[int, WithConstraints]) -> Tensor:
    """Return a sample of the loss on this step's batch, whose weights are fitted anew."""
    solver = served.solver
    index = step % len(served.batches)
    batch = replace(served.problem, csi=served.batches[index])
    fit = batch.fading(Stream.FIT, REFIT_SAMPLES, step * REFIT_SAMPLES)
    fading = batch.fading(Stream.TRAINING, solver.samples, step * solver.samples, solver.antithetic)
    prepared = batch.prepared.drawn(fading)
    pose = variables.design().map(partial(for_each_drop, like=batch.csi.power))
    with torch.no_grad():
        design = replace(pose, weights=batch.system.receiver.fit(prepared(pose), fit))
        priorities = Priorities(batch, lambda: design, lambda: prepared.survey_rates(design, fit))
        if batch.constraints is not None:
            if index not in constrained:
                constrained[index] = WithConstraints(priorities)
            constrained[index].go_on_from(priorities)
            priorities = constrained[index]
    value = prepared.weighted_rate(design, fading, priorities())[0] + priorities.direct_value()
    return -value.sum() / len(served.batches[0])


def check_shareable(system: System, solver: Solver, objective: Objective) -> None:
    facts = {f"link={system.link}": not system.link_model.ergodic, "objective.min_rate": objective.has_min_rate}
    if clash := first_in_use("power.range_db solver.starts", system, solver, facts=facts):
        raise InputError(f"A shared pose does not support {clash}. Turn one of the two off.")
