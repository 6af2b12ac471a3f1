"""The look of each scheme. Curves differ by marker and by line too."""

from typing import Any

import matplotlib

from torch6dma.presentation.style import DASH_DOT, DASHED, DOTTED, LONG, SOLID

from .names import series_name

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
OTHER_COLOURS = ("#882255", "#999933", "#332288", "#D55E00", "#44AA99", "#AA4499", "#117733")
OTHER_MARKERS = "8<>dHX"
OTHER_LINES = [(0, (5, 1, 1, 1, 1, 1)), (0, (2, 2)), (0, (7, 1, 3, 1)), (0, (1, 3)), (0, (3, 1, 3, 1, 1, 1))]
SOLVERS = {"adaptive": SOLID, "paper": DASHED, "thorough": DASH_DOT, "adam": DOTTED}
RATE_LABEL = "Sum rate (bit/s/Hz)"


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
