"""The long-timescale optimisation: starts, rounds of search, and the safeguard."""

from collections.abc import Callable
from dataclasses import replace

import torch

from torch6dma.arrays import for_each_drop
from torch6dma.backends import resolve as resolve_backend
from torch6dma.channel import StatisticalCSI, Stream
from torch6dma.errors import InputError, warn_all
from torch6dma.hardware import Design
from torch6dma.receivers import Receiver
from torch6dma.system import SavedDesign, System
from torch6dma.system.formula import check_finite, with_starts
from torch6dma.system.inputs import Drops, resolve
from torch6dma.system.subclasses import check_copyable
from torch6dma.system.system import FIT_SAMPLES

from .gradient_mode import with_gradients
from .model_check import check_model
from .objective import Objective, as_objective
from .problem import Problem, pose_is_free
from .scouting import scout
from .search import Search
from .settings import START_FIT_SAMPLES, Solver, as_solver
from .starts import scattered_starts
from .variables import POSE

RETRY_CHECKS = 4  # times the validation samples: the lowest of several rates is noisier than their sum
Observer = Callable[[int, Search], None]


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

    Returns:
        A `Design` with positions, orientations and the receiver's weights. It remembers its system.

    Examples:
        >>> csi = torch6dma.Ring("dense", num_aps=3, num_users=2).csi(2)
        >>> torch6dma.optimize(csi, solver="paper").positions.shape  # drops, APs, antennas, xyz
        torch.Size([2, 3, 6, 3])
    """
    csi, start, system = resolve(csi, start, system, seed)
    solver = as_solver(solver).under(system.robust)
    check_copyable(system)
    if within is not None:
        if len(within) != 2 or not min(within) >= 0 or system.panel.stepped:
            raise InputError("within takes two distances of at least 0, and a panel whose motors have no steps.")
        solver = replace(solver, starts=1, retries=0, scouts=0)
    if not pose_is_free(system.panel, move, turn):
        solver = replace(solver, scouts=0)
    backend = resolve_backend(system.backend, csi.power.device, solver.total_steps)
    problem = Problem(csi, replace(system, backend=backend), as_objective(objective), seed, move, turn, within)
    start = problem.home() if start is None else _inside(problem, start)
    aside = 0
    if system.panel.shared and move and within is None and solver.safeguard and (squares := system.panel.squares()):
        at_home = csi.power.is_meta or (start.positions == system.panel.home().to(start.positions)).all()
        if at_home:
            start = _solve(replace(problem, system=replace(problem.system, panel=squares)), solver, start, None)
            aside = solver.spent_steps + solver.iterations * solver.searches_twice(system.receiver.distributed)
    design = _solve(problem, solver, start, observer, aside)
    if problem.constrained and solver.safeguard and solver.iterations and not solver.uses_surrogates(problem.objective):
        design = _retry(problem, solver, design)
    design = system.made(csi, design)
    if system.panel.stepped and (move or turn):
        return round_to_motors(csi, design, system, problem.objective, seed)
    return design


def _inside(problem: Problem, given: Design) -> Design:
    """Return a start for each drop, with just the problem's variables and within their bounds."""
    home, panel, like = problem.home(), problem.system.panel, problem.csi.power
    start = given.map(lambda value: for_each_drop(value.detach().resolve_conj(), like).contiguous())
    if (start.positions.shape, start.orientations.shape) != (home.positions.shape, home.orientations.shape):
        raise InputError(
            f"The start has positions {list(start.positions.shape)} and orientations {list(start.orientations.shape)}, "
            f"expected {list(home.positions.shape)} and {list(home.orientations.shape)}."
        )
    held = with_starts(start.with_powers_of(home), problem.variables).named()
    kept = dict(zip(POSE, panel.clip(start.positions, start.orientations), strict=True))
    kept |= {name: variable.clip(held[name]) for name, variable in problem.variables.items()}
    for name in held.keys() - {"weights"} if not like.is_meta else ():
        if name in kept and not torch.allclose(held[name], kept[name], atol=1e-4):
            warn_all([f"The start's {name} lie outside the bounds, and are moved inside."])
        elif name not in kept and held[name].any():
            warn_all([f"The start's {name} is left out: it is no variable of this system or objective."])
    return replace(Design.from_arrays(kept), weights=start.weights, origin=start.origin)


