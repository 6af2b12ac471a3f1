"""A study's work, cut into units and dealt to shards."""

import os
import threading
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torch6dma.comparison.chunk_store import OnDisk
from torch6dma.comparison.scheme_task import SchemeTask
from torch6dma.files import read_json, write_json
from torch6dma.schemes import SCHEMES
from torch6dma.solver.watching import Watcher

from .configured import Configured, prepare
from .folder import CHUNKS
from .options import Cluster

FORMAT = 1
HEARTBEAT_SECONDS = 2.0


class Unit(NamedTuple):
    """One scheme at one point, on one span of drops."""

    run: Configured
    scheme: str
    folder: Path
    drops: range

    @property
    def done(self) -> bool:
        return study_task(*self[:3]).is_done(self.drops)

    def finish(self, watcher: Watcher | None = None) -> None:
        """Compute what is missing, in chunks that suit this device. The watcher follows the first drops."""
        task = study_task(*self[:3])
        for drops in task.missing(self.drops):
            task.run(drops, watcher if drops.start == 0 else None)


def study_task(run: Configured, scheme: str, folder: Path) -> SchemeTask:
    return SchemeTask(run.workload, SCHEMES[scheme], OnDisk(folder), keep_designs=False)


def planned_units(tasks: dict[str, tuple[str, Configured]], folder: Path) -> list[Unit]:
    """Cut the tasks as they were cut when the study began, so that each shard keeps its number and its work."""
    path = folder / CHUNKS / "plan.json"
    sizes = {key: run.workload.chunk_drops for key, (_, run) in tasks.items()}
    if path.exists():
        sizes.update(read_json(path, FORMAT, "plan")["chunk_drops"])
    else:
        devices = sorted({str(run.workload.device) for _, run in tasks.values()})
        write_json(path, {"format": FORMAT, "planned_for": devices, "chunk_drops": sizes})
    return [
        Unit(run, scheme, folder / CHUNKS / key, range(run.comparison.count)[start : start + sizes[key]])
        for key, (scheme, run) in tasks.items()
        for start in range(0, run.comparison.count, sizes[key])
    ]


def deal(cluster: Cluster, units: list[Unit]) -> dict[int, list[Unit]]:
    """Return the unfinished units of each chosen shard. Unit i belongs to shard i modulo their number."""
    chosen = cluster.only or range(min(cluster.shards, len(units)))
    left = {shard: [unit for unit in units[shard :: cluster.shards] if not unit.done] for shard in chosen}
    return {shard: own for shard, own in left.items() if own}


class Shard:
    """A job for submitit. It holds one file name, and reads its work from there as JSON."""

    def __init__(self, order: str) -> None:
        self.order = order

    @classmethod
    def write(cls, folder: Path, number: int, units: list[Unit], threads: int, **local: Any) -> "Shard":
        """``local`` gives a job on this machine its ``device`` and the user's ``visible_gpus``."""
        path = folder / CHUNKS / f"shard-{number}.json"
        work = [
            {"config": _as_planned(run), "scheme": scheme, "folder": str(place), "drops": [drops.start, drops.stop]}
            for run, scheme, place, drops in units
        ]
        write_json(path, {"format": FORMAT, "threads": threads, "units": work, **local})
        return cls(str(path))

    def __call__(self) -> None:
        if not os.path.exists(self.order):  # Slurm has started the job again after its study was finished.
            return
        order = read_json(self.order, FORMAT, "shard file")
        ended = threading.Event()
        if "visible_gpus" in order:  # submitit's local executor has overwritten them.
            os.environ.pop("CUDA_VISIBLE_DEVICES", None)
            os.environ.update({} if order["visible_gpus"] is None else {"CUDA_VISIBLE_DEVICES": order["visible_gpus"]})
        torch.set_num_threads(order["threads"])
        threading.Thread(target=self._beat, args=[ended], daemon=True).start()
        try:
            for unit in order["units"]:
                run = prepare({**unit["config"], "device": order.get("device", unit["config"]["device"])})
                Unit(run, unit["scheme"], Path(unit["folder"]), range(*unit["drops"])).finish()
        finally:
            ended.set()

    def _beat(self, ended: threading.Event) -> None:
        """Touch the order, to show that the job lives where Slurm does not say."""
        while not ended.wait(HEARTBEAT_SECONDS):
            os.utime(self.order)

    def checkpoint(self) -> Any:
        """Ask for a requeue after preemption or a time limit. Finished chunks are on disk, so nothing else is kept."""
        import submitit

        return submitit.helpers.DelayedSubmission(self)


def _as_planned(run: Configured) -> dict[str, Any]:
    """A study measures curves only where it draws them."""
    return {**run.config, "evaluation": {**run.config["evaluation"], "curve_points": run.comparison.curve_points}}
