"""One pose for many drops."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torch6dma.backends.coverage import first_in_use
from torch6dma.channel import StatisticalCSI, Stream
from torch6dma.channel.evidence import sounded_turns
from torch6dma.errors import InputError
from torch6dma.hardware import Design
from torch6dma.hardware.design import Origin
from torch6dma.numerics.arrays import for_each_drop
from torch6dma.system import System
from torch6dma.system.formula import check_finite
from torch6dma.system.inputs import Drops, resolve
from torch6dma.system.subclasses import check_copyable

from .caution import shared_kept_to_evidence, warn_of_home
from .constrained_steps import WithConstraints
from .gradient_mode import with_gradients
from .journal import note, search_entry
from .model_check import check_model
from .objective import Objective, as_objective
from .priorities import Priorities
from .problem import Problem, pose_is_free
from .repair import repair
from .sampler import REFIT_SAMPLES
from .settings import Solver, as_solver
from .variables import Variables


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
    have the first drop's start and bounds. The objective's constraints are to hold in each of these drops. If the
    paths are from `estimate_csi`, an AP stays at home, with a warning, unless the sounding shows a sure mean gain.

    Args:
        batches: The drops, as one batch or as several.
        system, solver, objective, move, turn, seed, tune: As for `optimize`.
        on_step: Called with the count of steps after each.

    Returns:
        A `Design` without weights, whose positions are ``[1, APs, antennas, 3]``.
    """
    first, _, system = resolve(batches[0] if isinstance(batches, Sequence) else batches, None, system, seed)
    batches = batches if isinstance(batches, Sequence) else [first]
    solver, objective = as_solver(solver).under(system.robust), as_objective(objective)
    check_shareable(system, solver, objective)
    check_copyable(system)
    problem = Problem(first[:1], system, objective, seed, move, turn, tune=tune)
    home = problem.home()
    if problem.own_model:
        check_model(problem, system.fit(problem.csi, home, seed))
    variables = Variables(problem, solver, home)
    origin = Origin(system, source=first.origin and replace(first.origin, drops=("shared",), users=(), slots=None))
    if not variables.params:
        return replace(home, origin=origin)
    optimizer = solver.build(variables.groups, solver.iterations)

    def on(csi: StatisticalCSI, design: Design) -> Design:
        return design.map(lambda values: for_each_drop(values, csi.power))

    constrained: dict[int, WithConstraints] = {}  # Each batch keeps its own multipliers.

    def gradient(step: int) -> Tensor:
        batch = replace(problem, csi=batches[step % len(batches)])
        fit = batch.fading(Stream.FIT, REFIT_SAMPLES, step * REFIT_SAMPLES)
        fading = batch.fading(Stream.TRAINING, solver.samples, step * solver.samples, solver.antithetic)
        prepared, pose = batch.prepared.drawn(fading), on(batch.csi, variables.design())
        with torch.no_grad():
            design = replace(pose, weights=system.receiver.fit(prepared(pose), fit))
            priorities = Priorities(batch, lambda: design, lambda: prepared.survey_rates(design, fit))
            if batch.constraints is not None:
                kept = constrained.setdefault(step % len(batches), WithConstraints(priorities))
                kept.inner, kept.recent, priorities = priorities, priorities.rates, kept
        optimizer.zero_grad()
        value = prepared.weighted_rate(design, fading, priorities())[0] + priorities.direct_value()
        (loss := -value.sum() / len(batches[0])).backward()
        return loss

    for step in range(solver.iterations):
        solver.advance(optimizer, partial(gradient, step), step, solver.iterations)
        variables.keep_feasible(last=step + 1 == solver.iterations)
        if on_step:
            on_step(step + 1)

    def cases() -> Iterator[tuple[Problem, Design]]:
        for csi in batches:
            pose = on(csi, variables.design())
            yield replace(problem, csi=csi), replace(pose, weights=system.fit(csi, pose, seed).weights)

    if problem.constraints is not None:
        repair(variables, cases, solver.validation_samples)

    def total(design: Design) -> float:
        fitted = ((replace(problem, csi=csi), system.fit(csi, on(csi, design), seed)) for csi in batches)
        return sum(batch.score(each, solver.validation_samples).sum().item() for batch, each in fitted)

    if solver.iterations:
        note(search_entry("shared", replace(solver, scouts=0), list(variables.params)))
    result = variables.design().map(Tensor.detach)
    if problem.own_model:
        check_finite(result)
    if sounded_turns(first) is not None and pose_is_free(system.panel, move, turn):
        result, kept_home = shared_kept_to_evidence(problem, batches, result)
        warn_of_home(first, kept_home, "In a pose that several drops share, ")
    best = max(home, result, key=total)
    return Design(*system.panel.on_steps(best.positions, best.orientations), extra=best.extra, origin=origin)


def check_shareable(system: System, solver: Solver, objective: Objective) -> None:
    facts = {f"link={system.link}": not system.link_model.ergodic, "objective.min_rate": objective.has_min_rate}
    if clash := first_in_use("power.range_db solver.starts", system, solver, facts=facts):
        raise InputError(f"A shared pose does not support {clash}. Turn one of the two off.")