def _solve(problem: Problem, solver: Solver, start: Design, observer: Observer | None, aside: int = 0) -> Design:
    csi, system, seed = problem.csi, problem.system, problem.seed
    if start.weights is None or not system.accepts(start) or type(system.receiver).fit is Receiver.fit:
        start = system.fit(csi, start, seed)
    check_model(problem, start)
    others = scattered_starts(problem, start, solver.starts - 1)
    candidates = [start, *(system.fit(csi, other, seed, START_FIT_SAMPLES) for other in others)]

    if scouts := solver.scouting_rounds():
        if observer:
            observer(0, Search(problem, solver, start, 0, 0, aside))
        if solver.searches_twice(system.receiver.distributed):
            start = _solve(problem, replace(solver, starts=1, scouts=0), start, None)
            aside += solver.iterations
        candidates[0] = system.fit(csi, scout(problem, solver, candidates[0]), seed, START_FIT_SAMPLES)
        aside += solver.scouting_samples // solver.samples

    done = 0
    for index, (count, steps) in enumerate(solver.rounds()):
        candidates = best_designs(problem, solver, candidates, count)
        for rank, candidate in enumerate(candidates):
            search = Search(problem, solver, candidate, steps, done, aside)
            if observer and index == rank == 0 and not scouts:
                observer(0, search)
            for step in range(steps):
                search.step()
                if observer and rank == 0:
                    observer(done + step + 1, search)
            candidates[rank] = search.design().map(torch.Tensor.detach)
        done, aside = done + steps, aside + (count - 1) * steps

    return safeguarded(problem, solver, start, candidates[0])


def safeguarded(problem: Problem, solver: Solver, start: Design, result: Design) -> Design:
    """Return a search's result with fresh weights where it needs them or, with a safeguard, whatever does best."""
    csi, system, seed = problem.csi, problem.system, problem.seed
    if problem.own_model:  # The safeguard would hide the fault.
        check_finite(result)
    stale = result.weights is not None and not system.receiver.trainable
    if solver.safeguard:
        finalists = [system.fit(csi, result, seed)] if result.weights is not None else []
        return best_designs(problem, solver, [start, *finalists, *([] if stale else [result])], 1)[0]
    return system.fit(csi, result, seed) if stale else result


def _retry(problem: Problem, solver: Solver, design: Design) -> Design:
    """Search again from other poses in the drops that miss the minimum rate. The lowest rate has many local optima."""
    panel, samples = problem.system.panel, RETRY_CHECKS * solver.validation_samples
    if not pose_is_free(panel, problem.move, problem.turn):
        return design
    rates = problem.rates(design, Stream.VALIDATION, samples)
    rows = ((rates < problem.objective.min_rate) & problem.reachable).any(-1).nonzero()[:, 0]
    if not (len(rows) and solver.retries):
        return design
    short, first = replace(problem, csi=problem.csi[rows]), design[rows]
    starts = scattered_starts(short, first, solver.starts - 1 + solver.retries)[solver.starts - 1 :]
    others = [_solve(short, replace(solver, starts=1, scouts=0), start, None) for start in starts]
    best = best_designs(short, replace(solver, validation_samples=samples), [first, *others], 1)[0]
    return design.map(lambda values, better: values.index_copy(0, rows, better), best)


def round_to_motors(
    csi: StatisticalCSI, design: Design, system: System, objective: Objective | None = None, seed: int = 0
) -> Design:
    """Round the pose to the motors' steps, and keep the better of the design's weights and refitted ones."""
    positions, orientations = system.at(csi).panel.round(design.positions, design.orientations)
    rounded = replace(design, positions=positions, orientations=orientations)
    refitted = system.fit(csi, rounded, seed)
    if design.weights is None or refitted.weights is None or not system.accepts(design):
        return refitted
    problem = Problem(csi, system, objective or Objective(), seed)
    return system.made(csi, best_designs(problem, Solver(), [rounded, refitted], 1)[0])


def best_designs(problem: Problem, solver: Solver, designs: list[Design], count: int) -> list[Design]:
    """Return each drop's ``count`` best designs on validation fading, best first. A tie goes to the earlier one."""
    if len(designs) == count:
        return designs
    scores = torch.stack([problem.score(design, solver.validation_samples) for design in designs])
    order = scores.argsort(dim=0, descending=True, stable=True)[:count]
    drops = torch.arange(order.shape[1], device=order.device)
    stacked = designs[0].map(lambda *values: torch.stack(values)[order, drops], *designs[1:])
    return [stacked.map(lambda values, rank=rank: values[rank]) for rank in range(count)]


def samples_used(solver: Solver) -> int:
    """Count every fading sample that `optimize` passes through the local receiver for one drop: steps, fits, checks."""
    rounds = solver.rounds()
    steps = sum(count * length for count, length in rounds) * solver.samples + solver.scouting_samples
    checks = sum(count for count, _ in rounds[:-1]) + 3 * solver.safeguard
    fits = FIT_SAMPLES * (1 + solver.safeguard) + START_FIT_SAMPLES * (solver.starts - 1)
    return steps + fits + checks * solver.validation_samples
