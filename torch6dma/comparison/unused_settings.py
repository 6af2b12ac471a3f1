"""Which settings of a comparison have no effect, and why."""

from collections.abc import Iterable, Sequence
from typing import Any

from torch6dma.channel.model import UNTRACED
from torch6dma.channel.radio import DOWNLINK
from torch6dma.files import flatten
from torch6dma.hardware.measured_pattern import MeasuredPattern
from torch6dma.hardware.panel import region_shapes_home
from torch6dma.receivers import Receiver
from torch6dma.scenarios import Book, Site
from torch6dma.scenarios.given import GivenDrops
from torch6dma.scenarios.propagation import MODELLED, SCATTERED, ModelledScenario
from torch6dma.scenarios.sites.load import SiteFiles
from torch6dma.settings import Auto, Setting, lookup, needs, own_settings, unmet_needs
from torch6dma.solver import Solver
from torch6dma.solver.search_space import pose_is_free
from torch6dma.solver.settings import SCOUTING_SHARE
from torch6dma.system.subclasses import unused_members

from .comparison import Comparison


def _facts(comparison: Comparison) -> dict[str, bool]:
    system = comparison.system
    solver = comparison.solver
    panel = comparison.system.panel
    scenario = comparison.scenario
    solving = [scheme for scheme in comparison.listed if scheme.solves(system) or scheme.uses("solver")]
    own = scenario.paths.cross_gain_db is not None if isinstance(scenario, Site) else False
    receivers = [scheme.system(system).receiver for scheme in solving if not comparison.shared_pose]
    paths = scenario.width if isinstance(scenario, ModelledScenario | Book) else 0
    posing = any(pose_is_free(panel, s.move, s.turn) or s.uses("solver") for s in solving)
    scouting = posing and bool(solver.scouting_rounds())
    return {
        needs.SEARCH: bool(solving),
        needs.MOVING: panel.moves and any(scheme.move or scheme.uses("solver") for scheme in solving),
        needs.TURNING: panel.turns and any(scheme.turn or scheme.uses("solver") for scheme in solving),
        needs.TRAINED: "uplink" in system.shares and any(receiver.trainable for receiver in receivers),
        needs.REFITTED: any(not r.trainable and type(r).fit is not Receiver.fit for r in receivers),
        needs.COMPARING: solver.safeguard or solver.starts > 1 or comparison.shared_pose or scouting,
        needs.SCOUTING: posing and solver.iterations >= SCOUTING_SHARE and not comparison.shared_pose,
        needs.EACH_DROP: not comparison.shared_pose,
        needs.UNCERTAIN: comparison.uncertain and isinstance(comparison.given_solver.iterations, Auto),
        needs.MEASURED: any(isinstance(kind.element, MeasuredPattern) for kind in panel.kinds),
        needs.ROOM: panel.moves,
        needs.TURNS: panel.turns,
        needs.NEIGHBOURS: panel.antennas > 1,
        needs.SHARED: any(kind.region == "shared" for kind in panel.kinds),
        needs.CLOSE: any(k.shared or k.spacing_wavelengths - k.region_wavelengths < 0.5 for k in panel.kinds),
        DOWNLINK: "downlink" in system.shares,
        UNTRACED: panel.slant_deg is not None and not own,
        MODELLED: paths > 0,
        SCATTERED: paths > 1,
    }


def _declared() -> list[Setting]:
    return [*Comparison.declared(), *own_settings(SiteFiles)]


def unused_settings(comparison: Comparison) -> dict[str, str]:
    """Return a sentence for each setting or section that cannot change any rate or design."""
    schemes = comparison.listed
    ignored = set.intersection(*(comparison.ignored(scheme) for scheme in schemes))
    reasons = dict.fromkeys(ignored, f"on {', '.join(scheme.name for scheme in schemes)}")
    if isinstance(comparison.scenario, GivenDrops):
        reasons.update(dict.fromkeys(("radio.tx_power_dbm", "radio.noise_dbm"), "on CSI, whose powers already hold it"))
    if isinstance(comparison.scenario, GivenDrops) and comparison.scenario.given.detail is not None:
        own = ("radio.ap_power_dbm", "radio.bandwidth_mhz", "radio.subcarriers")
        reasons.update(dict.fromkeys(own, "on CSI, which keeps the radio that it was built with"))
    panel = comparison.system.panel
    if all(kind.fixed for kind in panel.kinds):
        reasons["array.rotation_deg"] = "on fixed panels"
        if not region_shapes_home(panel):
            reasons["array.region_wavelengths"] = "on fixed panels"
    if len(panel.per_ap) == len(comparison.scenario.aps.labels):
        overridden = set.intersection(*map(set, panel.per_ap.values()))
        reasons.update({f"array.{name}": "where every AP has its own" for name in overridden})
    if comparison.system.clusters.rule == "pilot" and comparison.system.pilots.count is None:
        reasons["clusters.rule"] = "without pilots.count, since each user then has its own pilot at every AP"
    if comparison.system.channel.fading == "traced":
        sampled = ["solver.samples", "solver.antithetic"]
        if not comparison.system.robust:
            sampled += ["evaluation.samples", "evaluation.curve_samples", "solver.validation_samples"]
        reasons.update(dict.fromkeys(sampled, "with channel.fading=traced, whose samples are the subcarriers"))
    found = {**unmet_needs(_declared(), flatten(comparison.settings()), _facts(comparison)), **reasons}
    mine = comparison.own_parts  # A subclass may make any use of its section's settings.
    return {key: reason for key, reason in found.items() if key.partition(".")[0] not in mine}


def unused_warnings(comparisons: Sequence[Comparison], keys: Iterable[str]) -> list[str]:
    """Return a warning for each of these keys that has no effect on any of the comparisons."""
    found = [unused_settings(comparison) for comparison in comparisons]
    members = ([*unused_members(each.system, each.objective)] for each in comparisons)
    messages = sorted(set.intersection(*map(set, members))) if found else []
    with_known = [each for each in comparisons if any(scheme.name == "6dma_known" for scheme in each.listed)]
    if with_known and not any(each.sounding.poses for each in with_known):
        messages.append(
            "6dma_known is the same as 6dma without sounding.poses. It knows no more than the scenario does."
        )
    for key in dict.fromkeys(keys):
        reasons = [idle.get(key.partition(".")[0]) or idle.get(key) for idle in found]
        if reasons and all(reasons):
            aside = " It still sets the fronthaul load." if key == "pilots.coherence" else ""
            messages.append(f"{key} has no effect {reasons[0]}.{aside}")
    return messages


def changed_keys(comparison: Comparison) -> list[str]:
    """Return the settings that differ from their defaults. A solver's preset counts as one setting."""
    values: Any = comparison.settings()
    keys = [
        entry.key
        for entry in _declared()
        if lookup(values, entry.key, entry.default) != lookup(comparison.scenario.defaults, entry.key, entry.default)
    ]
    keys = [key for key in keys if not key.startswith("solver.")]
    solver = comparison.given_solver
    if any(scheme.solves(comparison.system) or scheme.uses("solver") for scheme in comparison.listed):
        return keys + solver.departures()
    return keys + (["solver"] if solver != Solver() else [])
