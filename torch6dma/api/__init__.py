"""Whole comparisons in one call, with results that print, draw and save themselves."""

from .comparing import compare
from .instances import as_instances
from .ranking import Ranking, rank_aps
from .results import Results, SchemeResults, load_results
from .scores import score

__all__ = ["Ranking", "Results", "SchemeResults", "as_instances", "compare", "load_results", "rank_aps", "score"]
