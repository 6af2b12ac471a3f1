"""A figure with its numbers, and the parts that many figures have."""

import io
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torch6dma.files import PathLike, atomic, write_csv

from .style import COLUMN_WIDTH, DASH_DOT, DASHED, DOTTED, LONG, SOLID, Figure, paper_style

DPI = 300
COLUMN_PIXELS = 3.5 * DPI + 0.5  # The half keeps rounding from losing one.
LOOKS = [  # colours of M. Okabe and K. Ito, which colour-blind readers tell apart
    ("#0072B2", "o", SOLID),
    ("#D55E00", "^", DASH_DOT),
    ("#009E73", "v", LONG),
    ("#CC79A7", "D", DOTTED),
    ("#E69F00", "x", DASHED),
    ("#56B4E9", "+", SOLID),
    ("#000000", "*", DASH_DOT),
]
REFERENCE_LOOK = ("#7F7F7F", "s", DASHED)


class Chart(NamedTuple):
    """A figure with the numbers that it shows."""

    figure: Figure
    header: Sequence[str]
    rows: list[list[Any]]
    caption: str = ""


def legend_label(name: str) -> str:
    return f" {name}" if name.startswith("_") else name  # Matplotlib leaves such a label out of the legend.


def look_of(index: int, name: str) -> dict[str, Any]:
    """Return the style of a figure's curve with this number, or of its reference for −1."""
    colour, marker, line = REFERENCE_LOOK if index < 0 else LOOKS[index % len(LOOKS)]
    return {"color": colour, "marker": marker, "linestyle": line, "fillstyle": "none", "label": legend_label(name)}


def band(axes: Axes, x: Sequence[float], values: Sequence[Sequence[float]], **style: Any) -> None:
    """Draw a curve with its interval. Each of ``values`` is a mean, a lower end and an upper end."""
    mean, low, high = np.transpose(values)
    axes.plot(x, mean, **style)
    axes.fill_between(x, low, high, color=style["color"], alpha=0.1, linewidth=0)


def whole_ticks(axes: Axes, values: Sequence[Any]) -> None:
    if all(isinstance(value, int) for value in values):
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def _rendered(figure: Figure, kind: str, **options: Any) -> bytes:
    """Draw a figure once. With a layout engine, Matplotlib would lay it out and draw it twice for each format."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"figure.constrained_layout.use": False, "figure.autolayout": False}):
        if (engine := figure.get_layout_engine()) is not None:
            engine.execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(buffer, format=kind, **options)
    return buffer.getvalue()


def as_png(chart: Chart) -> bytes:
    width = chart.figure.get_figwidth()
    dpi = COLUMN_PIXELS * (width / COLUMN_WIDTH) ** 0.5 / width  # A wider figure is seen from further away.
    chart.figure.set_dpi(dpi)  # The layout then measures its texts as they are drawn.
    return _rendered(chart.figure, "png", dpi=dpi)


def save_chart(chart: Chart, stem: Path) -> bytes:
    """Write a chart as PNG, PDF and CSV, and return the PNG. Call it within `paper_style`."""
    png = as_png(chart)
    with atomic(f"{stem}.png") as file:
        file.write(png)
    with atomic(f"{stem}.pdf") as file:
        file.write(_rendered(chart.figure, "pdf", metadata={"CreationDate": None}))
    rows = (["" if isinstance(cell, float) and math.isnan(cell) else cell for cell in row] for row in chart.rows)
    write_csv(f"{stem}.csv", chart.header, rows)
    return png


def rendered_figure(draw: Callable[[], Chart], words: str, size: str, stem: PathLike | None = None) -> Figure:
    """Draw a chart in the common style, with fonts for these words. With a ``stem``, also `save_chart`."""
    with paper_style(words, size):
        chart = draw()
        if stem is None:
            chart.figure.draw_without_rendering()  # Ticks take the style when they are first drawn.
        else:
            save_chart(chart, Path(stem))
    return chart.figure
