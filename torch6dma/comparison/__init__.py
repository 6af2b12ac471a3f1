"""Schemes compared on a scenario: every decision behind the command's numbers."""

from .comparison import Comparison
from .ranking import Ranking, rank_aps
from .results import Results, SchemeResults, load_results
from .run import compare
from .scoring import Errors, score

__all__ = [
    "Comparison",
    "Errors",
    "Ranking",
    "Results",
    "SchemeResults",
    "compare",
    "load_results",
    "rank_aps",
    "score",
]
