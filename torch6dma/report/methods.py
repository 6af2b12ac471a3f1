"""A run's set-up in words, for a methods section. A changed setting that no sentence states becomes a reminder."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch6dma.channel import Radio
from torch6dma.comparison import Comparison
from torch6dma.comparison.set_up import panel_facts
from torch6dma.errors import InputError
from torch6dma.files import flatten
from torch6dma.hardware import Panel
from torch6dma.hardware.panel import OWN_SETTINGS
from torch6dma.receivers import RECEIVERS
from torch6dma.scenarios import book, propagation, ring
from torch6dma.settings import restore
from torch6dma.solver.objective import FAIRNESS_FLOOR
from torch6dma.system.system_record import PACKAGE

from . import names
from .methods_schemes import PAPER, SCHEME_CITES, Entries, Sentence, override, scheme_sentences

BOOK = "demir2021foundations"
CITES = {
    **dict.fromkeys(("local", "serial"), ("miretti2022team",)),
    **dict.fromkeys(("lsfd", "lp_mmse", "p_mmse", "mr", "centralized"), (BOOK,)),
    **SCHEME_CITES,
}
UNSTATED = ("device", "backend", "memory_gb", "chunk_drops", "drops", "schemes", "overwrite", "evaluation.curve")
PANEL_FACTS = {*OWN_SETTINGS, "min_spacing_wavelengths"} - {"pattern_boresight"}  # what `panel_facts` answers for
AIMS = {  # for each kind of objective: its name, and its formula without and with weights, as text and in LaTeX
    "sum_rate": ("the sum rate", ("Σ_k R_k", r"\sum_k R_k"), ("Σ_k w_k R_k", r"\sum_k w_k R_k")),
    "proportional_fair": (
        "proportional fairness",
        (f"Σ_k ln(R_k + {FAIRNESS_FLOOR:g})", rf"\sum_k \ln(R_k + {FAIRNESS_FLOOR:g})"),
        (f"Σ_k w_k ln(R_k + {FAIRNESS_FLOOR:g})", rf"\sum_k w_k \ln(R_k + {FAIRNESS_FLOOR:g})"),
    ),
    "max_min": ("the least user rate", ("min_k R_k", r"\min_k R_k"), ("min_k R_k / w_k", r"\min_k R_k / w_k")),
}
AT_HOME = ("fpa", "fpa_tuned", "centralized_fpa", "compact", "selection")  # schemes that use no motor
FADING = {
    "gaussian": "Every path fades as an independent zero-mean complex Gaussian",
    "rician": "Lines of sight have a fixed amplitude and a uniform phase, and other paths are complex Gaussian",
    "phase": "Every path has a fixed amplitude and a uniform phase",
}


class _Values:
    """The settings, each marked when a sentence uses it. One that older results lack has its default."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.defaults = {entry.key: entry.default for entry in Comparison.declared()}
        self.given = flatten(settings)
        self.stated = set[str]()

    def __call__(self, key: str) -> Any:
        self.stated.add(key)
        value = self.given.get(key, self.defaults.get(key))
        return f"{value:g}" if isinstance(value, float) else value

    def others(self) -> list[str]:
        found = []
        for key, value in self.given.items():
            said = key in self.stated or key.startswith((*UNSTATED, "solver.", "scenario."))
            if not said and value not in (None, self.defaults.get(key)):
                found.append(override(key, without_folders(key, value)))
        return found


def without_folders(key: str, value: Any) -> Any:
    """Return a setting's value. A file keeps its name alone, since a paper should not show its author's folders."""
    is_file = key.endswith(".pattern") or key in ("policy.weights", "scenario.aps", "scenario.paths", "scenario.file")
    return Path(str(value)).name if is_file else value


def _code(versions: Mapping[str, str], entries: Entries) -> Iterator[Sentence]:
    version = versions["torch6dma"]
    marks = [f"{key} {versions[key]}" for key in ("source", "commit") if key in versions]
    name = f"{version} ({', '.join(marks)})" if marks else version
    yield Sentence(f"We use torch6dma {name}, an independent implementation of the 6DMA cell-free system", (PAPER,))
    codes = dict.fromkeys(code for entry in entries.values() for code in entry.get("code", ()))
    if earlier := [code for code in codes if str(versions.get("source")) not in code]:
        yield Sentence(f"Part of the results was computed with version {names.listed(earlier)}")


