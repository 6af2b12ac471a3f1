"""The long-timescale optimisation, from a user's arguments to a design on the motors' steps."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.backends import resolve as resolve_backend
from torch6dma.channel import StatisticalCSI, Stream
from torch6dma.errors import InputError, warn_all
from torch6dma.hardware import Design
from torch6dma.numerics.arrays import for_each_drop
from torch6dma.system import SavedDesign, System
from torch6dma.system.formula import with_starts
from torch6dma.system.inputs import Drops, resolve
from torch6dma.system.subclasses import check_copyable, false_hooks

from .budget import Budget
from .ending import Pose, ended, warnings_of
from .gradient_mode import with_gradients
from .journal import note, search_entry, tuned_variables
from .objective import Objective, as_objective
from .problem import Problem
from .rounding import rounded
from .search import Search
from .search_space import pose_is_free
from .served import EachDrop
from .settings import Solver, as_solver
from .sounding_check import warn_if_unchecked
from .stages import CONSTRAINED_CHECKS, Stages, best_designs, with_weights
from .starts import scattered_starts
from .variables import POSE
from .watching import Observer, as_watcher

ROUNDED = 1e-4  # A start that is this little outside its bounds was only rounded, and gets no warning.


@with_gradients
def optimize(
    csi: Drops,
    system: System | None = None,
    solver: Solver | str = "adaptive",
    objective: Objective | str | None = None,
    *,
    move: bool = True,
    turn: bool = True,
    start: Design | SavedDesign | None = None,
    seed: int = 0,
    observer: Observer | None = None,
    within: tuple[float, float] | None = None,
    search: type[Search] = Search,
    tune: Collection[str] | None = None,
) -> Design:
    """Return a design for each drop, on the motors' steps if the panel has any.

    Args:
        csi: The drops, or a site. They do not influence each other.
        system: Panel, receiver, pilots and power control; by default the start's, or else the paper's.
        solver: A `Solver`, or the name of a preset.
        objective: The sum rate by default.
        move: Whether antenna positions are free.
        turn: Whether panel orientations are free.
        start: Fixed antennas by default. Missing weights, or another receiver's, give way to the closed form.
            Values outside the bounds are moved inside, with a warning. Each AP leaves it if scouting finds better.
        seed: With each drop's number it fixes the fading.
        observer: Called with the step count and the leading search, before any work and after each step.
            `Search.aside` is the work that the count leaves out.
        within: How far each coordinate may go from the start, in wavelengths and in radians. There is then one start.
        search: A subclass of `Search` that takes the steps of all but the scouts.
        tune: The extra variables that are free. By default all are, and the others stay at the start's values.

    Returns:
        A `Design` with positions, orientations and the receiver's weights. It remembers its system. A drop in which
        the search finds nothing better gets the start, with a warning if that is the default start. If the
        paths are from `estimate_csi`, an AP stays at home, with a warning, unless the sounding shows a sure gain.
        A warning also says if the final design violates a constraint or misses a minimum rate.

    Examples:
        >>> csi = torch6dma.Ring("dense", num_aps=3, num_users=2).csi(2)
        >>> torch6dma.optimize(csi, solver="paper").positions.shape  # drops, APs, antennas, xyz
        torch.Size([2, 3, 6, 3])
    """
    found = searched(
        csi,
        system,
        solver,
        objective,
        move=move,
        turn=turn,
        start=start,
        seed=seed,
        observer=observer,
        within=within,
        search=search,
        tune=tune,
    )
    problem = found.served.problem
    pose: Pose = "held"
    if pose_is_free(problem.system.panel, move, turn):
        pose = "free" if within is None else "tied"
    if pose == "tied":
        warn_if_unchecked(problem.csi, "A search within reach of its start")
    # To get back a start of one's own is no surprise, unless a minimum rate forced that.
    unimproved = found.unimproved if start is None or problem.constrained else None
    record = ended(found.served, found.design, pose, unimproved)
    warn_all(warnings_of(record, problem))
    return replace(record.design, origin=found.design.origin)


class Searched(NamedTuple):
    """A design before its ending. ``unimproved`` marks the drops in which it is the start, but for its weights."""

    served: EachDrop
    design: Design
    unimproved: Tensor | None


@with_gradients
def searched(
    csi: Drops,
    system: System | None = None,
    solver: Solver | str = "adaptive",
    objective: Objective | str | None = None,
    *,
    move: bool = True,
    turn: bool = True,
    start: Design | SavedDesign | None = None,
    seed: int = 0,
    observer: Observer | None = None,
    within: tuple[float, float] | None = None,
    search: type[Search] = Search,
    tune: Collection[str] | None = None,
) -> Searched:
    """Run the search of `optimize`, for a caller that ends the design itself."""
    csi, start, system = resolve(csi, start, system, seed)
    solver = as_solver(solver).under(system.robust)
    check_copyable(system)
    warn_all(false_hooks(as_objective(objective)))
    if within is not None:
        if len(within) != 2 or not min(within) >= 0 or system.panel.stepped:
            raise InputError("within takes two distances of at least 0, and a panel whose motors have no steps.")
        solver = replace(solver.from_one_start(), retries=0)
    budget = Budget.of(system, solver, move, turn)
    backend = resolve_backend(system.backend, csi.power.device, budget.solver.total_steps)
    problem = Problem(
        csi, replace(system, backend=backend), as_objective(objective), seed, move, turn, within, tune=tune
    )
    first = with_weights(problem, problem.home() if start is None else _inside(problem, start))
    if budget.in_squares and (within is not None or not _starts_at_home(problem, first)):
        budget = replace(budget, in_squares=False)

    watcher = as_watcher(observer)
    watcher.begin(problem, budget, first)
    design = _in_stages(problem, budget, first, Stages(search, watcher, budget.steps))

    unimproved = None
    if budget.solver.iterations and (tuned := tuned_variables(problem, budget.solver)):
        kind = search.kind if within is None else "near"
        stages_run = {"twice": budget.twice, "in_squares": budget.in_squares, "fading_samples": budget.samples}
        note(search_entry(kind, budget.solver, tuned, **stages_run))
        if names := [name for name in tuned if name != "weights"]:
            unimproved = _unimproved(first, design, names)
            watcher.end(unimproved)
    return Searched(EachDrop(problem, budget.solver), system.made(csi, design), unimproved)


def _in_stages(problem: Problem, budget: Budget, start: Design, stages: Stages) -> Design:
    solver = budget.solver
    design = start
    if budget.in_squares and (squares := problem.system.panel.squares()):
        design = stages.solve(replace(problem, system=replace(problem.system, panel=squares)), solver, design)
    design = stages.solve(problem, solver, design, is_main=True)
    if problem.constrained and solver.safeguard and solver.iterations and not solver.uses_surrogates(problem.objective):
        design = _retry(problem, solver, design, stages.kind)
    return design


def _starts_at_home(problem: Problem, start: Design) -> bool:
    return start.positions.is_meta or bool((start.positions == problem.system.panel.home().to(start.positions)).all())


def _inside(problem: Problem, given: Design) -> Design:
    """Return a start for each drop, with just the problem's variables and within their bounds."""
    home = problem.home()
    panel = problem.system.panel
    like = problem.csi.power
    start = given.map(lambda value: for_each_drop(value.detach().resolve_conj(), like).contiguous())
    if (start.positions.shape, start.orientations.shape) != (home.positions.shape, home.orientations.shape):
        raise InputError(
            f"The start has positions {list(start.positions.shape)} and orientations {list(start.orientations.shape)}, "
            f"expected {list(home.positions.shape)} and {list(home.orientations.shape)}."
        )
    held = with_starts(start.with_powers_of(home), problem.variables).named()
    kept = dict(zip(POSE, panel.clip(start.positions, start.orientations), strict=True))
    kept |= {name: variable.clip(held[name]) for name, variable in problem.variables.items()}
    if not like.is_meta:
        warn_all(_changes_to_a_start(held, kept))
    return replace(Design.from_arrays(kept), weights=start.weights, origin=start.origin)


