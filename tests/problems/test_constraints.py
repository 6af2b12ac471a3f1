"""Constrained answers against duality, closed forms and SLSQP."""

import itertools
import math

import pytest
import torch

from benchmarks.problems import slsqp
from examples.papers import rotatable_sensing
from torch6dma.problems import Antennas, Box, Ports, Precoder, maximize, sinr, steering


def least_power(channel, target):
    """By uplink–downlink duality it is the sum of the dual uplink's powers, which are a fixed point."""
    columns, powers = channel.mT.cdouble(), torch.ones(channel.shape[:2])
    for _ in range(3000):
        covariance = torch.eye(channel.shape[2]) + (columns * powers[:, None]) @ columns.mH
        powers = 1 / ((1 + 1 / target) * (columns.conj() * torch.linalg.solve(covariance, columns)).sum(1).real)
    return powers.sum(1)


def saved_power(x, data):
    return -x["w"].norm(dim=(1, 2)).square()


@pytest.mark.parametrize(
    ("antennas", "users", "target", "spread_db", "headroom", "gain"),
    [
        (4, 3, 10, 0, 10, 1),
        (4, 4, 100, 0, 10, 1e-12),
        (8, 6, 10, 30, 1e4, 1e6),
        (3, 4, 0.5, 10, 100, 1),
        (16, 8, 30, 0, 1.5, 1),
    ],
)
def test_the_least_power_for_given_sinrs_is_that_of_duality(antennas, users, target, spread_db, headroom, gain):
    channel = (
        torch.randn(6, users, antennas, dtype=torch.complex64)
        * 10 ** (spread_db * torch.rand(6, users, 1) / 20)
        * gain**0.5
    )
    least = least_power(channel / gain**0.5, target) / gain
    variables = {"w": Precoder(antennas, users, headroom * least.max().item())}
    best = maximize(
        saved_power, variables, {"h": channel}, constraints=lambda x, data: target - sinr(data["h"], x["w"])
    )
    assert sinr(channel, best.x["w"]).min() >= target
    assert (-best.value / least).tolist() == pytest.approx([1] * 6, abs=2e-4)
    assert best.converged.all()


@pytest.mark.filterwarnings("ignore:The precoder 'w' has nulls")
def test_with_movable_antennas_the_power_is_that_of_duality_at_their_places():
    def channel(x, data):
        return (steering(x["t"][:, None], data["u"]) * data["g"][:, :, None]).sum(-1)

    data = {"u": torch.rand(4, 3, 5, 2) - 0.5, "g": torch.randn(4, 3, 5, dtype=torch.complex64)}
    variables = {"t": Antennas(4, (3, 3)), "w": Precoder(4, 3, 1000)}
    best = maximize(saved_power, variables, data, constraints=lambda x, data: 10 - sinr(channel(x, data), x["w"]))
    assert not best.violation.any()
    assert (-best.value / least_power(channel(best.x, data), 10)).tolist() == pytest.approx([1] * 4, abs=2e-4)
    assert (-best.value < 0.7 * least_power(channel({"t": torch.rand(4, 4, 2) * 3 - 1.5}, data), 10)).all()


def test_it_is_no_worse_than_slsqp():
    data = rotatable_sensing.draw(2, seed=2)
    best = rotatable_sensing.solve(15, data)
    assert not best.violation.any()
    for row, ours in enumerate(best.value.tolist()):
        assert ours > slsqp({name: each[[row]] for name, each in data.items()}, 15, 2) - 0.003


def test_an_answer_that_cannot_be_feasible_says_by_how_much():
    with pytest.warns(UserWarning, match="1 of 2 instances are not feasible"):
        best = maximize(
            lambda x, data: -x["z"],
            {"z": Box((), 0, 1)},
            {"least": [0.25, 3.0]},
            constraints=lambda x, data: (data["least"] - x["z"])[:, None],
        )
    assert best.x["z"].tolist() == pytest.approx([0.25, 1], abs=1e-3)
    assert best.violation.tolist() == pytest.approx([0, 2])
    assert "up to 2, in 1 of 2" in str(best)
    assert best.curve[1].isnan().all()


def test_ports_keep_a_constraint():
    def picked(name, x, data):
        return data[name].gather(1, x["k"]).sum(1)

    data = {"worth": torch.rand(5, 14), "cost": torch.rand(5, 14)}
    best = maximize(
        lambda *a: picked("worth", *a),
        {"k": Ports(4, 14, True)},
        data,
        constraints=lambda *a: picked("cost", *a)[:, None] - 1.2,
    )
    every = [{"k": torch.tensor(ports).expand(5, 4)} for ports in itertools.combinations(range(14), 4)]
    expected = torch.stack([picked("worth", x, data) * (picked("cost", x, data) <= 1.2) for x in every]).amax(0)
    assert best.value.tolist() == pytest.approx(expected.tolist())


def test_a_constraint_on_a_mean_holds_on_fresh_fading():
    """The ergodic rate of a Rayleigh link is e^(1/p)·E₁(1/p) nats, which is 0.596347 at p = 1."""

    def short(x, data, fading):
        return (0.596347 - (x["p"][:, None] * fading().abs().square()).log1p().mean(1))[:, None]

    best = maximize(
        lambda x, data, fading: -x["p"],
        {"p": Box((), 0, 10)},
        {"name": torch.arange(12)},
        constraints=short,
        samples=16,
    )
    assert 1 < best.x["p"].min() <= best.x["p"].max() < 1.15
    assert not best.violation.any()


def test_an_equality_ends_within_rounding():
    def on_circle(x, data):
        off = x["z"].square().sum(1) - 1
        return torch.stack([off - 1e-4, -off - 1e-4], 1)

    best = maximize(lambda x, data: -(x["z"] - 0.1).square().sum(1), {"z": Box(2, -2, 2)}, constraints=on_circle)
    assert best.x["z"][0].tolist() == pytest.approx([math.sqrt(0.5)] * 2, abs=0.01)
    assert best.violation.item() < 1e-4
