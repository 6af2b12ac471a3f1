"""Schemes compared on a scenario: every decision behind the command's numbers."""

from torch6dma.moved import NAMES

from .comparison import Comparison
from .scoring import Errors

__all__ = ["Comparison", "Errors", *NAMES["comparison"]]
