"""Ways to arrive at a design: the paper's five, the baselines, and tracking."""

from .registry import SCHEMES
from .scheme import Scheme
from .scheme_input import SchemeInput
from .tracking import Tracking

__all__ = ["SCHEMES", "Scheme", "SchemeInput", "Tracking"]
