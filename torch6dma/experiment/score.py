"""The score command: a saved design on another site or link budget, and under errors."""

import copy
import math
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig

from torch6dma.design import Design, SavedDesign, evaluate, load_design, with_motor_errors
from torch6dma.errors import InputError, check_number
from torch6dma.files import write_json
from torch6dma.report import tables

from .console import Progress, show_table
from .folder import claim
from .job import Config, Job
from .settings import override_key, prepare
from .summary import add_gains, rate_entry, versions

FORMAT = 1
SITE_KEYS = ("scenario", "scenario.aps", "scenario.paths", "scenario.users")


def main(config: Config, folder: Path) -> None:
    path, chosen, errors = config.pop("design"), config.pop("design_drop"), config.pop("errors")
    if path is None:
        raise InputError("Name the design to score, as in design=outputs/RUN/designs/6dma.npz.")
    for name in ("angle_deg", "position_mm", "rotation_deg"):
        check_number(f"errors.{name}", errors.get(name) if isinstance(errors, dict) else errors, 0)
    saved = load_design(Path(str(path)).expanduser())
    job = prepare(_settings(saved, config, [*map(override_key, HydraConfig.get().overrides.task)]))
    rows = _match_drops(saved, job, chosen)
    design, keeps_weights = _match_labels(saved, job)

    shown = {**job.config, "design": str(path), "design_drop": chosen, "errors": errors}
    with claim(folder, "score", {**shown, "overwrite": None}, shown, ["score.json"]), Progress(job.drops) as progress:
        parts = []
        for drops in job.chunks():
            progress.update(drops.start, f"drops {drops.start} to {drops.stop - 1}")
            part = design.map(lambda values, drops=drops: values[rows[drops.start : drops.stop]])
            parts.append(_score(job, drops, part, keeps_weights and chosen is None, errors))
        entries = {name: rate_entry(np.concatenate([part[name] for part in parts])) for name in parts[0]}
        add_gains(entries, 0)
        results = {"schemes": entries, "drops": job.drop_labels, "users": job.scenario.users, "settings": shown}
        write_json(folder / "score.json", {"format": FORMAT, **results, "versions": versions()})
    show_table(*tables.scheme_table(entries))
    print(f"Run folder: {folder}")


def _settings(saved: SavedDesign, composed: Config, typed: list[str]) -> Config:
    """Return the design's own settings, with the typed ones in their place."""
    config = copy.deepcopy({**composed, **saved.settings})
    config.update(schemes=["fpa"], policy=composed["policy"], pose=composed["pose"])
    config.update({key: composed[key] for key in ("device", "backend", "overwrite")})
    if saved.receiver == "centralized":  # centralized_fpa has this receiver whatever the run's was
        config["receiver"] = {"_target_": "torch6dma.receivers.Centralized"}
    # A design file is data, and does not get to choose a module to import.
    if "receiver" not in typed and not str(config["receiver"].get("_target_")).startswith("torch6dma.receivers."):
        raise InputError(f"The design is for your own receiver, {saved.receiver!r}. Name it with receiver=.")
    if any(key in SITE_KEYS for key in typed):
        config.update(drops=None, objective=composed["objective"])
    for key in typed:
        section, _, name = key.partition(".")
        if name and isinstance(composed.get(section), dict):
            name = name.partition(".")[0]
            config[section][name] = composed[section].get(name)
        elif section in composed:
            config[section] = composed[section]
    if config["drops"] is None and config["scenario"]["name"] in ("uniform", "dense"):
        config["drops"] = len(saved.drops)
    return config


def _match_drops(saved: SavedDesign, job: Job, chosen: object) -> list[int]:
    """Return the design's row for each of the job's drops."""
    index = {label: row for row, label in enumerate(saved.drops)}
    if chosen is not None:
        if str(chosen) not in index:
            raise InputError(f"design_drop is {chosen!r}, and the design has the drops {', '.join(saved.drops[:12])}.")
        return [index[str(chosen)]] * job.drops
    missing = [label for label in job.drop_labels if label not in index]
    one_pose = all((values == values[:1]).all() for values in (saved.design.positions, saved.design.orientations))
    if missing and not one_pose:
        raise InputError(
            f"The design has a pose for each of its {len(index)} drops, and none for drop {missing[0]!r}. "
            "Set design_drop=LABEL to use one pose throughout, or make the design with pose.shared=true."
        )
    return [index.get(label, 0) for label in job.drop_labels]


def _match_labels(saved: SavedDesign, job: Job) -> tuple[Design, bool]:
    """Put the design in the site's order of APs and users, and say whether its weights still apply."""
    design, aps, users, panel = saved.design, job.scenario.aps.labels, job.scenario.users, job.system.panel
    for label in aps:
        if label not in saved.aps:
            raise InputError(f"The design has no AP {label!r}. Its APs are {', '.join(saved.aps[:12])}.")
    if design.positions.shape[2] != panel.antennas:
        raise InputError(
            f"The design has {design.positions.shape[2]} antennas a panel, and array gives {panel.antennas}."
        )
    pose = design.positions, design.orientations
    if not all(torch.allclose(a, b, atol=1e-4) for a, b in zip(panel.clip(*pose), pose, strict=True)):
        raise InputError("The design lies outside this array's bounds. Use the array settings that it was made with.")
    by_ap = [saved.aps.index(label) for label in aps]
    matched = Design(design.positions[:, by_ap], design.orientations[:, by_ap])
    if set(users) != set(saved.users) or not set(job.drop_labels) <= set(saved.drops):
        if design.power_db is not None:
            warnings.warn("The design's powers are for other users or drops, so all send at full power.", stacklevel=2)
        return matched, False
    by_user = [saved.users.index(label) for label in users]
    matched = replace(matched, power_db=None if design.power_db is None else design.power_db[:, by_user])
    if design.weights is None or saved.receiver != job.system.receiver.name or len(aps) != len(saved.aps):
        return matched, False
    if saved.receiver == "local":
        return replace(matched, weights=design.weights[:, by_ap][:, :, by_user][..., by_user]), True
    return replace(matched, weights=design.weights), (aps, users) == (saved.aps, saved.users)


def _score(
    job: Job, drops: range, design: Design, keeps_weights: bool, errors: dict[str, float]
) -> dict[str, np.ndarray]:
    csi, system = job.csi(drops), job.system
    design = design.map(lambda values: values.to(job.device))
    if errors["angle_deg"]:
        csi = csi.perturbed(math.radians(errors["angle_deg"]), job.seed)
    if errors["position_mm"] or errors["rotation_deg"]:
        spread = errors["position_mm"] / job.radio.wavelength_mm, math.radians(errors["rotation_deg"])
        design = with_motor_errors(csi, design, system, *spread, job.seed)
    designs = {"fpa": None, "refitted_weights": replace(design, weights=None)}
    if keeps_weights:
        designs["saved_weights"] = design
    samples = job.config["evaluation"]["samples"]
    return {
        name: evaluate(csi, d, system, seed=job.seed, samples=samples).rates.cpu().numpy()
        for name, d in designs.items()
    }
