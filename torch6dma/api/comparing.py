"""Running a comparison."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

from torch6dma.channel import StatisticalCSI
from torch6dma.comparison import Comparison
from torch6dma.comparison.chunk_store import InMemory
from torch6dma.comparison.scheme_task import SchemeTask
from torch6dma.comparison.summary import results_record
from torch6dma.comparison.unused_settings import changed_keys, unused_warnings
from torch6dma.comparison.workload import Workload
from torch6dma.errors import InputError
from torch6dma.hardware import Design
from torch6dma.hardware.design import Origin
from torch6dma.presentation.console import Progress
from torch6dma.scenarios import Scenario
from torch6dma.solver import Objective, Solver
from torch6dma.solver.gradient_mode import with_gradients
from torch6dma.solver.watching import Moment, Watcher
from torch6dma.system import System

from .results import Results

BASELINE_COST = 0.1  # of a solver's time, for the progress bar


@with_gradients
def compare(
    scenario: Scenario | StatisticalCSI | Comparison,
    system: System | None = None,
    solver: Solver | str = "adaptive",
    objective: Objective | str | None = None,
    *,
    progress: bool = False,
    **settings: Any,
) -> Results:
    """Design and evaluate each scheme on the same drops and the same fading, and return the command's numbers.

    Drops are computed in chunks that fit ``memory_gb``. A setting that has no effect gets a warning.

    Args:
        scenario, system, solver, objective: As in `Comparison`. A whole `Comparison` may stand for them all.
        progress: Show a progress bar, or lines where there is no terminal.
        settings: The other fields of `Comparison`, such as ``drops``, ``seed``, ``schemes`` and ``radio``.

    Returns:
        `Results`, which prints as a table and holds each scheme's rates, designs and figures.

    Examples:
        >>> ring = torch6dma.Ring("dense", num_aps=3, num_users=2)
        >>> results = torch6dma.compare(ring, drops=2, schemes=["fpa", "6dma"])
        >>> results["6dma"].mean > results["fpa"].mean
        True
    """
    parameters = inspect.signature(Comparison).parameters.values()
    known = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    if wrong := sorted(settings.keys() - known, key=str):
        raise InputError(f"{wrong[0]} is not an argument of compare, which takes {', '.join(known)} and progress.")
    if isinstance(scenario, Comparison):
        if settings or (system, solver, objective) != (None, "adaptive", None):
            raise InputError("A Comparison holds all the settings. Change them in it, and pass it alone.")
        comparison = scenario
    else:
        given: list[Any] = [scenario, system, solver, objective]  # A Comparison brings each into its one form.
        comparison = Comparison(*given, **settings)
    workload = Workload.of(comparison, designs_held=len(comparison.schemes))
    warn_of_unused(comparison, changed_keys(comparison), settings.get("drops"))
    tasks = [SchemeTask(workload, scheme, InMemory()) for scheme in comparison.listed]
    compute(tasks, progress)
    results = collect(tasks)
    return Results(results.record, dict(results.designs))


def warn_of_unused(comparison: Comparison, keys: list[str], asked_drops: int | None) -> None:
    for message in unused_warnings([comparison], keys):
        warnings.warn(message, stacklevel=4)
    if asked_drops and asked_drops > comparison.count:
        warnings.warn(f"drops is {asked_drops}, and the scenario has only {comparison.count}.", stacklevel=4)


@dataclass
class _Live(Watcher):
    """Moves the progress bar through one chunk's ``cost``, and passes all on to a ``further`` watcher."""

    bar: Progress | None
    further: Watcher
    label: str
    before: float
    cost: float

    def show(self, share: float) -> None:
        if self.bar is not None:
            self.bar.update(self.before + share * self.cost, self.label)

    def reached(self, moment: Moment) -> None:
        if moment.sum_rate is None:
            self.show(moment.spent / max(moment.total, 1))
        self.further.reached(moment)


def compute(
    tasks: list[SchemeTask],
    progress: bool,
    watcher_of: Callable[[str], Watcher] | None = None,
    on_preview: Callable[[dict[str, Any]], None] | None = None,
) -> None:
    """Compute the missing chunks of one workload's tasks, the earliest drops first.

    Args:
        watcher_of: Returns the watcher of a scheme's first chunk, for the scheme's name.
        on_preview: Called with the results of the first chunk, if more are to come.
    """
    work = [(drops, task) for task in tasks for drops in task.missing()]
    work.sort(key=lambda unit: unit[0].start)
    costs = [_cost(task, drops) for drops, task in work]
    done = 0.0
    with Progress(sum(costs) or 1) if progress else nullcontext() as bar:
        for (drops, task), cost in zip(work, costs, strict=True):
            is_first = drops.start == 0
            if on_preview and not is_first and (preview := _preview(tasks)):
                on_preview(preview)
                on_preview = None
            label = f"{task.scheme.name}, drops {drops.start} to {drops.stop - 1}"
            further = watcher_of(task.scheme.name) if watcher_of and is_first else Watcher()
            live = _Live(bar, further, label, done, cost)
            live.show(0)
            task.run(drops, live)
            done += cost


def _cost(task: SchemeTask, drops: range) -> float:
    is_slow = task.scheme.solves(task.system) or task.scheme.reference
    return len(drops) * (1.0 if is_slow else BASELINE_COST)


def _preview(tasks: list[SchemeTask]) -> dict[str, Any] | None:
    """Return the results of the first chunk alone, if every scheme has it. A shared pose needs all drops."""
    workload = tasks[0].workload
    drops = len(workload.chunks()[0])
    if workload.comparison.shared_pose or not all(task.store.get(f"0-{drops}") for task in tasks):
        return None
    early = replace(workload, comparison=replace(workload.comparison, drops=drops))
    return results_record([replace(task, workload=early) for task in tasks])


class _Designs(Mapping[str, Design]):
    """Each scheme's designs, joined when they are asked for, so that only one scheme's need fit in memory."""

    def __init__(self, tasks: list[SchemeTask]) -> None:
        self.tasks = {task.scheme.name: task for task in tasks if task.scheme.reference is None}

    def __getitem__(self, name: str) -> Design:
        task = self.tasks[name]
        design = Design.from_arrays(task.gather().design)
        system = task.scheme.system(task.workload.comparison.system)
        receiver = None if design.weights is None else system.receiver.name
        return replace(design, origin=Origin(system, receiver, task.workload.comparison.source()))

    def __contains__(self, name: object) -> bool:
        return name in self.tasks

    def __iter__(self) -> Iterator[str]:
        return iter(self.tasks)

    def __len__(self) -> int:
        return len(self.tasks)


def collect(tasks: list[SchemeTask]) -> Results:
    """Return the results of finished tasks. Designs are read from the tasks' stores when they are used."""
    return Results(results_record(tasks), _Designs(tasks))
