"""A sweep as a table with its notes, as the rows of a CSV file, and as text."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torch6dma.presentation.console import table_text
from torch6dma.presentation.intervals import limits, to_its_precision
from torch6dma.presentation.latex import Table, formatted

from ..solution import Solution, listed
from .points import Estimate, Points, value_text
from .trust import Checks, checks_of

CSV_COLUMNS = (
    *("method", "value", "mean", "low", "high", "gain", "gain_low", "gain_high", "infeasible"),
    *Checks._fields,
    "instances",
)


def csv_rows(sweep: Points) -> list[list[Any]]:
    """Return a row for each finished point. What is not known stays blank."""

    def cells(entry: Estimate) -> list[Any]:
        return [""] * 3 if entry is None else ["" if math.isnan(each) else each for each in limits(entry)]

    rows = []
    for name in sweep.results:
        for point, value in enumerate(sweep.values):
            if sweep.is_done(name, point):
                solution = sweep.solution(name, point)
                numbers = [*cells(sweep.mean(name, point)), *cells(sweep.gain(name, point))]
                infeasible = "" if solution is None else sweep.infeasible[name][point]
                rows.append([name, value, *numbers, infeasible, *checks_of(solution), int(sweep.counted(point).sum())])
    for name, numbers_given in sweep.published.items():
        blanks = [""] * (len(CSV_COLUMNS) - 3)
        rows += [[name, value, float(y), *blanks] for value, y in zip(sweep.values, numbers_given, strict=True)]
    return rows


def table_of(sweep: Points) -> Table:
    points = range(len(sweep.values))
    header: list[str] = [sweep.label]
    columns = [[value_text(value) for value in sweep.values]]
    for name in sweep.results:
        header.append(name)
        columns.append([_cell(sweep.mean(name, point)) for point in points])
    for name in sweep.compared if "gains" in sweep.panels else ():
        header.append(formatted("Gain of\n{}", name))
        columns.append([_cell(sweep.gain(name, point), "+", sweep.mean(name, point)) for point in points])
    for name, numbers in sweep.published.items():
        header.append(name)
        columns.append([_cell(None if math.isnan(y) else {"mean": y, "interval": None}) for y in numbers])
    if sweep.feasible_only:
        header.append("Instances")
        columns.append([str(sweep.counted(point).sum()) for point in points])
    return Table(sweep.label, sweep.measure, header, list(zip(*columns, strict=True)), _notes(sweep))


def _cell(entry: Estimate, sign: str = "", beside: Estimate = None) -> str:
    return "" if entry is None else to_its_precision(entry, sign, abs(beside["mean"]) if beside else 0.0)


def _notes(sweep: Points) -> list[str]:
    notes = [f"Means and 95% intervals over {sweep.instances} instances."]
    if sweep.feasible_only:
        notes = [f"Means and 95% intervals over those of {sweep.instances} instances that all methods make feasible."]
    if sweep.instances == 1:
        notes = ["One instance gives no interval."]
    if sweep.decibels:
        notes.append(f"Each instance is turned into {sweep.decibels} before the mean.")
    if sweep.reference is not None and sweep.compared and "gains" in sweep.panels:
        unit = f", in {sweep.gain_unit}" if sweep.gain_unit else ""
        template = f"A gain is the difference from {{}} on the same instance{_literal(unit)}."
        notes.append(formatted(template, sweep.reference))
        if any(each is not None and each.goal == "minimize" for each in sweep.solutions.get(sweep.compared[0], [])):
            notes.append("The objective is minimised, so a gain under 0 is a saving.")
    notes += [formatted("{}: these numbers were given, and not computed here.", name) for name in sweep.published]
    for name in sweep.results:
        notes += _notes_on(sweep, name)
    return notes


def _literal(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


def _notes_on(sweep: Points, name: str) -> list[str]:
    solutions = sweep.solutions.get(name, [None] * len(sweep.values))
    found = {}
    if missing := [value_text(value) for point, value in enumerate(sweep.values) if not sweep.is_done(name, point)]:
        found["not finished at"] = ", ".join(missing)
    included = "" if sweep.feasible_only else "the means include "
    found[f"{included}instances that are not feasible:"] = _counted(sweep, sweep.infeasible[name])
    # Neither a baseline, which takes no steps on its places, nor a search without a finish is expected to converge.
    if all(each is None or (each.method == "cssca" and each.finish != "none") for each in solutions):
        unconverged = [_unconverged(each, sweep.counted(point)) for point, each in enumerate(solutions)]
        found["the means include instances that have not converged:"] = _counted(sweep, unconverged)
    return [formatted(f"{{}}: {what} {_literal(where)}.", name) for what, where in found.items() if where]


def _unconverged(solution: Solution | None, counted: np.ndarray) -> int:
    if solution is None or solution.converged is None:
        return 0
    return int((~solution.converged.cpu().numpy() & counted).sum())


def _counted(sweep: Points, counts: Sequence[int]) -> str:
    """Return words such as "3 at 10, 1 at 20" for the counts that are not 0."""
    pairs = zip(sweep.values, counts, strict=True)
    return ", ".join(f"{count} at {value_text(value)}" for value, count in pairs if count)


def text_of(sweep: Points) -> str:
    table: Any = table_of(sweep)
    return "\n".join([table.caption, table_text(table.header, table.rows), *table.notes, *_trust(sweep)])


def _trust(sweep: Points) -> list[str]:
    """Return a second table, of what each solution says of itself, or one line if there is nothing to add."""
    rows = []
    plain_success = True
    for name, solutions in sweep.solutions.items():
        for value, solution in zip(sweep.values, solutions, strict=True):
            if solution is None or solution.converged is None:
                continue
            counts = [int(solution.feasible.sum()), int(solution.converged.sum())]
            texts = [listed(solution.violated_names()), listed(solution.median_multipliers())]
            rows.append([name, value_text(value), *map(str, counts), *texts])
            plain_success &= bool(solution.converged.all()) and not any(texts)
    if plain_success:
        return ["Every solution is feasible and has converged."] if rows else []
    header = ["Method", sweep.label, "Feasible", "Converged", "Violated", "Median multipliers"]
    used = [column for column in range(len(header)) if any(row[column] for row in rows)]
    return ["", table_text([header[column] for column in used], [[row[column] for column in used] for row in rows])]
