"""Schemes compared on a scenario: every decision behind the command's numbers."""

from .comparison import Comparison
from .results import Results, SchemeResults, load_results
from .run import compare
from .scoring import Errors, score

__all__ = ["Comparison", "Errors", "Results", "SchemeResults", "compare", "load_results", "score"]
