"""A study's chunks, dealt to shards that run here or through submitit."""

import os
import shutil
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torch6dma.comparison.stores import OnDisk
from torch6dma.comparison.task import Task
from torch6dma.design.schemes import SCHEMES
from torch6dma.errors import InputError
from torch6dma.files import read_json, write_json
from torch6dma.report.console import Progress

from .folder import CHUNKS
from .options import Cluster
from .settings import Run, prepare

FORMAT = 1
POLL_SECONDS = 1.0
MAX_REQUEUES = 10


class Unit(NamedTuple):
    """One scheme at one point, on one chunk of drops."""

    run: Run
    scheme: str
    folder: Path
    drops: range

    @property
    def task(self) -> Task:
        return study_task(self.run, self.scheme, self.folder)

    @property
    def done(self) -> bool:
        return self.task.is_done(self.drops)


def study_task(run: Run, scheme: str, folder: Path) -> Task:
    return Task(run.job, SCHEMES[scheme], OnDisk(folder), keep_designs=False)


def check_executor(cluster: Cluster) -> None:
    if cluster.executor is not None and find_spec("submitit") is None:
        raise InputError("cluster.executor needs submitit. Install the extra: pip install '.[cluster]'.")
    if cluster.executor == "slurm" and not shutil.which("sbatch"):
        raise InputError("cluster.executor=slurm, but sbatch is not on the PATH. Submit from a Slurm login node.")


def deal(cluster: Cluster, units: list[Unit]) -> dict[int, list[Unit]]:
    """Return the unfinished units of each chosen shard. Unit i belongs to shard i modulo their number."""
    chosen = cluster.only or range(min(cluster.shards, len(units)))
    left = {shard: [unit for unit in units[shard :: cluster.shards] if not unit.done] for shard in chosen}
    return {shard: own for shard, own in left.items() if own}


class Shard:
    """A job for submitit. It holds one file name, and reads its work from there as JSON."""

    def __init__(self, order: str) -> None:
        self.order = order

    def __call__(self) -> None:
        order = read_json(self.order, FORMAT, "shard file")
        torch.set_num_threads(order["threads"])
        for unit in order["units"]:
            task = study_task(prepare(unit["config"]), unit["scheme"], Path(unit["folder"]))
            if not task.is_done(drops := range(*unit["drops"])):
                task.run(drops)

    def checkpoint(self) -> Any:
        """Ask for a requeue after preemption or a time limit. Finished chunks are on disk, so nothing else is kept."""
        import submitit

        return submitit.helpers.DelayedSubmission(self)


def submit(cluster: Cluster, shards: dict[int, list[Unit]], folder: Path) -> None:
    """Run the shards as jobs and wait for them. Raises if any leaves work undone."""
    import submitit

    requeues = {"slurm_max_num_timeout": MAX_REQUEUES, "local_max_num_timeout": MAX_REQUEUES}
    executor = submitit.AutoExecutor(folder / "jobs", cluster.executor, **requeues)
    parameters: dict[str, Any] = {
        "name": "torch6dma",
        "timeout_min": cluster.timeout_min,
        "cpus_per_task": cluster.cpus,
    }
    threads = cluster.cpus
    if cluster.executor == "slurm":
        parameters.update(gpus_per_node=cluster.gpus or None, slurm_partition=cluster.partition)
    else:  # Local jobs run all at once, on this machine's cores and first GPU.
        threads = max(1, torch.get_num_threads() // len(shards))
        parameters.update(gpus_per_node=min(cluster.gpus, torch.cuda.device_count()))
    root = Path(__file__).resolve().parents[2]
    if (root / "train").is_dir():  # Jobs must import this checkout, whether or not it is installed.
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(root), os.environ.get("PYTHONPATH")]))
    try:
        executor.update_parameters(**{k: v for k, v in {**parameters, **cluster.parameters}.items() if v is not None})
        with executor.batch():
            jobs = {
                shard: executor.submit(_write_order(folder, shard, units, threads)) for shard, units in shards.items()
            }
    except (NameError, ValueError, submitit.core.utils.FailedJobError) as error:
        raise InputError(f"submitit did not start the jobs: {' '.join(str(error).split())[:500]}") from None
    try:
        with Progress(len(jobs)) as progress:
            while (done := sum(job.done() for job in jobs.values())) < len(jobs):
                progress.update(done, f"{done} of {len(jobs)} shards have ended")
                time.sleep(POLL_SECONDS)
    except KeyboardInterrupt:
        for job in jobs.values():
            job.cancel(check=False)
        raise
    failed = [shard for shard, units in shards.items() if not all(unit.done for unit in units)]
    if failed:
        lines = [
            f"Shard {shard} failed: {_last_words(jobs[shard])} (log: {jobs[shard].paths.stderr})" for shard in failed
        ]
        again = f"hydra.run.dir={folder} 'cluster.only=[{','.join(map(str, failed))}]'"
        raise InputError(
            "\n".join([*lines, f"Other shards' work is saved. To run these alone, repeat the command with {again}"])
        )


def _write_order(folder: Path, shard: int, units: list[Unit], threads: int) -> Shard:
    path = folder / CHUNKS / f"shard-{shard}.json"
    work = [
        {"config": run.config, "scheme": scheme, "folder": str(place), "drops": [drops.start, drops.stop]}
        for run, scheme, place, drops in units
    ]
    write_json(path, {"format": FORMAT, "threads": threads, "units": work})
    return Shard(str(path))


def _last_words(job: Any) -> str:
    lines = (job.stderr() or "").strip().splitlines()
    return lines[-1][:300] if lines else "it ended without a message"
