"""The migration of settings that were stored before the solver had scouts. They lack ``solver.scouts``, and mean 0."""

from collections.abc import Collection, Mapping
from typing import Any

from torch6dma.errors import warn_all
from torch6dma.settings import Record
from torch6dma.solver import Solver

UNSAID = {"solver.scouts": 0}  # what a record that lacks the setting means, where that is not the default
THOROUGH = {"iterations": 2400, "starts": 8, "validation_samples": 512}  # the preset of that time


def migrated(record: Record) -> Record:
    """Return a stored record for today's code. One that gives only some of the solver's settings is a user's own."""
    solver = record.get("solver") or {}
    if "refit_every" not in solver or "scouts" in solver:
        return record
    return {**record, "solver": {**solver, "scouts": 0}}


def as_begun(config: Record, began: Mapping[str, Any], typed: Collection[str]) -> Record:
    """Give unfinished work of that time the presets of that time. ``began`` holds its first settings, by dotted key."""
    if not began or "solver.scouts" in typed or any(key.endswith(".scouts") for key in began):
        return config
    solver = {**config["solver"], "scouts": 0}
    if config["solver"]["scouts"] == Solver.preset("thorough").scouts:
        solver |= {name: value for name, value in THOROUGH.items() if f"solver.{name}" not in typed}
    if solver != config["solver"]:
        warn_all(["This work began without scouts, and goes on with the solver that it began with."])
    return {**config, "solver": solver}
