"""Comparisons on the simulated GPU. A few run with every test; `make test-simulated-gpu` runs every route."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.simulated_gpu import SimulatedGPU
from benchmarks.speed import Frugal, Unmixed
from examples.element_rotation import TurningElements
from examples.wmmse_downlink import WeightedMMSE
from torch6dma import (
    Book,
    Channel,
    Clusters,
    Comparison,
    MeasuredPattern,
    Objective,
    Panel,
    Pilots,
    Ring,
    Solver,
    Sounding,
    StatisticalCSI,
    System,
    Tracking,
    Uncertainty,
    compare,
    optimize,
)
from torch6dma.channel import Stream
from torch6dma.comparison.workload import Workload
from torch6dma.experiment import check
from torch6dma.kernels import eager
from torch6dma.policy import Architecture, Unrolled
from torch6dma.problems.effort import PRESETS, Effort
from torch6dma.receivers import RECEIVERS
from torch6dma.schemes import SCHEMES
from torch6dma.solver.problem import Problem
from torch6dma.solver.search import Search


class LittleTurning(Objective):
    def constraints(self, rates, design, csi):
        return design.orientations.square().sum(2) - 0.05


RING, SOLVER = Ring("uniform", 3, 4, 2), Solver(iterations=30, samples=4, scouts=12, validation_samples=16)
PATTERN = MeasuredPattern(range(0, 360, 30), range(0, 181, 30), np.random.default_rng(0).random((12, 7)))
CLUSTERED = {"pilots": Pilots(2), "clusters": Clusters("pilot")}
MODELS = {
    "pilots": {"pilots": Pilots(2)},
    "power": {"power_range_db": 10},
    "strongest": {"clusters": Clusters("strongest", 2)},
    "rician": {"channel": Channel("rician")},
    "phase": {"channel": Channel("phase")},
    "slant": {"panel": Panel(polarization=45)},
    "robust": {"robust": Uncertainty(1, 1)},
    "shared": {"panel": Panel(region="shared")},
    "steps": {"panel": Panel(position_step_wavelengths=0.1, rotation_step_deg=5)},
    "measured": {"panel": Panel(pattern=PATTERN)},
    "mixed": {"panel": Panel(per_ap={"AP1": {"rows": 1, "pattern": "tr38901"}, "AP2": {"region": "shared"}})},
    "near field": {"channel": Channel(wavefront="spherical"), "robust": Uncertainty(1)},
    "coupling": {"panel": Panel(coupling=True, per_ap={"AP1": {"rows": 1, "pattern": PATTERN}})},
    "own channel": {"channel": TurningElements()},
}
ROUTES = {
    **{f"scheme {name}": {"schemes": [name]} for name in SCHEMES},
    **{name: {"system": System(**parts), "schemes": ["6dma", "policy"]} for name, parts in MODELS.items()},
    **{
        f"{name} {link}{' in clusters' * bool(parts)}": {"system": System(receiver=name, link=link, **parts)}
        for name, kind in RECEIVERS.items()
        for link in ("uplink", "downlink", "both")
        for parts in [{}, *[CLUSTERED] * kind.clustered]
    },
    **{f"solver {name}": {"solver": Solver.preset(name, iterations=30)} for name in ("paper", "adam")},
    "starts": {"solver": replace(SOLVER, starts=3)},
    "fair": {"objective": Objective("proportional_fair", weights=[1, 2, 3, 4])},
    "minimum rate": {"objective": Objective(min_rate=0.3)},
    "max-min": {"objective": Objective("max_min", min_rate=[0.1, 0, 0, 0.2])},
    "own constraints": {"objective": LittleTurning()},
    "shared fading": {"system": System(channel=Unmixed())},
    "own rates": {"system": WeightedMMSE(link="downlink", iterations=1)},
    "own objective": {"objective": Frugal()},
    "downlink powers": {
        "system": System(link="downlink", power_range_db=10),
        "solver": replace(SOLVER, moments="tracked"),
    },
    "sounding": {"sounding": Sounding(6, 4), "dtype": "complex128"},  # Single rounding moves its rates by 0.1%.
    "shared pose": {"shared_pose": True},
    "warm start": {"warm_start": True},
    "double precision": {"dtype": "complex128", "schemes": ["6dma", "policy"]},
    "book": {"scenario": Book(num_aps=4, num_users=3)},
    "one of each": {"scenario": Ring("dense", 1, 1, 1), "system": System(Panel(1, 1))},
    "17 antennas and users": {"scenario": Ring("uniform", 9, 17, 1), "system": System(Panel(1, 17))},
    "traced": {"system": System(channel=Channel("traced"))},
}
EXPECTED_WARNINGS = {
    "scheme 6dma_known": "6dma_known is the same as 6dma",
    "near field": ".* have no length",
    "17 antennas and users": ".* Rayleigh distance",
}


@pytest.fixture
def gpu():
    with SimulatedGPU() as simulated:
        yield simulated


def traced_drops():
    csi = RING.csi(2)
    drawn = torch.rand(2, *csi.power.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    detail = replace(csi.known, phase=6 * drawn[0], delay=1e-6 * (1 + drawn[1]))
    return StatisticalCSI(csi.directions, csi.power, detail=detail)


def rates(device, route, steps=None, moves=2):
    route = {"scenario": RING, "system": System(), "solver": SOLVER, "schemes": ["6dma"], **route}
    route.update(system=replace(route["system"], backend="torch", max_samples=64))
    if route["system"].channel.fading == "traced":
        route["scenario"] = traced_drops()
    if steps:
        route["solver"] = replace(route["solver"], iterations=steps)
    torch.manual_seed(0)
    policy = Unrolled(Architecture(4, 1, moves, "unrolled", 2, 1))
    if any(SCHEMES[name].uses("tracking") for name in route["schemes"]):
        route["tracking"] = Tracking(1.0, 2, iterations=steps or 4)
    results = compare(**route, drops=2, device=device, policy=policy, samples=32, curve_points=0)
    return np.stack([results[name].sum_rate for name in route["schemes"]])


def marked(name):
    marks = [] if name == "double precision" else [pytest.mark.routes]
    if name in EXPECTED_WARNINGS:
        marks.append(pytest.mark.filterwarnings(f"ignore:{EXPECTED_WARNINGS[name]}"))
    return pytest.param(name, marks=marks)


@pytest.mark.filterwarnings("ignore:.*(has no effect|The policy)")
@pytest.mark.parametrize("name", [marked(name) for name in ROUTES])
def test_a_route_gives_the_cpus_rates_and_no_step_waits(name):
    expected, waits = rates("cpu", ROUTES[name]), []
    with SimulatedGPU() as gpu:
        np.testing.assert_allclose(rates("cuda", ROUTES[name]), expected, rtol=1e-3)
        for steps in (8, 12):
            counts = gpu.count()
            rates("cuda", ROUTES[name], steps, steps // 4)
            waits.append(counts.waits)
    assert counts.operations > 100
    # A shared region and constraints are checked after the last step. How long that takes depends on the pose.
    assert not [place for place in waits[1] - waits[0] if "spacing" not in place and "repair" not in place]


@pytest.mark.parametrize(
    ("work", "error"),
    [
        (lambda x: x + torch.ones(2), RuntimeError),
        (lambda x: torch.ones(2).add_(x), RuntimeError),
        (lambda x: torch.ones(2)[x.long()], RuntimeError),
        (lambda x: x.long() @ x.long(), RuntimeError),
        (lambda x: torch.ones(1).expand(2).pin_memory(), RuntimeError),
        (lambda x: np.asarray(x), TypeError),
    ],
)
def test_the_simulation_refuses_what_cuda_refuses(gpu, work, error):
    with pytest.raises(error):
        work(torch.ones(2, device="cuda"))


def test_the_simulation_counts(gpu):
    x, counts = torch.ones(10, device="cuda", requires_grad=True), gpu.count()
    (x * x).view(2, 5)
    assert (counts.operations, counts.moved, counts.waits.total(), x.is_cuda) == (1, 120, 0, True)
    for work in (x[0].item, x.tolist, x.cpu, x.nonzero, lambda: x[[0, 1]], lambda: x.new_tensor([1.0])):
        counts = gpu.count()
        work()
        assert counts.waits.total() == 1
    assert torch.autograd.grad(x.cpu().sum(), x)[0].is_cuda


def search(objective=None, drops=2, steps=300, **parts):
    csi, system = Ring().csi(drops, device="cuda"), System(**parts)
    return Search(
        Problem(csi, system, objective or Objective()), Solver(), system.fit(csi, system.home(csi), 0, 4), steps
    )


@pytest.mark.parametrize("objective", [None, Objective(min_rate=1)])
def test_a_default_step_is_a_few_operations_and_no_wait(gpu, objective):
    running, counts = search(objective), gpu.count()
    for _ in range(16):
        running.step()
    assert not counts.waits
    assert counts.operations / 16 < (230 if objective else 170)


def test_cached_fading_is_the_fading(gpu):
    csi, system = RING.csi(2, device="cuda"), System(pilots=Pilots(2), max_samples=12)
    problem = Problem(csi[[0, 1, 0, 1]], system, Objective(), repeats=2)
    ensembles = [problem.prepared(problem.home()), System().ensemble(problem.csi, problem.home())]
    fading = problem.fading(Stream.TRAINING, 3, 1, paired=True).expecting(30)
    for index, aps in [(0, slice(None))] * 6 + [(1, slice(None)), (0, slice(1, 2)), (0, slice(None))]:
        cached, plain = (ensembles[index].sample(each, aps) for each in (fading, replace(fading, cache=None)))
        torch.testing.assert_close(cached.cpu(), plain.cpu())
        fading = fading.next()


def test_a_pattern_takes_gains_on_the_gpu(gpu):
    gains = torch.ones(12, 7, device="cuda", requires_grad=True)
    pattern = MeasuredPattern(torch.arange(0, 360, 30, device="cuda"), range(0, 181, 30), gains)
    assert pattern(torch.eye(3, device="cuda")).tolist() == pytest.approx([10**0.05] * 3)


def test_the_memory_follows_what_is_free():
    def planned(free_gb, **settings):
        with SimulatedGPU(free_gb):
            workload = Workload.of(Comparison(Ring(), drops=1000, **settings))
        return workload.chunk_drops * workload.system.max_samples

    assert planned(2) == planned(20, memory_gb=1.4) < planned(20) / 5


def test_auto_takes_the_same_steps_whatever_ran_before(gpu):
    assert {type(search(steps=10**6).sampler) for _ in range(3)} == {eager.EagerSampler}


def test_the_simulation_knows_cudas_traps(gpu):
    column, matrices = torch.ones(2, 3, 1, device="cuda"), torch.eye(17, device="cuda").repeat(20, 1, 1)
    with pytest.raises(RuntimeError, match="no C compiler"):
        column @ column.mT
    with pytest.raises(RuntimeError, match="order that varies"):
        column.scatter_add(1, 0 * column.long(), column)
    counts = gpu.count()
    torch.linalg.inv_ex(matrices.double() @ matrices.double())
    assert (counts.waits.total(), counts.products, counts.solves, counts.double_solves) == (1, 20, 20, 20)


@pytest.mark.filterwarnings("ignore:.*(has no effect|Rayleigh)")
@pytest.mark.parametrize("name", ["one of each", "17 antennas and users", "lp_mmse downlink in clusters"])
def test_a_design_meets_none_of_those_traps(name):
    route = {**ROUTES[name], "solver": replace(SOLVER, iterations=2)}
    expected = rates("cpu", route)
    with SimulatedGPU() as gpu:
        counts = gpu.count()
        np.testing.assert_allclose(rates("cuda", route), expected, rtol=1e-3)
    assert not [place for place in counts.waits if "linalg" in place or "receivers" in place or "kernels" in place]


def test_the_default_design_solves_next_to_nothing_in_double_precision(gpu):
    counts = gpu.count()
    optimize(Ring("dense").csi(1, device="cuda"), solver=SOLVER)
    assert counts.double_solves < counts.solves / 100


def test_the_check_command_times_each_backend_and_names_a_wrong_one(command, monkeypatch):
    monkeypatch.setattr(check, "ROUND_SECONDS", 0)
    monkeypatch.setattr(check, "PROBLEM_INSTANCES", 2)
    monkeypatch.setitem(PRESETS, "quick", Effort(2, 0, 3, 4))
    with SimulatedGPU():
        done = command("check", "--drops=1", "--no-compile")
    assert (done.code, done.out.count(" agrees")) == (0, 5)
    assert all(text in done.out for text in ("GPU: simulated GPU, sm_86", "device=cuda backend=torch", "Fastest: "))
    right = eager.rates_and_gradient
    monkeypatch.setattr(eager, "rates_and_gradient", lambda *given: [1.01 * each for each in right(*given)])
    done = command("check", "--drops=1", "--no-compile", "--device=cpu")
    assert (done.code, done.out.count("DISAGREES"), "Fastest: device=cpu backend=fused" in done.out) == (1, 1, True)
    assert command("check", "--drops=0").code == 2
