"""The sentences under a table of results."""

from torch6dma.backends.coverage import POLICIES, redefines
from torch6dma.scenarios.testbed import Testbed

from .workload import Workload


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
    comparison, unseen = workload.comparison, unseen_by_policy(workload)
    system, schemes = comparison.system, comparison.listed
    of_schemes: dict[str, list[str]] = {}
    for scheme in schemes:
        of_schemes.setdefault(scheme.remark(system) if scheme.remark else "", []).append(scheme.name)
    consecutive = comparison.tracking.speed_mps is None and any(scheme.uses("tracking") for scheme in schemes)
    own, shares = list(system.panel.per_ap), [f"{share:g} of its {name} rate" for name, share in system.shares.items()]
    cases = {
        f"These APs have array settings of their own: {', '.join(own[:12])}{(', …' if len(own) > 12 else '')}.": own,
        **{f"{' and '.join(names)}: {remark}": remark for remark, names in of_schemes.items()},
        "Pilots are assigned greedily in the users' order, so another order gives other rates.": (
            1 < (system.pilots.count or 0) < comparison.scenario.user_places
        ),
        "Downlink rates are the hardening bound.": "downlink" in system.shares and not system.overrides.sample_rates,
        f"Rates are means of {type(system).__name__}.sample_rates, and uatf_sum_rate repeats them.": (
            system.overrides.sample_rates
        ),
        f"A user's rate is {' plus '.join(shares)}.": len(shares) > 1,
        f"The policy does not see {', '.join(unseen)}.": unseen,
        "The use-and-then-forget bound does not see your own formula for the rates.": (
            system.overrides.rates or redefines(system.receiver, "rates", "mean_rates")
        ),
        "Curves show the rate under the uncertainty, and the other figures that with users in place.": system.robust,
        "No panel can move or turn, so no gain comes from movement.": (
            not (system.panel.moves or system.panel.turns) and any(not s.fixed and s.panel is None for s in schemes)
        ),
        "Drops are consecutive time steps, so the intervals are too narrow. Tracking starts with fixed antennas.": (
            consecutive
        ),
    }
    if isinstance(comparison.scenario, Testbed):
        cases[comparison.scenario.remark] = comparison.scenario.remark
    return [line for line, applies in cases.items() if applies]
