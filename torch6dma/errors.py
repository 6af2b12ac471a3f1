"""The error raised for input that a user can correct, and the checks that raise it."""

import math
from collections.abc import Iterable


class InputError(ValueError):
    """A setting or a file is wrong. The message names the place, the value and the remedy."""


def check_number(name: str, value: object, lowest: float = -math.inf, highest: float = math.inf) -> None:
    """Require a finite number from ``lowest`` to ``highest``."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"{name} is {value!r}, expected a finite number.")
    if not lowest <= value <= highest:
        expected = f"at least {lowest:.12g}" if highest == math.inf else f"{lowest:.12g} to {highest:.12g}"
        raise InputError(f"{name} is {value:.12g}, expected {expected}.")


def check_count(name: str, value: object, lowest: int = 1, highest: float = math.inf) -> None:
    """Require a whole number from ``lowest`` to ``highest``."""
    if isinstance(value, bool) or not isinstance(value, int):
        raise InputError(f"{name} is {value!r}, expected a whole number.")
    check_number(name, value, lowest, highest)


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Require one of ``choices``."""
    choices = list(choices)
    if value not in choices:
        raise InputError(f"{name} is {value!r}, expected one of {', '.join(choices)}.")
