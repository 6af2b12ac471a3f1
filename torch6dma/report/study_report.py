"""All the figures and the report of a study."""

import itertools
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torch6dma.presentation.charts import Chart, save_chart
from torch6dma.presentation.labels import missing_font_note
from torch6dma.presentation.style import paper_style

from . import charts, maps, tables
from .documents import CAPTION, INTERVALS, finish_page, for_a_paper
from .latex import Table
from .methods import CITES, describe, without_folders
from .methods_schemes import Sentence
from .names import in_a_sentence, listed, series_name, value_name, with_key
from .page import Page
from .series import paired_gain, study_points

STUDY_FORMAT = 1
ALIKE = ("weights_from", "promised", "reference")  # what the methods paragraph takes from a scheme's first point


def study_text(results: Mapping[str, Any]) -> str:
    return json.dumps([results["sweeps"], results["layouts"]], ensure_ascii=False)


def study_charts(results: Mapping[str, Any]) -> Iterator[tuple[str, str, Chart, Table | None]]:
    """Yield each figure's section, its scenario, the figure and its table."""
    for kind, (scenario, picture) in itertools.product(results["figures"], results["layouts"].items()):
        point, table = study_points(results, scenario, None)[0], None
        if kind == "cdf":
            entries = {name: {**s.entry, "gain_over_fpa": paired_gain(point, name)} for name, s in point.items()}
            table = Table(
                scenario,
                f"{CAPTION} ({scenario})",
                *tables.scheme_table(entries, for_paper=True),
                _notes(results, scenario, None),
            )
        yield kind, scenario, maps.layout(picture) if kind == "layout" else getattr(charts, kind)(point), table
    for (name, sweep), scenario in itertools.product(results["sweeps"].items(), results["layouts"]):
        label, points = str(sweep["label"] or sweep["setting"]), study_points(results, scenario, name)
        keys = dict.fromkeys(series for point in points for series in point)
        rows = [[series_name(n), *(tables.with_interval(p[n].entry if n in p else None) for p in points)] for n in keys]
        caption = f"Sum rates in bit/s/Hz, with 95% intervals ({scenario})"
        table = Table(
            f"{name}-{scenario}",
            caption,
            [label, *map(value_name, sweep["values"])],
            rows,
            _notes(results, scenario, name),
        )
        yield name, scenario, charts.PLOTS[sweep["plot"]](sweep["values"], points, label), table


def _notes(results: Mapping[str, Any], scenario: str, sweep: str | None) -> list[str]:
    """Return the notes of each point's table. One that does not hold at every point names its values."""
    points = [point for point in results["points"] if (point["scenario"], point["sweep"]) == (scenario, sweep)]
    values_by_note: dict[str, list[str]] = {}
    for point in points:
        entries = {name: results["tasks"][series["task"]] for name, series in point["series"].items()}
        if "for_notes" in point:  # Studies of version 0.1.0 lack it.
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
    settings, picture = results["settings"][scenario], results["layouts"][scenario]
    sizes = len(picture["aps"]), settings["scenario"].get("num_users") or len(picture["users"]), settings["drops"]
    found = describe(settings, results.get("set_ups", {}).get(scenario, {}), sizes, entries, results["versions"])
    if missed := [in_a_sentence(key) for key, entry in entries.items() if "missed_somewhere" in entry]:
        found.append(Sentence(f"With {listed(missed)}, some users miss the minimum rate; the tables name them"))
    if results["sweeps"]:
        found.insert(1, Sentence("The following holds wherever a sweep does not change it"))
    for sweep in results["sweeps"].values():
        values = ", ".join(value_name(without_folders(sweep["setting"], value)) for value in sweep["values"])
        cites = [key for value in sweep["values"] if sweep["setting"] == "receiver" for key in CITES.get(value, ())]
        found.append(Sentence(f"One sweep changes {sweep['setting']} alone, to {values}", tuple(dict.fromkeys(cites))))
    return found


def draw_study(results: Mapping[str, Any], folder: Path) -> None:
    """Write a study's figures, its report and its files for LaTeX."""
    page, text, found = Page("torch6dma study"), study_text(results), []
    page.text(INTERVALS)
    tasks = {s["scheme"]: results["tasks"][s["task"]] for point in results["points"] for s in point["series"].values()}
    page.glossary({with_key(name): entry["description"] for name, entry in tasks.items() if entry.get("description")})
    if font := missing_font_note(text):
        page.text(font)
    titles = {"layout": "Layouts", "convergence": "Convergence", "cdf": "Sum rate"}
    titles |= {name: str(sweep["label"] or sweep["setting"]) for name, sweep in results["sweeps"].items()}
    with paper_style(text):
        for kind, scenario, chart, table in study_charts(results):
            if scenario == next(iter(results["layouts"])):
                page.section(titles[kind])
            png = save_chart(chart, folder / "figures" / f"{kind}_{scenario}")
            page.image(png, f"{kind}, {scenario}", f"Scenario {scenario}. {chart.caption}")
            if table:
                page.table(table.header, table.rows)
                for note in table.notes:
                    page.text(note)
                found.append(table)
    for_a_paper(page, folder, found, [_study_methods(results, scenario) for scenario in results["layouts"]])
    page.section("Solvers")
    solvers = results["solvers"]
    keys = next(iter(solvers.values()))
    page.table(["Setting", *solvers], [[key, *(solver[key] for solver in solvers.values())] for key in keys])
    bases = {name: {k: v for k, v in values.items() if k != "solver"} for name, values in results["settings"].items()}
    finish_page(page, bases, results["versions"], folder)
