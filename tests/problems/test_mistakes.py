"""Ordinary mistakes in a user's functions and arguments give the right number, or a message."""

import warnings

import numpy as np
import pytest
import torch
from scipy import special

from torch6dma import InputError
from torch6dma import problems as p

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SMALL = p.Effort(4, 1, 10, 30)
UNIT = {"z": p.Box(1, 0, 1)}


def test_nan_padding_that_hides_in_the_gradient_names_its_instances():
    direction = torch.rand(12, 3, 1)
    direction[[8, 11], 2] = torch.nan

    def power(x, data):
        waves = p.steering(x["tx"], data["direction"])[:, 0]
        return torch.where(waves.isnan(), 0, waves).sum(-1).abs()

    with pytest.raises(InputError, match=r"instances 8, 11, .*data\['direction'\] holds such a value.* pad with zeros"):
        p.maximize(power, {"tx": p.Antennas(1, 2)}, {"direction": direction})


def test_other_faults_of_some_instances_name_them_all():
    data = {"a": torch.ones(12).index_fill(0, torch.tensor([9, 10]), 0)}
    with pytest.raises(InputError, match="NaN or infinite for instances 9, 10"):
        p.maximize(lambda x, data: x["z"][:, 0] / data["a"], UNIT, data)
    with pytest.raises(InputError, match=r"gradient in 'z' is NaN or infinite for instances 9, 10.*Look for √0"):
        p.maximize(lambda x, data: (x["z"][:, 0] * data["a"]).sqrt(), UNIT, data)
    with pytest.warns(UserWarning, match="0 at each random start of instances 9, 10"):
        p.maximize(lambda x, data: x["z"][:, 0] * data["a"], UNIT, data, effort=SMALL)


@pytest.mark.parametrize("noise", [[1, 9], [1, 2, 3], [1, 2, 3, 4, 5, 6], [1] * 7 + [9], [1] * 20 + [9] + [1] * 20])
@pytest.mark.parametrize("of_all", [lambda n: n[0].item(), lambda n: n[-1], torch.mean, torch.amax])
def test_a_value_from_another_row_is_refused_at_any_count_of_instances(noise, of_all):
    data = {"both": np.stack([np.linspace(1, 2, len(noise)), noise], 1)}
    with pytest.raises(InputError, match="lets rows affect each other"):
        p.maximize(lambda x, data: x["z"][:, 0] / of_all(data["both"][:, 1]), UNIT, data)


@pytest.mark.parametrize("method", ["cssca", "swarm", "alternating", "random"])
def test_each_call_has_its_own_copies(method):
    def solved(in_place):
        def scaled(values, name, factor):
            return values[name].mul_(factor) if in_place else values[name] * factor

        def objective(x, data):
            return (
                scaled(data, "gain", 10) * scaled(x, "z", 0.5)[:, 0] * scaled(data, "one", 2) + scaled(x, "n", 3)[:, 0]
            )

        def constraints(x, data):
            return scaled(data, "gain", 10)[:, None] * x["z"].clone() - 1

        options = {"constraints": constraints, "shared": {"one": 1.0}, "method": method, "effort": SMALL}
        return p.maximize(objective, UNIT | {"n": p.Ports(1, 3)}, {"gain": [1.0, 2.0]}, **options)

    torch.testing.assert_close(solved(True).x, solved(False).x)
    torch.testing.assert_close(solved(True).value, solved(False).value)


def snrs(x, fading):
    return 10 * x["z"][:, :, None] * fading(8).abs().square()  # [rows, samples, users]


def hardening_bound(x, data, fading):
    gain = (10 * x["z"]).sqrt() * (1 + 0.5 * fading())
    return (1 + gain.mean(1).abs().square() / (1 + gain.var(1, correction=0))).log2()


NOT_MEANS = {
    "least ergodic rate": (
        lambda x, data, fading: (1 + snrs(x, fading)).log2().mean(1).amin(1),
        np.exp(0.1) * special.exp1(0.1) / np.log(2),
    ),
    "hardening bound": (hardening_bound, np.log2(1 + 10 / 3.5)),
    "outage rate": (
        lambda x, data, fading: (1 + snrs(x, fading)).log2().quantile(0.1, dim=1).mean(1),
        np.log2(1 - 10 * np.log(0.9)),
    ),
}


