"""Shards as jobs, on this machine or through Slurm."""

import os
import shutil
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch

from torch6dma.comparison.workload import MEMORY_GB, installed_gb
from torch6dma.errors import InputError
from torch6dma.files import read_json, write_json
from torch6dma.presentation.console import Progress

from .arguments import for_shell
from .folder import CHUNKS
from .job_parameters import job_parameters, slurm_cluster
from .options import Cluster
from .shards import FORMAT, Shard, Unit
from .slurm import Watch

POLL_SECONDS = 0.5
# If this command is itself a job, srun would apply its memory and its cores to each shard.
OF_THIS_JOB = ("SLURM_MEM_PER_", "SLURM_MEM_BIND", "SLURM_CPU_BIND", "SLURM_CPUS_PER_", "SLURM_TRES_PER_TASK")
MAX_REQUEUES = 10
SUBMITTED = "submitted.json"  # the Slurm jobs that may still be alive
LIBRARIES_GB = {"cpu": 1.5, "cuda": 6.0}  # a process's memory beside its chunk, compilers included
Shards = dict[int, list[Unit]]


def check_executor(cluster: Cluster) -> None:
    if cluster.executor == "local" and not hasattr(signal, "SIGUSR2"):
        raise InputError(
            "cluster.executor=local needs the signal SIGUSR2, which Windows lacks. Leave it out, and the study runs in "
            "this process."
        )
    if cluster.executor is not None and find_spec("submitit") is None:
        raise InputError("cluster.executor needs submitit. Install the extra: pip install '.[cluster]'.")
    if cluster.executor == "slurm" and not shutil.which("sbatch"):
        raise InputError("cluster.executor=slurm, but sbatch is not on the PATH. Submit from a Slurm login node.")
    with _starting(cluster):
        job_parameters(cluster, 1.0)


def host_gb(unit: Unit) -> float:
    kind = unit.run.workload.device.type
    return LIBRARIES_GB[kind] + ((unit.run.comparison.memory_gb or MEMORY_GB[kind]) if kind == "cpu" else 0)


def local_devices(cluster: Cluster, unit: Unit) -> list[str]:
    """Return a device for each job that may run at once: one on each GPU, or as many as cores and memory hold."""
    device = unit.run.workload.device
    room = max(1, int(installed_gb() // host_gb(unit)))
    if device.type == "cpu" or not cluster.gpus:
        return ["cpu"] * min(
            len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, room
        )
    return [str(device)] if device.index is not None else [f"cuda:{i}" for i in range(torch.cuda.device_count())][:room]


@contextmanager
def _starting(cluster: Cluster) -> Iterator[None]:
    try:
        yield
    except (OSError, InputError):
        raise
    except Exception as error:  # submitit does not check the types of its parameters
        hint = f" Check cluster.parameters, which is {dict(cluster.parameters)}." if cluster.parameters else ""
        raise InputError(f"submitit did not start the jobs: {' '.join(str(error).split())[:500]}.{hint}") from None


def submit(cluster: Cluster, shards: Shards, folder: Path) -> None:
    """Run the shards as jobs and wait for them. Raises if any leaves work undone."""
    import submitit

    root = Path(__file__).resolve().parents[2]
    if (root / "train").is_dir():  # Jobs must import this checkout, whether or not it is installed.
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(root), os.environ.get("PYTHONPATH")]))
    requeues = {"slurm_max_num_timeout": MAX_REQUEUES, "local_max_num_timeout": MAX_REQUEUES}
    executor = submitit.AutoExecutor(folder / "jobs", cluster.executor, **requeues)
    needed_gb = max(host_gb(unit) for units in shards.values() for unit in units)
    with _starting(cluster):
        executor.update_parameters(**job_parameters(cluster, needed_gb))
    jobs: dict[int, Any] = {}
    endings = (_on_slurm if cluster.executor == "slurm" else _here)(cluster, executor, shards, folder, jobs)
    if failed := [shard for shard, units in shards.items() if not all(unit.done for unit in units)]:
        lines = [f"Shard {n} failed{endings[n]}: {_last_words(jobs[n])} (log: {jobs[n].paths.stderr})" for n in failed]
        again = for_shell(f"hydra.run.dir={folder}", f"cluster.only=[{','.join(map(str, failed))}]")
        raise InputError(
            "\n".join([*lines, f"Other shards' work is saved. To run these alone, repeat the command with {again}"])
        )


