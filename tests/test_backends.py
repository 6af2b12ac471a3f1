import ast
from pathlib import Path

import pytest
import torch

from torch6dma import Ring, System, backends, evaluate
from torch6dma.receivers import Local, Receiver

PACKAGE = Path(backends.__file__).parent
calls = []


def doubled_noise(receiver, ensemble, weights, fading):
    calls.append(type(receiver))
    if receiver.name != "mr":
        return NotImplemented
    terms = Receiver.terms.__wrapped__(receiver, ensemble, weights, fading)
    return terms._replace(disturbance=2 * terms.disturbance)


def test_a_new_backend_is_one_entry(monkeypatch):
    monkeypatch.setitem(backends.BACKENDS, "mine", backends.Backend("torch6dma.errors"))
    monkeypatch.setattr("torch6dma.errors.KERNELS", {Receiver.terms: doubled_noise}, raising=False)
    csi = Ring("uniform", 2, 3).csi(1)

    def rates(receiver, backend):
        return evaluate(csi, system=System(receiver=receiver, backend=backend), samples=8).rates

    assert (rates("mr", "mine") < rates("mr", "torch")).all()
    assert torch.equal(rates("local", "mine"), rates("local", "torch"))
    assert Local in calls


@pytest.mark.parametrize("folder", ["channel", "receivers", "design", "scenarios", "policy", "comparison"])
def test_the_model_imports_no_kernel_and_no_hydra(folder):
    imported = set()
    for path in (PACKAGE / folder).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported.update([getattr(node, "module", None) or "", *(alias.name for alias in node.names)])
    assert "torch" in imported
    assert not [name for name in imported if {"kernels", "numba", "hydra", "experiment"} & set(name.split("."))]


def test_the_working_clock_stands_still_during_set_up(monkeypatch):
    ticks = iter([0.0, 1.0, 2.0, 5.0, 13.0, 14.0])
    clock, cpu = backends.SetUpClock(), torch.device("cpu")
    with monkeypatch.context() as patch:
        patch.setattr(backends.time, "perf_counter", lambda: next(ticks))
        start = clock.working_time(cpu)
        with clock.running(), clock.running():
            pass
        assert clock.working_time(cpu) - start == 2
