"""The compiled backend. Compiling is slow, so all but one test run its source without the compiler."""

import pytest
import torch

from torch6dma import MeasuredPattern, Objective, Panel, Pilots, Radio, Ring, Solver, System, etoile, optimize
from torch6dma.kernels import compiled
from torch6dma.solver.problem import Problem
from torch6dma.solver.search import Search

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The minimum rate is not met")
CSI = Ring("uniform", 3, 4, 2).csi(2, Radio(60), dtype=torch.float64)


@pytest.fixture(autouse=True)
def fresh(monkeypatch):
    monkeypatch.setattr(compiled.CompiledSampler, "checked", set())
    monkeypatch.setattr(compiled.CompiledSampler, "failed", False)


@pytest.fixture
def uncompiled(monkeypatch):
    monkeypatch.setattr(compiled, "_compiled", lambda: compiled.step)
    monkeypatch.setattr(compiled, "SCHEDULE_ROWS", 4)


def designs(csi, system, solver, objective=None, **free):
    return [
        vars(optimize(csi, System(**system, backend=name), solver, objective, **free)) for name in ("compiled", "torch")
    ]


@pytest.mark.parametrize(
    ("system", "solver", "objective", "free"),
    [
        ({}, Solver(iterations=9, safeguard=False), None, {}),
        ({}, Solver.preset("paper", iterations=9), None, {"turn": False}),
        (
            {"receiver": "lsfd", "power_range_db": 10},
            Solver(iterations=9, starts=2),
            Objective("proportional_fair"),
            {},
        ),
        (
            {"panel": Panel(1, 3, pattern="tr38901")},
            Solver.preset("adam", iterations=5),
            Objective(min_rate=3),
            {"move": False},
        ),
    ],
)
def test_its_steps_are_the_formulas(uncompiled, system, solver, objective, free):
    torch.testing.assert_close(*designs(CSI, system, solver, objective, **free), rtol=1e-5, atol=1e-5)
    assert compiled.CompiledSampler.checked


@pytest.mark.parametrize("scenario", [etoile(), Ring("uniform", 4, 2), Ring("uniform", 1, 3), Ring("dense", 3, 5, 1)])
@pytest.mark.parametrize("budget", [70, 112, 127, 150])
def test_single_precision_is_within_one_percent(uncompiled, scenario, budget):
    rates = []
    for dtype in (torch.float32, torch.float64):
        csi, system = scenario.csi(2, Radio(budget - 70), dtype=dtype), System(backend="compiled")
        search = Search(Problem(csi, system, Objective()), Solver(), System().fit(csi, system.home(csi), samples=32), 1)
        search.step()
        rates.append(search.sampler.buffers.rates.double())
        assert budget > 112 or search.sampler.buffers.power.dtype == dtype
    torch.testing.assert_close(*rates, rtol=0.01, atol=0)


def wrong(buffers, constants):
    compiled.step(buffers, constants)
    buffers.variables["positions"].grad.mul_(1.2)


def broken(buffers, constants):
    raise RuntimeError("no compiler")


@pytest.mark.parametrize(("function", "reason"), [(wrong, "differs from the formulas"), (broken, "no compiler")])
def test_it_falls_back_with_one_warning(monkeypatch, function, reason):
    monkeypatch.setattr(compiled, "_compiled", lambda: function)
    with pytest.warns(UserWarning, match=reason) as caught:
        torch.testing.assert_close(*designs(CSI, {}, Solver(iterations=6, starts=2)), rtol=0, atol=0)
    assert len(caught) == 1


def test_a_case_that_it_does_not_cover_is_named():
    with pytest.warns(UserWarning, match="no compiled step for pilots"):
        torch.testing.assert_close(*designs(CSI, {"pilots": Pilots(2)}, Solver(iterations=2)), rtol=0, atol=0)


def test_one_compiled_graph_serves_every_step_and_scheme():
    csi, system = Ring("uniform", 2, 2, 2).csi(2, Radio(60)), {"panel": Panel(1, 2)}
    graphs = torch._dynamo.utils.counters["stats"]
    before = graphs["unique_graphs"]
    for free in ({}, {"move": False}, {"turn": False}):
        found = designs(csi, system, Solver(iterations=6, safeguard=False), **free)
        torch.testing.assert_close(*found, rtol=1e-2, atol=2e-3)
    assert graphs["unique_graphs"] - before == 1


def test_a_measured_pattern_is_compiled_once(monkeypatch):
    graphs = []
    monkeypatch.setattr(compiled, "_compiled", lambda: traced)
    traced = torch.compile(compiled.step, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    pattern = MeasuredPattern(range(0, 360, 30), range(0, 181, 30), torch.rand(12, 7))
    csi, system = Ring("uniform", 1, 2, 1).csi(1), System(Panel(1, 1, pattern=pattern), backend="compiled")
    start = System(Panel(1, 1)).fit(csi, system.home(csi), samples=4)
    search = Search(Problem(csi, system, Objective()), Solver(diagonal=False), start, 3)
    for _ in range(3):
        search.step()
    assert len(graphs) == 1
