"""A run's settings, checked and turned into the library's objects before any work starts."""

import copy
import os
import pkgutil
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch

from torch6dma.backends import choose_device
from torch6dma.channel import Pilots
from torch6dma.channel.fading import MAX_SEED
from torch6dma.design import Objective, Panel, Solver, System, budget
from torch6dma.design.schemes import SCHEMES
from torch6dma.design.shared_pose import check_shareable
from torch6dma.errors import InputError, check_choice, check_count, check_number
from torch6dma.policy import load_policy
from torch6dma.receivers import Receiver, Serial
from torch6dma.scenarios import PathModel, Radio, Ring, Scenario, etoile, load_site

from .job import DTYPES, FILES, Config, Job

T = TypeVar("T")

RING_DROPS = 200
MEMORY_GB = {"cpu": 1.0, "cuda": 4.0}
CHUNK_DROPS = {"cpu": 100, "cuda": 1000}
SECTIONS = {
    "pose": ("shared", "held_out"),
    "power": ("control", "range_db"),
    "policy": ("weights", "warm_start"),
    "evaluation": ("samples", "curve_points", "curve_samples"),
}
KEYS = {
    *SECTIONS,
    "scenario",
    "solver",
    "receiver",
    "array",
    "radio",
    "pilots",
    "objective",
    "drops",
    "seed",
    "schemes",
}
KEYS |= {"device", "backend", "dtype", "memory_gb", "chunk_drops", "overwrite"}


def build(kind: Callable[..., T], section: str, values: Any, **more: Any) -> T:
    """Call a constructor with a config section, naming the section if its keys or types are wrong."""
    try:
        return kind(**values, **more)
    except TypeError as error:
        raise InputError(f"The {section} settings are wrong: {error}. They are {values}.") from None


def override_key(override: str) -> str:
    """Return the setting that a Hydra override names."""
    return override.partition("=")[0].lstrip("+~")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{name} is {value!r}, expected true or false.")


def prepare(config: Config, gpu_elsewhere: bool = False) -> Job:
    """Check a composed config and return its job."""
    config = copy.deepcopy(config)
    _check_plain_settings(config)
    device = choose_device(config["device"], config["backend"], gpu_elsewhere)
    radio, solver = build(Radio, "radio", config["radio"]), build(Solver, "solver", config["solver"])
    objective, panel = build(Objective, "objective", config["objective"]), _panel(config["array"], radio)
    for section, key in FILES:
        if config[section].get(key) is not None:
            config[section][key] = str(Path(str(config[section][key])).expanduser().absolute())
    scenario = build(_scenario, "scenario", config["scenario"])
    config["drops"] = _count_drops(config["drops"], scenario)
    power_range = config["power"]["range_db"] if config["power"]["control"] else 0.0
    pilots = build(Pilots, "pilots", config["pilots"])
    system = System(panel, _receiver(config["receiver"], scenario), pilots, power_range, config["backend"])

    objective.check(len(scenario.users))
    solver.build([{"params": [torch.zeros(1)], "lr": 0.1, "bounds": None}], 1, objective.min_rate > 0)
    if config["pose"]["shared"]:
        check_shareable(system, solver, objective)
        if config["policy"]["warm_start"]:
            raise InputError("pose.shared does not support policy.warm_start: the policy designs for one drop.")
        if config["drops"] < 2:
            raise InputError("pose.shared needs at least 2 drops: some to fit the pose to, and some to report on.")
        per_drop = [name for name in config["schemes"] if SCHEMES[name].pose != "home"]
        config["schemes"] = [name for name in config["schemes"] if name not in per_drop]
        if not config["schemes"]:
            raise InputError(f"pose.shared does not support {', '.join(per_drop)}. Use schemes=[fpa,6dma].")
        if per_drop:
            warnings.warn(f"Leaving out {', '.join(per_drop)}, which has no shared pose.", stacklevel=2)

    plan = _plan(config, scenario, system, solver, objective, device)
    policy = None
    if "policy" in config["schemes"] or config["policy"]["warm_start"] or config["policy"]["weights"]:
        policy = load_policy(config["policy"]["weights"])
    job = Job(
        config,
        scenario,
        radio,
        replace(system, max_samples=plan.samples),
        solver,
        objective,
        device,
        plan.drops,
        policy,
    )
    scenario.csi(1, radio, job.seed)  # An absurd link budget shows here.
    return job


