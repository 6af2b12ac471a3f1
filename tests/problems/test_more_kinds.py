"""Limits for each antenna and instance, covariances, shares, discrete phases, trajectories and logarithmic boxes."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch6dma import InputError
from torch6dma.problems import (
    Antennas,
    Box,
    Covariance,
    Phases,
    Precoder,
    Simplex,
    Trajectory,
    maximize,
    minimize,
    multipath,
    random_paths,
    rates,
)

POWERS = torch.tensor([1e-3, 1.0, 1e3], dtype=torch.float64)


def received(x, data):
    return (data["h"].conj() @ x["w"]).abs().square().sum((1, 2))


def water_filled(gains, total):
    level = min((total + np.sort(1 / gains)[:count].sum()) / count for count in range(1, len(gains) + 1))
    return np.log2(np.maximum(level * gains, 1)).sum()


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("follows", [False, True])
@pytest.mark.parametrize("per_antenna", [False, True])
def test_one_user_gets_the_matched_filter_or_equal_gains(per_antenna, follows, backend):
    h = torch.randn(3, 1, 4, dtype=torch.complex64)
    kind = Precoder(4, 1, POWERS, per_antenna, channel=(lambda x, data: data["h"]) if follows else None)
    best = maximize(received, {"w": kind}, {"h": h}, effort="quick", backend=backend)
    gain = h.abs().sum((1, 2)).square() if per_antenna else h.abs().square().sum((1, 2))
    torch.testing.assert_close(best.value, POWERS * gain, rtol=1e-4, atol=0)
    loads = best.x["w"].abs().square().sum(2 if per_antenna else (1, 2)).view(3, -1)
    assert (loads <= POWERS[:, None] * (1 + 1e-5)).all()


def test_an_instances_limit_stays_with_it_in_chunks_and_beside_moving_antennas():
    """One antenna brings two paths into phase."""

    def channel(x, data):
        return multipath(x["tx"], data["direction"], data["gain"])

    data = random_paths(3, 1, 2, axes=1) | {"direction": torch.tensor([[0.4], [-0.5]]).expand(3, 1, 2, 1)}
    variables = {"tx": Antennas(1, size=2), "w": Precoder(1, 1, POWERS, channel=channel)}
    best = maximize(
        lambda x, data: rates(channel(x, data), x["w"])[:, 0], variables, data, effort="quick", memory_gb=1e-4
    )
    expected = torch.log2(1 + POWERS * data["gain"].abs().sum((1, 2)).square())
    torch.testing.assert_close(best.value, expected, rtol=1e-4, atol=0)


def test_the_count_of_limits_must_be_that_of_the_instances():
    with pytest.raises(InputError, match="has 3 limits, expected one number, or one for each of 2"):
        maximize(received, {"w": Precoder(3, 1, POWERS)}, {"h": torch.ones(2, 1, 3) + 0j})


def test_a_covariance_reaches_the_capacity_of_water_filling():
    def capacity(x, data):
        return torch.linalg.slogdet(torch.eye(3) + data["h"] @ x["q"] @ data["h"].mH).logabsdet / math.log(2)

    h = torch.randn(3, 3, 4, dtype=torch.complex64)
    traces = [0.1, 3.0, 1000.0]
    best = maximize(capacity, {"q": Covariance(4, traces)}, {"h": h}, effort="quick")
    expected = [water_filled(np.linalg.svd(each)[1] ** 2, trace) for each, trace in zip(h.numpy(), traces, strict=True)]
    assert best.value.tolist() == pytest.approx(expected, rel=1e-4)
    assert torch.equal(best.x["q"], best.x["q"].mH)
    eigenvalues = torch.linalg.eigvalsh(best.x["q"]) / torch.tensor(traces)[:, None]
    assert eigenvalues.min() > -1e-6
    assert eigenvalues.sum(1).max() < 1 + 1e-5
    assert best.converged.all()


@pytest.mark.parametrize("total", [2.0, [0.1, 2.0, 500.0]])
def test_shares_reach_water_filling(total):
    gains = 5 * torch.rand(3, 6) ** 2
    best = maximize(
        lambda x, data: torch.log2(1 + data["g"] * x["p"]).sum(1),
        {"p": Simplex(6, total)},
        {"g": gains},
        effort="quick",
    )
    totals = np.broadcast_to(total, 3)
    assert best.value.tolist() == pytest.approx(list(map(water_filled, gains.numpy(), totals)), rel=1e-5)
    assert best.x["p"].sum(1).numpy() == pytest.approx(totals, rel=1e-6)
    assert best.x["p"].min() >= 0
    assert best.converged.all()


@pytest.mark.parametrize("levels", [2, 4])
def test_discrete_phases_reach_the_best_of_all_choices(levels):
    h = torch.randn(4, 6, dtype=torch.complex64)
    best = maximize(lambda x, data: (1 + (data["h"] * x["v"]).sum(1)).abs(), {"v": Phases(6, levels)}, {"h": h})
    choices = np.exp(2j * np.pi / levels * np.array(list(itertools.product(range(levels), repeat=6))))
    assert best.value.tolist() == pytest.approx(np.abs(1 + h.numpy() @ choices.T).max(1), rel=1e-5)
    assert (best.x["v"] ** levels - 1).abs().max() < 1e-5


def test_a_logarithmic_box_finds_each_of_twelve_decades():
    wanted = torch.tensor([3e-10, 1e-4, 7.0, 1e5])
    best = minimize(
        lambda x, data: x["p"] / data["a"] + data["a"] / x["p"],
        {"p": Box((), 1e-10, 100, log=True)},
        {"a": wanted},
        effort="quick",
    )
    torch.testing.assert_close(best.x["p"], wanted.clamp_max(100), rtol=2e-3, atol=0)
    assert best.x["p"].max() <= 100


@pytest.mark.parametrize("unit", [1.0, 1000.0])
def test_a_trajectory_flies_to_a_user_hovers_and_flies_on(unit):
    """Point n can be no nearer to the user than the start and the end allow, and all reach that at once."""
    kind = Trajectory(12, (10 * unit, 10 * unit), unit, start=[-3 * unit, 0], end=[0, 4 * unit])
    best = minimize(lambda x, data: (x["q"] / unit).square().sum((1, 2)), {"q": kind}, effort="quick")
    assert best.value.item() == pytest.approx((4 + 1) + (9 + 4 + 1), rel=1e-3)
    assert best.converged.all()


@given(st.integers(0, 1000), st.integers(1, 9), st.booleans(), st.booleans())
def test_a_projected_trajectory_keeps_every_limit_and_then_stays(seed, steps, has_start, has_end):
    start = [[-1.0, 0.5]] if has_start else []
    end = [[0.5, -0.5]] if has_end else []
    kind = Trajectory(steps, (4, 2), 1.0, start[0] if start else None, end[0] if end else None)
    inside = kind.project(5 * torch.randn(6, steps, 2, generator=torch.Generator().manual_seed(seed)))
    for path in inside.tolist():
        assert (np.linalg.norm(np.diff(start + path + end, axis=0), axis=1) <= 1).all()
    assert (inside.abs() <= torch.tensor([2, 1])).all()
    assert torch.equal(kind.project(inside), inside)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Trajectory(3, 10, 1.0, start=[-4], end=[4]), "4 moves reach 4"),
        (lambda: Trajectory(3, (10, 10), 1.0, start=[8, 8]), "centred on 0"),
        (lambda: Box(2, 0, 1, log=True), "lower bounds above 0"),
        (lambda: Simplex(3, -1), "total"),
        (lambda: Covariance(3, [[1.0]]), "one for each instance"),
        (lambda: Phases(3, 1), "levels"),
        (lambda: Precoder(2, 2, 1.0, 0.5), "per_antenna"),
    ],
)
def test_a_set_that_makes_no_sense_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
