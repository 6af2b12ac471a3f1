"""Several methods over a swept value, as the figure and the table of a paper."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torch6dma.errors import InputError, naming, plain, warn_all
from torch6dma.files import PathLike, write_text
from torch6dma.numerics.arrays import as_real
from torch6dma.presentation import style
from torch6dma.presentation.charts import Chart, band, save_chart, whole_ticks
from torch6dma.presentation.console import table_text
from torch6dma.presentation.intervals import estimate, limits, with_interval
from torch6dma.presentation.latex import HEADING, Table, table_tex

from .solution import Solution, listed
from .sweep_checks import Checks, behind_fixed, checks_of

Method = Callable[[Any], Solution | ArrayLike]
LOOKS = [  # colours of M. Okabe and K. Ito, which colour-blind readers tell apart
    ("#0072B2", "o", style.SOLID),
    ("#D55E00", "^", style.DASH_DOT),
    ("#009E73", "v", style.LONG),
    ("#CC79A7", "D", style.DOTTED),
    ("#E69F00", "x", style.DASHED),
    ("#56B4E9", "+", style.SOLID),
    ("#000000", "*", style.DASH_DOT),
]
CSV_COLUMNS = ("method", "value", "mean", "low", "high", "gain", "gain_low", "gain_high", "infeasible", *Checks._fields)
REFERENCE_LOOK = ("#7F7F7F", "s", style.DASHED)


@dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """The result of `sweep`. It prints as a table.

    Attributes:
        values: The swept values.
        results: For each method, the objective ``[values, instances]``.
        infeasible: For each method, how many instances violate a constraint at each value.
        label, measure, reference, published: As they were passed.
        solutions: For each method, its `Solution` at each value, or None where it gave plain numbers.
    """

    values: list[Any]
    results: dict[str, np.ndarray]
    infeasible: dict[str, list[int]]
    label: str
    measure: str
    reference: str | None
    published: Mapping[str, Sequence[float]] = field(default_factory=dict)
    solutions: Mapping[str, Sequence[Solution | None]] = field(default_factory=dict)

    def gains(self, name: str) -> np.ndarray:
        """Return a method's objective minus the reference's on the same instance, ``[values, instances]``."""
        assert self.reference is not None
        return self.results[name] - self.results[self.reference]

    def _checks(self, name: str) -> list[Checks]:
        return [checks_of(each) for each in self.solutions.get(name, [None] * len(self.values))]

    def _counted(self, counts: Sequence[int | str]) -> str:
        """Return words such as "3 at 10, 1 at 20" for the counts that are not 0."""
        return ", ".join(
            f"{count} at {_text(value)}" for value, count in zip(self.values, counts, strict=True) if count
        )

    def _table(self) -> Table:
        largest = max(np.abs(each).max() for each in self.results.values())
        digits, compared = (
            ".2f" if 1 <= largest < 1e5 else ".3g",
            [n for n in self.results if self.reference not in (None, n)],
        )
        columns = {
            name: [with_interval(estimate(row), "", digits) for row in each] for name, each in self.results.items()
        }
        for name in compared:
            columns[f"Gain of\n{name}"] = [with_interval(estimate(row), "+", digits) for row in self.gains(name)]
        columns |= {name: [f"{y:{digits}}" if y == y else "" for y in each] for name, each in self.published.items()}
        count = next(iter(self.results.values())).shape[1]
        notes = [f"Means and 95% intervals over {count} instances." if count > 1 else "One instance gives no interval."]
        if compared:
            notes.append(f"A gain is the difference from {self.reference} on the same instance.")
            if any(each is not None and each.goal == "minimize" for each in self.solutions.get(compared[0], [])):
                notes.append("The objective is minimised, so a gain under 0 is a saving.")
        notes += [f"{name}: these are published numbers, not computed here." for name in self.published]
        for name, counts in self.infeasible.items():
            if places := self._counted(counts):
                notes.append(f"{name}: the means include instances that are not feasible: {places}.")
            # A baseline takes no steps on its places, so it is not expected to converge.
            is_baseline = any(each is not None and each.method != "cssca" for each in self.solutions.get(name, []))
            places = self._counted([each.unconverged for each in self._checks(name)])
            if places and not is_baseline:
                notes.append(f"{name}: the means include instances that have not converged: {places}.")
        rows = [[_text(value), *cells] for value, *cells in zip(self.values, *columns.values(), strict=True)]
        return Table(self.label, self.measure, [self.label, *columns], rows, notes)

    def __repr__(self) -> str:
        table: Any = self._table()
        return "\n".join([table.caption, table_text(table.header, table.rows), *table.notes, *self._trust()])

    def _trust(self) -> list[str]:
        """Return a second table, of what each solution says of itself, or one line if there is nothing to add."""
        rows = []
        plain_success = True
        for name, solutions in self.solutions.items():
            for value, solution in zip(self.values, solutions, strict=True):
                if solution is None or solution.converged is None:
                    continue
                counts = [int(solution.feasible.sum()), int(solution.converged.sum())]
                texts = [listed(solution.violated_names()), listed(solution.median_multipliers())]
                rows.append([name, _text(value), *map(str, counts), *texts])
                plain_success &= bool(solution.converged.all()) and not any(texts)
        if plain_success:
            return ["Every solution is feasible and has converged."] if rows else []
        header = ["Method", self.label, "Feasible", "Converged", "Violated", "Median multipliers"]
        used = [column for column in range(len(header)) if any(row[column] for row in rows)]
        return ["", table_text([header[column] for column in used], [[row[column] for column in used] for row in rows])]

    def _chart(self) -> Chart:
        numeric = all(isinstance(value, int | float) for value in self.values)
        x = self.values if numeric else list(range(len(self.values)))
        (figure, panels), order = style.sheet(1 + (self.reference is not None), sharex=True), np.argsort(x)
        others, rows = [name for name in self.results if name != self.reference], []
        for name, each in self.results.items():
            colour, marker, line = LOOKS[others.index(name) % len(LOOKS)] if name in others else REFERENCE_LOOK
            means = np.array([limits(estimate(row)) for row in each])
            gains = np.array([limits(estimate(row)) for row in self.gains(name)]) if self.reference else np.nan * means
            for axes, points in zip(panels, (means, gains), strict=False):
                look = {
                    "color": colour,
                    "marker": marker,
                    "linestyle": line,
                    "fillstyle": "none",
                    "label": _shown(name),
                }
                band(axes, np.take(x, order).tolist(), points[order].tolist(), **look)
            for index, checks in enumerate(self._checks(name)):
                numbers = [*means[index].tolist(), *gains[index].tolist()]
                rows.append([name, self.values[index], *numbers, self.infeasible[name][index], *checks])
        for index, (name, numbers_given) in enumerate(self.published.items()):
            panels[0].plot(x, numbers_given, "1234"[index % 4], color="black", markersize=7, label=_shown(name))
            blanks = [""] * (len(CSV_COLUMNS) - 3)
            rows += [[name, value, float(y), *blanks] for value, y in zip(self.values, numbers_given, strict=True)]
        for axes, ylabel in zip(panels, (self.measure, "Gain, paired by instance"), strict=False):
            axes.set(xlabel=self.label if axes is panels[-1] or not style.is_narrow() else "", ylabel=ylabel)
            whole_ticks(axes, x)
            if not numeric:
                axes.set_xticks(x, [_text(value) for value in self.values])
        style.legend_below(figure, panels[0])
        return Chart(figure, CSV_COLUMNS, rows)

    def _words(self) -> str:
        return "".join([self.label, self.measure, *self.results, *self.published, *map(_text, self.values)])

    def figure(self, size: str = "column") -> style.Figure:
        """Return the Matplotlib figure, for an IEEE ``column``, for ``two-column`` or for a ``slide``."""
        with style.paper_style(self._words(), size):
            figure = self._chart().figure
            figure.draw_without_rendering()  # Ticks take the style when they are first drawn.
        return figure

    def save(self, stem: PathLike, size: str = "column") -> None:
        """Write ``stem`` with the endings .pdf and .png (the figure), .tex (the table) and .csv (the numbers)."""
        with style.paper_style(self._words(), size):
            save_chart(self._chart(), Path(stem))
        write_text(f"{stem}.tex", HEADING + table_tex(self._table()._replace(name=Path(stem).name)))


def _text(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _shown(name: str) -> str:
    return f" {name}" if name.startswith("_") else name  # Matplotlib leaves such a label out of the legend.


def sweep(
    values: Sequence[Any],
    methods: Mapping[str, Method],
    label: str,
    measure: str = "Sum rate (bit/s/Hz)",
    *,
    reference: str | None = None,
    published: Mapping[str, Sequence[float]] | None = None,
    save: PathLike | None = None,
) -> Sweep:
    """Run each method at each value, and compare them on the same instances.

    A warning says if a `Solution` is worse, in some instances, than one that holds more of its variables fixed.

    Args:
        values: Those of the swept setting.
        methods: By the name that a legend shows. Each takes one value, and returns a `Solution` or one number for each
            instance. All must use the same instances, in the same order.
        label, measure: The texts of the two axes.
        reference: The method that gains are measured over. By default it is the last, if there are several.
        published: Other authors' means at the same values, by name, with NaN for none. They are drawn as points.
        save: A stem for `Sweep.save`.
    """
    values, published = (
        [plain(value) for value in values],
        {name: plain(each) for name, each in (published or {}).items()},
    )
    reference = reference or (list(methods)[-1] if len(methods) > 1 else None)
    if not (values and methods) or reference not in (None, *methods):
        raise InputError("sweep needs values and methods, and reference must be the name of a method.")
    if wrong := [name for name, each in published.items() if len(each) != len(values) or name in methods]:
        raise InputError(
            f"published[{wrong[0]!r}] needs a name of its own, and a number for each of {len(values)} values."
        )
    results: dict[str, list[np.ndarray]] = {name: [] for name in methods}
    infeasible: dict[str, list[int]] = {name: [] for name in methods}
    solutions: dict[str, list[Solution | None]] = {name: [] for name in methods}
    for value in values:
        for name, method in methods.items():
            with naming(f"{name} at {_text(value)}"):
                found = method(value)
                row = (
                    as_real("The result", found.value if isinstance(found, Solution) else found).detach().cpu().numpy()
                )
                first = next((each[0] for each in results.values() if each), row)
                if row.ndim != 1 or row.shape != first.shape or not np.isfinite(row).all():
                    raise InputError(f"it gave {list(row.shape)} numbers, expected a finite one for each instance.")
            results[name].append(row)
            infeasible[name].append(int((~found.feasible).sum()) if isinstance(found, Solution) else 0)
            solutions[name].append(found if isinstance(found, Solution) else None)
        warn_all(behind_fixed({name: each[-1] for name, each in solutions.items()}, reference, _text(value)))
    arrays = {name: np.array(rows, dtype=float) for name, rows in results.items()}
    result = Sweep(values, arrays, infeasible, label, measure, reference, published, solutions)
    if save is not None:
        result.save(save)
    return result
