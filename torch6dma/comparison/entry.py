"""One scheme's entry in a results file. Each function returns some of its keys, or none where they do not apply."""

import json
from typing import Any

import numpy as np
import torch

from torch6dma.errors import warn_all
from torch6dma.hardware.origin import Source
from torch6dma.presentation.sentences import few_poses_note
from torch6dma.schemes import SCHEMES
from torch6dma.schemes.baselines.trial_scheme import TrialScheme
from torch6dma.solver.search_plan import trains_weights
from torch6dma.system.evaluation import warn_if_unheard

from .chunk import Chunk, MeasuredCurve, RateArrays
from .comparison import Comparison
from .scheme_task import SchemeTask
from .statistics import PARTS, REFERENCE, estimate, gains, sampling_interval

Entry = dict[str, Any]
SHOWN_AS_ZERO = 0.005  # A table shows a sum rate under this as 0.00.


def summarise(task: SchemeTask, chunk: Chunk) -> Entry:
    """Return a scheme's entry for all its drops, and warn of what its numbers alone would not show."""
    comparison = task.workload.comparison
    source = comparison.source()
    _warn(task, chunk)
    return {
        **scores_entry(chunk.scores, source, comparison.fitted_drops, chunk.known_fpa),
        **_objective(comparison, source, chunk),
        **_description(task),
        **_work(task, chunk),
        "fronthaul": _fronthaul(task, _present(source, chunk.scores.rates).sum(-1), chunk.serves),
        "uatf_sum_rate": chunk.scores.uatf_rates.sum(-1).tolist(),
        **_reference(chunk),
        **_sounding(comparison, chunk),
        **_ending(source, chunk),
        **_curve(chunk.curve),
    }


def _warn(task: SchemeTask, chunk: Chunk) -> None:
    name = task.scheme.name
    if chunk.unimproved.all():
        warn_all([f"{name} found nothing better than its start in any drop, and returns the start."])
    if note := few_poses_note(_fewest_poses(chunk)):
        warn_all([note])
    warn_if_unheard(chunk.scores.rates.sum(-1), name, least=SHOWN_AS_ZERO)


def _present(source: Source, rates: np.ndarray) -> np.ndarray:
    """Mark the places ``[drops, users]`` that hold a user."""
    return np.ones(rates.shape, bool) if source.slots is None else np.array(source.slots) >= 0


def with_nulls(values: np.ndarray) -> list[Any]:
    return np.where(np.isnan(values), None, values.round(4)).tolist()  # type: ignore[call-overload]


def scores_entry(
    scores: RateArrays, source: Source, fitted_drops: int = 0, known_fpa: RateArrays | None = None
) -> Entry:
    """Return the rates, with an inner entry for each of their parts."""
    entry = _rates(scores.rates, source, fitted_drops)
    for part, rates in scores.parts.items():
        entry[part] = _rates(rates, source, fitted_drops)
    if known_fpa is not None:
        entry["known_fpa_sum_rate"] = known_fpa.rates.sum(-1).tolist()
        for part in scores.parts:
            entry[part]["known_fpa_sum_rate"] = known_fpa.parts[part].sum(-1).tolist()
    return entry


def _rates(rates: np.ndarray, source: Source, fitted_drops: int) -> Entry:
    """Lists cover every drop of ``rates``; summaries leave out those that a shared pose was fitted to."""
    present = _present(source, rates)
    reported = rates[fitted_drops:][present[fitted_drops:]]
    return {
        **estimate(rates[fitted_drops:].sum(-1)),
        "fifth_percentile_user_rate": float(np.percentile(reported, 5)) if len(reported) else 0.0,
        "sum_rate": rates.sum(-1).tolist(),
        "user_rates": np.where(present, rates.astype(object), None).tolist(),  # type: ignore[call-overload]
    }


def _objective(comparison: Comparison, source: Source, chunk: Chunk) -> Entry:
    value = chunk.value
    if value is None:
        slots = None if source.slots is None else torch.tensor(source.slots)
        value = comparison.objective.utility(torch.from_numpy(chunk.scores.aimed_at), slots).numpy()
    entry: Entry = {"utility": estimate(value[comparison.fitted_drops :]), "value": value.tolist()}
    if chunk.value is not None:
        entry["own_objective"] = True
    return entry


def _description(task: SchemeTask) -> Entry:
    scheme = task.scheme
    entry = {"description": scheme.description, "receiver": task.system.receiver.name}
    if scheme.credit:
        entry |= {"credit": scheme.credit, "description": f"{scheme.description}. {scheme.credit}"}
    if how := _weights(task):
        entry["weights_from"] = how
    return entry


def _weights(task: SchemeTask) -> str | None:
    """Say whether a scheme's weights are "tuned" or "closed form". None is neither, or not known."""
    scheme = task.scheme
    comparison = task.workload.comparison
    if scheme.reference is not None or not trains_weights(task.system):
        return None
    weights_take_steps = comparison.solver.iterations and comparison.solver.weight_step
    is_fitted_to_each_drop = comparison.shared_pose and scheme.searches
    if scheme.solves(task.system) and weights_take_steps and not is_fitted_to_each_drop:
        return "tuned"
    brings_its_own = scheme.name == "policy" or (scheme.pose is not None and scheme.name not in SCHEMES)
    return None if brings_its_own else "closed form"


def _distinct(values: list[str]) -> list[str]:
    return list(dict.fromkeys(values))


