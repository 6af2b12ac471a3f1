"""One scheme under one job's settings, computed and saved a chunk of drops at a time."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch6dma.channel import StatisticalCSI, Stream
from torch6dma.design import Design, System, evaluate, optimize, optimize_shared, point_at_power, round_to_motors
from torch6dma.design.schemes import SCHEMES, Scheme
from torch6dma.design.search import Problem, Search
from torch6dma.design.storage import design_arrays, design_from_arrays
from torch6dma.errors import InputError
from torch6dma.files import read_arrays, write_arrays

from .job import Job

FORMAT = 1
SHARED_BATCH_DROPS = 32
Arrays = dict[str, np.ndarray]


class Watcher:
    """Told of a chunk's progress. This one ignores it."""

    def step(self, done: float) -> None:
        """``done`` is the share of the solver's steps taken."""

    def point(self, iteration: int, sum_rate: float, search: Search) -> None:
        """A new point of the convergence curve."""


class _Curve:
    """Measures the sum rate on held-out fading every few steps: the only place where a solver waits for the device."""

    def __init__(self, job: Job, watcher: Watcher) -> None:
        self.watcher, self.steps, settings = watcher, job.solver.iterations, job.config["evaluation"]
        points, self.samples = min(settings["curve_points"], self.steps), settings["curve_samples"]
        self.iterations = np.linspace(0, self.steps, points + 1).round().astype(int).tolist() if points else []
        self.rates: list[torch.Tensor] = []
        self.seconds = 0.0

    def __call__(self, iteration: int, search: Search) -> None:
        self.watcher.step(iteration / max(self.steps, 1))
        if iteration in self.iterations:
            start = _now(search.problem.csi)
            self.rates.append(search.problem.rates(search.design(), Stream.MONITOR, self.samples).sum(-1).cpu())
            self.watcher.point(iteration, self.rates[-1].mean().item(), search)
            self.seconds += time.perf_counter() - start


def _now(csi: StatisticalCSI) -> float:
    if csi.power.is_cuda:
        torch.cuda.synchronize(csi.power.device)
    return time.perf_counter()


class _Batches(Sequence[StatisticalCSI]):
    """The drops that a shared pose is fitted to, in near-equal batches that are built when asked for."""

    def __init__(self, job: Job) -> None:
        count = -(-job.fitted_drops // min(job.chunk_drops, SHARED_BATCH_DROPS))
        self.spans = [range(first, job.fitted_drops, count) for first in range(count)]
        self.csi: Callable[[range], StatisticalCSI] = lru_cache(4)(job.csi)

    def __len__(self) -> int:
        return len(self.spans)

    def __getitem__(self, index: Any) -> Any:
        return self.csi(self.spans[index])


@dataclass(frozen=True)
class Task:
    """``folder`` holds the finished chunks. They include the designs if ``keep_designs``."""

    job: Job
    name: str
    folder: Path
    keep_designs: bool = True

    @property
    def scheme(self) -> Scheme:
        return SCHEMES[self.name]

    @property
    def system(self) -> System:
        return self.scheme.system(self.job.system)

    def _path(self, drops: range) -> Path:
        return self.folder / f"{drops.start}-{drops.stop}.npz"

    def is_done(self, drops: range) -> bool:
        return _intact(self._path(drops))

    def run(self, drops: range, watcher: Watcher | None = None) -> None:
        """Compute a chunk and save it."""
        job, system = self.job, self.system
        csi, curve = job.csi(drops), _Curve(job, watcher or Watcher())
        arrays: dict[str, Any] = {}

        def score(design: Design) -> dict[str, np.ndarray]:
            result = evaluate(csi, design, system, seed=job.seed, samples=job.config["evaluation"]["samples"])
            if not result.rates.isfinite().all():
                raise InputError(
                    f"The rates of {self.name} are not finite: the solver diverged. Lower its step settings."
                )
            return {name: value.cpu().numpy() for name, value in vars(result).items()}

        start = _now(csi)
        design = self._design(csi, curve)
        if system.panel.stepped and (self.scheme.searches or self.scheme.pose != "home"):
            arrays["unrounded_rates"] = score(design)["rates"]
            design = round_to_motors(csi, design, system, job.objective, job.seed)
        arrays.update(score(design), seconds=[_now(csi) - start - curve.seconds])
        arrays["reachable"] = Problem(csi, system, job.objective).reachable.cpu().numpy()
        if curve.rates:
            arrays.update(curve=torch.stack(curve.rates, 1).numpy(), iterations=curve.iterations)
        write_arrays(self._path(drops), FORMAT, {**arrays, **(design_arrays(design) if self.keep_designs else {})})

    def _design(self, csi: StatisticalCSI, curve: _Curve) -> Design:
        job, scheme, system = self.job, self.scheme, self.system
        start = system.home(csi)
        if scheme.searches and job.fitted_drops:
            pose = self._shared_pose(curve).map(lambda value: value.to(csi.power).expand(len(csi), *value.shape[1:]))
            return system.fit(csi, pose, job.seed)
        if scheme.pose == "pointing":
            start = replace(start, orientations=point_at_power(csi, system.panel))
        elif scheme.pose == "policy" or (scheme.searches and job.config["policy"]["warm_start"]):
            assert job.policy is not None
            panel = system.panel
            if scheme.searches:  # What the scheme keeps fixed stays at home.
                panel = panel if scheme.move else replace(panel, region_wavelengths=0.0)
                panel = panel if scheme.turn else replace(panel, rotation_deg=0.0)
            start = job.policy.to(csi.power).design(csi, panel)
        if not (scheme.searches or system.power_range_db):
            return system.fit(csi, start, job.seed)
        solver = job.solver if scheme.searches else replace(job.solver, starts=1)
        free = {"move": scheme.move, "turn": scheme.turn}
        return optimize(csi, system, solver, job.objective, **free, start=start, seed=job.seed, observer=curve)

    def _shared_pose(self, curve: _Curve) -> Design:
        job, path = self.job, self.folder / "pose.npz"
        if not _intact(path):
            pose = optimize_shared(
                _Batches(job),
                self.system,
                job.solver,
                job.objective,
                move=self.scheme.move,
                turn=self.scheme.turn,
                seed=job.seed,
                on_step=lambda step: curve.watcher.step(step / curve.steps),
            )
            write_arrays(path, FORMAT, design_arrays(pose))
        return design_from_arrays(read_arrays(path, FORMAT, "chunk"))

    def gather(self) -> Arrays:
        """Join the saved chunks along the drop axis."""
        chunks = [read_arrays(self._path(drops), FORMAT, "chunk") for drops in self.job.chunks()]
        return {
            name: first if name == "iterations" else np.concatenate([c[name] for c in chunks])
            for name, first in chunks[0].items()
        }


def _intact(path: Path) -> bool:
    """A chunk that is missing or damaged is computed again."""
    try:
        read_arrays(path, FORMAT, "chunk")
    except InputError:
        return False
    return True
