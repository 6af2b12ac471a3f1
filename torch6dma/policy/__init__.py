"""The learned policy: statistical CSI to a pose in a fixed, small number of operations."""

from .network import Architecture, Policy
from .unrolled import Unrolled
from .weights import load_policy, save_policy

__all__ = ["Architecture", "Policy", "Unrolled", "load_policy", "save_policy"]
