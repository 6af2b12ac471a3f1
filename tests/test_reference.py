"""``backend=reference`` runs the formulas that the manual shows, and every other backend agrees with it."""

from dataclasses import replace

import pytest
import torch

from examples.algorithm_1 import algorithm_1
from torch6dma import Clusters, Objective, Pilots, Ring, Solver, System, evaluate, optimize
from torch6dma.channel import Fading, Stream
from torch6dma.receivers import local
from torch6dma.solver.problem import Problem
from torch6dma.solver.search import Search

CSI = Ring("dense", 3, 4).csi(2, dtype=torch.float64)
SYSTEMS = {
    "default": {},
    "pilots and power": {"pilots": Pilots(2), "power_range_db": 20.0},
    "serial": {"receiver": "serial"},
    "centralized": {"receiver": "centralized"},
    "mr": {"receiver": "mr"},
    "clusters": {"receiver": "lp_mmse", "pilots": Pilots(2), "clusters": Clusters("pilot")},
    "both links": {"link": "both"},
}


def test_the_example_is_the_papers_solver():
    csi, system = Ring("uniform", 3, 4).csi(1, dtype=torch.float64), System(backend="reference")
    ensemble = system.ensemble(csi, system.home(csi))
    plain = algorithm_1(csi, lambda s: ensemble.coefficients(Fading.of(csi.drops, 0, Stream.TRAINING, 1, s))[0, 0], 30)
    ours = optimize(csi, system, Solver.preset("paper", iterations=30))
    assert (ours.positions - system.home(csi).positions).abs().max() > 0.05
    for name, value in ours.named().items():
        torch.testing.assert_close(plain.named()[name], value, atol=1e-5, rtol=0)


def test_another_formula_for_the_filter_changes_the_rates_the_weights_and_the_pose(monkeypatch):
    def run():
        system = System(backend="reference")
        design = optimize(CSI, system, Solver.preset("paper", iterations=5))
        return (
            evaluate(CSI, system=system, samples=64).rates,
            system.fit(CSI, system.home(CSI)).weights,
            design.positions,
        )

    before = run()
    monkeypatch.setattr(local, "local_mmse", lambda channel, strong=True: channel / 1e3)
    for old, new in zip(before, run(), strict=True):
        assert (old - new).abs().max() > 1e-3


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_backend_has_the_references_weights_rates_and_gradients(name, backend):
    def results(system):
        start = system.fit(CSI, system.home(CSI), samples=64)
        found = {"rates": evaluate(CSI, start, system, samples=64).rates, **start.named()}
        if system.link == "uplink":  # The downlink's steps take a less noisy estimate; test_downlink.py covers that.
            search = Search(Problem(CSI, system, Objective()), Solver(), start, 1)
            search.step()
            found |= {f"gradient in {key}": param.grad for key, param in search.params.items()}
        return found

    reference = System(backend="reference", **SYSTEMS[name])
    expected, found = results(reference), results(replace(reference, backend=backend))
    assert found.keys() == expected.keys()
    for key, value in expected.items():
        assert (found[key] - value).norm() <= 1e-3 * value.norm(), key
