"""One look for every figure, at the size that it is printed at."""

import io
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib
from matplotlib import figure
from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text

from torch6dma.errors import InputError, check_choice
from torch6dma.presentation.labels import fonts_for, missing_font_note
from torch6dma.presentation.latex import Math


class Size(NamedTuple):
    """A plot's width and height in inches, and its smallest text in points."""

    width: float
    height: float
    points: float


COLUMN_WIDTH = 3.486  # inches, just under the 252 TeX points of IEEEtran
SHORT_HANDLE = 1.6  # in font sizes: the line beside a legend's entry, where the usual one would cost a column
PAGE_WIDTH = 7.139  # of both its columns
SIZES = {"column": Size(COLUMN_WIDTH, 2.4, 8), "two-column": Size(PAGE_WIDTH, 2.8, 8), "slide": Size(10.0, 4.6, 16)}


SOLID = "-"
DASHED = (0, (4, 2))
DOTTED = (0, (1, 1.5))
DASH_DOT = (0, (5, 1.5, 1, 1.5))
LONG = (0, (9, 2))


class Figure(figure.Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=160)
        return buffer.getvalue()


def is_narrow() -> bool:
    return matplotlib.rcParams["figure.figsize"][0] < 5


def sheet(count: int = 1, **shared: Any) -> tuple[Figure, list[Axes]]:
    """Return a figure of the style's size with this many plots. In one column they are stacked."""
    width, height = matplotlib.rcParams["figure.figsize"]
    stacked = is_narrow() and count > 1
    made = Figure((width, 0.85 * height * count if stacked else height))
    return made, list(made.subplots(*((count, 1) if stacked else (1, count)), squeeze=False, **shared).flat)


def legend_below(made: Figure, axes: Axes, formulas: Iterable[str] = ()) -> None:
    """Put one legend under the plots, in as many columns as fit, and make the figure taller for it."""
    entries = axes.get_legend_handles_labels()
    width, height = made.get_size_inches()
    count = len(entries[0])
    column_counts = dict.fromkeys(math.ceil(count / rows) for rows in range(1, count + 1))
    for columns, handle in itertools.product(column_counts, (None, SHORT_HANDLE)):
        legend = made.legend(*entries, loc="outside lower center", ncols=columns, handlelength=handle)
        set_math(made, formulas)
        box = legend.get_window_extent()
        if columns == 1 or box.width <= 0.98 * width * made.dpi:
            made.set_size_inches(width, height + box.height / made.dpi)
            return
        legend.remove()


def set_math(made: Figure, labels: Iterable[str]) -> None:
    """Let those texts of a figure be set as formulas that show one of these labels which is `Math`."""
    formulas = {str(label).strip() for label in labels if isinstance(label, Math)}
    for text in made.findobj(Text):
        if text.get_text().strip() in formulas:
            text.set_parse_math(True)


def check_math(label: str) -> None:
    if isinstance(label, Math):
        try:
            MathTextParser("path").parse(str(label).replace("\n", " "))
        except ValueError as error:
            raise InputError(f"The formula in {label!r} cannot be set: {str(error).strip().splitlines()[-1]}") from None


@contextmanager
def paper_style(text: str = "", size: str = "column") -> Iterator[None]:
    """Draw in the common style, with fonts that cover ``text``. One warning names any letters that no font has."""
    check_choice("size", size, SIZES)
    width, height, points = SIZES[size]
    settings: Any = {
        "figure.figsize": (width, height),
        "font.family": list(fonts_for(frozenset(text))[0]),
        "font.size": points,
        **dict.fromkeys(("axes.titlesize", "axes.labelsize", "figure.labelsize"), 1.125 * points),
        **dict.fromkeys(("legend.fontsize", "xtick.labelsize", "ytick.labelsize"), points),
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.linewidth": 0.075 * points,
        "grid.color": "#E6E6E6",
        "lines.linewidth": 0.14 * points,
        "lines.markersize": 0.55 * points,
        "lines.markeredgewidth": 0.1 * points,
        "mathtext.fontset": "stix",  # It matches Times.
        "legend.frameon": False,
        "legend.handlelength": 2.5,
        "legend.handletextpad": 0.4,
        "legend.columnspacing": 0.8,
        "legend.labelspacing": 0.3,
        "legend.borderpad": 0.1,
        "figure.constrained_layout.use": True,
        "savefig.bbox": "standard",  # Cropping would change the width.
        "pdf.fonttype": 42,  # journals refuse Type 3 fonts
        "text.parse_math": False,  # a label with dollar signs stays text
        "text.usetex": False,
    }
    if note := missing_font_note(text):
        warnings.warn(note, stacklevel=3)
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        if note:
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield
