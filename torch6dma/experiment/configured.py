"""A composed config, turned into the library's objects before any work starts."""

import copy
import hashlib
import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from torch6dma.channel import Radio
from torch6dma.comparison import Comparison
from torch6dma.comparison.before_scouts import UNSAID
from torch6dma.comparison.workload import Workload
from torch6dma.hardware.patterns import PATTERNS
from torch6dma.policy import Architecture
from torch6dma.scenarios import Scenario
from torch6dma.scenarios.presets import scenario_from
from torch6dma.scenarios.testbed import Testbed, TestbedFile
from torch6dma.settings import Auto, lookup, own_settings, restore
from torch6dma.solver.settings import Solver

from .options import Output
from .schema import check_run_keys

Config = dict[str, Any]
FILES = ("scenario.aps", "scenario.paths", "scenario.users", "scenario.file", "policy.weights")
# A later setting is left out of fingerprints while it is off, so that work begun before it still resumes.
FIRST_SETTINGS = {
    "": "drops seed schemes device backend dtype memory_gb chunk_drops",
    "scenario": "name file",
    "solver": "iterations samples antithetic optimizer options adaptive rho position_step orientation_step weight_step "
    "power_step cosine relative_weights starts safeguard validation_samples refit_every",
    "array": "rows columns spacing_wavelengths region_wavelengths rotation_deg pattern "
    "position_step_mm rotation_step_deg",
    "radio": "tx_power_dbm noise_dbm carrier_ghz",
    "pilots": "count coherence boost_db",
    "power": "control range_db",
    "objective": "kind weights min_rate margin",
    "pose": "shared held_out",
    "policy": "weights warm_start width layers moves",
    "evaluation": "samples curve_points curve_samples",
}


@dataclass(frozen=True)
class Configured:
    """A workload and the config that it came from, with absolute file names and the true drops and schemes."""

    config: Config
    workload: Workload

    @property
    def comparison(self) -> Comparison:
        return self.workload.comparison

    def fingerprint(self, placement: Config) -> Config:
        """Return the settings that decide the results, with each file's content in place of its name.

        ``placement`` holds the device and chunk settings of the work's first start, which name it from then on.
        """
        settings = copy.deepcopy({**self.config, **placement})
        settings.pop("overwrite", None)
        for section, _, name in (key.partition(".") for key in FILES if lookup(settings, key)):
            settings[section][name] = _digest(settings[section][name])
        if self.comparison.uncertain and settings["solver"]["iterations"] == Solver.iterations:
            settings["solver"]["robust_iterations"] = settings["solver"]["iterations"]  # which tells it from auto
        panel = self.comparison.system.panel
        files = {kind.pattern for kind in panel.kinds if isinstance(kind.pattern, str)} - PATTERNS.keys()
        if files:
            settings["array"]["pattern_files"] = sorted(map(_digest, files))
        return without_later_defaults(settings)


def without_later_defaults(config: Config) -> Config:
    settings = copy.deepcopy(config)
    for entry in (*Comparison.declared(), *own_settings(Architecture), *own_settings(TestbedFile)):
        section, _, name = entry.key.rpartition(".")
        values = settings.get(section, {}) if section else settings
        if isinstance(entry.default, Auto) and values.get(name) == "auto":
            values[name] = int(entry.default)
        unsaid = UNSAID.get(entry.key, entry.default)
        if name not in FIRST_SETTINGS.get(section, "").split() and values.get(name) == unsaid:
            values.pop(name, None)
    return {key: value for key, value in settings.items() if value != {}}


@cache
def _digest(path: str) -> str:
    with open(path, "rb") as file:
        return "a file with SHA-256 " + hashlib.file_digest(file, "sha256").hexdigest()[:16]


@cache
def _scenario(settings: str) -> Scenario:
    return scenario_from(json.loads(settings))


def forget_files() -> None:
    """A command reads each input file once. Call this when the next one starts."""
    _digest.cache_clear()
    _scenario.cache_clear()


def prepare(config: Config, gpu_elsewhere: bool = False) -> Configured:
    """Check a composed config and return its run."""
    config = copy.deepcopy(config)
    check_run_keys(config)
    config["overwrite"] = restore(Output, config).overwrite
    for section, _, name in (key.partition(".") for key in FILES if lookup(config, key) is not None):
        config[section][name] = str(Path(str(config[section][name])).expanduser().absolute())
    sections = ("scenario", "array", "memory_gb") if lookup(config, "scenario.name") == "testbed" else ("scenario",)
    scenario = _scenario(json.dumps({section: config.get(section) for section in sections}))
    if isinstance(scenario, Testbed) and config["radio"]["carrier_ghz"] == Radio.carrier_ghz:
        config["radio"]["carrier_ghz"] = scenario.carrier_ghz
    comparison = Comparison.from_settings(config, scenario)
    panel = comparison.system.panel  # It holds its pattern files' absolute names.
    array = config["array"]
    array["pattern"] = panel.pattern
    for label, own in array.get("per_ap", {}).items():
        own.update({name: panel.per_ap[str(label)][name] for name in own.keys() & {"pattern"}})
    if isinstance(steps := comparison.given_solver.iterations, Auto):
        config["solver"]["iterations"] = "auto" if comparison.uncertain else int(steps)
    config.update(drops=comparison.count, schemes=[scheme.name for scheme in comparison.listed])
    return Configured(config, Workload.of(comparison, gpu_elsewhere))


def override_key(override: str) -> str:
    """Return the setting that a Hydra override names."""
    return override.partition("=")[0].lstrip("+~")


def typed_overrides() -> list[str]:
    return list(HydraConfig.get().overrides.task)


def typed_keys() -> list[str]:
    return [*map(override_key, typed_overrides())]
