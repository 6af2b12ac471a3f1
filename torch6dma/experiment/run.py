"""The main command: a comparison, with TensorBoard and a folder to resume from."""

from pathlib import Path
from typing import Any

from torch6dma.api import results as files
from torch6dma.api.comparing import collect, compute, warn_of_unused
from torch6dma.comparison.before_scouts import as_begun
from torch6dma.comparison.chunk_store import OnDisk
from torch6dma.comparison.scheme_task import SchemeTask
from torch6dma.files import write_json
from torch6dma.report.run_report import run_pngs

from .arguments import for_shell
from .board import Board
from .configured import Config, prepare, typed_keys
from .folder import CHUNKS, claim, first_placement, first_settings
from .own_classes import source_digests, with_class_defaults

PRODUCTS = (*files.PRODUCTS, "tensorboard")


def main(config: Config, folder: Path) -> float:
    """Return the mean objective of the scheme that may change most, for Hydra's sweepers."""
    run = prepare(as_begun(with_class_defaults(config, typed_keys()), first_settings(folder, config), typed_keys()))
    workload = run.workload
    comparison = run.comparison
    scenario = run.comparison.scenario
    warn_of_unused(comparison, typed_keys(), config.get("drops"))
    tasks = [SchemeTask(workload, scheme, OnDisk(folder / CHUNKS / scheme.name)) for scheme in comparison.listed]
    with claim(
        folder,
        "run",
        run.fingerprint(first_placement(folder, run.config)),
        run.config,
        PRODUCTS,
        source_digests([comparison]),
    ):
        print(
            f"{scenario.settings()['name']}: {len(scenario.aps.labels)} APs, {len(scenario.users)} users, "
            f"{comparison.count} drops on {workload.device}. "
            f"Watch with: {for_shell('tensorboard', '--logdir', folder)}",
            flush=True,
        )
        left = {task.scheme.name: sum(map(len, task.missing())) for task in tasks}
        if sum(left.values()) < len(tasks) * comparison.count:
            found = ", ".join(f"{name} {comparison.count - count}" for name, count in left.items())
            to_do = ", ".join(f"{name} {count}" for name, count in left.items() if count) or "none"
            print(f"Resuming. Drops found: {found}. Drops left: {to_do}.", flush=True)
        with Board(folder / "tensorboard") as board:

            def preview(record: dict[str, Any]) -> None:
                board.rates(record, final=False)
                board.pngs(run_pngs(record), len(record["drops"]))

            board.start(workload)
            compute(tasks, True, board.watcher, preview)
            results = collect(tasks)
            board.rates(results.record, final=True)
            drawn = {stem: (folder / "figures" / f"{stem}.png").read_bytes() for stem in results.write(folder)}
            board.pngs(drawn, comparison.count)
        write_json(folder / files.RESULTS, results.record)
    print(f"\n{results}\n\nRun folder: {folder}")
    return results[results.record["layout"]["moves"]["scheme"]]["utility"]["mean"]
