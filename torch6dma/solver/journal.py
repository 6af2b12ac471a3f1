"""A record of the searches that really ran, from which a report says how each design was made.

It only records. No search reads it, so none behaves differently inside one.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from torch6dma.backends.coverage import is_ours
from torch6dma.settings import recorded, values_of

from .problem import Problem
from .search_plan import trains_weights
from .settings import PRESETS, Solver

Entry = dict[str, Any]  # plain values; docs/files.md lists the keys
COUNTS = ("iterations", "robust_iterations", "samples", "scouts", "starts")  # An entry states these itself.
_OPEN: ContextVar[list[Entry] | None] = ContextVar("journal", default=None)


@contextmanager
def journal() -> Iterator[list[Entry]]:
    """Collect the distinct searches that run inside the block."""
    entries: list[Entry] = []
    token = _OPEN.set(entries)
    try:
        yield entries
    finally:
        _OPEN.reset(token)


def noted() -> list[Entry]:
    """Return the entries so far."""
    return list(_OPEN.get() or [])


def note(entry: Entry) -> None:
    if (entries := _OPEN.get()) is not None and entry not in entries:
        entries.append(entry)


def tuned_variables(problem: Problem, solver: Solver) -> list[str]:
    """Name the variables that a search changes, as `Design.named` does."""
    panel = problem.system.panel
    free = {
        "positions": problem.move and panel.moves and solver.position_step > 0,
        "orientations": problem.turn and panel.turns and solver.orientation_step > 0,
        "weights": trains_weights(problem.system) and solver.weight_step > 0,
    }
    return [name for name, is_free in free.items() if is_free] + list(problem.free)


def search_entry(kind: str, solver: Solver, tuned: list[str], **more: Any) -> Entry:
    """Describe a search by the solver's nearest preset, and by the settings that differ from it."""
    mine = {key: value for key, value in values_of(solver).items() if key.removeprefix("solver.") not in COUNTS}
    changes = {}
    for name in PRESETS:
        theirs = values_of(Solver.preset(name))
        changes[name] = {key: value for key, value in mine.items() if value != theirs.get(key)}
    preset = min(changes, key=lambda name: len(changes[name]))
    return {
        "kind": kind,
        "tuned": tuned,
        "optimizer": recorded(solver.optimizer) if is_ours(type(solver)) else f"your own {type(solver).__name__}",
        "preset": preset,
        "changes": changes[preset],
        "steps": int(solver.iterations),
        "samples": solver.samples,
        "scouts": solver.scouts if solver.scouting_rounds() else 0,
        "starts": solver.starts,
        **more,
    }
