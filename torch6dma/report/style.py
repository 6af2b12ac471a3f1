"""One look for every figure, at the size that it is printed at. Curves differ by marker and by line too."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib
from matplotlib import figure
from matplotlib.axes import Axes

from torch6dma.errors import check_choice

from .labels import fonts_for, missing_font_note
from .names import series_name


class Size(NamedTuple):
    """A plot's width and height in inches, and its smallest text in points."""

    width: float
    height: float
    points: float


SIZES = {"column": Size(3.5, 2.4, 8), "two-column": Size(7.16, 2.8, 8), "slide": Size(10.0, 4.6, 16)}  # IEEE's widths
SOLID, DASHED, DOTTED, DASH_DOT, LONG = "-", (0, (4, 2)), (0, (1, 1.5)), (0, (5, 1.5, 1, 1.5)), (0, (9, 2))
# The colour-blind-safe palette of M. Okabe and K. Ito, then P. Tol's muted one.
SCHEMES: dict[str, tuple[str, str, Any]] = {
    "centralized_fpa": ("#000000", "x", DASH_DOT),
    "fpa": ("#7F7F7F", "s", DASHED),
    "fpa_tuned": ("#554433", "4", DOTTED),
    "position": ("#E69F00", "^", DOTTED),
    "orientation": ("#009E73", "v", LONG),
    "6dma": ("#0072B2", "o", SOLID),
    "policy": ("#CC79A7", "D", DOTTED),
    "pointing": ("#56B4E9", "1", DASHED),
    "one_off": ("#D55E00", "<", DASH_DOT),
    "one_off_robust": ("#999933", ">", LONG),
    "tracked": ("#332288", "h", SOLID),
    "tracked_policy": ("#AA4499", "d", DASHED),
    "compact": ("#661100", "|", DOTTED),
    "best_fixed": ("#117733", "p", DASH_DOT),
    "selection": ("#44AA99", "X", LONG),
    "random": ("#DDAA33", "3", DASHED),
    "swarm": ("#EE3377", "2", SOLID),
    "alternating": ("#6633BB", "P", DASH_DOT),
    "instantaneous": ("#D55E00", "*", LONG),
    "6dma_known": ("#000000", "+", SOLID),
}
OTHER_COLOURS, OTHER_MARKERS = ("#882255", "#999933", "#332288", "#D55E00", "#44AA99", "#AA4499", "#117733"), "8<>dHX"
OTHER_LINES = [(0, (5, 1, 1, 1, 1, 1)), (0, (2, 2)), (0, (7, 1, 3, 1)), (0, (1, 3)), (0, (3, 1, 3, 1, 1, 1))]
SOLVERS = {"adaptive": SOLID, "paper": DASHED, "thorough": DASH_DOT, "adam": DOTTED}
RATE_LABEL = "Sum rate (bit/s/Hz)"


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


def legend_below(made: Figure, axes: Axes) -> None:
    """Put one legend under the plots, in as many columns as fit, and make the figure taller for it."""
    entries, (width, height) = axes.get_legend_handles_labels(), made.get_size_inches()
    for columns in dict.fromkeys(-(-len(entries[0]) // rows) for rows in range(1, len(entries[0]) + 1)):
        legend = made.legend(*entries, loc="outside lower center", ncols=columns)
        box = legend.get_window_extent()
        if columns == 1 or box.width <= 0.98 * width * made.dpi:
            made.set_size_inches(width, height + box.height / made.dpi)
            return
        legend.remove()


def scheme_look(scheme: str, rank: int = 0) -> tuple[str, str, Any]:
    """Return a colour, a marker and a line. ``rank`` numbers a figure's schemes that are a user's own."""
    own = (OTHER_COLOURS[rank % 7], OTHER_MARKERS[rank % 6], OTHER_LINES[rank % 5])
    return SCHEMES.get(scheme, own)


def series_style(scheme: str, solver: str | None = None, rank: int = 0) -> dict[str, Any]:
    """Markers are hollow, so that none hides another. Where solvers are compared, line and size show the solver."""
    colour, marker, line = scheme_look(scheme, rank)
    larger = 1 + 0.35 * [*SOLVERS, solver].index(solver) if solver else 1
    return {
        "label": series_name(f"{scheme}/{solver}" if solver else scheme),
        "color": colour,
        "marker": marker,
        "linestyle": SOLVERS.get(solver, OTHER_LINES[0]) if solver else line,
        "markerfacecolor": "none",
        "markersize": larger * matplotlib.rcParams["lines.markersize"],
    }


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