def _changes_to_a_start(given: dict[str, Tensor], kept: dict[str, Tensor]) -> list[str]:
    found = []
    for name, values in given.items():
        if name in kept and not torch.allclose(values, kept[name], atol=ROUNDED):
            found.append(f"The start's {name} lie outside the bounds, and are moved inside.")
        elif name not in kept and name != "weights" and values.any():
            found.append(f"The start's {name} is left out: it is no variable of this system or objective.")
    return found


def _retry(problem: Problem, solver: Solver, design: Design, search: type[Search]) -> Design:
    """Search again from other poses in the drops that miss the minimum rate. The lowest rate has many local optima."""
    panel = problem.system.panel
    samples = CONSTRAINED_CHECKS * solver.validation_samples
    if not pose_is_free(panel, problem.move, problem.turn):
        return design
    rates = problem.rates(design, Stream.VALIDATION, samples)
    falls_short = (rates < problem.min_rates) & problem.reachable
    rows = falls_short.any(-1).nonzero()[:, 0]
    if not (len(rows) and solver.retries):
        return design
    short = replace(problem, csi=problem.csi[rows])
    first = design[rows]
    tried = solver.starts - 1  # The search itself has used the first of these starts.
    starts = scattered_starts(short, first, tried + solver.retries)[tried:]
    others = [Stages(search).solve(short, solver.from_one_start(), start) for start in starts]
    best = best_designs(short, replace(solver, validation_samples=samples), [first, *others], 1)[0]
    return design.with_drops(rows, best)


def round_to_motors(
    csi: StatisticalCSI, design: Design, system: System, objective: Objective | None = None, seed: int = 0
) -> Design:
    """Round the pose to the motors' steps, and keep the better of the design's weights and refitted ones.

    Where the nearest steps break the objective's constraints or its minimum rate, other steps are tried.
    """
    problem = Problem(csi, system, objective or Objective(), seed)
    return system.made(csi, rounded(EachDrop(problem, Solver()), design))


def _unimproved(start: Design, design: Design, names: list[str]) -> Tensor:
    """Mark the drops in which these variables are the start's."""
    same = [(design.named()[name] == start.named()[name]).reshape(len(start.positions), -1).all(1) for name in names]
    return torch.stack(same).all(0)
