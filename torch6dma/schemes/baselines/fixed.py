"""Arrays without motors: the λ/2 grid, and the best pose for other drops."""

from dataclasses import replace
from functools import partial

from torch6dma.errors import InputError
from torch6dma.hardware import Design, Panel
from torch6dma.hardware.design import joined
from torch6dma.moved import old_keywords
from torch6dma.numerics.spacing import MIN_GAP_WAVELENGTHS
from torch6dma.scenarios import Scenario
from torch6dma.schemes.scheme_input import SchemeInput
from torch6dma.solver import Objective, Solver, optimize_shared
from torch6dma.solver.search_plan import REFIT_SAMPLES
from torch6dma.solver.shared_pose import check_shareable, shared_for_a_scheme
from torch6dma.system import System
from torch6dma.system.system import FIT_SAMPLES

BATCH = 16
BATCHES = 8
FOLDS = 6
FIRST_SPARE_DROP = 2**30  # above any number of drops that a run may have


def compact(panel: Panel) -> Panel:
    spacing = max(MIN_GAP_WAVELENGTHS, panel.min_spacing_wavelengths)
    return replace(panel.continuous(), spacing_wavelengths=spacing, region="squares", fixed=True)


def _others(recorded: int | None, drop: int) -> tuple[int, ...]:
    """Return the drops that this one's pose is fitted to: fresh ones, or those of a site's other folds."""
    if recorded is None:
        return tuple(range(FIRST_SPARE_DROP, FIRST_SPARE_DROP + BATCH * BATCHES))
    others = [number for number in range(recorded) if number % FOLDS != drop % FOLDS]
    return tuple(others[:: -(-len(others) // (BATCH * BATCHES))])


@old_keywords
def best_fixed(inputs: SchemeInput) -> Design:
    def fitted(fold: int) -> Design:
        assert inputs.drops is not None
        count = -(-len(numbers := _others(inputs.recorded, fold)) // BATCH)
        batches = [inputs.drops(list(numbers[first::count])) for first in range(count)]
        fit = shared_for_a_scheme if inputs.ends_later else optimize_shared
        return fit(batches, inputs.system, inputs.solver, inputs.objective, seed=inputs.seed)

    folds = [drop % FOLDS if inputs.recorded else 0 for drop in inputs.own_numbers]
    poses = {fold: inputs.once(f"fold{fold}", partial(fitted, fold)) for fold in dict.fromkeys(folds)}
    return joined([poses[fold] for fold in folds])


def check_best_fixed(scenario: Scenario, system: System, solver: Solver, objective: Objective) -> None:
    check_shareable(system, solver, objective)
    if scenario.drops is not None and len(scenario.drops) == 1:
        raise InputError("its pose is fitted to other drops, and this scenario has only one.")
    if scenario.drops is not None and len(set(scenario.drops)) < len(scenario.drops):
        raise InputError("its pose is fitted to other drops, and this scenario holds a drop twice.")
    if scenario.drops is None and (scenario.ap_positions(0) != scenario.ap_positions(1)).any():
        raise InputError("its pose is fitted to other drops, and this scenario places its APs anew in each.")


def fitting_samples(solver: Solver, recorded: int | None) -> int:
    """Count the samples behind one such pose, over all the drops that it is fitted to."""
    drops = len(_others(recorded, 0))
    batch = drops / -(-drops // BATCH)
    steps = solver.iterations * batch * (solver.samples + REFIT_SAMPLES)
    return round(steps) + 2 * drops * (FIT_SAMPLES + solver.validation_samples)
