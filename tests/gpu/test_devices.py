"""The CUDA path: what the meta device can show anywhere, and parity where there is a GPU."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch6dma import (
    InputError,
    MeasuredPattern,
    Objective,
    Panel,
    Pilots,
    Ring,
    Solver,
    System,
    compare,
    evaluate,
    load_policy,
    optimize,
)
from torch6dma.backends import choose_device
from torch6dma.channel import Fading, Stream
from torch6dma.policy import Architecture, Unrolled
from torch6dma.policy.training.trainer import Trainer, Training
from torch6dma.receivers import LSFD, Centralized, MaximumRatio, Serial
from torch6dma.schemes import SCHEMES, SchemeInput
from torch6dma.solver.problem import Problem
from torch6dma.solver.search import Search

SYSTEMS = {
    "local": System(),
    "serial": System(receiver=Serial()),
    "lsfd": System(receiver=LSFD()),
    "mr": System(receiver=MaximumRatio()),
    "centralized": System(receiver=Centralized()),
    "pilots and power": System(pilots=Pilots(2), power_range_db=10),
}
WAITING = ("_local_scalar_dense", "_linalg_check_errors", "nonzero", "cholesky_solve")
gpu = pytest.mark.usefixtures("cuda")


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls, self.on_host, self.waits = [], [], []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.calls.append(str(function))
        if any(isinstance(x, torch.Tensor) and x.is_cpu and x.ndim for x in tree_leaves((args, kwargs, result))):
            self.on_host.append(str(function))
        inputs, outputs = ([x for x in tree_leaves(each) if isinstance(x, torch.Tensor)] for each in (args, result))
        upload = "_to_copy" in str(function) and inputs[0].is_cpu and outputs[0].is_meta
        if upload and not kwargs.get("non_blocking"):
            self.waits.append(str(function))
        if any(word in str(function) for word in WAITING) and inputs[0].is_meta:
            self.waits.append(str(function))
        return result


def search(system, solver, device, drops=2, objective=None):
    csi = Ring("uniform", 3, 4, 2).csi(drops, device=device)
    return Search(
        Problem(csi, system, objective or Objective()), solver, system.fit(csi, system.home(csi), samples=4), 10
    )


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize(
    ("preset", "objective"), [("paper", None), ("adaptive", Objective("proportional_fair", min_rate=1))]
)
def test_a_step_reads_nothing_on_the_host_and_has_no_loop_over_drops(name, preset, objective):
    counts = []
    for drops in (2, 5):
        running = search(SYSTEMS[name], Solver.preset(preset, refit_every=1), "meta", drops, objective)
        running.step()
        with Recorder() as recorder:
            running.step()
        assert not recorder.on_host
        assert not [call for call in recorder.calls if any(word in call for word in WAITING)]
        assert running.design().positions.is_meta
        counts.append(len(recorder.calls))
    assert counts[0] == counts[1] > 50


@pytest.mark.parametrize("scheme", ["6dma", "policy", "selection", "random", "swarm", "alternating"])
def test_unlike_panels_and_a_measured_pattern_stay_on_the_device(scheme):
    flat = MeasuredPattern(range(0, 360, 30), range(0, 181, 30), torch.zeros(12, 7))
    panel = Panel(per_ap={"AP1": {"rows": 1, "pattern": flat}, "AP2": {"region": "shared"}})
    csi, policy = Ring("uniform", 3, 4, 2).csi(2, device="meta"), Unrolled(Architecture(4, 1, 1, "unrolled", 2, 1))
    system, solver = SCHEMES[scheme].system(System(panel).at(csi)), Solver(iterations=6, samples=2, safeguard=False)
    brief = SchemeInput(csi, system, solver, Objective(), 0, policy.to("meta").design, weighed=policy.weighed)
    assert SCHEMES[scheme].design(brief).weights.is_meta


def test_a_training_step_never_waits_for_the_device():
    trainer = Trainer(Training(steps=10, drops=2, architecture=Architecture(4, 1, 1)), "meta")
    trainer.step()
    with Recorder() as recorder:
        trainer.step()
    assert "aten.addmm.default" in recorder.calls
    assert not recorder.waits


def test_a_gpu_that_cannot_run_is_named(monkeypatch):
    """This build of torch fails on any CUDA operation, as one without code for the card does."""
    if torch.cuda.is_initialized():
        pytest.skip("needs a machine without a working GPU")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with pytest.warns(UserWarning, match="Running on the CPU. PyTorch .* fails on the GPU"):
        assert choose_device("auto", "auto").type == "cpu"
    with pytest.raises(InputError, match="device=cuda cannot be used"):
        choose_device("cuda", "auto")


def test_running_out_of_memory_halves_the_chunk(monkeypatch):
    ring, settings = Ring("uniform", 2, 3), {"schemes": ["6dma"], "solver": Solver(iterations=5), "drops": 5}
    expected, fit, sizes = compare(ring, **settings)["6dma"].sum_rate, System.fit, []

    def small_card(self, csi, *rest, **options):
        sizes.append(len(csi))
        if len(csi) > 2:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return fit(self, csi, *rest, **options)

    monkeypatch.setattr(System, "fit", small_card)
    with pytest.warns(UserWarning, match="chunks are halved"):
        assert compare(ring, **settings)["6dma"].sum_rate == pytest.approx(expected, rel=1e-4)
    assert [size for size in sizes if size > 2] == [5, 3]


@gpu
@pytest.mark.parametrize("name", SYSTEMS)
def test_cuda_equals_cpu(name):
    def run(device):
        csi, system = Ring().csi(3, device=device, dtype=torch.float64), SYSTEMS[name]
        design = system.fit(csi, system.home(csi)).map(torch.Tensor.requires_grad_)
        rates = system.rates(csi, design, Fading.of(csi.drops, 0, Stream.FIT, 32))
        return [x.cpu() for x in (rates, *torch.autograd.grad(rates.sum(), (design.positions, design.orientations)))]

    torch.testing.assert_close(run("cuda"), run("cpu"), rtol=1e-3, atol=1e-4)


@gpu
@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_a_cuda_step_does_not_synchronise(backend):
    running = search(System(backend=backend), Solver(), "cuda")
    running.step()
    torch.cuda.set_sync_debug_mode("error")
    try:
        running.step()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert running.design().positions.isfinite().all()


@gpu
def test_cuda_solver_and_policy_reach_the_cpu_rate():
    def rates(device):
        csi = Ring().csi(8, device=device)
        return [
            evaluate(csi, design).sum_rate.mean().item()
            for design in (optimize(csi), load_policy().to(device).design(csi))
        ]

    assert rates("cuda") == pytest.approx(rates("cpu"), rel=0.01)


def test_a_user_with_an_nvidia_card_is_told_why_the_run_is_on_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "cuda", None)
    monkeypatch.setattr("shutil.which", lambda name: name if name == "nvidia-smi" else None)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    with pytest.warns(UserWarning, match="NVIDIA's driver, but PyTorch .* was built without CUDA"):
        assert choose_device("auto", "auto").type == "cpu"
