"""All the figures and the report of a study."""

import itertools
import json
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from torch6dma.comparison.statistics import REFERENCE
from torch6dma.presentation.charts import Chart, save_chart
from torch6dma.presentation.labels import missing_font_note
from torch6dma.presentation.style import paper_style

from . import charts, maps, tables
from .documents import CAPTION, INTERVALS, finish_page, for_a_paper
from .latex import Table
from .methods import CITES, describe, without_folders
from .methods_schemes import Sentence
from .names import SOLVERS, in_a_sentence, listed, series_name, value_name, with_key
from .old_results import has_notes, set_up_of
from .page import Page
from .series import Point, across_solvers, paired_gain, solvers_of, study_points, with_solver

STUDY_FORMAT = 1
PROPER_NAMES = ("Rician", "Rayleigh", "Doppler", "Gaussian")
ALIKE = ("weights_from", "promised", "reference")  # what the methods paragraph takes from a scheme's first point


def study_text(results: Mapping[str, Any]) -> str:
    return json.dumps([results["sweeps"], results["layouts"]], ensure_ascii=False)


class Exhibit(NamedTuple):
    """A figure in a ``section`` of the report, with the table that belongs under it. ``stem`` names its files."""

    section: str
    scenario: str
    stem: str
    chart: Chart
    table: Table | None = None


def study_charts(results: Mapping[str, Any]) -> Iterator[Exhibit]:
    for kind, scenario in itertools.product(results["figures"], results["layouts"]):
        point = study_points(results, scenario, None)[0]
        if kind == "layout":
            yield Exhibit(kind, scenario, f"{kind}_{scenario}", maps.layout(results["layouts"][scenario]))
            continue
        table = _scheme_table(results, scenario, point) if kind == "cdf" else None
        yield from _for_each_solver(kind, scenario, [point], partial(_of_one_point, kind), table)
    for name, scenario in itertools.product(results["sweeps"], results["layouts"]):
        yield from _of_a_sweep(results, name, scenario)


def _of_one_point(kind: str, points: list[Point]) -> Chart:
    return charts.cdf(points[0]) if kind == "cdf" else charts.convergence(points[0])


def _for_each_solver(
    section: str,
    scenario: str,
    points: list[Point],
    draw: Callable[[list[Point]], Chart],
    table: Table | None,
    end: str = "",
) -> Iterator[Exhibit]:
    """Yield a figure for each solver. The first one's CSV file has the numbers of all."""
    solvers = solvers_of(points)
    for index, solver in enumerate(solvers or [None]):
        chart = draw([with_solver(point, solver) for point in points])
        stem = f"{section}_{scenario}{f'_{solver}' if index else ''}{end}"
        if solver is not None:
            chart = chart._replace(caption=f"{chart.caption} The solver is {SOLVERS.get(solver, solver)}.")
            if index == 0:
                chart = chart._replace(rows=draw(points).rows)
        yield Exhibit(section, scenario, stem, chart, table if index == 0 else None)


def _of_a_sweep(results: Mapping[str, Any], name: str, scenario: str) -> Iterator[Exhibit]:
    sweep = results["sweeps"][name]
    values = sweep["values"]
    label = str(sweep["label"] or sweep["setting"])
    points = study_points(results, scenario, name)
    keys = dict.fromkeys(series for point in points for series in point)
    rows = [[series_name(n), *(tables.with_interval(p[n].entry if n in p else None) for p in points)] for n in keys]
    caption = f"Sum rates in bit/s/Hz, with 95% intervals ({scenario})"
    table = Table(
        f"{name}-{scenario}", caption, [label, *map(value_name, values)], rows, _notes(results, scenario, name)
    )
    plot = charts.PLOTS[sweep["plot"]]
    yield from _for_each_solver(name, scenario, points, lambda some: plot(values, some, label), table)
    if sweep["plot"] not in ("rate", "objective") or not all(REFERENCE in point and len(point) > 1 for point in points):
        return
    gains = partial(plot, values, label=label, gains=True)
    yield from _for_each_solver(name, scenario, points, gains, None, "_gain")
    if len(solvers_of(points)) > 1:
        yield Exhibit(name, scenario, f"{name}_{scenario}_solvers", gains([across_solvers(point) for point in points]))


def _scheme_table(results: Mapping[str, Any], scenario: str, point: Point) -> Table:
    entries = {name: {**series.entry, "gain_over_fpa": paired_gain(point, name)} for name, series in point.items()}
    header, rows = tables.scheme_table(entries, for_paper=True)
    return Table(scenario, f"{CAPTION} ({scenario})", header, rows, _notes(results, scenario, None))


def _notes(results: Mapping[str, Any], scenario: str, sweep: str | None) -> list[str]:
    """Return the notes of each point's table. One that does not hold at every point names its values."""
    points = [point for point in results["points"] if (point["scenario"], point["sweep"]) == (scenario, sweep)]
    values_by_note: dict[str, list[str]] = {}
    for point in points:
        entries = {name: results["tasks"][series["task"]] for name, series in point["series"].items()}
        if has_notes(point):
            first = next(iter(entries.values()))
            run = {
                **point["for_notes"],
                "schemes": entries,
                "fitted_drops": first["fitted_drops"],
                "drops": first["sum_rate"],
            }
            for note in tables.notes(run, for_paper=True):
                values_by_note.setdefault(note, []).append(value_name(point["value"]))
    return [note if len(at) == len(points) else f"At {listed(at)}: {note}" for note, at in values_by_note.items()]


