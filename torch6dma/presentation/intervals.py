"""Means with 95% intervals."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

PLAIN_SIZES = (1e-3, 1e5)  # Numbers beyond these are written with a power of ten.


def estimate(values: ArrayLike) -> dict[str, Any]:
    """Return the ``mean`` and Student's 95% ``interval``, which is None for a single value."""
    sample = np.asarray(values, dtype=float)
    mean = float(sample.mean())
    if len(sample) < 2:
        return {"mean": mean, "interval": None}
    half = float(special.stdtrit(len(sample) - 1, 0.975) * sample.std(ddof=1) / np.sqrt(len(sample)))
    return {"mean": mean, "interval": [mean - half, mean + half]}


def limits(entry: dict[str, Any]) -> tuple[float, float, float]:
    """Return an estimate's mean, lower end and upper end. Missing ends are NaN."""
    low, high = entry["interval"] or (np.nan, np.nan)
    return entry["mean"], low, high


def with_interval(entry: Mapping[str, Any] | None, sign: str = "", digits: str = ".2f") -> str:
    if entry is None:
        return ""
    half = f" ± {entry['interval'][1] - entry['mean']:{digits}}" if entry["interval"] else ""
    return f"{entry['mean']:{sign}{digits}}{half}"


def to_its_precision(entry: Mapping[str, Any], sign: str = "", beside: float = 0.0) -> str:
    """Return an estimate with two digits of its interval, and with four of its own if it has none.

    ``beside`` is the size of the numbers that it is a difference of. Digits beyond their sixth are rounding.
    """
    mean = entry["mean"]
    half = entry["interval"][1] - mean if entry["interval"] else 0.0
    size = max(abs(mean), half)
    if not size:
        return with_interval(entry, sign, ".2f")
    last = _exponent(half) - 1 if half else _exponent(size) - 3  # the power of ten of the last digit
    last = max(last, _exponent(max(size, beside)) - 5)
    if PLAIN_SIZES[0] <= max(size, beside) < PLAIN_SIZES[1]:
        return with_interval(entry, sign, f".{max(2 if size < 100 else 0, -last)}f")
    text = f"{mean:{sign}.{max(0, _exponent(abs(mean) or size) - last)}e}"
    return f"{text} ± {half:.1e}" if entry["interval"] else text


def _exponent(size: float) -> int:
    return math.floor(math.log10(size))