def _work(task: SchemeTask, chunk: Chunk) -> Entry:
    """Return the time, the code, and the searches with their samples."""
    searches = _distinct([json.dumps(each) for journal in chunk.searches.tolist() for each in json.loads(journal)])
    entry: Entry = {
        "seconds": float(chunk.seconds.sum()),
        "device": ", ".join(_distinct(chunk.device.tolist())),
        "code": _distinct(chunk.code.tolist()),
    }
    if chunk.design_seconds is not None:
        entry["design_seconds"] = float(chunk.design_seconds.sum())
    if len(chunk.searches):
        entry["searches"] = [json.loads(each) for each in searches]
    samples = _design_samples(task, entry.get("searches"))
    if samples and not task.workload.comparison.fitted_drops:
        entry["design_samples"] = samples
    return entry


def _design_samples(task: SchemeTask, searches: list[dict[str, Any]] | None) -> int | None:
    """Return the fading samples behind one drop's design: by the journal, if all of them are in it."""
    comparison = task.workload.comparison
    scheme = task.scheme
    planned = scheme.samples_used(task.system, comparison.solver, comparison.objective, comparison.recorded)
    journal_has_all = not comparison.shared_pose and (scheme.pose is None or isinstance(scheme, TrialScheme))
    if planned and searches and journal_has_all:
        of_each_kind = {search["kind"]: search["fading_samples"] for search in searches}
        return sum(of_each_kind.values())
    return planned


def _fronthaul(task: SchemeTask, users: np.ndarray, serves: np.ndarray | None) -> dict[str, int]:
    """Return the mean load over drops with these numbers of users. In clusters, only served links count."""
    system = task.system
    aps = len(task.workload.comparison.scenario.aps.labels)
    sizes = [panel.antennas for panel in system.panel.of_each(aps)]
    user_counts, drops_with_count = np.unique(users, return_counts=True)
    loads = []
    for count in user_counts.tolist():
        pilots = system.pilots.count or min(count, system.pilots.coherence - 1)
        each = (system.receiver.fronthaul(aps, antennas, count, pilots) for antennas in sizes)
        per_block, per_symbol = np.mean([(load.per_block, load.per_symbol) for load in each], 0)
        loads.append((per_block, per_block + per_symbol * (system.pilots.coherence - pilots)))

    if serves is None:
        used = 1.0
    elif system.receiver.distributed:
        used = serves.sum() / max(aps * users.sum(), 1)
    else:  # A centralized receiver takes all that an AP hears, if that AP serves anyone.
        used = serves.any(-1).mean()
    csi, total = (used * np.average(loads, 0, drops_with_count)).tolist()
    return {"csi": round(csi), "total": round(total)}


def _reference(chunk: Chunk) -> Entry:
    rates = chunk.scores.rates
    entry = {}
    if chunk.home_rates is not None:
        entry["gain_from_movement"] = estimate((rates - chunk.home_rates).sum(-1))
    if chunk.sampling_variance is not None and chunk.samples is not None:
        mean = estimate(rates.sum(-1))["mean"]
        entry["reference"] = sampling_interval(mean, chunk.sampling_variance, int(chunk.samples[0]))
    return entry


def _fewest_poses(chunk: Chunk) -> int | None:
    return None if chunk.sounded_poses is None else int(chunk.sounded_poses.min())


def _sounding(comparison: Comparison, chunk: Chunk) -> Entry:
    entry: Entry = {}
    if chunk.promised_rates is not None and chunk.held_out_fit is not None:
        promised = chunk.promised_rates.sum(-1)
        entry["promised"] = {**estimate(promised[comparison.fitted_drops :]), "sum_rate": promised.tolist()}
        entry["pilot_symbols"] = comparison.sounding.pilot_symbols(chunk.promised_rates.shape[1])
        entry["held_out_fit"] = with_nulls(chunk.held_out_fit)
    if few_poses_note(_fewest_poses(chunk)):
        entry["sounded_poses"] = _fewest_poses(chunk)
    return entry


def _ending(source: Source, chunk: Chunk) -> Entry:
    """Return what the `Record` of the designs' ending says."""
    entry: Entry = {}
    if chunk.unimproved.any():
        entry["unimproved_drops"] = int(chunk.unimproved.sum())
    if chunk.unrounded_rates is not None:
        entry["unrounded_sum_rate"] = chunk.unrounded_rates.sum(-1).tolist()
    if chunk.kept_home is not None:
        entry["kept_home"] = chunk.kept_home.tolist()
    if chunk.constraints is not None:
        entry["constraints"] = chunk.constraints.tolist()
        entry["violation"] = chunk.constraints.max(1, initial=0.0).tolist()
    if chunk.shortfalls is not None:
        is_short = _present(source, chunk.shortfalls) & (chunk.shortfalls > 0)
        entry["under_min_rate"] = [
            {
                "drop": source.drops[drop],
                "user": source.users_of(drop)[user],
                "rate": float(chunk.scores.aimed_at[drop, user]),
                "has_path": bool(chunk.reachable[drop, user]),
            }
            for drop, user in np.argwhere(is_short)
        ]
    return entry


def _curve(curve: MeasuredCurve | None) -> Entry:
    if curve is None:
        return {}
    points = [estimate(column) for column in curve.sum_rates.T]
    found: Entry = {"iteration": curve.iterations.tolist()}
    found |= {key: [point[key] for point in points] for key in points[0]}
    found["sum_rate"] = curve.sum_rates.astype(float).round(4).tolist()
    if curve.main_search is not None:
        found["main_search"] = curve.main_search
    return {"curve": found}


def add_gains(entries: dict[str, Entry], fitted_drops: int) -> None:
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