def _loss_formulas(loss: str) -> tuple[tuple[str, str], ...]:
    formula = loss.removesuffix(" dB")
    return (
        (formula, "$" + formula.replace("log10", r"\log_{10}") + "$"),
        ("d metres", "$d$ metres"),
        ("f GHz", "$f$ GHz"),
    )


def _scenario(value: _Values, set_up: Mapping[str, Any], aps: int, users: int | None) -> Iterator[Sentence]:
    name = value("scenario.name")
    sizes = f"The network has {aps} access point{'s (APs)' if aps > 1 else ' (AP)'}"
    if users:
        sizes += f" and {users} single-antenna user{'s' if users > 1 else ''}"
    placed = name == "site" and not value("scenario.paths") and not str(value("scenario.aps")).endswith(".xlsx")
    placed = placed or (name == "site" and "path_model" in set_up)
    estimated = name == "testbed" or set_up.get("given") == "estimate"
    if name in ("uniform", "dense"):
        where = f"in three hotspots of radius {ring.HOTSPOT_RADIUS_M:g} m"
        where = f"uniformly in a disc of radius {ring.AREA_RADIUS_M:g} m" if name == "uniform" else where
        circle = f"a ring of radius {ring.RING_RADIUS_M:g} m and height {ring.HEIGHT_M:g} m"
        yield Sentence(f"{sizes}, with the APs on {circle} and the users {where}")
    elif name == "book":
        yield Sentence(f"{sizes} in a wrapped-around square of side {value('scenario.side_m')} m", (BOOK,))
        loss = f"{-book.GAIN_AT_1_M_DB:g} + {10 * propagation.DECAY:g} log10(d) dB"
        shadowing = f"with correlated shadowing of {book.SHADOWING_DB:g} dB"
        yield Sentence(f"The path loss over d metres is {loss}, {shadowing}", formulas=_loss_formulas(loss))
        yield Sentence(f"Each link has {value('scenario.num_paths')} rays of Gaussian local scattering")
    elif name == "etoile":
        yield Sentence(f"{sizes}, with paths ray-traced in Sionna RT's Etoile scene", ("sionna",))
    elif estimated:
        yield Sentence(f"{sizes}, with paths estimated from pilots")
        yield Sentence("All rates are predictions from those paths, and not measured rates")
    else:
        yield Sentence(f"{sizes}, with {'positions' if placed else 'paths'} that we supply")
    if name in ("uniform", "dense") or placed:
        yield Sentence(
            f"The path loss over d metres at f GHz is {propagation.PATH_LOSS}",
            formulas=_loss_formulas(propagation.PATH_LOSS),
        )
        model = set_up.get("path_model") or {
            "paths": value("scenario.num_paths"),
            "rician_db": value("scenario.rician_db"),
        }
        several = f"Each link has {model['paths']} paths with a Rician factor of {float(model['rician_db']):g} dB"
        yield Sentence(several if model["paths"] > 1 else "Each link is a line of sight")
    yield from _radio(value, given=name == "testbed" or "GivenDrops" in str(name))


def _radio(value: _Values, given: bool) -> Iterator[Sentence]:
    carrier, power, noise = (value(f"radio.{name}") for name in ("carrier_ghz", "tx_power_dbm", "noise_dbm"))
    if not given:
        power = f"up to {power}" if value.given.get("power.control") else power
        yield Sentence(f"Users send {power} dBm over a noise power of {noise} dBm, and the carrier is {carrier} GHz")
    elif value("scenario.name") == "testbed" or float(carrier) != Radio.carrier_ghz:  # The default says nothing of CSI.
        yield Sentence(f"The carrier is {carrier} GHz")  # Such paths' powers hold the link budget.


