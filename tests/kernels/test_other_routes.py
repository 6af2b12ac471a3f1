"""The kernels of maximum ratio, the downlink and P-MMSE equal the formulas, and padding changes nothing."""

from dataclasses import replace

import pytest
import torch

from torch6dma import Clusters, Objective, Pilots, Radio, Ring, Solver, StatisticalCSI, System
from torch6dma.channel import Stream
from torch6dma.solver.problem import Problem
from torch6dma.solver.sampler import Sampler
from torch6dma.solver.search import Search

CLUSTERED = {"pilots": Pilots(3), "clusters": Clusters("pilot")}
DOWNLINKS = [
    {"link": "downlink"},
    {"link": "downlink", "receiver": "lp_mmse", "power_range_db": 10.0, **CLUSTERED},
    {"link": "downlink", "receiver": "mr", "pilots": Pilots(2)},
    {"link": "both", "receiver": "lsfd", **CLUSTERED},
]
OTHERS = [
    {"receiver": "mr"},
    {"receiver": "mr", **CLUSTERED},
    {"receiver": "p_mmse", **CLUSTERED},
    {"receiver": "p_mmse", "clusters": Clusters("strongest", 1)},
    {"receiver": "p_mmse", "link": "downlink", **CLUSTERED},
    {"receiver": "centralized", "clusters": Clusters("strongest", 2)},
]


def step(options, backend, samples, first_ap_db=0):
    """Return a step's rates and gradient, and the reported rates on the same fading."""
    csi, system = Ring("uniform", 4, 5).csi(2, Radio(55.0)), System(backend=backend, max_samples=4096, **options)
    csi = replace(csi, power=csi.power * torch.tensor([10 ** (first_ap_db / 10), 1, 1, 1])[:, None, None])
    problem, design = Problem(csi, system, Objective()), system.fit(csi, system.home(csi), samples=32)
    free = {name: value.clone().requires_grad_() for name, value in design.named().items() if name != "weights"}
    fading, priorities = problem.fading(Stream.TRAINING, samples), torch.linspace(1, 2, 10).view(2, 5)
    value, rates = problem.prepared.weighted_rate(design.with_values(free), fading, priorities)
    grads = torch.cat([grad.flatten() for grad in torch.autograd.grad(value.sum(), [*free.values()])])
    return rates, grads, problem.rates(design, Stream.TRAINING, samples), (problem, design, free, fading, priorities)


@pytest.mark.parametrize("options", DOWNLINKS + OTHERS, ids=str)
def test_value_and_gradient(options):
    for found, expected in zip(step(options, "fused", 20)[:3], step(options, "torch", 20)[:3], strict=True):
        assert (found - expected).norm() < 2e-4 * expected.norm()


@pytest.mark.parametrize(
    "options",
    [{"receiver": "lsfd", **CLUSTERED}, {"receiver": "lp_mmse", **CLUSTERED}, DOWNLINKS[1], OTHERS[2]],
    ids=str,
)
def test_one_ap_that_is_too_strong_for_single_precision(options):
    for found, expected in zip(step(options, "fused", 20, 45)[:3], step(options, "torch", 20, 45)[:3], strict=True):
        assert (found - expected).norm() < 2e-3 * expected.norm()


@pytest.mark.parametrize("options", DOWNLINKS, ids=str)
def test_each_aps_own_moments_give_the_downlinks_bound(options):
    rates, grads, reported, (problem, design, free, fading, priorities) = step(options, "fused", 4096)
    plain = (problem.prepared.survey_rates(design.with_values(free), fading) * priorities).sum()
    expected = torch.cat([grad.flatten() for grad in torch.autograd.grad(plain, [*free.values()])])
    torch.testing.assert_close(rates, reported, rtol=0.03, atol=1e-3)
    assert (grads - expected).norm() < 0.1 * expected.norm()


def test_links_of_unlike_lengths_get_the_gradient_of_the_formulas():
    torch.manual_seed(0)
    csi = Ring("uniform", 3, 5, 9).csi(2)
    kept = (torch.arange(9) < torch.randint(0, 10, (2, 3, 5, 1))) & (torch.rand(2, 3, 5, 9) > 0.2)
    csi, system = StatisticalCSI(csi.directions, csi.power * kept, csi.drops), System(backend="fused")
    start, problem = system.fit(csi, system.home(csi)), Problem(csi, system, Objective())
    fused = Search(problem, Solver(), start, 1)
    plain = Search(replace(problem, system=System(backend="torch")), Solver(), start, 1)
    assert type(fused.sampler) is not Sampler
    for search in (fused, plain):
        search.sampler()
    for name, param in plain.params.items():
        assert (fused.params[name].grad - param.grad).norm() < 1e-4 * param.grad.norm()
