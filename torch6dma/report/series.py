"""What a figure is drawn from, and what it comes with."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch6dma.comparison.statistics import REFERENCE, estimate, gains

from .style import SCHEMES, series_style


class Series(NamedTuple):
    """A scheme with a solver at one point. ``entry`` is its part of a results file, and ``rank`` picks its look."""

    scheme: str
    solver: str | None
    entry: Mapping[str, Any]
    fitted_drops: int = 0
    rank: int = 0

    @property
    def style(self) -> dict[str, Any]:
        return series_style(self.scheme, self.solver, self.rank)

    @property
    def rates(self) -> np.ndarray:
        return np.asarray(self.entry["sum_rate"][self.fitted_drops :])

    @property
    def user_rates(self) -> np.ndarray:
        drops = self.entry["user_rates"][self.fitted_drops :]
        return np.array([rate for drop in drops for rate in drop if rate is not None])


Point = Mapping[str, Series]


def point_of(named: Iterable[tuple[str, Series]]) -> Point:
    """Give each of a user's own schemes a look of its own."""
    point = dict(named)
    own = [*dict.fromkeys(series.scheme for series in point.values() if series.scheme not in SCHEMES)]
    return {name: s._replace(rank=own.index(s.scheme)) if s.scheme in own else s for name, s in point.items()}


def study_points(results: Mapping[str, Any], scenario: str, sweep: str | None) -> list[Point]:
    """Return the points of a sweep in the order of its values, or for None the unswept point."""

    def series(scheme: str, solver: str | None, task: str) -> Series:
        return Series(scheme, solver, results["tasks"][task], results["tasks"][task]["fitted_drops"])

    def place(item: tuple[str, Mapping[str, Any]]) -> int:
        return [*SCHEMES, item[1]["scheme"]].index(item[1]["scheme"])

    chosen = (point for point in results["points"] if (point["scenario"], point["sweep"]) == (scenario, sweep))
    ordered = (sorted(p["series"].items(), key=place) for p in chosen)
    return [point_of((name, series(**reference)) for name, reference in items) for items in ordered]


def solvers_of(points: Sequence[Point]) -> list[str]:
    """Return the solvers that a study compares, with the default one first."""
    found = dict.fromkeys(series.solver for point in points for series in point.values() if series.solver)
    return sorted(found, key=lambda solver: solver != "adaptive")


def with_solver(point: Point, solver: str | None) -> Point:
    """Return the series of one solver, and those that use none. Their labels no longer name it."""
    return {name: series._replace(solver=None) for name, series in point.items() if series.solver in (None, solver)}


def across_solvers(point: Point) -> Point:
    """Return the reference, and each solver's series of ``6dma``, or else of the last scheme that uses them."""
    schemes = [series.scheme for series in point.values() if series.solver]
    chosen = "6dma" if "6dma" in schemes else schemes[-1]
    return {name: series for name, series in point.items() if name == REFERENCE or series.scheme == chosen}


def drop_gains(point: Point, name: str) -> np.ndarray:
    return gains(point[name].entry, point[REFERENCE].entry)[point[name].fitted_drops :]


def paired_gain(point: Point, name: str) -> dict[str, Any] | None:
    return estimate(drop_gains(point, name)) if REFERENCE in point and name != REFERENCE else None
