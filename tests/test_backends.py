import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torch6dma import InputError, Ring, System, backends, evaluate
from torch6dma.receivers import Local, Receiver

PACKAGE = Path(backends.__file__).parents[1]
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


def loaded_by(program):
    """Return the top-level packages and our own modules that a fresh process holds after a program."""
    line = f"import sys\n{program}\nprint(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", line], cwd=PACKAGE.parent, capture_output=True, text=True, check=True)
    return {name if name.startswith("torch6dma") else name.partition(".")[0] for name in done.stdout.split()}


def test_the_model_loads_no_compiler_no_figure_and_no_hydra():
    paths = (path.relative_to(PACKAGE.parent).with_suffix("") for path in PACKAGE.rglob("*.py"))
    above = {"kernels", "experiment", "report", "api"}
    skipped = above | {"presentation", "problems"}  # They draw figures too.
    modules = [".".join(path.parts).removesuffix(".__init__") for path in paths if path.parts[1] not in skipped]
    work = (
        "from torch6dma import Ring, Solver, System, evaluate, optimize\n"
        "csi = Ring('uniform', 2, 2).csi(1)\n"
        "evaluate(csi, optimize(csi, System(backend='torch'), Solver(iterations=2)), samples=4)"
    )
    loaded = loaded_by(f"import {', '.join(modules)}\n{work}")
    assert {"torch", "torch6dma.schemes.baselines.swarms", "torch6dma.comparison.summary"} <= loaded
    assert not loaded & {"numba", "llvmlite", "hydra", "omegaconf", "tensorboard", "matplotlib", "rich"}
    assert {name for name in loaded if name.partition(".")[2].partition(".")[0] in above} == {
        "torch6dma.kernels",
        "torch6dma.kernels.eager",
        "torch6dma.kernels.eager.local_gradient",
    }


def test_the_compiled_backend_names_a_torch_that_is_too_old(monkeypatch):
    monkeypatch.setattr(torch, "__version__", "2.6.0+cu124")
    with pytest.raises(InputError, match=r"backend=compiled needs PyTorch 2\.7 or later, and this is 2\.6\.0"):
        evaluate(Ring().csi(1), system=System(backend="compiled"))
    monkeypatch.setattr(torch, "__version__", "2.10.0a0+git")
    assert backends.resolve("compiled", torch.device("cpu")) == "compiled"


def test_the_working_clock_stands_still_during_set_up(monkeypatch):
    ticks = iter([0.0, 1.0, 2.0, 5.0, 13.0, 14.0])
    clock, cpu = backends.SetUpClock(), torch.device("cpu")
    with monkeypatch.context() as patch:
        patch.setattr(backends.time, "perf_counter", lambda: next(ticks))
        start = clock.working_time(cpu)
        with clock.running(), clock.running():
            pass
        assert clock.working_time(cpu) - start == 2
