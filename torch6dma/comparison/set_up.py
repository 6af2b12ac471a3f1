"""What a comparison's settings came to, where the settings alone would mislead. Reports state these facts."""

from pathlib import Path
from typing import Any

import torch

from torch6dma.hardware import Panel
from torch6dma.policy.weights import shipped_checksum
from torch6dma.scenarios.given import GivenDrops
from torch6dma.scenarios.propagation import ModelledScenario
from torch6dma.settings import OWN, recorded

from .workload import Workload


def panel_facts(panel: Panel, aps: int) -> dict[str, Any]:
    """Describe one kind of panel, which this many APs have, from its home positions and its bounds."""
    home = panel.home()
    x, z = (len(home[:, axis].round(decimals=9).unique()) for axis in (0, 2))
    gaps = {round(gap, 6) for axis in (0, 2) for gap in home[:, axis].round(decimals=9).unique().diff().tolist()}
    region = "shared" if panel.shared else "squares"
    return {
        "aps": aps,
        "antennas": len(home),
        "grid": [z, x] if z * x == len(home) else None,
        "spacing": gaps.pop() if len(gaps) == 1 else None,
        "nearest": torch.pdist(home).min().item() if len(home) > 1 else None,
        "pattern": Path(panel.pattern).name if isinstance(panel.pattern, str) else _pattern_name(panel.pattern),
        "region": region if panel.moves else None,
        "sides": (2 * panel.box()[1].reshape(-1, 3).amax(0)).tolist(),
        "min_spacing": panel.min_spacing_wavelengths,
        "limits_deg": panel.limits().rad2deg().round(decimals=9).tolist(),
    }


def _pattern_name(pattern: Any) -> str:
    return Path(str(getattr(pattern, "name", recorded(pattern).removeprefix(OWN)))).name


def set_up(workload: Workload) -> dict[str, Any]:
    """Return the ``set_up`` of a results file."""
    comparison = workload.comparison
    scenario = comparison.scenario
    panels = comparison.system.panel.of_each(len(comparison.scenario.aps.labels))
    parts = [*comparison.own_parts.values()]
    if comparison.system.overrides.receiver:
        parts.append(comparison.system.receiver)
    found = {
        "panels": [panel_facts(kind, panels.count(kind)) for kind in comparison.system.panel.kinds],
        "own_classes": [type(part).__name__ for part in parts],
        "fitted_drops": comparison.fitted_drops,
    }
    if comparison.system.overrides.variables:
        found["variables"] = True
    if comparison.system.overrides.sample_rates:
        found["own_rates"] = True
    if isinstance(scenario, ModelledScenario):
        found["path_model"] = {"paths": scenario.model.num_paths, "rician_db": scenario.model.rician_db}
    if isinstance(scenario, GivenDrops):
        found["given"] = "estimate" if scenario.given.known.held_out_fit is not None else "csi"
    if comparison.warm_start or any(scheme.learned for scheme in comparison.listed):
        kind = workload.policy.architecture.kind if workload.uses_our_policy else "own"
        found["policy"] = {"kind": kind, "weights": _policy_name(comparison.policy)}
    return found


def _policy_name(given: str | torch.nn.Module | None) -> str:
    if given is None:
        return f"the weights that come with torch6dma (checksum {shipped_checksum()})"
    return "our own weights" + (f" ({Path(given).name})" if isinstance(given, str) else "")
