"""Sources of statistical CSI: ring drops, site tables and importers."""

from .base import AccessPoints, Radio, Scenario
from .load import etoile, load_site, read_aps
from .propagation import PathModel
from .ring import Ring
from .site import Paths, PositionSite, Site
