"""Finished chunks to the content of a results file."""

import platform
from importlib import metadata
from typing import Any

import numpy as np

from torch6dma.channel import rotation_matrix
from torch6dma.hardware import Design
from torch6dma.hardware.measured_pattern import MeasuredPattern
from torch6dma.scenarios.given import GivenDrops
from torch6dma.settings import recorded
from torch6dma.version import __version__, commit, source_digest

from .comparison import Comparison
from .entry import add_gains, summarise, with_nulls
from .promised_rates import add_promises, promised_sums
from .remarks import remarks
from .scheme_task import SchemeTask
from .set_up import set_up
from .statistics import RESULTS_FORMAT


def versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("torch", "numpy", "numba", "scipy", "hydra-core")}
    code = {"torch6dma": __version__, "source": source_digest()}
    if found := commit():
        code["commit"] = found
    return {**code, "python": platform.python_version(), **packages}


def layout(comparison: Comparison) -> dict[str, Any]:
    """Return what a picture of the first drop needs."""
    aps = comparison.scenario.aps
    places = comparison.scenario.user_positions(0, comparison.seed)
    labels = comparison.scenario.source([0], comparison.radio, comparison.seed).users_of(0)
    known = [] if places is None else zip(labels, places.tolist(), strict=True)
    return {
        "aps": dict(zip(aps.labels, comparison.scenario.ap_positions(0, comparison.seed).tolist(), strict=True)),
        "users": {label: place for label, place in known if np.isfinite(place).all()},
        "boresights": {"mount": aps.mounts()[..., 1].tolist()},
    }


def _add_pose(picture: dict[str, Any], task: SchemeTask, design: Design) -> None:
    panel = task.system.panel
    name = task.scheme.name
    orientations = design.orientations[0].double()
    mounts = task.workload.comparison.scenario.aps.mounts()
    picture["boresights"][name] = (mounts @ rotation_matrix(orientations))[..., 1].tolist()
    panels = panel.of_each(len(mounts))
    offsets = (design.positions[0] - panel.home())[..., ::2].tolist()
    picture["moves"] = {
        "scheme": name,
        "region_wavelengths": panel.region_wavelengths,
        "offsets": [rows[: each.antennas] for rows, each in zip(offsets, panels, strict=True)],
        "sides": [(2 * each.box()[1][::2]).tolist() for each in panels],
        "orientations_deg": orientations.rad2deg().tolist(),
    }
    if panel.shared:
        picture["moves"]["starts"] = [(each.home() - each.box()[0])[:, ::2].tolist() for each in panels]


def measured_cuts(comparison: Comparison) -> list[dict[str, Any]]:
    """Return the two cuts of each measured element, as the run uses it."""
    found = {kind.element: kind.pattern_boresight for kind in comparison.system.panel.kinds}
    return [
        {"name": element.name, "boresight": axis, **element.cuts()}
        for element, axis in found.items()
        if isinstance(element, MeasuredPattern)
    ]


def _pictured(tasks: list[SchemeTask]) -> SchemeTask:
    """Return the task whose pose the figures show: ``6dma``, or else the first of those that may change the most."""

    def preference(task: SchemeTask) -> tuple[bool, ...]:
        scheme = task.scheme
        both = scheme.move and scheme.turn
        own_pose = scheme.pose is not None
        return scheme.name == "6dma", scheme.reference is None, both, own_pose, scheme.searches, not scheme.oracle

    return max(tasks, key=preference)


def sounding_record(comparison: Comparison) -> dict[str, Any]:
    """Return the poses of a simulated sounding, or the fit of a testbed's estimate."""
    if comparison.sounding.poses:
        plan = comparison.sounding.plan(comparison.system.panel, len(comparison.scenario.aps.labels), comparison.seed)
        symbols = comparison.sounding.pilot_symbols(comparison.scenario.user_places)
        return {"sounding": {"pilot_symbols": symbols, **{name: x.tolist() for name, x in plan.named().items()}}}
    given = comparison.scenario.given.known if isinstance(comparison.scenario, GivenDrops) else None
    if given is None or given.held_out_fit is None:
        return {}
    return {"held_out_fit": with_nulls(given.held_out_fit[: comparison.count].cpu().numpy())}


def results_record(tasks: list[SchemeTask]) -> dict[str, Any]:
    """Return the content of ``results.json`` for the finished tasks of one workload."""
    workload = tasks[0].workload
    comparison = workload.comparison
    pictured = _pictured(tasks)
    picture = layout(comparison)
    entries = {}
    promises = {}
    for task in tasks:  # Only one scheme's designs are in memory at a time.
        chunk = task.gather()
        entries[task.scheme.name] = summarise(task, chunk)
        if (sums := promised_sums(chunk)) is not None:
            promises[task.scheme.name] = sums
        if task is pictured:
            _add_pose(picture, task, Design.from_arrays(chunk.design))
    add_gains(entries, comparison.fitted_drops)
    add_promises(entries, promises, comparison.fitted_drops)

    source = comparison.source()
    devices = [name for entry in entries.values() for name in entry["device"].split(", ") if name]
    record = {
        "format": RESULTS_FORMAT,
        "schemes": entries,
        "aps": list(source.aps),
        "users": recorded(source.user_axis),
        "drops": list(source.drops),
        "fitted_drops": comparison.fitted_drops,
        "layout": picture,
        "set_up": set_up(workload),
        **sounding_record(comparison),
        "settings": comparison.settings(),
        "device": ", ".join(dict.fromkeys(devices)),
        "versions": versions(),
    }
    if lines := remarks(workload):
        record["remarks"] = lines
    if cuts := measured_cuts(comparison):
        record["patterns"] = cuts
    return record
