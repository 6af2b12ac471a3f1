"""Finished chunks to the content of a results file."""

import json
import platform
from importlib import metadata
from typing import Any

import numpy as np
import torch

from torch6dma.channel import rotation_matrix
from torch6dma.errors import warn_all
from torch6dma.hardware import Design
from torch6dma.hardware.measured_pattern import MeasuredPattern
from torch6dma.hardware.origin import Source
from torch6dma.presentation.sentences import few_poses_note
from torch6dma.scenarios.given import GivenDrops
from torch6dma.schemes import SCHEMES
from torch6dma.schemes.baselines.trial_scheme import TrialScheme
from torch6dma.settings import recorded
from torch6dma.solver.budget import trains_weights
from torch6dma.system.evaluation import warn_if_unheard
from torch6dma.version import __version__, commit, source_digest

from .chunk_store import Arrays
from .comparison import Comparison
from .promised_rates import PROMISE_ARRAYS, add_promises
from .remarks import remarks
from .scheme_task import SchemeTask
from .set_up import set_up
from .statistics import PARTS, REFERENCE, RESULTS_FORMAT, estimate, gains, sampling_interval


def versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("torch", "numpy", "numba", "scipy", "hydra-core")}
    code = {"torch6dma": __version__, "source": source_digest(), **({"commit": found} if (found := commit()) else {})}
    return {**code, "python": platform.python_version(), **packages}


def _present(source: Source, rates: np.ndarray) -> np.ndarray:
    return np.ones(rates.shape, bool) if source.slots is None else np.array(source.slots) >= 0


def _with_nulls(values: np.ndarray) -> list[Any]:
    return np.where(np.isnan(values), None, values.round(4)).tolist()  # type: ignore[call-overload]


def rate_entry(rates: np.ndarray, source: Source, fitted_drops: int = 0) -> dict[str, Any]:
    """Lists cover every drop of ``rates``; summaries leave out those that a shared pose was fitted to."""
    present = _present(source, rates)
    reported = rates[fitted_drops:][present[fitted_drops:]]
    return {
        **estimate(rates[fitted_drops:].sum(-1)),
        "fifth_percentile_user_rate": float(np.percentile(reported, 5)) if len(reported) else 0.0,
        "sum_rate": rates.sum(-1).tolist(),
        "user_rates": np.where(present, rates.astype(object), None).tolist(),  # type: ignore[call-overload]
    }


def part_entries(arrays: Arrays, source: Source, fitted_drops: int = 0) -> dict[str, Any]:
    """Return the entries of those `PARTS` that the evaluation has."""
    return {part: rate_entry(arrays[key], source, fitted_drops) for part in PARTS if (key := f"{part}_rates") in arrays}


def _fronthaul(task: SchemeTask, users: np.ndarray, serves: np.ndarray | None) -> dict[str, float]:
    """Return the mean load over drops with these numbers of users. In clusters, only served links count."""
    system, aps, loads = task.system, len(task.workload.comparison.scenario.aps.labels), []
    counts, shares = np.unique(users, return_counts=True)
    sizes = [panel.antennas for panel in system.panel.of_each(aps)]
    for count in counts.tolist():
        pilots = system.pilots.count or min(count, system.pilots.coherence - 1)
        each = (system.receiver.fronthaul(aps, antennas, count, pilots) for antennas in sizes)
        block, symbol = np.mean([(load.per_block, load.per_symbol) for load in each], 0)
        loads.append((block, block + symbol * (system.pilots.coherence - pilots)))
    used = 1.0
    if serves is not None:  # A centralized receiver takes all that an AP hears, if that AP serves anyone.
        used = serves.sum() / max(aps * users.sum(), 1) if system.receiver.distributed else serves.any(-1).mean()
    return dict(zip(("csi", "total"), map(round, (used * np.average(loads, 0, shares)).tolist()), strict=True))


def _design_samples(task: SchemeTask, searches: list[dict[str, Any]] | None) -> int | None:
    """Return the fading samples behind one drop's design: by the journal, if all of them are in it."""
    comparison, scheme = task.workload.comparison, task.scheme
    planned = scheme.samples_used(task.system, comparison.solver, comparison.objective, comparison.recorded)
    if planned and searches and not comparison.shared_pose and (scheme.pose is None or isinstance(scheme, TrialScheme)):
        return sum({search["kind"]: search["fading_samples"] for search in searches}.values())
    return planned


