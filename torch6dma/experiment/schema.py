"""Each command's overrides, gathered from the classes that declare them and handed to Hydra as structured configs."""

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import is_dataclass
from typing import Any, NamedTuple

from hydra.core.config_store import ConfigStore

from torch6dma.comparison import Comparison
from torch6dma.errors import InputError, did_you_mean
from torch6dma.policy.training.trainer import Training
from torch6dma.receivers import RECEIVERS
from torch6dma.scenarios.presets import SCENARIOS
from torch6dma.settings import Record, Setting, all_settings, lookup, nest, own_settings, values_of
from torch6dma.solver import Solver
from torch6dma.solver.settings import PRESETS
from torch6dma.system.system_record import SUBCLASSED, TARGET, class_record

from .options import POLICY_PRESETS, Output, ScoreOptions, StudyOptions, TrainingOptions


class Choice(NamedTuple):
    """One option of a group: its line of help, its values, and the declarations of its settings."""

    help: str
    values: Record
    settings: Iterable[Setting] = ()


def _defaults(declared: Iterable[Setting]) -> Record:
    return nest({entry.key: entry.default for entry in declared})


def _summary(kind: type) -> str:
    return (inspect.getdoc(kind) or "").partition("\n")[0].partition(". ")[0].rstrip(".")


_RUN = [*Comparison.declared(), *own_settings(Output)]
_TRAINING = [*all_settings(Training), *own_settings(TrainingOptions)]
_NETWORK = [entry for entry in _TRAINING if entry.key.startswith("policy.")]
GROUPS: dict[str, dict[str, Choice]] = {
    "scenario": {
        name: Choice(preset.help, {**_defaults(own).get("scenario", {}), "name": name}, own)
        for name, preset in SCENARIOS.items()
        for own in [own_settings(preset.settings)]
    },
    "solver": {
        name: Choice(preset.help, nest(values_of(Solver.preset(name)))["solver"], own_settings(Solver))
        for name, preset in PRESETS.items()
    },
    "receiver": {
        name: Choice(_summary(kind), class_record(kind()), own_settings(kind) if is_dataclass(kind) else ())
        for name, kind in RECEIVERS.items()
    },
    "policy": {
        name: Choice(text, {**_defaults(_NETWORK)["policy"], **changes}, _NETWORK)
        for name, (text, changes) in POLICY_PRESETS.items()
    },
}
PLAIN: dict[str, list[Setting]] = {  # the settings outside the groups
    "run": [entry for entry in _RUN if not entry.key.startswith("solver.")],
    "score": list(all_settings(ScoreOptions)),
    "study": list(all_settings(StudyOptions)),
    "policy": [
        *(entry for entry in _TRAINING if entry not in _NETWORK and "_step" not in entry.key),
        *(entry for entry in _RUN if entry.key in ("device", "backend", "overwrite")),
    ],
}


def register() -> None:
    store = ConfigStore.instance()
    for name, declared in PLAIN.items():
        store.store(name, _defaults(declared), group="settings", package="_global_")
    for group, choices in GROUPS.items():
        for name, choice in choices.items():
            brought = getattr(SCENARIOS[name].settings, "defaults", None) if group == "scenario" else None
            if brought:
                store.store(name, {group: choice.values, **brought}, group=group, package="_global_")
            else:
                store.store(name, choice.values, group=group)


def check_keys(config: Mapping[str, Any], declared: Iterable[Setting], others: Iterable[str] = ()) -> None:
    """Refuse a key that was added with ``+`` or in a user's file, and that nothing reads."""
    keys = [*(entry.key for entry in declared), *others]
    known = nest(dict.fromkeys(keys))
    for section, values in config.items():
        if section not in known:
            raise InputError(f"{section} is not a setting.{did_you_mean(str(section), keys)} --help lists them all.")
        if known[section] is not None:
            lookup(config, f"{section}.{next(iter(known[section]))}")  # refuses a value in place of a section
            if wrong := sorted(values.keys() - known[section].keys(), key=str):
                key = f"{section}.{wrong[0]}"
                listed = ", ".join(known[section])
                raise InputError(f"{key} is not a setting.{did_you_mean(key, keys)} {section} has {listed}.")


def check_run_keys(config: Mapping[str, Any]) -> None:
    scenario = GROUPS["scenario"].get(str(lookup(config, "scenario.name")))
    named = [f"scenario.{key}" for key in scenario.values] if scenario else ["scenario"]
    # A subclass's constructor checks the keys of its own fields.
    own = [section for section in SUBCLASSED if lookup(config, f"{section}.{TARGET}")]
    check_keys(config, _RUN, ["receiver", *named, *(f"{section}.{key}" for section in own for key in config[section])])