@pytest.mark.parametrize("name", NOT_MEANS)
def test_a_statistic_that_is_no_mean_gets_its_true_value(name):
    function, true = NOT_MEANS[name]
    with pytest.warns(UserWarning, match="not the mean of a sample's value.*Raise samples"):
        assert p.maximize(function, UNIT, samples=8, effort=SMALL).value.item() == pytest.approx(true, rel=0.025)


def test_enough_samples_end_the_warning():
    function, true = NOT_MEANS["hardening bound"]
    assert p.maximize(function, UNIT, samples=128, effort=SMALL).value.item() == pytest.approx(true, rel=0.02)


def test_an_outage_constraint_holds_on_the_true_quantile():
    def short(x, data, fading):
        return 0.5 - snrs(x, fading)[..., :1].quantile(0.1, dim=1)

    with pytest.warns(UserWarning, match="not the mean"):
        best = p.minimize(lambda x, *_: x["z"][:, 0], UNIT, constraints=short, samples=16, effort=SMALL)
    least = 0.05 / -np.log(0.9)
    assert least < best.value.item() < 1.3 * least


@pytest.mark.parametrize(
    "mean", [lambda r: r.sum(1) / 8, lambda r: r.view(-1, 8).mean(1), lambda r: r[:, :8].mean(1), lambda r: r.mean(1)]
)
def test_a_mean_with_the_count_built_in_stays_right(mean):
    best = p.maximize(lambda x, data, fading: mean(snrs(x, fading).mean(2)), UNIT, samples=8, effort=SMALL)
    assert best.value.item() == pytest.approx(10, rel=0.02)


@pytest.mark.parametrize("statistic", [lambda r: r.sort(1).values[:, 1].mean(1), lambda r: (r.sum(1) / 8).amin(1)])
def test_another_statistic_with_the_count_built_in_is_named(statistic):
    with pytest.warns(UserWarning, match="has the count of 8 samples built in"):
        p.maximize(lambda x, data, fading: statistic(snrs(x, fading)), UNIT, samples=8, effort=SMALL)


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        (p.Ports(2, 1024), [0, 1024]),
        (p.Ports(2, 1024, distinct=True), [5, 5]),
        (p.Box(2, 0, 1e6), [-100, 1e6]),
        (p.Antennas(2, 1000), [[0], [500.1]]),
    ],
)
def test_a_fixed_value_just_outside_wide_limits_is_named(kind, value):
    with pytest.warns(UserWarning, match="lies outside"):
        p.maximize(lambda x, data: x["v"].flatten(1).sum(1) * 1.0, {"v": kind}, fixed={"v": value})


def test_an_answer_serves_as_a_start_beside_fixed():
    problem = lambda x, data: (x["z"] * x["y"])[:, 0], UNIT | {"y": p.Box(1, 0, 2)}
    best = p.maximize(*problem, effort=SMALL)
    assert p.maximize(*problem, start=best.x, fixed={"y": [0.5]}, effort=SMALL).value.item() == pytest.approx(0.5)


# The largest least distance of n points in a unit square, from J. Schaer, A. Meir, R. Peikert and others.
WIDEST = {3: 1.03528, 6: 0.60093, 7: 0.53590, 8: 0.51764, 10: 0.42128, 11: 0.39821, 13: 0.36610, 15: 0.34108}


@pytest.mark.parametrize("count", WIDEST)
def test_antennas_fit_wherever_the_best_packing_does(count):
    side = 1.002 * 0.5 / WIDEST[count]
    positions = p.Antennas(count, (side, side)).project(torch.zeros(2, count, 2))
    assert torch.pdist(positions[0]).min() >= 0.5
    assert positions.abs().max() <= side / 2


def test_a_region_just_too_small_is_refused():
    with pytest.raises(InputError, match=r"8 antennas do not fit 0\.5λ apart .* in any arrangement that was tried"):
        p.Antennas(8, (0.96, 0.96))


def test_a_warning_names_the_callers_line():
    with warnings.catch_warnings(record=True, action="always") as caught:
        p.maximize(lambda x, data: x["z"][:, 0], UNIT, constraints=lambda x, data: 2 - x["z"], effort=SMALL)
    assert [each.filename for each in caught] == [__file__]
