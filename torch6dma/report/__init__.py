"""Figures, tables and the HTML report, from saved results alone."""

from .documents import RESULTS_FORMAT, STUDY_FORMAT, draw_run, draw_study, preview_run, redraw

__all__ = ["RESULTS_FORMAT", "STUDY_FORMAT", "draw_run", "draw_study", "preview_run", "redraw"]
