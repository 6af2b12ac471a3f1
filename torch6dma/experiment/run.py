"""The main command: compare schemes on one scenario."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from torch6dma.channel import rotation_matrix
from torch6dma.design import Design, SavedDesign
from torch6dma.design.search import Search
from torch6dma.design.storage import design_from_arrays
from torch6dma.files import write_json
from torch6dma.report import RESULTS_FORMAT, draw_run, preview_run, tables

from .board import Board
from .console import Progress, show_table
from .folder import CHUNKS, claim
from .job import Config, Job
from .settings import prepare
from .summary import add_gains, layout, summarise, versions
from .task import Task, Watcher

PRODUCTS = ("results.json", "designs", "figures", "tensorboard", "report.html")
BASELINE_COST = 0.1  # of a solver's time, for the progress bar
PICTURED = ("6dma", "policy", "position", "orientation", "pointing")  # the first that was run is drawn


@dataclass
class _Live(Watcher):
    progress: Progress
    board: Board | None
    task: Task
    label: str
    before: float

    def step(self, done: float) -> None:
        self.progress.update(self.before + done * _cost(self.task), self.label)

    def point(self, iteration: int, sum_rate: float, search: Search) -> None:
        if self.board is not None:
            self.board.point(self.task.name, iteration, sum_rate, search)


def _cost(task: Task) -> float:
    return 1.0 if task.scheme.searches or task.system.power_range_db else BASELINE_COST


def main(config: Config, folder: Path) -> None:
    job = prepare(config)
    tasks = [Task(job, name, folder / CHUNKS / name) for name in job.schemes]
    with claim(folder, "run", job.fingerprint(), job.config, PRODUCTS):
        print(
            f"{job.config['scenario']['name']}: {len(job.scenario.aps.labels)} APs, {len(job.scenario.users)} users, "
            f"{job.drops} drops on {job.device}. Watch with: tensorboard --logdir {folder}",
            flush=True,
        )
        with Board(folder / "tensorboard") as board:
            board.start(job.schemes, job.config)
            _compute(job, tasks, board)
            results = _collect(job, tasks, folder / "designs")
            board.rates(results, final=True)
            board.pictures(draw_run(results, folder), job.drops)
        write_json(folder / "results.json", results)
    show_table(*tables.scheme_table(results["schemes"]))
    for note in tables.notes(results):
        print(note)
    print(f"Run folder: {folder}")


def _compute(job: Job, tasks: list[Task], board: Board) -> None:
    chunks, done = job.chunks(), 0.0
    with Progress(len(chunks) * sum(map(_cost, tasks))) as progress:
        for drops in chunks:
            for task in tasks:
                if not task.is_done(drops):
                    label = f"{task.name}, drops {drops.start} to {drops.stop - 1}"
                    progress.update(done, label)
                    task.run(drops, _Live(progress, board if drops.start == 0 else None, task, label, done))
                done += _cost(task)
            if drops.start == 0 and len(chunks) > 1 and not job.fitted_drops:
                first = replace(job, config={**job.config, "drops": len(drops)})
                results = _collect(first, [replace(task, job=first) for task in tasks])
                board.rates(results, final=False)
                board.pictures(preview_run(results), len(drops))


def _collect(job: Job, tasks: list[Task], designs: Path | None = None) -> dict[str, Any]:
    """Return the results, and write each scheme's design files if given a folder for them."""
    entries, picture = {}, layout(job)
    pictured = next((name for name in PICTURED if name in job.schemes), job.schemes[0])
    for task in tasks:
        arrays = task.gather()
        entries[task.name], design = summarise(task, arrays), design_from_arrays(arrays)
        if designs is not None:
            _save_design(task, design, designs / task.name)
        if task.name == pictured:
            _add_pose(picture, job, task.name, design)
    add_gains(entries, job.fitted_drops)
    return {
        "format": RESULTS_FORMAT,
        "schemes": entries,
        "aps": job.scenario.aps.labels,
        "users": job.scenario.users,
        "drops": job.drop_labels,
        "fitted_drops": job.fitted_drops,
        "layout": picture,
        "settings": job.config,
        "device": torch.cuda.get_device_name(job.device) if job.device.type == "cuda" else "cpu",
        "versions": versions(),
    }


def _save_design(task: Task, design: Design, stem: Path) -> None:
    job = task.job
    labels = job.scenario.aps.labels, job.scenario.users, job.drop_labels
    saved = SavedDesign(design, *labels, task.system.receiver.name, job.config)
    saved.save(f"{stem}.npz")
    saved.save_table(f"{stem}.csv", job.system.panel, job.radio.wavelength_mm)
    if design.power_db is not None:
        saved.save_power_table(f"{stem}_power.csv", job.radio.tx_power_dbm)


def _add_pose(picture: dict[str, Any], job: Job, name: str, design: Design) -> None:
    panel, poses = job.system.panel, job.scenario.aps.mounts() @ rotation_matrix(design.orientations[0].double())
    picture["boresights"][name] = poses[..., 1].tolist()
    offsets = (design.positions[0] - panel.home())[..., ::2]
    picture["moves"] = {"scheme": name, "region_wavelengths": panel.region_wavelengths, "offsets": offsets.tolist()}