def _panels(value: _Values, settings: Mapping[str, Any], set_up: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Return the facts of each kind of panel. Where results have none, rebuild the common panel from its settings."""
    if "panels" in set_up:
        value.stated |= {
            key for key in value.given if key.startswith("array.") and key.rpartition(".")[2] in PANEL_FACTS
        }
        return set_up["panels"]
    array = {name: each for name, each in settings["array"].items() if name in PANEL_FACTS and name != "pattern"}
    with suppress(InputError):
        facts = panel_facts(restore(Panel, {"array": array}), 0)
        value.stated |= {f"array.{name}" for name in array}
        return [{**facts, "pattern": Path(str(value("array.pattern"))).name}]
    return []


def _panel(facts: Mapping[str, Any], subject: str, with_motors: bool) -> Iterator[Sentence]:
    if facts["antennas"] == 1:
        antennas = "one antenna"
    else:
        antennas = " × ".join(map(str, facts["grid"] or [facts["antennas"]])) + " antennas, "
        antennas += f"{facts['spacing']:.4g}λ apart" if facts["spacing"] else f"at least {facts['nearest']:.4g}λ apart"
    cites = ("3gpp38901",) if facts["pattern"] == "tr38901" else ()
    yield Sentence(f"{subject} has {antennas}, with the element pattern {facts['pattern']}", cites)
    limits = [f"±{limit:g}°" for limit in facts["limits_deg"]]
    sides = " × ".join(f"{side:g}λ" for side in facts["sides"] if side)
    if facts["region"] is None and not any(facts["limits_deg"]):
        yield Sentence("It has no motors")
    elif with_motors:
        if facts["region"] == "squares":
            yield Sentence(f"Each antenna can move in a region of its own of {sides}")
        elif facts["region"] == "shared":
            yield Sentence(
                f"Its antennas can move in one shared region of {sides}, at least {facts['min_spacing']:g}λ apart"
            )
        if any(facts["limits_deg"]):
            within = limits[0] if len(set(limits)) == 1 else names.listed(limits)
            yield Sentence(f"The panel can turn as a whole, by up to {within} in pitch, roll and yaw")


def _processing(value: _Values, entries: Entries, own_rates: bool) -> Iterator[Sentence]:
    if value("array.coupling"):
        yield Sentence(f"Antennas are mutually coupled, with a radiation efficiency of {value('array.efficiency')}")
    if (fading := value("channel.fading")) == "traced":
        band = f"{value('radio.subcarriers')} subcarriers in {value('radio.bandwidth_mhz')} MHz"
        yield Sentence(f"Paths keep their traced phases and delays, and rates are means over {band}")
    else:
        yield Sentence(FADING[fading])
    if value("channel.wavefront") == "spherical":
        yield Sentence("Each path of known length is a spherical wave")
    target = str(value("receiver._target_"))
    receiver = next((key for key, kind in RECEIVERS.items() if target == PACKAGE + kind.__name__), target)
    receiver = "centralized" if list(entries) == ["centralized_fpa"] else receiver
    link = {"both": "uplink and downlink"}.get(value("link"), value("link"))
    if own_rates:
        yield Sentence(f"The {link} rates are means of our own formula over the fading")
    else:
        yield Sentence(f"The {link} processing is {names.RECEIVERS.get(receiver, receiver)}", CITES.get(receiver, ()))
    if pilots := value("pilots.count"):
        blocks = f"{pilots} pilots in blocks of {value('pilots.coherence')} symbols"
        yield Sentence(f"The APs estimate their channels from {blocks}, and rates include that overhead", (BOOK,))
    else:
        yield Sentence("Each AP knows its instantaneous channel")
    if (rule := value("clusters.rule")) != "all":
        yield Sentence(f"Users are served by clusters of APs, formed by the {rule} rule", (BOOK,))
    if link != "uplink" and not own_rates:
        yield Sentence(f"Downlink rates are the hardening bound at {value('radio.ap_power_dbm')} dBm an AP", (BOOK,))
    poses = value("sounding.poses")
    pilots = f"{value('sounding.blocks')} blocks of pilots"
    gain = value("sounding.pilot_gain")
    sounded = [key for key, entry in entries.items() if "promised" in entry]
    if poses and sounded:
        designs = (
            "Designs"
            if len(sounded) == len(entries)
            else f"The designs of {names.listed(map(names.in_a_sentence, sounded))}"
        )
        yield Sentence(
            f"{designs} use statistics estimated from {pilots} at each of {poses} poses, at a pilot gain of {gain}"
        )


def _objective(value: _Values, entries: Entries) -> Iterator[Sentence]:
    """A user's own objective is unknown here, and gets no sentence."""
    if not any(entry.get("searches") for entry in entries.values()) or value.given.get("objective._target_"):
        return
    name, plain, weighted = AIMS[value("objective.kind")]
    weights = value("objective.weights")
    formula, tex = weighted if weights else plain
    text = f"The searches maximise {name}, {formula}, where R_k is the ergodic rate of user k"
    if weights:
        text += f" and w_k is its weight, of {weights}"
    if (floor := value("objective.min_rate")) not in (0, "0"):
        text += f", subject to a minimum rate of {floor} bit/s/Hz"
    symbols = ("R_k is", "$R_k$ is"), ("user k", "user $k$"), ("w_k is", "$w_k$ is")
    yield Sentence(text, formulas=((formula, f"${tex}$"), *symbols))


def _evaluation(value: _Values, set_up: Mapping[str, Any], entries: Entries, drops: int) -> Iterator[Sentence]:
    if value("pose.shared") and (fitted := set_up.get("fitted_drops")):
        value("pose.held_out")
        yield Sentence(
            f"One pose is fitted to the first {fitted} drops, and rates are means over the other {drops - fitted}"
        )
    elif value("pose.shared"):
        yield Sentence("One pose is fitted to the first drops, and rates are means over the others")
    samples = f"{value('evaluation.samples')} fading samples a drop, which no design has seen"
    samples = "the subcarriers" if value("channel.fading") == "traced" else samples
    met = "drop" if drops == 1 else f"{drops} drops"
    yield Sentence(f"All schemes meet the same {met} (seed {value('seed')}), and each rate is a mean over {samples}")
    for key, entry in entries.items():
        if "reference" in entry:
            count = entry["reference"]["samples"]
            yield Sentence(f"The {key} reference alone knows the first {count} of those samples, and is scored on them")
    several = drops - set_up.get("fitted_drops", 0) > 1
    yield Sentence("Intervals are Student's 95% intervals over the drops" if several else "One drop gives no interval")


def describe(
    settings: Mapping[str, Any],
    set_up: Mapping[str, Any],
    sizes: tuple[int, int | None, int],
    entries: Entries,
    versions: Mapping[str, str],
) -> list[Sentence]:
    """Return the paragraph.

    Args:
        settings, set_up, entries, versions: As in a results file. The ``set_up`` may be empty.
        sizes: The numbers of APs, users and drops.
    """
    value = _Values(settings)
    (aps, users, drops) = sizes
    found = [*_code(versions, entries), *_scenario(value, set_up, aps, users)]
    panels = _panels(value, settings, set_up)
    for facts in panels:
        subject = "An AP's panel" if len(panels) == 1 else f"At {facts['aps']} of the APs, the panel"
        found += _panel(facts, subject, with_motors=any(key not in AT_HOME for key in entries))
    found += [*_processing(value, entries, "own_rates" in set_up), *_objective(value, entries)]
    if own := set_up.get("own_classes"):
        found.append(Sentence(f"We change this model with our own {names.listed(own)}"))
    if policy := set_up.get("policy"):
        value("policy.weights")
    found += scheme_sentences(entries, policy, bool(policy and value("policy.warm_start")))
    if any("searches" not in entry and key not in AT_HOME for key, entry in entries.items()):
        solver = ", ".join(override(key, settings["solver"][key]) for key in ("optimizer", "iterations", "samples"))
        found.append(Sentence(f"Wherever the solver ran, its settings were {solver}", is_reminder=True))
    found += _evaluation(value, set_up, entries, drops)
    if others := value.others():
        found.append(Sentence(f"Further settings are {', '.join(others)}", is_reminder=True))
    return found
