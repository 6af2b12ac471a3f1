"""Antenna positions and panel orientations for cell-free MIMO with six-dimensional movable antennas.

The names below load on first use, so that ``torch6dma.optim`` imports nothing but torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .channel import Channel, Clusters, MeasuredPattern, Pilots, Radio, StatisticalCSI, Uncertainty
    from .comparison import Comparison, Errors, Ranking, Results, compare, load_results, rank_aps, score
    from .design import (
        Design,
        Objective,
        Panel,
        Scheme,
        Solver,
        System,
        Tracking,
        evaluate,
        load_design,
        optimize,
        optimize_shared,
    )
    from .errors import InputError
    from .policy import load_policy
    from .scenarios import Book, Ring, etoile, from_deepmimo, from_sionna, load_site, read_aps

__all__ = [
    "Book",
    "Channel",
    "Clusters",
    "Comparison",
    "Design",
    "Errors",
    "InputError",
    "MeasuredPattern",
    "Objective",
    "Panel",
    "Pilots",
    "Radio",
    "Ranking",
    "Results",
    "Ring",
    "Scheme",
    "Solver",
    "StatisticalCSI",
    "System",
    "Tracking",
    "Uncertainty",
    "compare",
    "etoile",
    "evaluate",
    "from_deepmimo",
    "from_sionna",
    "load_design",
    "load_policy",
    "load_results",
    "load_site",
    "optimize",
    "optimize_shared",
    "rank_aps",
    "read_aps",
    "score",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        for package in ("errors", "channel", "scenarios", "design", "policy", "comparison"):
            if hasattr(module := import_module(f"{__name__}.{package}"), name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
