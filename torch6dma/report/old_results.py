"""What the results of version 0.1.0 lack. A report asks here, so that no other code knows of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def set_up_of(results: Mapping[str, Any], scenario: str | None = None) -> Mapping[str, Any]:
    """Return the ``set_up`` of a run, or of a study's scenario. It is empty if none was recorded."""
    if scenario is None:
        return results.get("set_up", {})
    return results.get("set_ups", {}).get(scenario, {})


def has_notes(point: Mapping[str, Any]) -> bool:
    """Say whether a study's point holds what the notes under its table need."""
    return "for_notes" in point


def has_gap(curve: Mapping[str, Any]) -> bool:
    """Say whether nothing of a curve was measured while the APs searched for their starts."""
    gaps = np.diff(curve["iteration"])
    return "main_search" not in curve and len(gaps) > 1 and gaps[0] > 2 * gaps[-1] + 1
