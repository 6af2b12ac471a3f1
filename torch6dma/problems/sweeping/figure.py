"""A sweep's figure."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torch6dma.presentation import style
from torch6dma.presentation.charts import Chart, band, legend_label, look_of, whole_ticks
from torch6dma.presentation.intervals import limits

from .points import Estimate, Points, value_text
from .tables import CSV_COLUMNS, csv_rows

PANELS = ("means", "gains", "feasible")
NONE_FEASIBLE = "No instance is feasible"


def labels_of(sweep: Points) -> list[str]:
    return [sweep.label, sweep.measure, *sweep.results, *sweep.published, *map(value_text, sweep.values)]


def chart_of(sweep: Points) -> Chart:
    """Call it within `paper_style`."""
    is_numeric = all(isinstance(value, int | float) for value in sweep.values)
    x = np.array(sweep.values if is_numeric else range(len(sweep.values)))
    panels = [panel for panel in sweep.panels if panel != "gains" or sweep.reference is not None] or ["means"]
    figure, all_axes = style.sheet(len(panels), sharex=True)
    for panel, axes in zip(panels, all_axes, strict=True):
        DRAW[panel](axes, sweep, x)
        if axes is all_axes[-1] or not style.is_narrow():
            axes.set_xlabel(sweep.label)
        if "x" in sweep.log_axes:
            axes.set_xscale("log")
        elif is_numeric:
            whole_ticks(axes, sweep.values)
        else:
            axes.set_xticks(x, [value_text(value) for value in sweep.values])
    style.legend_below(figure, all_axes[0], labels_of(sweep))
    return Chart(figure, CSV_COLUMNS, csv_rows(sweep))


def _look(sweep: Points, name: str) -> dict[str, Any]:
    others = [each for each in sweep.results if each != sweep.reference]
    return look_of(others.index(name) if name in others else -1, name)


def _curves(axes: Axes, sweep: Points, x: np.ndarray, estimate: Callable[[str, int], Estimate]) -> None:
    """Draw each method's band, and cross out its points at which no instance is feasible."""
    order = np.argsort(x)
    crossed = []
    for name in sweep.results:
        entries = [estimate(name, point) for point in range(len(x))]
        points = np.array([(np.nan,) * 3 if each is None else limits(each) for each in entries])
        band(axes, x[order].tolist(), points[order].tolist(), **_look(sweep, name))
        crossed += [(x[point], points[point, 0]) for point in order if not sweep.feasible(name, point).any()]
    crossed = [each for each in crossed if np.isfinite(each[1])]
    if crossed:
        axes.plot(*zip(*crossed, strict=True), "X", color="#B2182B", markersize=7, mew=0, label=NONE_FEASIBLE)


def _means(axes: Axes, sweep: Points, x: np.ndarray) -> None:
    _curves(axes, sweep, x, sweep.mean)
    for index, (name, numbers) in enumerate(sweep.published.items()):
        axes.plot(x, numbers, "1234"[index % 4], color="black", markersize=7, label=legend_label(name))
    axes.set_ylabel(sweep.measure)
    if "y" in sweep.log_axes:
        axes.set_yscale("log")


def _gains(axes: Axes, sweep: Points, x: np.ndarray) -> None:
    _curves(axes, sweep, x, sweep.gain)
    axes.set_ylabel(f"Paired gain ({sweep.gain_unit})" if sweep.gain_unit else "Paired gain")


def _feasible(axes: Axes, sweep: Points, x: np.ndarray) -> None:
    """A method that gave plain numbers has no curve."""
    order = np.argsort(x)
    for name in sweep.results:
        solutions = [sweep.solution(name, point) for point in order]
        shares = [np.nan if each is None else each.feasible.double().mean().item() for each in solutions]
        axes.plot(x[order], 100 * np.array(shares), **_look(sweep, name))
    axes.set(ylabel="Feasible instances (%)", ylim=(-5, 105))


DRAW = {"means": _means, "gains": _gains, "feasible": _feasible}
