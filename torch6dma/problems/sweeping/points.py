"""A sweep's numbers, and the means that its table and its figure show."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torch6dma.errors import InputError
from torch6dma.presentation.intervals import estimate

from ..solution import Solution, instances_in

DECIBELS = {"dB": 0, "dBm": 30}  # what is added to 10·log₁₀ of a ratio, or of a power in watts
Estimate = dict[str, Any] | None  # that of `estimate`, or None where there are no numbers


@dataclass(frozen=True, repr=False, eq=False)
class Points:
    """The fields of a `Sweep`, which describes them."""

    values: list[Any]
    results: dict[str, np.ndarray]
    infeasible: dict[str, list[int]]
    label: str
    measure: str
    reference: str | None
    published: Mapping[str, Sequence[float]] = field(default_factory=dict)
    solutions: Mapping[str, Sequence[Solution | None]] = field(default_factory=dict)
    decibels: str | None = None
    log_axes: str = ""
    feasible_only: bool = False
    panels: Sequence[str] = ("means", "gains")

    @property
    def instances(self) -> int:
        return next(iter(self.results.values())).shape[1]

    @property
    def compared(self) -> list[str]:
        """The methods that have a gain."""
        return [name for name in self.results if self.reference not in (None, name)]

    @property
    def gain_unit(self) -> str:
        """That of the measure, which is taken from the brackets at its end."""
        if self.decibels:
            return "dB"
        unit = re.search(r"\(([^()$]+)\)\s*$", self.measure)
        return "" if unit is None else re.sub(r"^dB[mWi]$", "dB", unit[1])

    def solution(self, name: str, point: int) -> Solution | None:
        return self.solutions[name][point] if name in self.solutions else None

    def is_done(self, name: str, point: int) -> bool:
        return not np.isnan(self.results[name][point]).all()

    def feasible(self, name: str, point: int) -> np.ndarray:
        """Mark the instances that are feasible. Plain numbers count as such."""
        solution = self.solution(name, point)
        return np.ones(self.instances, bool) if solution is None else solution.feasible.cpu().numpy()

    def counted(self, point: int) -> np.ndarray:
        """Mark the instances that the means at a point are over."""
        if not self.feasible_only:
            return np.ones(self.instances, bool)
        return np.all([self.feasible(name, point) for name in self.results], 0)

    def shown(self, name: str, point: int) -> np.ndarray:
        """Return the counted instances' results, in decibels if those were asked for."""
        numbers = self.results[name][point]
        counted = self.counted(point)
        if self.decibels is None:
            return numbers[counted]
        if (wrong := counted & (numbers <= 0)).any():
            raise InputError(
                f"{name} at {value_text(self.values[point])} is 0 or less in {instances_in(wrong)}, which has no "
                "decibels. Return a linear power or ratio, or leave decibels out."
            )
        return 10 * np.log10(numbers[counted]) + DECIBELS[self.decibels]

    def mean(self, name: str, point: int) -> Estimate:
        return _estimate(self.shown(name, point))

    def gain(self, name: str, point: int) -> Estimate:
        if self.reference is None:
            return None
        return _estimate(self.shown(name, point) - self.shown(self.reference, point))


def _estimate(numbers: np.ndarray) -> Estimate:
    return estimate(numbers) if len(numbers) and np.isfinite(numbers).all() else None


def value_text(value: object) -> str:
    """Return a swept value as a label. A text stays the same object, since it may be `Math`."""
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        short = f"{value:g}"
        return short if float(short) == float(f"{value:.12g}") else f"{value:.12g}"
    return str(value)
