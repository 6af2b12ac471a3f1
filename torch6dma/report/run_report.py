"""All the figures and the report of a run."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.image import imread

from torch6dma.presentation.charts import Chart, as_png, save_chart
from torch6dma.presentation.labels import missing_font_note
from torch6dma.presentation.style import Figure, paper_style

from . import charts, maps, tables
from .documents import CAPTION, INTERVALS, finish_page, for_a_paper
from .latex import Table
from .methods import describe
from .names import series_name, with_key
from .old_results import set_up_of
from .page import Page
from .series import Series, point_of


def run_text(results: Mapping[str, Any]) -> str:
    """Return the user's text that a run's figures show."""
    files = (each["name"] for each in results.get("patterns", []))
    return "".join([*results["aps"], *files])


def run_charts(results: Mapping[str, Any]) -> dict[str, Chart]:
    picture = results["layout"]
    entries = results["schemes"]
    point = point_of((key, Series(key, None, entry, results["fitted_drops"])) for key, entry in entries.items())
    found = {"cdf": charts.cdf(point), "user_cdf": charts.user_cdf(point), "convergence": charts.convergence(point)}
    if picture["users"] or np.any(list(picture["aps"].values())):  # CSI alone has no positions
        found["layout"] = maps.layout(picture)
    if "patterns" in results:
        found["pattern"] = maps.pattern_cuts(results["patterns"])
    return found if "reference" in entries[picture["moves"]["scheme"]] else {**found, "moves": maps.moves(picture)}


def run_figures(results: Mapping[str, Any], size: str = "column") -> dict[str, Any]:
    """Return a run's figures as Matplotlib objects."""
    with paper_style(run_text(results), size):
        figures: dict[str, Figure] = {name: chart.figure for name, chart in run_charts(results).items()}
        for figure in figures.values():
            figure.draw_without_rendering()  # Ticks take the style when they are first drawn.
    return figures


def _pixels(png: bytes) -> np.ndarray:
    return imread(io.BytesIO(png))[..., :3]


def run_pngs(results: Mapping[str, Any]) -> dict[str, bytes]:
    with paper_style(run_text(results)):
        return {stem: as_png(chart) for stem, chart in run_charts(results).items()}


def preview_run(results: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Return a run's figures as RGB arrays, and write nothing."""
    return {stem: _pixels(png) for stem, png in run_pngs(results).items()}


def draw_run(results: Mapping[str, Any], folder: Path) -> dict[str, np.ndarray]:
    """Write a run's figures and report, and return the figures as RGB arrays."""
    page = Page(f"torch6dma run: {results['settings']['scenario']['name']}")
    images = {}
    with paper_style(run_text(results)):
        drawn = run_charts(results)
        pngs = {stem: save_chart(chart, folder / "figures" / stem) for stem, chart in drawn.items()}

    def show(*stems: str) -> None:
        for stem in (stem for stem in stems if stem in drawn):
            page.image(pngs[stem], stem, drawn[stem].caption)
            images[stem] = _pixels(pngs[stem])

    page.section("Rates")
    page.text(INTERVALS)
    page.table(*tables.scheme_table(results["schemes"]))
    page.glossary(
        {with_key(name): entry["description"] for name, entry in results["schemes"].items() if entry.get("description")}
    )
    for note in tables.notes(results):
        page.text(note)
    show("cdf", "convergence")
    page.section("Users")
    show("user_cdf")
    page.text("Each user's rate in bit/s/Hz, as a mean over the drops. results.json has those of every drop.")
    page.table(*tables.user_table(results))
    page.section("Pose")
    if font := missing_font_note(run_text(results)):
        page.text(font)
    show("layout", "moves", "pattern")
    if "orientations_deg" in (moves := results["layout"]["moves"]) and "moves" in drawn:
        page.text(
            f"The panel angles of {series_name(moves['scheme'])} in drop {results['drops'][0]}, relative to each mount."
        )
        page.table(*tables.angle_table(results))
    users = max(
        sum(rate is not None for rate in drop) for drop in next(iter(results["schemes"].values()))["user_rates"]
    )
    sizes = len(results["aps"]), users, len(results["drops"])
    table = Table(
        "rates",
        CAPTION,
        *tables.scheme_table(results["schemes"], for_paper=True),
        tables.notes(results, for_paper=True),
    )
    methods = describe(results["settings"], set_up_of(results), sizes, results["schemes"], results["versions"])
    for_a_paper(page, folder, [table], [methods])
    _link_files(page, results, folder)
    finish_page(page, {"Value": results["settings"]}, results["versions"], folder)
    return images


def _link_files(page: Page, results: Mapping[str, Any], folder: Path) -> None:
    ends = (".csv", "_power.csv", ".npz")
    designs = {name: [f"designs/{name}{end}" for end in ends] for name in results["schemes"]}
    groups = {name: [path for path in paths if (folder / path).exists()] for name, paths in designs.items()}
    groups["All rates"] = ["results.json", *(["results.mat"] if (folder / "results.mat").exists() else [])]
    page.section("Files")
    page.text("A design's CSV file has the motor settings of every drop, and its .npz file the arrays.")
    page.links({name: paths for name, paths in groups.items() if paths})
