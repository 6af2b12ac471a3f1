"""The check command: does each backend agree with the formulas on this machine, and which is fastest?"""

import platform
import statistics
import warnings
from importlib.metadata import PackageNotFoundError, version
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.backends import SET_UP, choose_device
from torch6dma.backends.devices import TF32_NOTE
from torch6dma.errors import InputError, check_count
from torch6dma.hardware import Design
from torch6dma.numerics.geometry import rounds_products
from torch6dma.problems import Antennas, Precoder, Solution, Values, maximize, multipath, rates
from torch6dma.scenarios import Ring
from torch6dma.solver import Objective, Solver
from torch6dma.solver.problem import Problem
from torch6dma.solver.sampler import Sampler
from torch6dma.solver.search import Search
from torch6dma.system import System, evaluate
from torch6dma.version import __version__

TOLERANCE = 1e-3  # relative to the norm of the rates, and of each variable's gradient
SAMPLES = 64
ROUNDS = 5
ROUND_SECONDS = 0.2
PROBLEM_INSTANCES = 16
SEARCH_TOLERANCE = 0.02  # of the mean value. Other rounding may lead a search to other local optima.
CPU = torch.device("cpu")


class BackendTrial(NamedTuple):
    error: float
    step_seconds: float
    set_up_seconds: float


def _search(start: Design, backend: str, device: torch.device, dtype: torch.dtype) -> Search:
    csi = Ring().csi(len(start.positions), device=device, dtype=dtype)
    return Search(Problem(csi, System(backend=backend), Objective()), Solver(), start.to(device, dtype), 10**6)


def _rates(search: Search) -> Tensor:
    return evaluate(search.problem.csi, search.fixed, search.problem.system, samples=SAMPLES).rates


def reference(start: Design) -> list[Tensor]:
    """Return rates and gradients from the plain formulas and autograd, in double precision on the CPU."""
    search = _search(start, "torch", CPU, torch.float64)
    return [_rates(search), *Sampler.sampled_gradients(search.sampler)[0].values()]


def trial(start: Design, expected: list[Tensor], backend: str, device: torch.device) -> BackendTrial:
    """Compare the same with a backend's, and time its steps. A backend that would fall back raises its warning."""
    before = SET_UP.seconds
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*compiled step")
        (search := _search(start, backend, device, torch.float32)).step()
    found = [_rates(search), *(param.grad for param in search.params.values() if param.grad is not None)]
    errors = [(ours.cpu() - true).norm() / true.norm() for ours, true in zip(found, expected, strict=True)]
    times = []
    for _ in range(ROUNDS):
        began = SET_UP.working_time(device)
        taken = search.taken
        while search.taken == taken or SET_UP.working_time(CPU) - began < ROUND_SECONDS:
            search.step()
        times.append((SET_UP.working_time(device) - began) / (search.taken - taken))
    return BackendTrial(torch.stack(errors).max().item(), statistics.median(times), SET_UP.seconds - before)


def _channel(x: Values, data: Values) -> Tensor:
    return multipath(x["tx"], data["direction"], data["gain"])


def _sum_rate(x: Values, data: Values) -> Tensor:
    return rates(_channel(x, data), x["w"]).sum(-1)


def check_problems(device: torch.device) -> bool:
    """Print a line for `maximize` on the CPU and on the device, and say whether all agree.

    Its values must be those of its answers in double precision on the CPU, and a GPU's must be as good as the CPU's.
    """
    generator = torch.Generator().manual_seed(0)
    data = {
        "direction": torch.rand(PROBLEM_INSTANCES, 3, 4, 2, generator=generator, dtype=torch.float64) - 0.5,
        "gain": torch.randn(PROBLEM_INSTANCES, 3, 4, generator=generator, dtype=torch.complex128),
    }
    variables = {"tx": Antennas(4, (3, 3)), "w": Precoder(4, 3, 10, channel=_channel)}
    print(f"\nproblems.maximize on {PROBLEM_INSTANCES} instances:", flush=True)
    found: dict[torch.device, Solution] = {}
    agree = True
    for place in dict.fromkeys([CPU, device]):
        name = f"device={place}"
        try:
            found[place] = best = maximize(_sum_rate, variables, data, effort="quick", device=place, progress=False)
        except (InputError, RuntimeError) as error:
            print(f"  {name:32} cannot be used. {' '.join(str(error).split())[:300]}", flush=True)
            return False
        true = _sum_rate({key: each.cpu() for key, each in best.x.items()}, data)
        error_share = ((best.value.cpu() - true).norm() / true.norm()).item()
        right = error_share <= TOLERANCE and true.mean() >= (1 - SEARCH_TOLERANCE) * found[CPU].value.mean()
        print(f"  {name:32} {'agrees' if right else 'DISAGREES'} (error {error_share:.0e}) {best.seconds:8.2f} s")
        agree = agree and bool(right)
    return agree


def describe(device: torch.device) -> str:
    packages = [f"torch6dma {__version__}", f"Python {platform.python_version()}"]
    for name in ("torch", "numpy", "numba", "triton"):
        try:
            packages.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            packages.append(f"no {name}")
    cpu = f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"
    gpu = "none in use"
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        free = torch.cuda.mem_get_info(device)[0]
        gpu = f"{card.name}, sm_{card.major}{card.minor}, {free / 1e9:.1f} GB free, CUDA {torch.version.cuda}"
    lines = [", ".join(packages), f"CPU: {cpu}", f"GPU: {gpu}"]
    if rounds_products():
        lines.append(f"If a backend disagrees, look here first. {TF32_NOTE}")
    return "\n".join(lines)


def main(device_name: str, drops: int | None, compiled: bool) -> int:
    """Print the report, and return 1 if a backend gives other numbers than the formulas."""
    device = choose_device(device_name, "auto")
    if drops is None:
        drops = 32 if device == CPU else 200
    check_count("--drops", drops, 1, 1000)
    print(f"{describe(device)}\n\nA solver step on {drops} drops of the uniform ring:", flush=True)
    csi = Ring().csi(drops)
    system = System(backend="reference")
    expected = reference(start := system.fit(csi, system.home(csi), samples=SAMPLES))
    routes = [("fused", CPU), ("torch", CPU), ("torch", device), *([("compiled", device)] if compiled else [])]
    trials = {}
    for backend, place in dict.fromkeys(routes):
        name = f"device={place} backend={backend}"
        try:
            trials[name] = found = trial(start, expected, backend, place)
        except (InputError, UserWarning, RuntimeError, ImportError) as error:
            print(f"  {name:32} cannot be used. {' '.join(str(error).split())[:300]}", flush=True)
            continue
        verdict = "agrees" if found.error <= TOLERANCE else "DISAGREES"
        timing = f"{1e3 * found.step_seconds:8.2f} ms, after {found.set_up_seconds:.0f} s of set-up"
        print(f"  {name:32} {verdict} (error {found.error:.0e}) {timing}", flush=True)
    right = sorted((name for name in trials if trials[name].error <= TOLERANCE), key=lambda n: trials[n].step_seconds)
    if right:
        print(f"\nFastest: {right[0]}")
    if len(right) > 1 and right[0].endswith("compiled"):
        best = trials[right[0]]
        second = trials[right[1]]
        steps = best.set_up_seconds / max(second.step_seconds - best.step_seconds, 1e-9)
        print(f"Its set-up is repaid after {steps:,.0f} steps. For a shorter job, use {right[1]}")
    problems_agree = check_problems(device)
    return int(len(right) < len(trials) or not right or not problems_agree)
