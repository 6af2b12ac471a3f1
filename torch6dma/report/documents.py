"""What the reports of a run and of a study share."""

import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch6dma.files import atomic, flatten, write_csv, write_text

from .latex import Table, write_latex
from .methods_schemes import Sentence
from .page import Page
from .series import Chart

DPI = 300
CAPTION = "Rates in bit/s/Hz, with 95% intervals"
INTERVALS = "Rates are in bit/s/Hz on fading that no solver saw. Bands and ± values are 95% intervals over drops."


def as_png(chart: Chart) -> bytes:
    buffer = io.BytesIO()
    chart.figure.savefig(buffer, format="png", dpi=DPI * 3.5**0.5 / chart.figure.get_figwidth() ** 0.5)
    return buffer.getvalue()


def save_chart(chart: Chart, stem: Path) -> bytes:
    """Write a chart as PNG, PDF and CSV, and return the PNG. Call it within `paper_style`."""
    png = as_png(chart)
    with atomic(f"{stem}.png") as file:
        file.write(png)
    with atomic(f"{stem}.pdf") as file:
        chart.figure.savefig(file, format="pdf", metadata={"CreationDate": None})
    rows = (["" if isinstance(cell, float) and math.isnan(cell) else cell for cell in row] for row in chart.rows)
    write_csv(f"{stem}.csv", chart.header, rows)
    return png


def finish_page(
    page: Page, settings: Mapping[str, Mapping[str, Any]], versions: Mapping[str, str], folder: Path
) -> None:
    page.section("Settings")
    columns = {name: flatten(values) for name, values in settings.items()}
    keys = dict.fromkeys(key for values in columns.values() for key in values)
    page.table(["Setting", *columns], [[key, *(values.get(key, "") for values in columns.values())] for key in keys])
    page.text("Versions: " + ", ".join(f"{name} {version}" for name, version in versions.items()))
    write_text(folder / "report.html", page.html())


def for_a_paper(page: Page, folder: Path, found: Sequence[Table], paragraphs: Sequence[Sequence[Sentence]]) -> None:
    page.section("For a paper")
    for sentences in paragraphs:
        page.text(" ".join(sentence.text + " [cited]" * bool(sentence.cites) + "." for sentence in sentences))
    page.links({"LaTeX": write_latex(folder, found, paragraphs)})