def _check_plain_settings(config: Config) -> None:
    for name in sorted(config.keys() - KEYS):
        raise InputError(f"{name} is not a setting. --help lists them.")
    for section in ("scenario", "solver", "receiver", "array", *SECTIONS):
        if not isinstance(config.get(section), Mapping):
            raise InputError(
                f"{section} is {config.get(section)!r}, expected a group of settings, as in {section}.KEY=VALUE."
            )
    for section, keys in SECTIONS.items():
        for key in sorted(config[section].keys() ^ set(keys)):
            raise InputError(f"{section}.{key} is unknown or missing. {section} has {', '.join(keys)}.")
    schemes = [config["schemes"]] if isinstance(config["schemes"], str) else config["schemes"]
    if not isinstance(schemes, list) or not schemes:
        raise InputError(f"schemes is {schemes!r}, expected a list such as [fpa,6dma].")
    for name in schemes:
        check_choice("A scheme", name, SCHEMES)
    config["schemes"] = list(dict.fromkeys(schemes))
    check_count("seed", config["seed"], 0, MAX_SEED)
    check_choice("dtype", config["dtype"], DTYPES)
    check_flag("overwrite", config["overwrite"])
    for section, key in (("pose", "shared"), ("power", "control"), ("policy", "warm_start")):
        check_flag(f"{section}.{key}", config[section][key])
    check_number("pose.held_out", config["pose"]["held_out"], 0.01, 0.99)
    for key, least in (("samples", 1), ("curve_points", 0), ("curve_samples", 1)):
        check_count(f"evaluation.{key}", config["evaluation"][key], least, 1e9)


def _panel(values: Config, radio: Radio) -> Panel:
    values = dict(values)
    check_number("array.position_step_mm", step := values.pop("position_step_mm", 0.0), 0)
    return build(Panel, "array", values, position_step_wavelengths=step / radio.wavelength_mm)


@cache
def _scenario(name: str, **values: Any) -> Scenario:
    if name not in ("site", "etoile"):
        return Ring(name, **values)
    if not any(values.get(key) for key in ("aps", "paths", "users")):
        if name == "site":
            warnings.warn(
                "No scenario.aps or scenario.paths was given, so this is the bundled Etoile site.", stacklevel=2
            )
        return etoile()
    if values["aps"] is None:
        raise InputError("scenario=site needs scenario.aps=FILE.")
    model = PathModel(values.pop("num_paths"), values.pop("rician_db"))
    if values["paths"] and model != PathModel():
        raise InputError("scenario.num_paths and scenario.rician_db do not apply to traced paths. Leave them out.")
    return load_site(**values, model=model)


def _count_drops(asked: int | None, scenario: Scenario) -> int:
    if asked is not None:
        check_count("drops", asked, 1, 1e9)
    if scenario.drops is None:
        return asked or RING_DROPS
    return min(asked or len(scenario.drops), len(scenario.drops))


def _receiver(values: Config, scenario: Scenario) -> Receiver:
    labels, order = scenario.aps.labels, values.get("order")
    if isinstance(order, list) and sorted(map(str, order)) == sorted(labels):
        values = {**values, "order": [labels.index(str(label)) for label in order]}
    elif order is not None and not (isinstance(order, list) and all(isinstance(ap, int) for ap in order)):
        raise InputError(
            f"receiver.order is {order}, expected each AP once, by label ({', '.join(labels[:12])}) or index."
        )
    target = str(values.get("_target_"))
    try:
        kind = pkgutil.resolve_name(target)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"Cannot import receiver._target_={target}: {error}. Is its file on PYTHONPATH?") from None
    if not (isinstance(kind, type) and issubclass(kind, Receiver)):
        raise InputError(f"receiver._target_ is {target}, expected a subclass of torch6dma.receivers.Receiver.")
    receiver = build(kind, "receiver", {key: value for key, value in values.items() if key != "_target_"})
    if isinstance(receiver, Serial):
        receiver.chain(len(labels))
    return receiver


def _plan(
    config: Config, scenario: Scenario, system: System, solver: Solver, objective: Objective, device: torch.device
) -> budget.Plan:
    memory = MEMORY_GB[device.type] if config["memory_gb"] is None else config["memory_gb"]
    most = CHUNK_DROPS[device.type] if config["chunk_drops"] is None else config["chunk_drops"]
    check_number("memory_gb", memory, 1e-4)
    check_count("chunk_drops", most)
    aps, users, word = len(scenario.aps.labels), len(scenario.users), 2 * DTYPES[config["dtype"]].itemsize
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / budget.GB if hasattr(os, "sysconf") else 1e9
    size = budget.Size(aps, users, scenario.width, scenario.overflow_paths, word, device)
    plan = budget.plan(
        size, system, solver, objective, min(memory, installed) if device.type == "cpu" else memory, most
    )
    # One scheme's designs are held twice while they are joined, and once more as a table.
    each = aps * (2 * word * users**2 + 300 * system.panel.antennas) + 200 * users * len(config["schemes"])
    if (results := config["drops"] * each / budget.GB) > installed:
        raise InputError(
            f"The results of {config['drops']} drops need about {results:.3g} GB, and this machine has "
            f"{installed:.3g} GB. Lower drops, and split the work over several values of seed."
        )
    return plan
