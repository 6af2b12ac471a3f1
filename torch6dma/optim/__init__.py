"""Stochastic successive convex approximation for any torch project. Depends on torch alone."""

from .constrained import ConstrainedCSSCA
from .cssca import CSSCA

__all__ = ["CSSCA", "ConstrainedCSSCA"]