def _weights(task: SchemeTask) -> str | None:
    """Say whether a scheme's weights are "tuned" or "closed form". None is neither, or not known."""
    scheme, comparison = task.scheme, task.workload.comparison
    if scheme.reference is not None or not trains_weights(task.system):
        return None
    steps = comparison.solver.iterations and comparison.solver.weight_step
    if scheme.solves(task.system) and steps and not (comparison.shared_pose and scheme.searches):
        return "tuned"
    brings_its_own = scheme.name == "policy" or (scheme.pose is not None and scheme.name not in SCHEMES)
    return None if brings_its_own else "closed form"


def summarise(task: SchemeTask, arrays: Arrays) -> dict[str, Any]:
    """Return a scheme's entry in a results file."""
    comparison, rates = task.workload.comparison, arrays["rates"]
    source, fitted, objective = comparison.source(), comparison.fitted_drops, comparison.objective
    present, slots = _present(source, rates), source.slots and torch.tensor(source.slots)
    aimed = arrays.get("uncertain_rates", rates)  # what the objective is about
    value = arrays["value"] if "value" in arrays else objective.utility(torch.from_numpy(aimed), slots).numpy()  # type: ignore[arg-type]
    entry = {
        **rate_entry(rates, source, fitted),
        **part_entries(arrays, source, fitted),
        "utility": estimate(value[fitted:]),
        "value": value.tolist(),
        **({"own_objective": True} if "value" in arrays else {}),
        "seconds": float(arrays["seconds"].sum()),
        "device": ", ".join(dict.fromkeys(arrays.get("device", np.array([])).tolist())),
        "description": task.scheme.description,
        "receiver": task.system.receiver.name,
        "fronthaul": _fronthaul(task, present.sum(-1), arrays.get("serves")),
        "uatf_sum_rate": arrays["uatf_rates"].sum(-1).tolist(),
    }
    if len(arrays.get("design_seconds", ())) == len(arrays["seconds"]):  # Chunks of version 0.1.0 have none.
        entry["design_seconds"] = float(arrays["design_seconds"].sum())
    entry["code"] = list(dict.fromkeys(arrays["code"].tolist()))
    if "searches" in arrays:
        distinct = dict.fromkeys(json.dumps(each) for text in arrays["searches"].tolist() for each in json.loads(text))
        entry["searches"] = [*map(json.loads, distinct)]
    if (samples := _design_samples(task, entry.get("searches"))) and not fitted:
        entry["design_samples"] = samples
    if how := _weights(task):
        entry["weights_from"] = how
    if "unimproved" in arrays and arrays["unimproved"].any():
        entry["unimproved_drops"] = int(arrays["unimproved"].sum())
        if arrays["unimproved"].all():
            warn_all([f"{task.scheme.name} found nothing better than its start in any drop, and returns the start."])
    if "known_fpa_rates" in arrays:
        for part, key in (("", "rates"), *((part, f"{part}_rates") for part in PARTS if part in entry)):
            entry.get(part, entry)["known_fpa_sum_rate"] = arrays[f"known_fpa_{key}"].sum(-1).tolist()
    if "home_rates" in arrays:
        entry["gain_from_movement"] = estimate((rates - arrays["home_rates"]).sum(-1))
    if task.scheme.credit:
        entry.update(credit=task.scheme.credit, description=f"{task.scheme.description}. {task.scheme.credit}")
    if "sampling_variance" in arrays:
        entry["reference"] = sampling_interval(entry["mean"], arrays["sampling_variance"], int(arrays["samples"][0]))
    if "promised_rates" in arrays:
        promised = arrays["promised_rates"].sum(-1)
        entry["promised"] = {**estimate(promised[fitted:]), "sum_rate": promised.tolist()}
        entry["pilot_symbols"] = comparison.sounding.pilot_symbols(rates.shape[1])
        entry["held_out_fit"] = _with_nulls(arrays["held_out_fit"])
    if "sounded_poses" in arrays and (few_poses := few_poses_note(int(arrays["sounded_poses"].min()))):
        entry["sounded_poses"] = int(arrays["sounded_poses"].min())
        warn_all([few_poses])
    if "unrounded_rates" in arrays:
        entry["unrounded_sum_rate"] = arrays["unrounded_rates"].sum(-1).tolist()
    if "curve" in arrays:
        points = [estimate(column) for column in arrays["curve"].T]
        entry["curve"] = {
            "iteration": arrays["iterations"].tolist(),
            **{key: [p[key] for p in points] for key in points[0]},
        }
        entry["curve"]["sum_rate"] = arrays["curve"].astype(float).round(4).tolist()
        if "main_search" in arrays:
            entry["curve"]["main_search"] = int(arrays["main_search"][0])
    if "constraints" in arrays:
        entry["constraints"] = arrays["constraints"].tolist()
        entry["violation"] = arrays["constraints"].max(1, initial=0.0).tolist()
    if objective.has_min_rate:
        floors = objective.min_rates(torch.from_numpy(aimed), slots).numpy()  # type: ignore[arg-type]
        entry["under_min_rate"] = [
            {
                "drop": source.drops[d],
                "user": source.users_of(d)[k],
                "rate": float(aimed[d, k]),
                "has_path": bool(arrays["reachable"][d, k]),
            }
            for d, k in np.argwhere(present & (aimed < floors))
        ]
    warn_if_unheard(rates.sum(-1), task.scheme.name, least=0.005)  # which a table shows as 0.00
    return entry


