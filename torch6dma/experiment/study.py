"""The study command: sweeps of runs, their figures and a report."""

import time
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch6dma.comparison.entry import summarise
from torch6dma.comparison.remarks import remarks
from torch6dma.comparison.set_up import set_up
from torch6dma.comparison.statistics import PARTS
from torch6dma.comparison.summary import layout, sounding_record, versions
from torch6dma.comparison.unused_settings import unused_warnings
from torch6dma.files import write_json
from torch6dma.presentation.console import Progress
from torch6dma.report import STUDY_FORMAT, draw_study
from torch6dma.settings import restore, unmet_needs, values_of

from .arguments import for_shell
from .board import Board
from .configured import Config, Configured, typed_keys, without_later_defaults
from .folder import CHUNKS, claim, first_placement, first_settings
from .jobs import await_earlier_jobs, check_executor, submit
from .options import Output, StudyOptions
from .own_classes import source_digests
from .schema import PLAIN, check_keys
from .shards import Unit, deal, planned_units, study_task
from .study_plan import StudyPlan, expand, read_definition

PRODUCTS = ("study.json", "figures", "report.html", "latex", "jobs", "tensorboard")


def main(config: Config, folder: Path) -> None:
    started = time.perf_counter()
    check_keys({key: config[key] for key in ("study_file", "cluster")}, PLAIN["study"])
    options = restore(StudyOptions, config)
    config["overwrite"] = restore(Output, config).overwrite
    check_executor(cluster := options.cluster)
    placement = first_placement(folder, config)
    elsewhere = cluster.executor == "slurm" and cluster.gpus > 0
    plan = expand(read_definition(config), elsewhere, placement, first_settings(folder, config))
    _warn_of_unused(plan, options)
    settings = {
        "study": {
            **asdict(plan.definition),
            "sweeps": {name: [s.setting, s.values] for name, s in plan.sweeps.items()},
        },
        **{scenario: run.fingerprint(placement) for scenario, run in plan.bases.items()},
        "solvers": {name: without_later_defaults({"solver": each})["solver"] for name, each in plan.solvers.items()},
    }
    shown = {**config, "study": asdict(plan.definition)}
    with claim(folder, "study", settings, shown, PRODUCTS, source_digests([run.comparison for run in plan.runs])):
        units = planned_units(plan.tasks, folder)
        await_earlier_jobs(folder)
        shards = deal(cluster, units)
        left = sum(map(len, shards.values()))
        print(
            f"{len(plan.points)} points, {len(plan.tasks)} distinct tasks, {left} of {len(units)} chunks to compute. "
            f"Watch with: {for_shell('tensorboard', '--logdir', folder)}",
            flush=True,
        )
        if found := sum(unit.done for unit in units):
            print(f"Resuming. {found} finished chunks were found.", flush=True)
        if cluster.executor and shards:
            submit(cluster, shards, folder)
        else:
            _compute([unit for own in shards.values() for unit in own], plan, folder)
        if missing := sum(not unit.done for unit in units):
            print(
                f"{missing} chunks of other shards are still to do. Repeat the command without cluster.only to finish."
            )
            return
        results = _collect(plan, folder)
        draw_study(results, folder)
        with Board(folder / "tensorboard") as board:
            board.study(results)
            pngs = {path.stem: path.read_bytes() for path in sorted((folder / "figures").glob("*.png"))}
            board.pngs(pngs, len(units))
        write_json(folder / "study.json", results)
    print(f"Finished in {time.perf_counter() - started:.0f} s. Report: {folder / 'report.html'}")


def _warn_of_unused(plan: StudyPlan, options: StudyOptions) -> None:
    typed = typed_keys()
    comparisons = [run.comparison for run in plan.runs]
    messages = unused_warnings(comparisons, [*typed, *(sweep.setting for sweep in plan.sweeps.values())])
    idle = unmet_needs(PLAIN["study"], values_of(options))
    if options.study_file is not None:
        idle["study"] = "beside study_file"
    if options.cluster.executor is None and not options.cluster.only:
        idle["cluster.shards"] = "without cluster.executor or cluster.only"
    for message in [*messages, *(f"{key} has no effect {idle[key]}." for key in typed if key in idle)]:
        warnings.warn(message, stacklevel=2)


def _compute(units: list[Unit], plan: StudyPlan, folder: Path) -> None:
    """Compute the units here. TensorBoard gets the progress, and the curves at the unswept settings."""
    names: dict[str, str] = {}
    for point in plan.points:
        if point["sweep"] is None:
            names |= {series["task"]: f"{point['scenario']}/{name}" for name, series in point["series"].items()}
    with Progress(max(len(units), 1)) as progress, Board(folder / "tensorboard") as board:
        for done, unit in enumerate(units):
            progress.update(
                done, f"chunk {done + 1} of {len(units)}: {unit.scheme}, {unit.run.config['scenario']['name']}"
            )
            task = unit.folder.name
            unit.finish(board.watcher(names[task]) if task in names else None)
            board.writer(".").add_scalar("study/chunks_left", len(units) - done - 1, done + 1)


def _for_notes(run: Configured) -> dict[str, Any]:
    """Return what the notes under a run's table need beside its schemes' entries."""
    settings = {section: run.config[section] for section in ("pilots", "objective")}
    fit = {} if run.comparison.sounding.poses else sounding_record(run.comparison)
    aps = list(run.comparison.scenario.aps.labels)
    return {"settings": settings, "remarks": remarks(run.workload), "aps": aps, **fit}


def _collect(plan: StudyPlan, folder: Path) -> dict[str, Any]:
    entries = {}
    plotted = [name for name, sweep in plan.sweeps.items() if sweep.plot == "users"]
    with_users = {
        each["task"] for point in plan.points if point["sweep"] in plotted for each in point["series"].values()
    }
    for key, (scheme, run) in plan.tasks.items():
        task = study_task(run, scheme, folder / CHUNKS / key)
        entries[key] = {**summarise(task, task.gather()), "fitted_drops": run.comparison.fitted_drops}
        if key not in with_users:
            for entry in (entries[key], *(entries[key][part] for part in PARTS if part in entries[key])):
                del entry["user_rates"]
    return {
        "format": STUDY_FORMAT,
        "figures": plan.definition.figures,
        "sweeps": {name: asdict(sweep) for name, sweep in plan.sweeps.items()},
        "points": [
            {**point, "for_notes": _for_notes(run)} for point, run in zip(plan.points, plan.point_runs, strict=True)
        ],
        "tasks": entries,
        "layouts": {scenario: layout(run.comparison) for scenario, run in plan.bases.items()},
        "settings": {scenario: run.config for scenario, run in plan.bases.items()},
        "set_ups": {scenario: set_up(run.workload) for scenario, run in plan.bases.items()},
        "solvers": plan.solvers,
        "versions": versions(),
    }
