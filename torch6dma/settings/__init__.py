"""A setting is one dataclass field, which holds its type, default, range and help.

Checks, the command's overrides, ``--help``, the manual's table and the record in saved files all come from that field.
"""

import math
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import MISSING, Field, dataclass, field, fields
from enum import IntEnum
from functools import cache
from types import NoneType, UnionType
from typing import Any, ClassVar, TypeVar, Union, get_args, get_origin, get_type_hints

from torch6dma.errors import InputError, check_choice, check_count, check_number, plain

T = TypeVar("T")
S = TypeVar("S", bound="Settings")
Record = dict[str, Any]  # settings as nested plain values, under the names of the command's overrides
OWN = "your own "  # starts the record of an object that no plain value describes
WORDS: dict[Any, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a finite number",
    str: "text",
    Sequence: "a list",
    Mapping: "a mapping",
}


class Auto(IntEnum):
    """A default that means "not set", typed as ``auto``. It equals its number, but no number that is passed is one."""

    def __repr__(self) -> str:
        return str(self.value)


class Unset(int):
    """A default that reads as its number everywhere, and that its owner can tell from a number that was passed."""


@dataclass(frozen=True)
class Rule:
    help: str
    lowest: float = -math.inf
    highest: float = math.inf
    choices: Collection[str] | None = None
    key: str | None = None
    needs: tuple[str, ...] = ()


def setting(
    default: Any,
    help: str,
    lowest: float = -math.inf,
    highest: float = math.inf,
    *,
    choices: Collection[str] | None = None,
    key: str | None = None,
    needs: str | tuple[str, ...] = (),
) -> Any:
    """Declare a field of a `Settings` class.

    Args:
        lowest, highest: The range of a number, or of each number in a list.
        choices: The words allowed.
        key: The override's name, if it is not ``section.field``.
        needs: What it has no effect without: another setting that is on, ``key=value``, or a fact of the run.
    """
    metadata = {"rule": Rule(help, lowest, highest, choices, key, (needs,) if isinstance(needs, str) else needs)}
    if isinstance(default, dict | list):
        return field(default_factory=default.copy, metadata=metadata, hash=False)
    return field(default=default, metadata=metadata)


def part(kind: type["Settings"]) -> Any:
    """Declare a field that holds other settings, and is None until its owner chooses a default for it."""
    return field(default=None, metadata={"part": kind})


def same_setting(owner: type["Settings"], name: str) -> Any:
    """Declare a field that stands for a setting of another class."""
    declared = owner.__dataclass_fields__[name]
    return field(default=declared.default, metadata=declared.metadata)


@dataclass(frozen=True)
class Setting:
    """A field's attribute ``name``, its override's ``key``, and the types that it may have."""

    name: str
    key: str
    hint: Any
    default: Any
    rule: Rule

    def checked(self, value: Any) -> Any:
        """Return the value in Python's own types, or refuse it."""
        if isinstance(self.default, Auto) and isinstance(value, str) and value == "auto":
            return self.default
        return self._converted(self.key, value, self.hint)

    def _converted(self, name: str, value: Any, hint: Any) -> Any:
        kinds = _alternatives(hint)
        rule = self.rule
        value = plain(value)
        if isinstance(value, os.PathLike) and str in kinds:
            value = os.fspath(value)
        if isinstance(value, list | tuple | range) and Sequence in kinds:
            entries = (self._converted(f"An entry of {name}", entry, get_args(kinds[Sequence])[0]) for entry in value)
            return list(entries) if isinstance(value, list) else tuple(entries)
        if isinstance(value, str) and str in kinds:
            if rule.choices is not None:
                check_choice(name, value, rule.choices)
            return value
        if bool in kinds and isinstance(value, int) and value in (0, 1):
            return bool(value)
        if isinstance(value, int | float) and (float in kinds or int in kinds):
            check = check_number if float in kinds else check_count
            return check(name, value, rule.lowest, rule.highest)
        if any(kind not in (bool, Sequence) and isinstance(value, kind) for kind in kinds):
            return value
        raise InputError(f"{name} is {value!r}, expected {self._expected(kinds)}.")

    def _expected(self, kinds: Mapping[Any, Any]) -> str:
        words = {**WORDS, str: f"one of {', '.join(self.rule.choices)}"} if self.rule.choices else WORDS
        return " or ".join(words[kind] for kind in kinds if kind in words)

    @property
    def allowed(self) -> str:
        """The range or the choices, in a few words."""
        rule = self.rule
        limits = f"{rule.lowest:g} to {rule.highest:g}" if rule.highest <= 1e5 else f"{rule.lowest:g} or more"
        return ", ".join([*(rule.choices or []), *([limits] if rule.lowest > -math.inf else [])])


def _alternatives(hint: Any) -> dict[Any, Any]:
    members = get_args(hint) if get_origin(hint) in (Union, UnionType) else [hint]
    return {get_origin(member) or member or NoneType: member for member in members}