def add_gains(entries: dict[str, dict[str, Any]], fitted_drops: int) -> None:
    """Add each scheme's gain over ``fpa``, paired by drop, if ``fpa`` was run."""
    for part in PARTS:
        if inner := {name: entry[part] for name, entry in entries.items() if part in entry}:
            add_gains(inner, fitted_drops)
    for name, entry in entries.items():
        if name != REFERENCE and REFERENCE in entries:
            gain = gains(entry, entries[REFERENCE])
            entry["gain_over_fpa"] = estimate(gain[fitted_drops:])
            if fitted_drops:
                entry["gain_over_fpa_on_fitted_drops"] = estimate(gain[:fitted_drops])


def layout(comparison: Comparison) -> dict[str, Any]:
    """Return what a picture of the first drop needs."""
    aps, places = comparison.scenario.aps, comparison.scenario.user_positions(0, comparison.seed)
    labels = comparison.scenario.source([0], comparison.radio, comparison.seed).users_of(0)
    known = [] if places is None else zip(labels, places.tolist(), strict=True)
    return {
        "aps": dict(zip(aps.labels, comparison.scenario.ap_positions(0, comparison.seed).tolist(), strict=True)),
        "users": {label: place for label, place in known if np.isfinite(place).all()},
        "boresights": {"mount": aps.mounts()[..., 1].tolist()},
    }


def _add_pose(picture: dict[str, Any], task: SchemeTask, design: Design) -> None:
    panel, name, orientations = task.system.panel, task.scheme.name, design.orientations[0].double()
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


def pattern_cuts(comparison: Comparison) -> list[dict[str, Any]]:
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
        both, own_pose = scheme.move and scheme.turn, scheme.pose is not None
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
    return {"held_out_fit": _with_nulls(given.held_out_fit[: comparison.count].cpu().numpy())}


def results_record(tasks: list[SchemeTask]) -> dict[str, Any]:
    """Return the content of ``results.json`` for the finished tasks of one workload."""
    workload = tasks[0].workload
    comparison, entries, picture = workload.comparison, {}, layout(workload.comparison)
    pictured, promises = _pictured(tasks), {}
    for task in tasks:
        arrays = task.gather()
        entries[task.scheme.name] = summarise(task, arrays)
        promises[task.scheme.name] = {name: arrays[name] for name in PROMISE_ARRAYS if name in arrays}
        if task is pictured:
            _add_pose(picture, task, Design.from_arrays(arrays))
    add_gains(entries, comparison.fitted_drops)
    add_promises(entries, promises, comparison.fitted_drops)
    source = comparison.source()
    return {
        "format": RESULTS_FORMAT,
        "schemes": entries,
        **({"remarks": lines} if (lines := remarks(workload)) else {}),
        "aps": list(source.aps),
        "users": recorded(source.user_axis),
        "drops": list(source.drops),
        "fitted_drops": comparison.fitted_drops,
        "layout": picture,
        "set_up": set_up(workload),
        **({"patterns": cuts} if (cuts := pattern_cuts(comparison)) else {}),
        **sounding_record(comparison),
        "settings": comparison.settings(),
        "device": ", ".join(
            dict.fromkeys(name for entry in entries.values() for name in entry["device"].split(", ") if name)
        ),
        "versions": versions(),
    }
