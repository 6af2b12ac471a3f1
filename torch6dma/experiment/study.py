"""The study command: sweeps of runs, their figures and a report."""

import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch6dma.files import write_json
from torch6dma.report import STUDY_FORMAT, draw_study

from .console import Progress
from .folder import CHUNKS, claim
from .job import Config
from .settings import build, check_flag
from .shards import Cluster, Unit, submit
from .study_plan import Plan, expand, read_definition
from .summary import layout, summarise, versions
from .task import Task

PRODUCTS = ("study.json", "figures", "report.html", "jobs")


def main(config: Config, folder: Path) -> None:
    started = time.perf_counter()
    check_flag("overwrite", config["overwrite"])
    cluster = build(Cluster, "cluster", config["cluster"])
    plan = expand(read_definition(config), cluster.executor == "slurm" and cluster.gpus > 0)
    tasks = {key: Task(job, name, folder / CHUNKS / key, keep_designs=False) for key, (name, job) in plan.tasks.items()}
    units = [(task, drops) for task in tasks.values() for drops in task.job.chunks()]
    settings = {
        "study": {
            **asdict(plan.definition),
            "sweeps": {name: [s.setting, s.values] for name, s in plan.sweeps.items()},
        },
        **{scenario: job.fingerprint() for scenario, job in plan.bases.items()},
        "solvers": plan.solvers,
    }
    shown = {**config, "study": asdict(plan.definition)}
    with claim(folder, "study", settings, shown, PRODUCTS):
        shards = cluster.deal(units)
        left = sum(map(len, shards.values()))
        print(
            f"{len(plan.points)} points, {len(tasks)} distinct tasks, {left} of {len(units)} chunks to compute.",
            flush=True,
        )
        if cluster.executor and shards:
            submit(cluster, shards, folder)
        else:
            _compute([unit for own in shards.values() for unit in own])
        if missing := sum(not task.is_done(drops) for task, drops in units):
            print(
                f"{missing} chunks of other shards are still to do. Repeat the command without cluster.only to finish."
            )
            return
        results = _collect(plan, tasks)
        draw_study(results, folder)
        write_json(folder / "study.json", results)
    print(f"Finished in {time.perf_counter() - started:.0f} s. Report: {folder / 'report.html'}")


def _compute(units: list[Unit]) -> None:
    with Progress(max(len(units), 1)) as progress:
        for done, (task, drops) in enumerate(units):
            progress.update(
                done, f"chunk {done + 1} of {len(units)}: {task.name}, {task.job.config['scenario']['name']}"
            )
            task.run(drops)


def _collect(plan: Plan, tasks: dict[str, Task]) -> dict[str, Any]:
    entries = {}
    for key, task in tasks.items():
        entries[key] = {**summarise(task, task.gather()), "fitted_drops": task.job.fitted_drops}
        del entries[key]["user_rates"]
    return {
        "format": STUDY_FORMAT,
        "figures": plan.definition.figures,
        "sweeps": {name: asdict(sweep) for name, sweep in plan.sweeps.items()},
        "points": plan.points,
        "tasks": entries,
        "layouts": {scenario: layout(job) for scenario, job in plan.bases.items()},
        "settings": {scenario: job.config for scenario, job in plan.bases.items()},
        "solvers": plan.solvers,
        "versions": versions(),
    }
