"""One look for every figure. A scheme has a colour and a marker, and a solver has a line style."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib import font_manager

# The colour-blind-safe palette of M. Okabe and K. Ito.
SCHEMES = {
    "centralized_fpa": ("Centralized, fixed", "#000000", "x"),
    "fpa": ("Fixed", "#7F7F7F", "s"),
    "position": ("Position", "#E69F00", "^"),
    "orientation": ("Orientation", "#009E73", "v"),
    "6dma": ("6DMA", "#0072B2", "o"),
    "policy": ("Policy", "#CC79A7", "D"),
    "pointing": ("Pointing rule", "#56B4E9", "P"),
}
SOLVERS = {
    "adaptive": ("adaptive", "-"),
    "paper": ("Algorithm 1", "--"),
    "thorough": ("thorough", "-."),
    "adam": ("Adam", ":"),
}
RATE_LABEL = "Ergodic sum rate (bit/s/Hz)"
OTHER_SCRIPTS = ("Noto Sans CJK SC", "Noto Sans CJK JP", "PingFang SC", "Microsoft YaHei", "Arial Unicode MS")


def series_style(scheme: str, solver: str | None = None) -> dict[str, Any]:
    label, colour, marker = SCHEMES[scheme]
    name, line = SOLVERS.get(solver, (solver, (0, (5, 1, 1, 1, 1, 1)))) if solver else ("", "-")
    face = colour if line == "-" else "white"
    return {
        "label": f"{label}, {name}" if name else label,
        "color": colour,
        "marker": marker,
        "linestyle": line,
        "markerfacecolor": face,
    }


@contextmanager
def paper_style() -> Iterator[None]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    settings: Any = {
        "font.family": ["DejaVu Sans", *(name for name in OTHER_SCRIPTS if name in installed)],
        "font.size": 8,
        "axes.titlesize": 9,
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "grid.color": "#E6E6E6",
        "lines.linewidth": 1.2,
        "lines.markersize": 3.5,
        "legend.frameon": False,
        "legend.handlelength": 2.6,
        "legend.columnspacing": 1.2,
        "legend.fontsize": 7.5,
        "figure.constrained_layout.use": True,
        "pdf.fonttype": 42,  # journals refuse Type 3 fonts
        "text.parse_math": False,  # a label with dollar signs stays text
        "text.usetex": False,
    }
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield
