"""The sentences under a table of results."""

from torch6dma.backends.coverage import POLICIES, redefines
from torch6dma.scenarios.testbed import Testbed
from torch6dma.system import System

from .comparison import Comparison
from .workload import Workload

NAMED_APS = 12  # More would fill several lines.


def unseen_by_policy(workload: Workload) -> list[str]:
    """Name what the policy takes no account of, if the comparison uses it."""
    comparison = workload.comparison
    if not workload.uses_our_policy:
        return []
    facts = {"the weaker paths of links with more than 32": comparison.scenario.overflow_paths > 0}
    gaps = POLICIES[workload.policy.architecture.kind].gaps(comparison.objective, facts=facts)
    named = dict.fromkeys("objective.*" if gap.startswith("objective.") else gap for gap in gaps)
    return [*workload.policy.unseen(comparison.system), *named]


def remarks(workload: Workload) -> list[str]:
    """Say where the table's numbers could be misread."""
    comparison = workload.comparison
    system = comparison.system
    found = [*_on_own_panels(system), *_of_schemes(comparison), *_on_the_rates(comparison)]
    if unseen := unseen_by_policy(workload):
        found.append(f"The policy does not see {', '.join(unseen)}.")
    if system.overrides.rates or redefines(system.receiver, "rates", "mean_rates"):
        found.append("The use-and-then-forget bound does not see your own formula for the rates.")
    if system.robust:
        found.append("Curves show the rate under the uncertainty, and the other figures that with users in place.")
    found += _on_movement(comparison)
    if isinstance(comparison.scenario, Testbed) and comparison.scenario.remark:
        found.append(comparison.scenario.remark)
    return found


def _on_own_panels(system: System) -> list[str]:
    aps = list(system.panel.per_ap)
    if not aps:
        return []
    if len(aps) > NAMED_APS:
        aps = [*aps[:NAMED_APS], "…"]
    return [f"These APs have array settings of their own: {', '.join(aps)}."]


def _of_schemes(comparison: Comparison) -> list[str]:
    """Return the schemes' own remarks. Schemes with the same one share a line."""
    names_by_remark: dict[str, list[str]] = {}
    for scheme in comparison.listed:
        if scheme.remark is not None and (remark := scheme.remark(comparison.system)):
            names_by_remark.setdefault(remark, []).append(scheme.name)
    return [f"{' and '.join(names)}: {remark}" for remark, names in names_by_remark.items()]


def _on_the_rates(comparison: Comparison) -> list[str]:
    system = comparison.system
    found = []
    if 1 < (system.pilots.count or 0) < comparison.scenario.user_places:
        found.append("Pilots are assigned greedily in the users' order, so another order gives other rates.")
    if system.overrides.sample_rates:
        found.append(f"Rates are means of {type(system).__name__}.sample_rates, and uatf_sum_rate repeats them.")
    elif "downlink" in system.shares:
        found.append("Downlink rates are the hardening bound.")
    if len(system.shares) > 1:
        shares = [f"{share:g} of its {link} rate" for link, share in system.shares.items()]
        found.append(f"A user's rate is {' plus '.join(shares)}.")
    return found


def _on_movement(comparison: Comparison) -> list[str]:
    panel = comparison.system.panel
    found = []
    a_scheme_would_move = any(not scheme.fixed and scheme.panel is None for scheme in comparison.listed)
    if a_scheme_would_move and not (panel.moves or panel.turns):
        found.append("No panel can move or turn, so no gain comes from movement.")
    a_scheme_tracks = any(scheme.uses("tracking") for scheme in comparison.listed)
    if a_scheme_tracks and comparison.tracking.speed_mps is None:
        found.append(
            "Drops are consecutive time steps, so the intervals are too narrow. Tracking starts with fixed antennas."
        )
    return found
