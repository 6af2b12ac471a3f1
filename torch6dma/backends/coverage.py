"""What each shortcut covers. Everything else takes the plain formula, or is named.

A shortcut is a kernel, or anything else that computes the model without calling the methods that define it. It lists
the exact classes and the settings that it knows. A subclass is not among them, and a setting that is not listed must
have its default, so nothing new reaches a shortcut until someone adds it here.
"""

from abc import ABC
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from typing import Any

# The classes of the model that shortcuts may know, by module. A class that is added to a clone is its author's own.
_OUR_CLASSES = {
    "channel.clusters": "Clusters",
    "channel.ensemble": "Ensemble",
    "channel.estimation": "Pilots",
    "channel.fading": "Fading",
    "channel.model": "Channel",
    "channel.uncertainty": "Uncertainty",
    "channel.wideband": "Wideband",
    "hardware.mixed_panels": "MixedPanels",
    "hardware.panel": "Panel",
    "receivers.base": "Receiver",
    "receivers.centralized": "Centralized PartialCentralized",
    "receivers.local": "Local",
    "receivers.lsfd": "LSFD PartialLocal",
    "receivers.mr": "MaximumRatio",
    "receivers.serial": "Serial",
    "retired": "RetiredEnsemble RetiredReceiver",
    "schemes.instantaneous": "KnownFading",
    "settings": "Settings",
    "solver.objective": "Objective",
    "solver.settings": "Solver",
    "system.system": "System",
}
OUR_CLASSES = {(f"torch6dma.{module}", name) for module, names in _OUR_CLASSES.items() for name in names.split()}
# These became hooks after the first release, so a user's class may already hold a value of the same name.
LATER_HOOKS = ("mix", "constraints", "sample_rates", "variables")


def is_ours(member: object) -> bool:
    """Say whether this is one of `OUR_CLASSES`, or a method of one."""
    owner = str(getattr(member, "__qualname__", "")).partition(".")[0]
    return (getattr(member, "__module__", None), owner) in OUR_CLASSES


def base_of(part: object) -> Any:
    """Return the nearest of the package's classes that an object belongs to."""
    kind: Any = type(part)
    return _base(kind)


@cache
def _base(kind: Any) -> Any:
    return next(filter(is_ours, kind.__mro__))


def redefined(part: object) -> set[str]:
    """Return the names that a user's subclasses define. A value that only shares a later hook's name is left out."""
    members = (vars(kind) for kind in type(part).__mro__ if not is_ours(kind) and kind not in (object, ABC))
    names = {name for own in members for name, member in own.items() if not is_ours(member)}
    return {name for name in names if name not in LATER_HOOKS or callable(getattr(part, name))}


def redefines(part: object, *names: str) -> bool:
    """Say whether a user's subclass defines any of these members."""
    return not is_ours(type(part)) and not redefined(part).isdisjoint(names)


@cache
def _fields(kind: Any) -> list[tuple[str, str, Any, bool]]:
    """Return each field's name, key and default, and whether it holds one of a few words."""
    found = []
    for entry in fields(kind) if is_dataclass(kind) else ():
        rule = entry.metadata.get("rule")
        section = getattr(kind, "section", kind.__name__.lower())
        key = (rule and rule.key) or f"{section}.{entry.name}".lstrip(".")
        default = entry.default if entry.default_factory is MISSING else entry.default_factory()
        found.append((entry.name, key, default, entry.type is str))
    return found


def traits(part: Any) -> Iterator[tuple[str, str]]:
    """Yield the classes of an object and of its parts, and each field that is not at its default.

    Each comes as the word that lists it, and as the words that name it in a message.
    """
    base = base_of(part)
    kind = type(part)
    if kind is base:
        yield base.__name__, f"receiver={part.name}" if hasattr(part, "combine") else base.__name__
    else:
        for name in sorted(redefined(part).intersection(dir(base))):
            if not name.startswith("_"):
                yield f"{base.__name__}.{name}", f"{kind.__name__}.{name}"
        yield f"{base.__name__}.subclass", f"your own {kind.__name__}"
    if base.__name__ == "MixedPanels":
        if part.present is not None:
            yield "mixed_sizes", "panels of different sizes"
        if len({each.element for each in part.kinds}) > 1:
            yield "mixed_patterns", "panels of different patterns"
        yield from (trait for each in part.kinds for trait in traits(each))
        return
    for name, key, default, worded in _fields(base):
        if is_dataclass(default) and not isinstance(default, type):
            yield from traits(getattr(part, name))
        elif (value := getattr(part, name)) is not default and (default is None or value != default):
            word = f"{key}={value}" if worded else key
            yield word, word


def first_in_use(words: str, *parts: object, facts: Mapping[str, bool] | None = None) -> str | None:
    """Name the first case that these objects have, of those that some work refuses. See `Coverage` for the words."""
    refused = words.split()
    found = [text for part in parts for word, text in traits(part) if word in refused or word.split("=")[0] in refused]
    found += [text for text, holds in (facts or {}).items() if holds]
    return _AS_TYPED.get(found[0], found[0]) if found else None


_AS_TYPED = {"power.range_db": "power.control", "solver.starts": "solver.starts above 1"}
_NO_WILDCARD = ("Channel.mix",)  # It ends the links' independence, so a list must name it.


