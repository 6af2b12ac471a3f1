"""Sources of statistical CSI: ring drops, site tables and importers."""

from torch6dma.channel import Radio

from .base import AccessPoints, Scenario
from .book import Book
from .deepmimo_import import from_deepmimo
from .load import etoile, load_site, read_aps
from .pattern_files import load_pattern
from .position_site import PositionSite
from .propagation import PathModel
from .ring import Ring
from .sionna_import import from_sionna
from .site import Paths, Site

__all__ = [
    "AccessPoints",
    "Book",
    "PathModel",
    "Paths",
    "PositionSite",
    "Radio",
    "Ring",
    "Scenario",
    "Site",
    "etoile",
    "from_deepmimo",
    "from_sionna",
    "load_pattern",
    "load_site",
    "read_aps",
]
