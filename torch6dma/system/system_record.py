"""A system as the plain settings of the command and of saved files.

Settings have their fields' names, but for two that Python holds in another form: the antenna motors' step, which is
in millimetres, and power control, which has a switch. A receiver, or a user's subclass, is named under ``_target_``.
"""

import pkgutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, TypeVar

from torch6dma.backends.coverage import base_of
from torch6dma.channel import Channel, Radio
from torch6dma.errors import InputError
from torch6dma.files import flatten
from torch6dma.hardware.origin import Source
from torch6dma.receivers import RECEIVERS, Receiver
from torch6dma.settings import (
    OWN,
    Record,
    Setting,
    Settings,
    all_settings,
    lookup,
    nest,
    own_settings,
    recorded,
    restore,
    setting,
    values_of,
)

from .interface import SystemLike

T = TypeVar("T")
S = TypeVar("S", bound=Settings)
STEP = "array.position_step_wavelengths"
STEP_MM = "array.position_step_mm"
RANGE = "power.range_db"
DEFAULT_RANGE_DB = 30.0
PACKAGE = "torch6dma.receivers."
TARGET = "_target_"
SUBCLASSED = ("channel", "objective")  # the sections whose class the command can name


@dataclass(frozen=True)
class _Switch(Settings):
    control: bool = setting(False, "Make each user's power a variable of every scheme", key="power.control")


@dataclass(frozen=True)
class Subclasses(Settings):
    channel: str | None = setting(None, "Your own subclass of Channel, as in mine.Blockage", key="channel._target_")
    objective: str | None = setting(None, "Your own subclass of Objective", key="objective._target_")


def as_recorded(declared: Iterator[Setting]) -> Iterator[Setting]:
    """Turn the settings of Python's classes into those of records."""
    for entry in declared:
        if entry.key == STEP:
            yield replace(entry, key=STEP_MM, rule=replace(entry.rule, highest=float("inf")))
        elif entry.key == RANGE:
            yield from (*own_settings(_Switch), replace(entry, default=DEFAULT_RANGE_DB))
        else:
            yield entry


def class_record(part: Any) -> Record:
    """Return an object's class and its fields. Of a user's subclass of settings, only the fields that it adds."""
    kind = type(part)
    base = base_of(part)
    target = PACKAGE + kind.__name__ if kind in RECEIVERS.values() else f"{kind.__module__}.{kind.__qualname__}"
    names = [entry.name for entry in fields(part) if entry.init] if is_dataclass(part) else []
    common = () if isinstance(part, Receiver) else base.__dataclass_fields__
    return {TARGET: target, **recorded({name: getattr(part, name) for name in names if name not in common})}


def named_class(section: str, target: object, base: type[T], trusted: bool) -> type[T]:
    """Import a subclass. A file is data, so only a ``trusted`` record may name a module outside this package."""
    if not (trusted or str(target).startswith(PACKAGE)):
        remedy = "receiver=" if section == "receiver" else f"{section}.{TARGET}="
        raise InputError(f"The design is for your own {section}, {target}. Name it with {remedy}.")
    try:
        kind = pkgutil.resolve_name(str(target))
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise InputError(f"Cannot import {section}.{TARGET}={target}: {error}. Is its file on PYTHONPATH?") from None
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise InputError(f"{section}.{TARGET} is {target}, expected a subclass of {base.__name__}.")
    return kind


def built(kind: Callable[..., T], section: str, values: Any) -> T:
    """Call a constructor with a section's values, and name the section if its keys are wrong."""
    try:
        return kind(**values)
    except TypeError as error:
        raise InputError(f"The {section} settings are wrong: {error}. They are {values}.") from None


def part_from(base: type[S], record: Mapping[str, Any], trusted: bool) -> S:
    """Build a channel or an objective, of the subclass that its section names if it names one."""
    if (target := lookup(record, f"{base.section}.{TARGET}")) is None:
        return restore(base, record)
    kind = named_class(base.section, target, base, trusted)
    values = {}
    for name, value in record[base.section].items():
        if str(value).startswith(OWN):
            raise InputError(f"{base.section}.{name} was {value}, made in Python. Build the {base.section} there.")
        inherited = name in base.__dataclass_fields__ and value == getattr(kind, name, None)
        if name not in (TARGET, "downlink_share") and not inherited:  # That share is the system's.
            values[name] = value
    return built(kind, base.section, values)


def receiver_from(values: Any, aps: Sequence[str], trusted: bool) -> Receiver:
    if not isinstance(values, Mapping):
        raise InputError(f"receiver is {values!r}, expected one of {', '.join(RECEIVERS)}.")
    kind = named_class("receiver", values.get(TARGET), Receiver, trusted)  # type: ignore[type-abstract]
    arguments = {key: value for key, value in values.items() if key != TARGET}
    if _names_aps(arguments.get("order"), aps):
        arguments["order"] = [aps.index(str(label)) for label in arguments["order"]]
    return built(kind, "receiver", arguments).for_aps(aps)


def _names_aps(order: Any, labels: Sequence[str]) -> bool:
    """In a record, numbers that spell the APs' labels are those labels. In Python, numbers are always indices."""
    return isinstance(order, list) and sorted(map(str, order)) == sorted(labels)


def system_record(system: SystemLike, source: Source) -> Record:
    assert isinstance(system, Settings)
    values = {STEP_MM if key == STEP else key: value for key, value in values_of(system).items()}
    values[STEP_MM] = float(f"{values[STEP_MM] * restore(Radio, source.settings).wavelength_mm:.12g}")
    values.update({"power.control": values[RANGE] > 0, RANGE: values[RANGE] or DEFAULT_RANGE_DB})
    receiver = class_record(system.receiver)
    if _names_aps(receiver.get("order"), source.aps):
        receiver["order"] = [source.aps[ap] if isinstance(ap, int) else ap for ap in receiver["order"]]
    return with_classes({"receiver": receiver, **nest(values)}, system.overrides.parts)


def with_classes(record: Record, own: Mapping[str, Any]) -> Record:
    return {**record, **{section: {**record.get(section, {}), **class_record(part)} for section, part in own.items()}}


def system_from(kind: Any, record: Mapping[str, Any], aps: Sequence[str], trusted: bool) -> Any:
    """Build a `System` from a record. A setting that the record lacks has its default."""
    from_record = {entry.key: entry for entry in as_recorded(all_settings(kind))}
    step_mm, range_db = (from_record[k].checked(lookup(record, k, from_record[k].default)) for k in (STEP_MM, RANGE))
    for key, pattern in flatten({"array": record.get("array", {})}).items():
        if key.endswith(".pattern") and str(pattern).startswith(OWN):
            raise InputError(f"The design is for a pattern made in Python, {pattern}.")
    array = {**record.get("array", {}), STEP.partition(".")[2]: step_mm / restore(Radio, record).wavelength_mm}
    for section in ("system", "array", "pilots", "clusters", "robust"):
        if target := lookup(record, f"{section}.{TARGET}"):
            raise InputError(f"The design is for your own class {target}, which only Python can pass.")
    given: dict[str, Any] = {"power_range_db": range_db * restore(_Switch, record).control}
    given["channel"] = part_from(Channel, record, trusted)
    if "receiver" in record:
        given["receiver"] = receiver_from(record["receiver"], aps, trusted)
    return restore(kind, {**record, "array": array}, **given)
