"""What a job asks for: our defaults, but for those that the user's own parameters replace."""

import math
import os
from typing import Any

from torch6dma.errors import InputError

from .options import Cluster

# sbatch takes one option of each group.
RIVALS = {
    "gpus_per_node": ("gres", "gpus_per_node", "gpus", "gpus_per_task", "gpus_per_socket", "num_gpus"),
    "mem_gb": ("mem_gb", "mem", "mem_per_cpu", "mem_per_gpu"),
    "cpus_per_task": ("cpus_per_task", "cpus_per_gpu"),
}
EXTRA = "slurm_additional_parameters"
SHORT_MINUTES = 5
SHORT_NOTICE_SECONDS = 15  # submitit's notice of 90 s would end a short job as it starts.


def job_parameters(cluster: Cluster, needed_gb: float) -> dict[str, Any]:
    """Return the arguments of submitit's ``update_parameters``, or refuse options that exclude each other."""
    ours: dict[str, Any] = {"name": "torch6dma", "timeout_min": cluster.timeout_min, "cpus_per_task": cluster.cpus}
    given = dict(cluster.parameters)
    if cluster.executor == "slurm":
        slurm_cluster(cluster)
        ours.update(gpus_per_node=cluster.gpus or None, slurm_partition=cluster.partition)
        ours.update(mem_gb=math.ceil(cluster.host_memory_gb or needed_gb))
        ours.update(slurm_signal_delay_s=SHORT_NOTICE_SECONDS if cluster.timeout_min < SHORT_MINUTES else None)
        options = _sbatch_options(cluster)
        for default, names in RIVALS.items():
            chosen = [name for name in names if name in options]
            typed = list(chosen)
            if default == "mem_gb" and cluster.host_memory_gb:
                typed.append("cluster.host_memory_gb")
            if len(typed) > 1:
                raise InputError(f"Slurm does not take {typed[0]} together with {typed[1]}. Check cluster.parameters.")
            if chosen or _is_unset(cluster, default):
                del ours[default]
        if given.get(EXTRA):
            given[EXTRA] = {name: value for name, value in given[EXTRA].items() if value is not None}
        if cluster.gpus and "gres" in options and "gpu" not in str(options["gres"]):
            given[EXTRA] = {**(given.get(EXTRA) or {}), "gres": f"{options['gres']},gpu:{cluster.gpus}"}
    return {name: value for name, value in {**ours, **given}.items() if value is not None}


def slurm_cluster(cluster: Cluster) -> str | None:
    """Return the cluster that sbatch is told to use, if any."""
    options = _sbatch_options(cluster)
    name = os.environ.get("SBATCH_CLUSTERS") or options.get("clusters") or options.get("cluster")
    if name is not None and (not isinstance(name, str) or "," in name or name == "all"):
        raise InputError(f"Slurm's clusters is {name!r}. Name one cluster, so that the jobs can be found again.")
    return name


def _given(cluster: Cluster) -> list[tuple[str, Any]]:
    """Return the user's parameters by their names in sbatch."""
    given = {**cluster.parameters, **(cluster.parameters.get(EXTRA) or {})}
    return [(key.removeprefix("slurm_").replace("-", "_"), value) for key, value in given.items()]


def _sbatch_options(cluster: Cluster) -> dict[str, Any]:
    return {name: value for name, value in _given(cluster) if value is not None}


def _is_unset(cluster: Cluster, default: str) -> bool:
    """Say whether the user has set one of our defaults to null, so that the job does not ask for it at all."""
    spellings = ("mem_gb", "mem") if default == "mem_gb" else (default,)
    return any(name in spellings and value is None for name, value in _given(cluster))
