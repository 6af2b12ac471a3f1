"""Antenna positions and panel orientations for cell-free MIMO with six-dimensional movable antennas.

The names below load on first use, so that ``torch6dma.optim`` imports nothing but torch.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch6dma.api import Ranking, Results, as_instances, compare, load_results, rank_aps, score
    from torch6dma.channel import Channel, Clusters, MeasuredPattern, Pilots, Radio, StatisticalCSI, Uncertainty
    from torch6dma.comparison import Comparison, Errors
    from torch6dma.errors import InputError
    from torch6dma.hardware import Design, Panel, Variable
    from torch6dma.policy import load_policy
    from torch6dma.scenarios import (
        Book,
        Ring,
        etoile,
        from_deepmimo,
        from_insite,
        from_nist_qd,
        from_sionna,
        load_site,
        load_testbed,
        read_aps,
    )
    from torch6dma.schemes import Scheme, Tracking
    from torch6dma.solver import Objective, Solver, optimize, optimize_shared, promised_gain
    from torch6dma.sounding import Sounding, estimate_csi
    from torch6dma.system import System, evaluate, load_design
    from torch6dma.version import __version__ as __version__


class _MovedPaths:
    """Lets `moved` answer for the import paths of earlier releases. It is not loaded for ``torch6dma.optim``."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        package, _, within = name.partition(".")
        if package != __name__ or within.partition(".")[0] in ("moved", "optim"):
            return None
        return import_module(f"{__name__}.moved").spec_of(within, path)


sys.meta_path.insert(0, _MovedPaths())

_HOMES = "version errors hardware channel sounding scenarios system solver policy schemes comparison api"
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
    "Sounding",
    "StatisticalCSI",
    "System",
    "Tracking",
    "Uncertainty",
    "Variable",
    "as_instances",
    "compare",
    "estimate_csi",
    "etoile",
    "evaluate",
    "from_deepmimo",
    "from_insite",
    "from_nist_qd",
    "from_sionna",
    "load_design",
    "load_policy",
    "load_results",
    "load_site",
    "load_testbed",
    "optimize",
    "optimize_shared",
    "promised_gain",
    "rank_aps",
    "read_aps",
    "score",
]


def __getattr__(name: str) -> Any:
    if name in (*__all__, "__version__"):
        for package in _HOMES.split():
            if hasattr(module := import_module(f"{__name__}.{package}"), name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