def _wait(count: int, ended: Callable[[], int]) -> None:
    with Progress(count) as progress:
        while (done := ended()) < count:
            progress.update(done, f"{done} of {count} shards have ended")
            time.sleep(POLL_SECONDS)


def _here(cluster: Cluster, executor: Any, shards: Shards, folder: Path, jobs: dict[int, Any]) -> dict[int, str]:
    devices = local_devices(cluster, next(iter(shards.values()))[0])[: len(shards)]
    threads = max(1, torch.get_num_threads() // len(devices))
    waiting = list(shards)
    running: list[Any] = [None] * len(devices)

    def refill() -> int:
        for slot, device in enumerate(devices):
            if running[slot] is not None and running[slot].done():
                running[slot] = None
            if running[slot] is None and waiting:
                number = waiting.pop(0)
                visible = os.environ.get("CUDA_VISIBLE_DEVICES")
                shard = Shard.write(folder, number, shards[number], threads, device=device, visible_gpus=visible)
                with _starting(cluster):
                    running[slot] = jobs[number] = executor.submit(shard)
        return len(jobs) - sum(job is not None for job in running)

    try:
        _wait(len(shards), refill)
    except KeyboardInterrupt:
        for job in jobs.values():
            job.cancel(check=False)
        raise
    return dict.fromkeys(shards, "")


def _on_slurm(cluster: Cluster, executor: Any, shards: Shards, folder: Path, jobs: dict[int, Any]) -> dict[int, str]:
    orders = {number: Shard.write(folder, number, units, cluster.cpus) for number, units in shards.items()}
    for name in [name for name in os.environ if name.startswith(OF_THIS_JOB)]:
        del os.environ[name]
    with _starting(cluster), executor.batch():
        jobs.update({number: executor.submit(order) for number, order in orders.items()})
    files = {job.job_id: [orders[number].order, str(job.paths.result_pickle)] for number, job in jobs.items()}
    write_json(folder / CHUNKS / SUBMITTED, {"format": FORMAT, "cluster": slurm_cluster(cluster), "jobs": files})
    endings = _await_submitted(folder / CHUNKS / SUBMITTED)
    return {number: endings[job.job_id] for number, job in jobs.items()}


def await_earlier_jobs(folder: Path) -> None:
    """Wait for the jobs of a command that was killed, so that no shard runs twice at once."""
    if (path := folder / CHUNKS / SUBMITTED).exists() and shutil.which("squeue"):
        print("Waiting for the jobs that an earlier command submitted.", flush=True)
        _await_submitted(path)


def _await_submitted(path: Path) -> dict[str, str]:
    """Return how each job of the list ended, and remove the list."""
    listed = read_json(path, FORMAT, "list of jobs")
    endings: dict[str, str] = {}
    here = {job: files for job, files in listed["jobs"].items() if os.path.exists(files[0])}  # A folder may be moved.
    watch = Watch({job: order for job, (order, _) in here.items()}, listed["cluster"])

    def ended() -> int:
        for job in here.keys() - endings.keys():
            if os.path.exists(here[job][1]):
                endings[job] = ""
            elif state := watch.ending(job):
                endings[job] = f" ({state})"
        return len(endings)

    if here:
        try:
            _wait(len(here), ended)
        except KeyboardInterrupt:
            watch.cancel()
            raise
        watch.cancel("--state=PENDING")  # A job may finish in the seconds between its requeue and its kill.
    path.unlink()
    return endings


def _last_words(job: Any) -> str:
    lines = (job.stderr() or "").strip().splitlines()
    return lines[-1][:300] if lines else "it ended without a message"
