"""All the figures and the report of a run or a study."""

import io
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.image import imread

from torch6dma.errors import InputError
from torch6dma.files import PathLike, atomic, flatten, read_json, write_csv, write_text

from . import charts, tables
from .charts import Chart, Point, Series
from .page import Page
from .style import SCHEMES, paper_style

RESULTS_FORMAT = 1
STUDY_FORMAT = 1
DPI = 200
INTERVALS = "Rates are in bit/s/Hz on fading that no solver saw. Bands and ± values are 95% intervals over drops."


def _png(chart: Chart) -> bytes:
    buffer = io.BytesIO()
    chart.figure.savefig(buffer, format="png", dpi=DPI)
    return buffer.getvalue()


def save_chart(chart: Chart, stem: Path) -> bytes:
    """Write a chart as PNG, PDF and CSV, and return the PNG. Call it within `paper_style`."""
    png = _png(chart)
    with atomic(f"{stem}.png") as file:
        file.write(png)
    with atomic(f"{stem}.pdf") as file:
        chart.figure.savefig(file, format="pdf", metadata={"CreationDate": None})
    rows = (["" if isinstance(cell, float) and math.isnan(cell) else cell for cell in row] for row in chart.rows)
    write_csv(f"{stem}.csv", chart.header, rows)
    return png


def _finish(page: Page, settings: Mapping[str, Mapping[str, Any]], versions: Mapping[str, str], folder: Path) -> None:
    page.section("Settings")
    columns = {name: flatten(values) for name, values in settings.items()}
    keys = dict.fromkeys(key for values in columns.values() for key in values)
    page.table(["Setting", *columns], [[key, *(values.get(key, "") for values in columns.values())] for key in keys])
    page.text("Versions: " + ", ".join(f"{name} {version}" for name, version in versions.items()))
    write_text(folder / "report.html", page.html())


def _run_charts(results: Mapping[str, Any]) -> dict[str, Chart]:
    name, picture, first = results["settings"]["scenario"]["name"], results["layout"], f"drop {results['drops'][0]}"
    point = {key: Series(key, None, entry, results["fitted_drops"]) for key, entry in results["schemes"].items()}
    return {
        "cdf": charts.cdf(point, name),
        "convergence": charts.convergence(point, name),
        "layout": charts.layout(picture, f"{name}, {first}"),
        "moves": charts.moves(picture, f"Antenna moves of {picture['moves']['scheme']}, {first}"),
    }


def _pixels(png: bytes) -> np.ndarray:
    return imread(io.BytesIO(png))[..., :3]


def preview_run(results: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Return a run's figures as RGB arrays, and write nothing."""
    with paper_style():
        return {stem: _pixels(_png(chart)) for stem, chart in _run_charts(results).items()}


def draw_run(results: Mapping[str, Any], folder: Path) -> dict[str, np.ndarray]:
    """Write a run's figures and report, and return the figures as RGB arrays."""
    page, images = Page(f"torch6dma run: {results['settings']['scenario']['name']}"), {}
    page.section("Rates")
    page.text(INTERVALS)
    page.table(*tables.scheme_table(results["schemes"]))
    for note in tables.notes(results):
        page.text(note)
    page.section("Figures")
    with paper_style():
        for stem, chart in _run_charts(results).items():
            png = save_chart(chart, folder / "figures" / stem)
            page.image(png, stem)
            images[stem] = _pixels(png)
    _finish(page, {"Value": results["settings"]}, results["versions"], folder)
    return images


def study_points(results: Mapping[str, Any], scenario: str, sweep: str | None) -> list[Point]:
    """Return the points of a sweep in the order of its values, or for None the unswept point."""

    def series(scheme: str, solver: str | None, task: str) -> Series:
        return Series(scheme, solver, results["tasks"][task], results["tasks"][task]["fitted_drops"])

    chosen = (point for point in results["points"] if (point["scenario"], point["sweep"]) == (scenario, sweep))
    ordered = (sorted(p["series"].items(), key=lambda item: list(SCHEMES).index(item[1]["scheme"])) for p in chosen)
    return [{name: series(**reference) for name, reference in items} for items in ordered]


def draw_study(results: Mapping[str, Any], folder: Path) -> None:
    """Write a study's figures and report."""
    page = Page("torch6dma study")
    page.text(INTERVALS)

    def add(kind: str, scenario: str, chart: Chart) -> None:
        page.image(save_chart(chart, folder / "figures" / f"{kind}_{scenario}"), f"{kind}, {scenario}")

    with paper_style():
        for kind in results["figures"]:
            page.section({"layout": "Layouts", "convergence": "Convergence", "cdf": "Sum rate"}[kind])
            for scenario, picture in results["layouts"].items():
                point = study_points(results, scenario, None)[0]
                if kind == "layout":
                    add(kind, scenario, charts.layout(picture, f"{scenario}, first drop"))
                elif kind == "convergence":
                    add(kind, scenario, charts.convergence(point, scenario))
                else:
                    add(kind, scenario, charts.cdf(point, scenario))
                    entries = {
                        name: {**s.entry, "gain_over_fpa": charts.paired_gain(point, name)} for name, s in point.items()
                    }
                    page.table(*tables.scheme_table(entries))
        for name, sweep in results["sweeps"].items():
            label = str(sweep["label"] or sweep["setting"])
            page.section(label)
            for scenario in results["layouts"]:
                points = study_points(results, scenario, name)
                draw = charts.fronthaul if sweep["plot"] == "fronthaul" else charts.sweep
                add(name, scenario, draw(sweep["values"], points, label, scenario))
                names = dict.fromkeys(series for point in points for series in point)
                cells = [[n, *(tables.with_interval(p[n].entry if n in p else None) for p in points)] for n in names]
                page.table([sweep["setting"], *sweep["values"]], cells)
    page.section("Solvers")
    solvers = results["solvers"]
    keys = next(iter(solvers.values()))
    page.table(["Setting", *solvers], [[key, *(solver[key] for solver in solvers.values())] for key in keys])
    bases = {name: {k: v for k, v in values.items() if k != "solver"} for name, values in results["settings"].items()}
    _finish(page, bases, results["versions"], folder)


def redraw(folder: PathLike) -> Path:
    """Draw a finished run's or study's figures and report again, and return the report's path."""
    folder = Path(folder)
    try:
        if (folder / "study.json").exists():
            draw_study(read_json(folder / "study.json", STUDY_FORMAT, "study"), folder)
        elif (folder / "results.json").exists():
            draw_run(read_json(folder / "results.json", RESULTS_FORMAT, "results file"), folder)
        else:
            raise InputError(f"{folder} has no results.json or study.json. Name a finished run or study folder.")
    except KeyError as error:
        raise InputError(f"The results in {folder} are not whole: {error} is missing.") from None
    return folder / "report.html"
