"""A user's subclasses of the model: where they are, and what about them would have no effect."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torch6dma.backends.coverage import base_of, redefines
from torch6dma.errors import InputError
from torch6dma.settings import recorded

from .interface import SystemLike
from .overrides import own_parts


def unused_members(system: SystemLike, *others: Any) -> Iterator[str]:
    """Say which redefined members cannot change a number."""
    receiver = system.receiver
    for name in system.link_model.unused_methods:
        if redefines(receiver, name):
            yield f"{type(receiver).__name__}.{name} has no effect with link={system.link}."
    if redefines(system.channel, "field") and system.panel.slant_deg is None:
        yield f"{type(system.channel).__name__}.field has no effect without array.polarization."
    for panel in (kind for kind in system.panel.kinds if redefines(kind, "home") and len(kind.home()) != kind.antennas):
        yield f"{type(panel).__name__}.home places another number than {panel.antennas}. Redefine antennas too."
    for part in own_parts(system, *others).values():
        for name in base_of(part).__dataclass_fields__.keys() & vars(type(part)).keys():
            if vars(type(part)).get("__dataclass_fields__", {}).get(name) in (
                None,
                base_of(part).__dataclass_fields__[name],
            ):
                yield f"{type(part).__name__}.{name} has no effect unless it is annotated, in a frozen dataclass."


def check_copyable(system: SystemLike) -> None:
    """Solvers change a system and its panel with `dataclasses.replace`, which keeps fields and nothing else."""
    for part in (part for section, part in own_parts(system).items() if section in ("system", "array")):
        names = [name for name in vars(part) if not hasattr(base_of(part), name)]
        try:
            copied = vars(replace(part))
        except TypeError:
            copied = {}
        for name in (name for name in names if name not in part.__dataclass_fields__ and not hasattr(type(part), name)):
            if name not in copied or recorded(copied[name]) != recorded(vars(part)[name]):
                raise InputError(f"{type(part).__name__}.{name} would be lost. Make it a field of a frozen dataclass.")
