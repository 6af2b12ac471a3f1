"""Saved chunks to the entries of a results file."""

import platform
from importlib import metadata
from typing import Any

import numpy as np
import torch

import torch6dma
from torch6dma.report.statistics import estimate

from .job import Job
from .task import Arrays, Task


def versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("torch", "numpy", "numba", "scipy", "hydra-core")}
    return {"torch6dma": torch6dma.__version__, "python": platform.python_version(), **packages}


def rate_entry(rates: np.ndarray, fitted_drops: int = 0) -> dict[str, Any]:
    """Lists cover every drop of ``rates``; summaries leave out those that a shared pose was fitted to."""
    return {
        **estimate(rates[fitted_drops:].sum(-1)),
        "fifth_percentile_user_rate": float(np.percentile(rates[fitted_drops:], 5)),
        "sum_rate": rates.sum(-1).tolist(),
        "user_rates": rates.tolist(),
    }


def summarise(task: Task, arrays: Arrays) -> dict[str, Any]:
    """Return a scheme's entry in a results file."""
    job, rates, reported = task.job, arrays["rates"], slice(task.job.fitted_drops, None)
    pilots, users = job.system.pilots, len(job.scenario.users)
    pilot_count = pilots.count or min(users, pilots.coherence - 1)
    load = task.system.receiver.fronthaul(len(job.scenario.aps.labels), job.system.panel.antennas, users, pilot_count)
    entry = {
        **rate_entry(rates, job.fitted_drops),
        "utility": estimate(job.objective.utility(torch.from_numpy(rates[reported])).numpy()),
        "seconds": float(arrays["seconds"].sum()),
        "receiver": task.system.receiver.name,
        "fronthaul": {
            "csi": load.per_block,
            "total": load.per_block + load.per_symbol * (pilots.coherence - pilot_count),
        },
        "uatf_sum_rate": arrays["uatf_rates"].sum(-1).tolist(),
    }
    if "unrounded_rates" in arrays:
        entry["unrounded_sum_rate"] = arrays["unrounded_rates"].sum(-1).tolist()
    if "curve" in arrays:
        points = [estimate(column) for column in arrays["curve"].T]
        entry["curve"] = {
            "iteration": arrays["iterations"].tolist(),
            **{key: [p[key] for p in points] for key in points[0]},
        }
        entry["curve"]["sum_rate"] = arrays["curve"].astype(float).round(4).tolist()
    if job.objective.min_rate > 0:
        drops, labels = job.drop_labels, job.scenario.users
        entry["under_min_rate"] = [
            {
                "drop": drops[d],
                "user": labels[k],
                "rate": float(rates[d, k]),
                "has_path": bool(arrays["reachable"][d, k]),
            }
            for d, k in np.argwhere(rates < job.objective.min_rate)
        ]
    return entry


def add_gains(entries: dict[str, dict[str, Any]], fitted_drops: int) -> None:
    """Add each scheme's gain over ``fpa``, paired by drop, if ``fpa`` was run."""
    for name, entry in entries.items():
        if name != "fpa" and "fpa" in entries:
            gain = np.subtract(entry["sum_rate"], entries["fpa"]["sum_rate"])
            entry["gain_over_fpa"] = estimate(gain[fitted_drops:])
            if fitted_drops:
                entry["gain_over_fpa_on_fitted_drops"] = estimate(gain[:fitted_drops])


def layout(job: Job) -> dict[str, Any]:
    """Return what a picture of the first drop needs."""
    aps, places = job.scenario.aps, job.scenario.user_positions(0, job.seed)
    known = [] if places is None else zip(job.scenario.users, places.tolist(), strict=True)
    return {
        "aps": dict(zip(aps.labels, aps.positions_m.tolist(), strict=True)),
        "users": {label: place for label, place in known if np.isfinite(place).all()},
        "boresights": {"mount": aps.mounts()[..., 1].tolist()},
    }
