"""The work that a GPU would be given, counted on a simulated one: python -m benchmarks.gpu. Nothing is timed."""

import contextlib
import io
import sys
import tempfile
from unittest.mock import patch

import torch
from torch._inductor.scheduler import NopKernelSchedulerNode, Scheduler

from benchmarks.baseline import PlainSolver
from benchmarks.simulated_gpu import SimulatedGPU
from benchmarks.speed import OTHER_RECEIVERS, ROUTES, search
from torch6dma import Panel, Ring, System
from torch6dma.experiment import cli

DROPS, STEPS = 200, 16
MAIN_JOB = ("scenario=dense", "drops=2", "device=cuda", "backend=torch")


def main_job() -> None:
    with tempfile.TemporaryDirectory() as folder, SimulatedGPU() as gpu:
        counts = gpu.count()
        arguments = ["torch6dma", *MAIN_JOB, f"hydra.run.dir={folder}"]
        with patch.object(sys, "argv", arguments), contextlib.redirect_stdout(io.StringIO()):
            cli.run()
    print(f"{' '.join(MAIN_JOB)}: {counts}", flush=True)


def steps() -> None:
    """`STEPS` steps share one draw of fading. The default is counted on `DROPS` drops, and other routes on 2."""
    routes = {**ROUTES, **{name: (system, None) for name, system in OTHER_RECEIVERS.items()}}
    with SimulatedGPU() as gpu:
        csi = Ring().csi(DROPS, device="cuda")
        ours = search(csi, System(backend="torch"))
        runs = {f"{DROPS} drops, the baseline": PlainSolver(csi, ours.fixed, Panel(), 16).step}
        runs[f"{DROPS} drops, backend=torch"] = ours.step
        runs |= {f"2 drops, {name}": search(csi[:2], s, objective=goal).step for name, (s, goal) in routes.items()}
        for name, step in runs.items():
            step()
            counts = gpu.count()
            for _ in range(STEPS):
                step()
            each = f"{counts.operations / STEPS:.0f} operations, {counts.moved / STEPS / 1e9:.3g} GB"
            each += f", {counts.products / STEPS:,.0f} products, {counts.solves / STEPS:,.0f} solves"
            print(f"A step, {name}: {each}, {counts.waits.total() / STEPS:g} waits", flush=True)


def compiled_step() -> None:
    """Compile afresh for the CPU, and count the fused loops with the compiler's own estimate of their traffic."""
    sizes: list[int] = []
    generate = Scheduler.codegen

    def counting(scheduler: Scheduler) -> None:
        nodes = [node for node in scheduler.nodes if not isinstance(node, NopKernelSchedulerNode)]
        sizes.extend(node.get_read_write_buffers_sizes() for node in nodes)
        generate(scheduler)

    with torch._inductor.config.patch(force_disable_caches=True), patch.object(Scheduler, "codegen", counting):
        search(Ring().csi(DROPS), System(backend="compiled")).step()
    print(f"A step, {DROPS} drops, backend=compiled: {len(sizes)} operations, {sum(sizes) / 1e9:.3g} GB")


if __name__ == "__main__":
    main_job()
    steps()
    compiled_step()