class Coverage:
    """A list of words.

    ``Local`` is that exact class. ``Channel.*`` is any subclass, and ``Channel.subclass Channel.field`` one that
    redefines no other method. ``pilots.count`` is any value of a setting, and ``link=both`` one value.
    """

    def __init__(self, *words: str) -> None:
        self.words = frozenset(" ".join(words).split())

    def _lists(self, word: str) -> bool:
        wildcard = word not in _NO_WILDCARD and f"{word.partition('.')[0]}.*" in self.words
        return wildcard or word in self.words or word.partition("=")[0] in self.words

    def gaps(self, *parts: object, facts: Mapping[str, bool] | None = None) -> list[str]:
        """Name what it does not cover of these objects. ``facts`` are further cases, each covered unless it is true."""
        found = [text for part in parts for word, text in traits(part) if not self._lists(word)]
        classes = {f"your own {text.partition('.')[0]}" for text in found}  # A method's name says more.
        found = [text for text in found if text not in classes]
        return list(dict.fromkeys([*found, *(text for text, holds in (facts or {}).items() if holds)]))

    def covers(self, *parts: object, facts: Mapping[str, bool] | None = None) -> bool:
        return not self.gaps(*parts, facts=facts)


# The paper's model in squares of any size, with the settings that have no effect until another is on.
_PAPER = """System Panel MixedPanels Channel Pilots Clusters Uncertainty Local LSFD backend max_samples
    array.rows array.columns array.spacing_wavelengths array.region_wavelengths array.rotation_deg array.fixed
    array.position_step_wavelengths array.rotation_step_deg array.width_wavelengths array.height_wavelengths
    array.per_ap array.pattern_boresight array.efficiency array.min_spacing_wavelengths
    channel.xpr_db pilots.coherence pilots.boost_db clusters.size objective.downlink_share"""
_PANELS = "array.region array.pattern mixed_sizes mixed_patterns"
_FIELD = "array.polarization channel.fading=rician channel.fading=phase"
_NEAR = "array.coupling channel.wavefront"
_ROBUST = "robust.walk_m robust.angle_deg"
_UPLINK = "pilots.count clusters.rule power.range_db"
_KERNEL_RECEIVERS = "Local LSFD PartialLocal Centralized PartialCentralized Serial receiver.order MaximumRatio"
_RECEIVING = f"""{_UPLINK} {_KERNEL_RECEIVERS} link Receiver.* Local.* LSFD.* PartialLocal.* Centralized.*
    PartialCentralized.* Serial.* MaximumRatio.* Clusters.*"""  # all that comes after the response
_ENSEMBLE = """Ensemble ensemble.response ensemble.backend ensemble.max_samples ensemble.streams ensemble.noise_factor
    ensemble.prelog ensemble.strong ensemble.steady ensemble.serving ensemble.errors"""
_SOLVING = """Objective objective.kind objective.weights objective.min_rate objective.margin
    Solver solver.iterations solver.samples solver.antithetic solver.optimizer solver.options solver.adaptive solver.rho
    solver.position_step solver.orientation_step solver.weight_step solver.power_step solver.cosine solver.starts
    solver.relative_weights solver.safeguard solver.validation_samples solver.refit_every solver.diagonal
    solver.constraints solver.retries solver.robust_iterations solver.moments solver.scouts"""

# Whole solver steps, of the backends torch, fused and compiled.
EAGER_STEP = Coverage(
    _PAPER,
    _SOLVING,
    _PANELS,
    _FIELD,
    _NEAR,
    _ROBUST,
    "pilots.count power.range_db Channel.* Channel.mix Panel.* Objective.*",
)
DIRECT_STEP = Coverage(_PAPER, _SOLVING, _FIELD, _ROBUST, "array.region")
COMPILED_STEP = Coverage(_PAPER, _SOLVING, "array.region array.pattern power.range_db")
# The kernels that go from an ensemble to rates, whatever made its response, and the systems that always reach them.
RECEIVER_KERNELS = Coverage(
    _KERNEL_RECEIVERS,
    "Pilots pilots.count pilots.coherence pilots.boost_db Fading fading.keys fading.samples fading.start fading.paired",
    "fading.cache",
    _ENSEMBLE,
)
# The downlink's steps, from each AP's own moments.
AP_MOMENTS = Coverage("Local LSFD PartialLocal MaximumRatio", _ENSEMBLE)
KERNEL_MEMORY = Coverage(_PAPER, _PANELS, _FIELD, _NEAR, _ROBUST, _UPLINK, _KERNEL_RECEIVERS, "Channel.* Panel.*")
# A very long link is replaced by its covariance.
LONG_LINKS = Coverage(
    _PAPER, _PANELS, _RECEIVING, "array.coupling System.* Panel.* Pilots.* Uncertainty.* Channel.subclass Channel.field"
)
# A bound on the channel's power, which lets the formulas stay in single precision.
POWER_BOUND = Coverage(_PAPER, _PANELS, _FIELD, _RECEIVING, "channel.wavefront")
# What the policies take account of.
POLICIES = {
    "messages": Coverage(_PAPER, "Objective objective.margin power.range_db mixed_sizes"),
    "unrolled": Coverage(_PAPER, _PANELS, _ROBUST, "Objective objective.margin power.range_db array.polarization"),
}
# Where each AP's part of the SINRs under local MMSE is enough to rank the trials of a search without gradients.
TRIALS = Coverage(
    _PAPER, _PANELS, _FIELD, _NEAR, _ROBUST, _UPLINK, "channel.fading=traced Channel.* Panel.* Pilots.* Clusters.*"
)