def assign(frozen: object, **values: Any) -> None:
    """Set fields of a frozen dataclass from its ``__post_init__``, which gives each argument its plain form."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


class Settings:
    """A dataclass whose `setting` fields are checked when it is built. NumPy values become Python's.

    A field whose default is another such class brings that class's settings along.
    """

    section: ClassVar[str] = ""
    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]

    def __post_init__(self) -> None:
        assign(self, **{entry.name: entry.checked(getattr(self, entry.name)) for entry in own_settings(type(self))})
        for name, kind in parts(type(self)).items():
            if getattr(self, name) is None:
                assign(self, **{name: kind()})
            elif not isinstance(value := getattr(self, name), kind):
                raise InputError(f"{name} is a {type(value).__name__}, expected a {kind.__name__}.")


class ChangeableSettings(Settings):
    """Settings that are not frozen. A change to a field is checked, and all that follows from the fields is rebuilt."""

    def __setattr__(self, name: str, value: Any) -> None:
        declared = {entry.name: entry for entry in own_settings(type(self))}
        if name not in declared or name not in vars(self):  # The constructor sets each field once.
            super().__setattr__(name, value)
        elif (value := declared[name].checked(value)) != getattr(self, name):
            super().__setattr__(name, value)
            self.__post_init__()


def _cached(function: Callable[[Any], T]) -> Callable[[Any], T]:
    return cache(function)


@_cached
def own_settings(kind: Any) -> tuple[Setting, ...]:
    found = []
    for entry in fields(kind):
        # A subclass that gives a setting another default keeps its rule.
        declared = (vars(base).get("__dataclass_fields__", {}).get(entry.name) for base in kind.__mro__)
        if rule := next((each.metadata["rule"] for each in declared if each and "rule" in each.metadata), None):
            default = entry.default if entry.default_factory is MISSING else entry.default_factory()
            default = int(default) if isinstance(default, Unset) else default
            key = rule.key or f"{kind.section}.{entry.name}".lstrip(".")
            hint = get_type_hints(kind)[entry.name] if isinstance(entry.type, str) else entry.type
            found.append(Setting(entry.name, key, hint, default, rule))
    return tuple(found)


@_cached
def parts(kind: Any) -> dict[str, type[Settings]]:
    makers: dict[str, Any] = {entry.name: entry.metadata.get("part", entry.default_factory) for entry in fields(kind)}
    return {name: maker for name, maker in makers.items() if isinstance(maker, type) and issubclass(maker, Settings)}


def all_settings(kind: type[Settings]) -> Iterator[Setting]:
    yield from own_settings(kind)
    for inner in parts(kind).values():
        yield from all_settings(inner)


def nest(flat: Mapping[str, Any]) -> Record:
    """Turn dotted keys into nested dictionaries."""
    nested: Record = {}
    for key, value in flat.items():
        section, _, name = key.rpartition(".")
        (nested.setdefault(section, {}) if section else nested)[name] = value
    return nested


def merged(*records: Mapping[str, Any]) -> Record:
    """Join records. A later section takes an earlier one's place, but for ``objective``, which two classes share."""
    joined: Record = {}
    for key, value in (item for record in records for item in record.items()):
        joined[key] = {**joined.get(key, {}), **value} if key == "objective" else value
    return joined


def lookup(record: Mapping[str, Any], key: str, default: Any = None) -> Any:
    section, _, name = key.rpartition(".")
    values = record.get(section, {}) if section else record
    if not isinstance(values, Mapping):
        raise InputError(f"{section} is {values!r}, expected a group of settings, as in {key}=VALUE.")
    return values.get(name, default)


def recorded(value: Any) -> Any:
    """Return a value as JSON can hold it."""
    value = plain(value)
    if isinstance(value, list | tuple):
        return [*map(recorded, value)]
    if isinstance(value, Mapping):
        return {str(key): recorded(entry) for key, entry in value.items()}
    if value is None or isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return OWN + getattr(value, "__qualname__", type(value).__qualname__)


def values_of(settings: Settings) -> dict[str, Any]:
    """Return an object's settings, and those of its parts, under their dotted keys."""
    values = {entry.key: recorded(getattr(settings, entry.name)) for entry in own_settings(type(settings))}
    for name in parts(type(settings)):
        values.update(values_of(getattr(settings, name)))
    return values


def restore(kind: type[S], record: Mapping[str, Any], **given: Any) -> S:
    """Build an object and its parts from a record. A setting that the record lacks has its default."""
    values = {entry.name: lookup(record, entry.key, entry.default) for entry in own_settings(kind)}
    values.update({name: restore(inner, record) for name, inner in parts(kind).items() if name not in given})
    build: Callable[..., S] = kind
    return build(**{**values, **given})


def unmet_needs(
    declared: Iterable[Setting], values: Mapping[str, Any], facts: Mapping[str, bool] | None = None
) -> dict[str, str]:
    """Say for each setting that lacks something it needs what that is. ``values`` are under dotted keys."""

    def holds(need: str) -> bool:
        key, equals, value = need.partition("=")
        if facts and need in facts:
            return facts[need]
        return str(values.get(key)) == value if equals else bool(values.get(key))

    lacking = {entry.key: [need for need in entry.rule.needs if not holds(need)] for entry in declared}
    return {key: f"without {needs[0]}" for key, needs in lacking.items() if needs}
