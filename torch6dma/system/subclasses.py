"""A user's subclasses of the model: where they are, and what about them would have no effect."""

import difflib
import inspect
from collections.abc import Iterator
from dataclasses import replace
from types import CodeType
from typing import Any

from torch6dma.backends.coverage import base_of, first_in_use, redefined, redefines
from torch6dma.errors import InputError
from torch6dma.receivers import Serial
from torch6dma.settings import recorded

from .interface import SystemLike
from .overrides import own_parts

HOOKS = {  # what users redefine most, and in which classes
    "response": "Channel",
    "mix": "Channel",
    "variables": "Channel, System or Objective",
    "sample_rates": "System",
    "value": "Objective",
    "utility": "Objective",
    "constraints": "Objective",
    "combine": "Receiver",
}


def check_hooks(system: SystemLike) -> None:
    """Refuse the settings that cannot follow a user's `Channel.mix` or `System.sample_rates`."""
    if system.overrides.mix:
        facts = {"receiver=serial": isinstance(system.receiver, Serial)}
        if clash := first_in_use("pilots.count channel.fading=traced", system.pilots, system.channel, facts=facts):
            place = f"{type(system.channel).__name__}.mix"
            raise InputError(f"{place} does not support {clash}, which takes each link to fade by itself.")
    if system.overrides.sample_rates:
        facts = {"pilots.count in the downlink": bool(system.pilots.count) and system.link == "downlink"}
        if clash := first_in_use("link=both clusters.rule System.rates", system, facts=facts):
            raise InputError(f"{type(system).__name__}.sample_rates does not support {clash}.")


def false_hooks(part: Any) -> Iterator[str]:
    """Name a user's methods that look like hooks and are none. Those that the class itself mentions are its helpers."""
    kind = type(part)
    base = base_of(part)
    methods = {name: getattr(kind, name) for name in redefined(part) if inspect.isfunction(getattr(kind, name, None))}
    mentioned = {name for own, method in methods.items() for name in _names_in(method.__code__) - {own}}
    real = [name for name in dir(base) if not name.startswith("_") and callable(getattr(base, name))]
    for name in sorted(methods.keys() - mentioned - set(dir(base))):
        if name.startswith("_"):
            continue
        if name in HOOKS:
            yield f"{kind.__name__}.{name} has no effect. That method belongs in a subclass of {HOOKS[name]}."
        elif near := difflib.get_close_matches(name, real, 1, 0.75):
            yield f"{kind.__name__}.{name} has no effect. Did you mean {base.__name__}.{near[0]}?"


def _names_in(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_in(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def unused_members(system: SystemLike, *others: Any) -> Iterator[str]:
    """Say which redefined members cannot change a number."""
    receiver = system.receiver
    for part in (receiver, *own_parts(system, *others).values()):
        yield from false_hooks(part)
    if system.link == "downlink" and not system.overrides.sample_rates and redefines(receiver, "combine"):
        yield (
            f"The downlink rescales the precoders of {type(receiver).__name__}.combine by its power rule, and reports "
            "the hardening bound. For precoders that choose their own powers, as WMMSE's do, redefine "
            "System.sample_rates."
        )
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
