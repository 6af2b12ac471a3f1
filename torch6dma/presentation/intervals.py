"""Means with 95% intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special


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
