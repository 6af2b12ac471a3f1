"""The error raised for input that a user can correct, and the checks that raise it."""

import difflib
import math
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, MutableSequence
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """A setting or a file is wrong. The message names the place, the value and the remedy."""


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put a place in front of the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def warn_all(messages: Iterable[str], place: object = None) -> None:
    """Warn of each message, at the line of the user's program that led to it."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("torch6dma", "torch"):
        frame = frame.f_back
        level += 1
    for message in messages:
        warnings.warn(message if place is None else f"{place}: {message}", stacklevel=level)


def did_you_mean(key: str, known: Iterable[str]) -> str:
    """Return a sentence, after a space, with the settings nearest to a wrong one. It is empty if none is near."""
    known = list(known)
    leaf = key.rpartition(".")[2]
    same_end = [each for each in known if each.rpartition(".")[2] == leaf]
    longer = [each for each in known if each.startswith(key) or each.rpartition(".")[2].startswith(f"{leaf}_")]
    near = same_end or longer or difflib.get_close_matches(key, known, 1)
    return f" Did you mean {' or '.join(near[:3])}?" if near else ""


def plain(value: Any) -> Any:
    """Turn NumPy, torch and OmegaConf values into Python's numbers, lists and dictionaries."""
    return value.tolist() if hasattr(value, "tolist") else _containers(value)


def _containers(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _containers(entry) for key, entry in value.items()}
    return [*map(_containers, value)] if isinstance(value, MutableSequence) else value


def check_number(name: str, value: object, lowest: float = -math.inf, highest: float = math.inf) -> Any:
    """Require a finite number from ``lowest`` to ``highest``, and return it as a Python number."""
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not -math.inf < value < math.inf:
        raise InputError(f"{name} is {value!r}, expected a finite number.")
    if not lowest <= value <= highest:
        expected = f"at least {lowest:.12g}" if highest == math.inf else f"{lowest:.12g} to {highest:.12g}"
        raise InputError(
            f"{name} is {value if isinstance(value, int) else format(value, '.12g')}, expected {expected}."
        )
    return value


def check_count(name: str, value: object, lowest: float = 1, highest: float = math.inf) -> int:
    """Require a whole number from ``lowest`` to ``highest``, and return it as a Python number."""
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, int):
        raise InputError(f"{name} is {value!r}, expected a whole number.")
    return check_number(name, value, lowest, highest)


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Require one of ``choices``."""
    choices = list(choices)
    if value not in choices:
        raise InputError(f"{name} is {value!r}, expected one of {', '.join(choices)}.")


def expect(name: str, value: object, kind: type) -> None:
    if value is not None and not isinstance(value, kind):
        raise InputError(f"{name} is a {type(value).__name__}, expected a {kind.__name__}. Check the arguments' order.")