def _study_methods(results: Mapping[str, Any], scenario: str) -> list[Sentence]:
    entries: dict[str, dict[str, Any]] = {}
    points = [point for point in results["points"] if point["scenario"] == scenario]
    for series in (series for point in points for series in point["series"].values()):
        task = results["tasks"][series["task"]]
        # A scheme's searches cover all points. Where it fell short differs between them, and is under the tables.
        entry = entries.setdefault(series["scheme"], {key: task[key] for key in ALIKE if key in task})
        for key in ("searches", "code"):
            if key in task:
                entry[key] = [*entry.get(key, []), *task[key]]
        if task.get("under_min_rate"):
            entry["missed_somewhere"] = True
    for entry in entries.values():
        if "searches" in entry:
            entry["searches"] = _fullest(entry["searches"])
    settings = results["settings"][scenario]
    picture = results["layouts"][scenario]
    sizes = len(picture["aps"]), settings["scenario"].get("num_users") or len(picture["users"]), settings["drops"]
    found = describe(settings, set_up_of(results, scenario), sizes, entries, results["versions"])
    if missed := [in_a_sentence(key) for key, entry in entries.items() if "missed_somewhere" in entry]:
        found.append(Sentence(f"With {listed(missed)}, some users miss the minimum rate; the tables name them"))
    if results["sweeps"]:
        found.insert(1, Sentence("The following holds wherever a sweep does not change it"))
    return found + [_sweep_sentence(sweep) for sweep in results["sweeps"].values()]


def _fullest(searches: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Leave out a search that lacks a variable only because a sweep gave that variable no room."""
    tuned = [(search["kind"], set(search.get("tuned", ()))) for search in searches]
    pairs = zip(searches, tuned, strict=True)
    return [search for search, (kind, own) in pairs if not any(kind == other and own < more for other, more in tuned)]


def _sweep_sentence(sweep: Mapping[str, Any]) -> Sentence:
    """A sweep without a label has only its key for a name, which is not fit to print."""
    setting = sweep["setting"]
    values = listed(value_name(without_folders(setting, value)) for value in sweep["values"])
    cites = [key for value in sweep["values"] if setting == "receiver" for key in CITES.get(value, ())]
    if not sweep["label"]:
        return Sentence(f"One sweep changes {setting} alone, to {values}", is_reminder=True)
    return Sentence(
        f"One sweep changes the {_in_lower_case(str(sweep['label']))} alone, to {values}", tuple(dict.fromkeys(cites))
    )


def _in_lower_case(label: str) -> str:
    """Begin a label with a small letter, unless it begins with a name or an abbreviation."""
    is_plain_word = label[1:2].islower() and not label.startswith(PROPER_NAMES)
    return label[0].lower() + label[1:] if is_plain_word else label


def _paragraphs(results: Mapping[str, Any]) -> list[list[Sentence]]:
    """Describe the first scenario in full, and each further one by what differs."""
    first, *others = [_study_methods(results, scenario) for scenario in results["layouts"]]
    found = [first]
    for scenario, sentences in zip(list(results["layouts"])[1:], others, strict=True):
        own = [sentence for sentence in sentences if sentence not in first]
        if len(sentences) != len(first):  # Some sentences would then be wrongly taken over.
            found.append(sentences)
        else:
            found.append([Sentence(f"The scenario called {scenario} differs only in this"), *own])
    return found


def draw_study(results: Mapping[str, Any], folder: Path) -> None:
    """Write a study's figures, its report and its files for LaTeX."""
    page = Page("torch6dma study")
    text = study_text(results)
    found = []
    page.text(INTERVALS)
    tasks = {s["scheme"]: results["tasks"][s["task"]] for point in results["points"] for s in point["series"].values()}
    page.glossary({with_key(name): entry["description"] for name, entry in tasks.items() if entry.get("description")})
    if font := missing_font_note(text):
        page.text(font)
    titles = {"layout": "Layouts", "convergence": "Convergence", "cdf": "Sum rate"}
    titles |= {name: str(sweep["label"] or sweep["setting"]) for name, sweep in results["sweeps"].items()}
    with paper_style(text):
        for section, scenario, stem, chart, table in study_charts(results):
            if section in titles:
                page.section(titles.pop(section))
            png = save_chart(chart, folder / "figures" / stem)
            page.image(png, stem.replace("_", ", "), f"Scenario {scenario}. {chart.caption}")
            if table:
                page.table(table.header, table.rows)
                for note in table.notes:
                    page.text(note)
                found.append(table)
    for_a_paper(page, folder, found, _paragraphs(results))
    page.section("Solvers")
    solvers = results["solvers"]
    keys = next(iter(solvers.values()))
    page.table(["Setting", *solvers], [[key, *(solver[key] for solver in solvers.values())] for key in keys])
    bases = {name: {k: v for k, v in values.items() if k != "solver"} for name, values in results["settings"].items()}
    finish_page(page, bases, results["versions"], folder)
