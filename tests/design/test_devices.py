"""The CUDA path: what the meta device can show anywhere, and parity where there is a GPU."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch6dma import Objective, Pilots, Ring, Solver, System, evaluate, load_policy, optimize
from torch6dma.channel import Fading, Stream
from torch6dma.design.search import Problem, Search
from torch6dma.receivers import LSFD, Centralized, MaximumRatio, Serial

SYSTEMS = {
    "local": System(),
    "serial": System(receiver=Serial()),
    "lsfd": System(receiver=LSFD()),
    "mr": System(receiver=MaximumRatio()),
    "centralized": System(receiver=Centralized()),
    "pilots and power": System(pilots=Pilots(2), power_range_db=10),
}
WAITING = ("_local_scalar_dense", "_linalg_check_errors", "nonzero", "cholesky_solve")
gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls, self.on_host = [], []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.calls.append(str(function))
        if any(isinstance(x, torch.Tensor) and x.is_cpu and x.ndim for x in tree_leaves((args, kwargs, result))):
            self.on_host.append(str(function))
        return result


def search(system, solver, device, drops=2, kind="sum_rate"):
    csi = Ring("uniform", 3, 4, 2).csi(drops, device=device)
    return Search(Problem(csi, system, Objective(kind)), solver, system.fit(csi, system.home(csi), samples=4), 10)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize(("preset", "kind"), [("paper", "sum_rate"), ("adaptive", "proportional_fair")])
def test_a_step_reads_nothing_on_the_host_and_has_no_loop_over_drops(name, preset, kind):
    counts = []
    for drops in (2, 5):
        running = search(SYSTEMS[name], Solver.preset(preset, refit_every=1), "meta", drops, kind)
        running.step()
        with Recorder() as recorder:
            running.step()
        assert not recorder.on_host
        assert not [call for call in recorder.calls if any(word in call for word in WAITING)]
        assert running.design().positions.is_meta
        counts.append(len(recorder.calls))
    assert counts[0] == counts[1] > 100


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
def test_a_cuda_step_does_not_synchronise():
    running = search(System(), Solver(), "cuda")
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
