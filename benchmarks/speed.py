"""Speed and memory, as ratios in one run: python -m benchmarks.speed [--device cuda]."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks import baseline, race, staples
from benchmarks.timing import medians
from examples.element_rotation import TurningElements
from examples.papers import flexible_precoding
from examples.sensing_constraint import Sensing
from torch6dma import (
    Channel,
    Clusters,
    Design,
    Objective,
    Panel,
    Pilots,
    Ring,
    Solver,
    Sounding,
    System,
    compare,
    estimate_csi,
    etoile,
    evaluate,
    optimize,
)
from torch6dma.channel import Fading, StatisticalCSI, Stream
from torch6dma.optim import CSSCA
from torch6dma.problems import (
    Antennas,
    Precoder,
    max_min_precoder,
    maximize,
    maximize_min,
    multipath,
    planar_array,
    random_paths,
    sinr,
    sweep,
)
from torch6dma.problems.solve import METHODS
from torch6dma.receivers import MaximumRatio, PartialCentralized, PartialLocal, Serial
from torch6dma.solver.problem import Problem
from torch6dma.solver.search import Search

RUN = Path(__file__).resolve().parents[1] / "train" / "run.py"
LARGE = ("scenario.num_aps=100", "scenario.num_users=40", "array.columns=4", "drops=20")
FORWARD_FLOP = 8 * (3600 + 2100 + 500 + 2100 + 3300 + 1000)  # complex multiply-adds for H, H Hᴴ, L, L⁻¹H, V and Y


class Trivial(Channel):
    def response(self, csi: StatisticalCSI, design: Design, panel: Panel) -> torch.Tensor:
        return super().response(csi, design, panel)


class Unmixed(Channel):
    def mix(self, fading: torch.Tensor, csi: StatisticalCSI) -> torch.Tensor:
        return fading


class OwnRates(System):
    def sample_rates(self, channel: torch.Tensor, design: Design, csi: StatisticalCSI) -> torch.Tensor:
        return super().sample_rates(channel, design, csi)


class Frugal(Objective):
    def value(self, rates: torch.Tensor, design: Design, csi: StatisticalCSI) -> torch.Tensor:
        return rates.sum(-1) - design.orientations.square().sum((1, 2))


ROUTES: dict[str, tuple[System, Objective | None]] = {
    "default": (System(), None),
    "backend=torch": (System(backend="torch"), None),
    "pilots.count=5": (System(pilots=Pilots(5)), None),
    "receiver=serial": (System(receiver=Serial()), None),
    "objective.min_rate=1": (System(), Objective(min_rate=1)),
    "channel.wavefront=spherical": (System(channel=Channel(wavefront="spherical")), None),
    "array.coupling=true": (System(Panel(coupling=True)), None),
    "a trivial subclass of Channel": (System(channel=Trivial()), None),
    "a subclass of Channel with a variable": (System(channel=TurningElements()), None),
    "a subclass of Objective": (System(), Frugal()),
    "Objective.constraints": (System(), Sensing()),
    "objective.kind=max_min": (System(), Objective("max_min")),
    "Channel.mix": (System(channel=Unmixed()), None),
    "System.sample_rates": (OwnRates(), None),
    "backend=reference": (System(backend="reference"), None),
}
clustered = partial(System, pilots=Pilots(5), clusters=Clusters("pilot"))
OTHER_RECEIVERS = {
    "receiver=mr": System(receiver=MaximumRatio()),
    "link=downlink": System(link="downlink"),
    "link=both": System(link="both"),
    "link=downlink receiver=lp_mmse, 5 pilots, clusters": clustered(receiver=PartialLocal(), link="downlink"),
    "receiver=p_mmse, 5 pilots, clusters": clustered(receiver=PartialCentralized()),
    "link=downlink receiver=p_mmse, 5 pilots, clusters": clustered(receiver=PartialCentralized(), link="downlink"),
}


def search(csi: StatisticalCSI, system: System, preset: str = "adaptive", objective: Objective | None = None) -> Search:
    problem = Problem(csi, system, objective or Objective())
    return Search(problem, Solver.preset(preset), system.fit(csi, system.home(csi)), 10**6)


def report(what: str, plain: float, ours: float) -> None:
    print(f"{what}: {plain / ours:.1f}x ({1e3 * plain:.2f} ms against {1e3 * ours:.2f} ms)", flush=True)


def step_and_evaluation(device: str) -> None:
    csi, system = Ring().csi(64, device=device), System(max_samples=512)
    design = system.fit(csi, system.home(csi))
    fading = Fading.of(csi.drops, 0, Stream.FIT, 4).draw(
        torch.arange(600, device=device).view(1, 10, 10, 6).expand(64, -1, -1, -1)
    )
    torch.testing.assert_close(
        baseline.sum_rate(csi, design, 4, fading), system.rates(csi, design, fading).sum(-1), rtol=1e-3, atol=0
    )
    routes = {name: search(csi, each, objective=objective) for name, (each, objective) in ROUTES.items()}
    plain, *times = medians(
        baseline.PlainSolver(csi, design, system.panel, 16).step, *(r.step for r in routes.values())
    )
    for name, seconds in zip(routes, times, strict=True):
        report(f"Solver step, 64 drops x 16 samples, {name}", plain, seconds)

    matrix = torch.randn(2048, 2048, device=device)
    with torch.no_grad():  # The baseline takes 32 samples at a time, to stay in memory that is warm.
        plain, ours, matmul = medians(
            lambda: [baseline.sum_rate(csi, design, 32) for _ in range(16)],
            lambda: evaluate(csi, design, system, samples=512),
            lambda: matrix @ matrix,
            rounds=5,
        )
    report("Evaluation, 64 drops x 512 samples", plain, ours)
    rate, peak = 64 * 512 * FORWARD_FLOP / ours / 1e9, 2 * 2048**3 / matmul / 1e9
    print(f"Evaluation runs at {rate:.0f} Gflop/s, {rate / peak:.0%} of torch.matmul's {peak:.0f} Gflop/s")


def other_receivers(device: str) -> None:
    csi, system = Ring().csi(32, device=device), System()
    routes = {name: search(csi, each) for name, each in {"default": system, **OTHER_RECEIVERS}.items()}
    steps = (
        baseline.PlainSolver(csi, routes["default"].fixed, system.panel, 16).step,
        *(r.step for r in routes.values()),
    )
    plain, *times = medians(*steps)
    for name, seconds in zip(routes, times, strict=True):
        report(f"Solver step, 32 drops x 16 samples, {name}", plain, seconds)


def scouting(device: str) -> None:
    for name, csi in (("uniform", Ring().csi(32, device=device)), ("etoile", etoile().csi().to(device))):
        without, default = medians(*(partial(optimize, csi, solver=s) for s in (Solver(scouts=0), Solver())), rounds=3)
        print(f"A whole design on {name}: {default / without:.1f}x the time without scouts", flush=True)


def sounding(device: str) -> None:
    plan, system = Sounding(16).plan(Panel(), 10), System()
    for name, csi in (("uniform", Ring().csi(4, device=device)), ("etoile", etoile().csi(4, device=device))):
        # Each AP has other poses, so that none can use another's work.
        poses = plan.map(lambda values: values + 0.01 * torch.rand_like(values) * (values != 0))
        channels = Sounding(16).simulate(csi, system.channels(csi), poses, 0)
        jobs = (partial(estimate_csi, channels[:drops], poses.positions, poses.orientations) for drops in (1, 4))
        one, four = medians(*jobs, rounds=3)
        print(f"estimate_csi on {name}: {one:.1f} s for one drop, and {four / one:.1f}x that for four", flush=True)
        found = estimate_csi(channels, poses.positions, poses.orientations)
        checked, plain = medians(*(partial(optimize, each) for each in (found, replace(found, detail=None))), rounds=3)
        print(f"  Checking the design on the plausible channels makes optimize take {checked / plain:.1f}x the time")


def instantaneous(device: str) -> None:
    seconds = compare(Ring(), drops=8, schemes=["6dma", "instantaneous"], device=device).record["schemes"]
    print(f"instantaneous: {seconds['instantaneous']['seconds'] / seconds['6dma']['seconds']:.0f}x the time of 6dma")
    csi, panel = Ring().csi(64, device=device), Panel(rows=1, columns=1)
    (step,) = medians(baseline.PlainSolver(csi, System().fit(csi, System().home(csi)), Panel(), 16).step)
    tiny = compare(Ring("uniform", 1, 1), System(panel), drops=24, schemes=["instantaneous"], device=device)
    seconds = tiny["instantaneous"]["seconds"]
    print(
        f"The same on 24 drops of one AP, antenna and user: {seconds / step:.0f} steps of the baseline, {seconds:.0f} s"
    )


def book(device: str) -> None:
    for link in ("uplink", "downlink"):
        cost = command(f"device={device}", "scenario=book", f"link={link}", "drops=4", "schemes=[6dma]")
        print(f"scenario=book link={link}, designed and evaluated: {cost.computing / 4:.1f} s a drop", flush=True)


def compiled_step(device: str) -> None:
    csi, system = Ring().csi(64, device=device), System(backend="compiled")
    ours = search(csi, system)
    plain = baseline.PlainSolver(csi, ours.fixed, system.panel, 16)
    report("Solver step, 64 drops x 16 samples, backend=compiled", *medians(plain.step, ours.step))


def one_drop(device: str) -> None:
    csi, system = Ring().csi(1, device=device), System()
    design, generator = system.fit(csi, system.home(csi)), np.random.default_rng(0)
    pose = [
        value[0].cpu().numpy()
        for value in (design.positions.double(), design.orientations.double(), design.weights)
        if value is not None
    ]
    directions, amplitude = csi.directions[0].double().cpu().numpy(), (csi.power[0] / 2).sqrt().cpu().numpy()

    def paper() -> None:
        fading = amplitude * (
            generator.standard_normal(amplitude.shape) + 1j * generator.standard_normal(amplitude.shape)
        )
        baseline.paper_gradient(directions, fading, *pose)

    plain, single, sixteen = medians(paper, search(csi, system, "paper").step, search(csi, system).step)
    report("One drop, a step of Algorithm 1 (1 sample), against finite differences", plain, single)
    report("One drop, a default step (16 samples), against finite differences", 16 * plain, sixteen)


class Cost(NamedTuple):
    wall: float
    computing: float  # the seconds in the run's table, which leave out start-up and figures
    peak_gb: float


def command(*overrides: str, cache: str | None = None) -> Cost:
    environment = {**os.environ, **({"NUMBA_CACHE_DIR": cache} if cache else {})}
    with tempfile.TemporaryDirectory() as folder:
        start, arguments = time.perf_counter(), [sys.executable, str(RUN), f"hydra.run.dir={folder}", *overrides]
        process = subprocess.Popen(arguments, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        wall = time.perf_counter() - start
        if status:
            sys.exit(f"{' '.join(arguments)} failed")
        schemes = json.loads((Path(folder) / "results.json").read_text())["schemes"].values()
    return Cost(
        wall, sum(s["seconds"] for s in schemes), usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def _python(*arguments: str) -> None:
    subprocess.run([sys.executable, *arguments], check=False, capture_output=True)


def waiting(device: str) -> None:
    """What a small job spends on anything but its designs, in units of the time that Python takes to import torch."""
    costs: list[Cost] = []
    unit, _, helped, mistyped = medians(
        partial(_python, "-c", "import torch"),
        lambda: costs.append(command(f"device={device}", "scenario=dense", "drops=2")),
        partial(_python, str(RUN), "--help"),
        partial(_python, str(RUN), "drop=2"),
        rounds=3,
    )
    idle = float(np.median([cost.wall - cost.computing for cost in costs[1:]]))
    print(f"scenario=dense drops=2, all but the work: {idle / unit:.1f}x the {unit:.1f} s of import torch")
    print(f"--help: {helped / unit:.2f}x; a mistyped setting: {mistyped / unit:.2f}x", flush=True)
    with tempfile.TemporaryDirectory() as cache:
        first, second = (command(f"device={device}", "drops=2", cache=cache).wall for _ in range(2))
    print(f"Compiling the kernels: {(first - second) / unit:.1f}x, which is {first - second:.0f} s", flush=True)


def whole_runs(device: str) -> None:
    run = partial(command, f"device={device}")
    run("drops=2", "solver.iterations=2")  # fills the usual cache
    cost = run("scenario=dense")
    print(f"Default run, scenario=dense: {cost.wall:.0f} s, {cost.peak_gb:.2f} GB", flush=True)
    few, many = (run(f"drops={drops}", "schemes=[fpa,6dma]") for drops in (200, 2000))
    ratios = f"{many.wall / few.wall:.1f}x the wall time, {many.computing / few.computing:.1f}x the computing"
    print(f"2000 drops against 200: {ratios}, {many.peak_gb:.2f} GB against {few.peak_gb:.2f} GB", flush=True)
    cost = run(*LARGE, "schemes=[centralized_fpa,fpa,6dma,policy]")
    print(f"M=100, K=40, N=8, 20 drops: {cost.wall:.0f} s, {cost.peak_gb:.2f} GB", flush=True)


def large_step(device: str) -> None:
    csi, system = Ring("uniform", 100, 40).csi(20, device=device), System(Panel(columns=4))
    ours = search(csi, system)
    report(
        "Solver step, M=100, K=40, N=8, 20 drops",
        *medians(baseline.PlainSolver(csi, ours.fixed, system.panel, 16).step, ours.step, rounds=3),
    )


def optimizer_step(device: str) -> None:
    params = [torch.randn(500, 500, device=device).requires_grad_() for _ in range(40)]
    for param in params:
        param.grad = torch.randn_like(param)
    variants = {"default": CSSCA(params), "adaptive with bounds": CSSCA(params, bounds=(-1, 1), adaptive=True)}
    adam, *ours = medians(torch.optim.Adam(params).step, *(optimizer.step for optimizer in variants.values()))
    for name, seconds in zip(variants, ours, strict=True):
        print(f"CSSCA step on 10M parameters, {name}: {seconds / adam:.2f}x Adam's {1e3 * adam:.1f} ms")


def any_problem(device: str) -> None:
    """`benchmarks.problems` compares what the methods reach."""
    solve = partial(flexible_precoding.solve, 2.5, effort="quick", device=device, progress=False)
    ours, *others = medians(*(partial(solve, method=method) for method in METHODS), rounds=3)
    for method, seconds in zip(list(METHODS)[1:], others, strict=True):
        report(f"maximize on flexible precoding, against method={method}", seconds, ours)

    data = staples.draw(8, users=6)
    options: dict[str, Any] = {"effort": "quick", "device": device, "progress": False}

    def in_single(x: dict[str, torch.Tensor], data: dict[str, torch.Tensor]) -> torch.Tensor:
        return staples.sinrs(x, data).float()  # which rules Newton's method out

    with warnings.catch_warnings(action="ignore"):  # The plain precoder gets one.
        following, plain, polished, least = medians(
            partial(staples.max_min, data, True, **options),
            partial(staples.max_min, data, False, **options),
            partial(maximize_min, in_single, staples.variables(6, 1.0, follows=True), data, **options),
            partial(staples.least_power, data, True, **options),
            rounds=3,
        )
    report("maximize_min with a following precoder, against a plain one", plain, following)
    report("maximize_min with Newton's finish, against that by L-BFGS", polished, following)
    report("maximize_min, against minimize under the same users' SINR targets", least, following)


def problem_routes(device: str) -> None:
    """`benchmarks.race` compares the default with other programs."""
    data = random_paths(100, users=3, paths=6)

    def solve(precoder: Precoder | None = None, **options: Any) -> Callable[[], Any]:
        variables = {"tx": Antennas(4, size=(3, 3)), "w": precoder or Precoder(4, 3, 10.0)}
        defaults: dict[str, Any] = {"effort": "quick", "device": device, "progress": False}
        return partial(maximize, race.by_our_formulas, variables, data, **(defaults | options))

    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        routes = {
            "backend=reference": solve(backend="reference"),
            "backend=torch": solve(backend="torch"),
            "effort=glance": solve(effort="glance"),
            "a power for each instance": solve(precoder=Precoder(4, 3, torch.linspace(1, 20, 100))),
            "a power for each antenna": solve(precoder=Precoder(4, 3, 2.5, per_antenna=True)),
            "all answers in a store": solve(store=folder),
        }
        usual, *others = medians(solve(), *routes.values(), rounds=3)
        for name, seconds in zip(routes, others, strict=True):
            report(f"maximize with {name}, against its usual route", usual, seconds)

        rows = multipath(planar_array(2, 2), data["direction"], data["gain"]).to(device)
        searched, dual = medians(
            partial(maximize_min, lambda x, data: sinr(data["h"], x["w"]), {"w": Precoder(4, 3, 10.0)}, {"h": rows}),
            partial(max_min_precoder, rows, 10.0),
            rounds=3,
        )
        report("max_min_precoder, against maximize_min", searched, dual)

        methods = {"ours": lambda seed: solve(seed=seed)()}
        threads = torch.get_num_threads()
        # Each job would otherwise start a team of its own, and they would fight for the cores.
        torch.set_num_threads(1)
        with ThreadPoolExecutor(2) as executor:
            alone, spread = medians(
                *(partial(sweep, range(4), methods, "Seed", executor=each) for each in (None, executor)), rounds=3
            )
        torch.set_num_threads(threads)
        report("sweep on two threads, against one after another", alone, spread)


# Whole runs come first: a child process starts with its parent's peak memory.
PARTS = {
    "runs": whole_runs,
    "waiting": waiting,
    "book": book,
    "step": step_and_evaluation,
    "receivers": other_receivers,
    "scouting": scouting,
    "sounding": sounding,
    "instantaneous": instantaneous,
    "drop": one_drop,
    "large": large_step,
    "optimizer": optimizer_step,
    "maximize": any_problem,
    "routes": problem_routes,
    "compiled": compiled_step,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args()
    if options.device != "cpu" and not torch.cuda.is_available():
        parser.error(f"--device {options.device}: PyTorch finds no CUDA GPU")
    vectors = torch.backends.cpu.get_cpu_capability()
    print(f"torch {torch.__version__} on {options.device}, {torch.get_num_threads()} threads, {vectors}")
    for part in options.only:
        PARTS[part](options.device)
