"""The learned policy: statistical CSI to a pose in one forward pass."""

from .network import Architecture, Policy
from .weights import load_policy, save_policy

__all__ = ["Architecture", "Policy", "load_policy", "save_policy"]
