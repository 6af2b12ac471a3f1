"""A precoder that follows the channel."""

import itertools

import numpy as np
import pytest
import torch

from benchmarks import yardsticks
from benchmarks.simulated_gpu import SimulatedGPU
from examples.papers import flexible_wmmse, rotatable_sensing
from torch6dma import InputError
from torch6dma.problems import (
    Antennas,
    Effort,
    Ports,
    Precoder,
    maximize,
    maximize_min,
    minimize,
    multipath,
    rates,
    sinr,
    steering,
)

LEAST = Effort(1, 0, 1, 2)
SMALL = Effort(8, 3, 15, 60)


def paths(count, users):
    direction = 2 * torch.rand(count, users, 6, 2) - 1
    return {"direction": direction, "gain": torch.randn(count, users, 6, dtype=torch.complex64) / 6**0.5}


def channel(x, data):
    return multipath(x["tx"], data["direction"], data["gain"])


def sinrs(x, data):
    return sinr(channel(x, data), x["w"])


def movable(streams, power, **options):
    return {"tx": Antennas(4, (3, 3)), "w": Precoder(4, streams, power, **options)}


def test_multipath_is_the_sum_over_paths():
    data = paths(3, 2)
    positions = torch.randn(3, 4, 2)
    phases = np.einsum("ind,ikld->iknl", positions.double(), data["direction"].double())
    expected = (np.exp(2j * np.pi * phases) * data["gain"].numpy()[:, :, None]).sum(-1)
    np.testing.assert_allclose(multipath(positions, data["direction"], data["gain"]), expected, atol=1e-4)
    with pytest.raises(InputError, match=r"gains \[3, 6, 2\] do not fit"):
        multipath(positions, data["direction"], data["gain"].mT)


@pytest.mark.parametrize(("users", "streams"), [(3, 3), (6, 6), (2, 5), (5, 1)])
@pytest.mark.parametrize("share", [0.01, 1.0])
def test_every_precoder_within_the_limit_is_reachable(users, streams, share):
    wanted = torch.randn(2, 4, streams, dtype=torch.complex64)
    wanted *= (share * 100) ** 0.5 / wanted.norm(dim=(1, 2), keepdim=True)
    best = minimize(
        lambda x, data: (x["w"] - data["wanted"]).abs().square().sum((1, 2)),
        {"w": Precoder(4, streams, 100, channel=lambda x, data: data["h"])},
        {"h": torch.randn(2, users, 4, dtype=torch.complex64), "wanted": wanted},
        effort="quick",
    )
    assert (best.x["w"] - wanted).norm(dim=(1, 2)).max() < 2e-3 * (share * 100) ** 0.5


def test_a_start_and_a_fixed_value_are_the_precoder_itself():
    data = paths(3, 3)
    variables = movable(3, 1e3, channel=channel)
    best = maximize_min(sinrs, variables, data, effort=SMALL)
    assert list(best.x) == ["tx", "w"]
    assert best.x["w"].norm(dim=(1, 2)).square().max() <= 1e3 * (1 + 1e-6)
    torch.testing.assert_close(best.value.float(), sinrs(best.x, data).amin(1))
    assert maximize_min(sinrs, variables, data, fixed=best.x).value.equal(best.value)
    turned = best.x | {"w": best.x["w"] * torch.tensor([1j, -1, 1])}
    again = maximize_min(sinrs, variables, data, start=turned, effort=LEAST, seed=1)
    torch.testing.assert_close(again.curve[:, 0], best.value, rtol=1e-4, atol=0)
    assert (again.value > best.value * (1 - 1e-4)).all()


def test_more_users_than_antennas_have_the_sinr_of_duality():
    data = paths(3, 6)
    best = maximize_min(sinrs, movable(6, 100, channel=channel), data, effort=SMALL)
    expected = [yardsticks.max_min_sinr(each, 100) for each in channel(best.x, data).cdouble().numpy()]
    assert best.value.tolist() == pytest.approx(expected, rel=1e-3)


def test_of_more_users_than_antennas_the_best_are_served():
    channels = torch.randn(4, 6, 3, dtype=torch.complex128)
    best = maximize(
        lambda x, data: rates(data["h"], x["w"]).sum(1),
        {"w": Precoder(3, 6, 1e4, channel=lambda x, data: data["h"])},
        {"h": channels},
    )
    assert best.value.tolist() == pytest.approx([yardsticks.sum_rate(each, 1e4) for each in channels.numpy()], rel=2e-3)


def test_each_user_may_have_a_noise_of_its_own():
    channels = 1e-5 * torch.randn(3, 3, 4, dtype=torch.complex128)
    noise = torch.tensor([1e-13, 1e-12, 1e-11])
    best = maximize_min(
        lambda x, data: sinr(data["h"], x["w"], noise),
        {"w": Precoder(4, 3, 1, channel=lambda x, data: data["h"], noise=noise)},
        {"h": channels},
        effort=SMALL,
    )
    expected = [yardsticks.max_min_sinr(each.numpy(), 1) for each in channels / noise[:, None].sqrt()]
    assert best.value.tolist() == pytest.approx(expected, rel=1e-3)


def test_ports_reach_enumeration():
    def picked(x, data):
        return data["h"].take_along_dim(x["port"][:, None], 2)

    data = {"h": torch.randn(3, 3, 8, dtype=torch.complex64)}
    variables = {"port": Ports(3, 8, distinct=True), "w": Precoder(3, 3, 1e3, channel=picked)}
    best = maximize_min(lambda x, data: sinr(picked(x, data), x["w"]), variables, data, effort="quick")
    choices = [list(each) for each in itertools.combinations(range(8), 3)]
    expected = [max(yardsticks.max_min_sinr(h[:, each], 1e3) for each in choices) for h in data["h"].cdouble().numpy()]
    assert best.value.tolist() == pytest.approx(expected, rel=1e-3)


def test_boresights_have_the_sinr_of_duality_and_gain_over_fixed_ones():
    def turned(x, data):
        return rotatable_sensing.channel(x, data["users"])

    def solved(**options):
        variables = rotatable_sensing.VARIABLES | {"w": Precoder(6, 3, 100, channel=turned)}
        return maximize_min(lambda x, data: sinr(turned(x, data), x["w"]), variables, data, effort=SMALL, **options)

    data = rotatable_sensing.draw(2)
    best = solved()
    expected = [yardsticks.max_min_sinr(each, 100) for each in turned(best.x, data).cdouble().numpy()]
    assert best.value.tolist() == pytest.approx(expected, rel=1e-3)
    assert (best.value > 1.2 * solved(fixed=rotatable_sensing.AHEAD).value).all()


def test_under_fading_it_follows_the_mean_channel():
    def faded(x, data, fading):
        return channel(x, data)[:, None] + 0.01 * fading(4, 4)

    def solved(**options):
        return maximize(
            lambda x, data, fading: rates(faded(x, data, fading), x["w"][:, None]).sum(-1).mean(1),
            movable(4, 1e3, **options),
            data,
            samples=64,
            effort=SMALL,
        )

    data = paths(12, 4)
    best = solved(channel=channel)
    torch.testing.assert_close(solved(channel=faded).value, best.value)
    with pytest.warns(UserWarning):
        assert best.value.mean() > solved().value.mean() + 2


@pytest.mark.filterwarnings("ignore:The precoder 'w' has nulls")
@pytest.mark.parametrize("method", ["cssca", "swarm", "alternating", "random"])
def test_every_method_gains_from_it(method):
    data = paths(4, 4)
    following = maximize_min(sinrs, movable(4, 1e4, channel=channel), data, method=method, effort="quick")
    plain = maximize_min(sinrs, movable(4, 1e4), data, method=method, effort="quick")
    assert (following.value / plain.value).mean() > 1.1


def test_a_plain_precoder_that_holds_the_antennas_is_named():
    with pytest.warns(UserWarning, match=r"'w' has nulls of about \d\d dB, which hold 'tx' in place.*channel=, noise="):
        maximize_min(sinrs, movable(4, 1e3), paths(3, 4), effort="quick")


@pytest.mark.parametrize(
    "options", [{"channel": lambda x, data: channel(x, data).conj()}, {"channel": channel, "noise": 1e9}]
)
def test_a_channel_that_is_not_the_objectives_is_named(options):
    with pytest.warns(UserWarning, match="that its channel and noise do not explain"):
        maximize_min(sinrs, movable(4, 1e3, **options), paths(3, 4), effort="quick")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 1.0}, "no effect without its channel"),
        ({"channel": torch.zeros(3, 4)}, "expected a function"),
        ({"channel": channel, "noise": 0}, "one positive number"),
        ({"channel": channel, "noise": [1, 1]}, "has 3 users, but its noise has 2"),
        (
            {"channel": lambda x, data: channel(x, data).mT},
            r"returned \[7, 4, 3\] for 7 rows, expected \[7, users, 4\]",
        ),
        ({"channel": lambda x, data: x["w"].mT}, r"uses x\['w'\], but must come from the other variables"),
        ({"channel": lambda x, data: channel(x, data) / channel(x, data).norm()}, "lets rows affect each other"),
        ({"channel": lambda x, data: channel(x, data) * torch.nan}, "NaN or infinite"),
        ({"channel": lambda x: steering(x["tx"], x["tx"])}, r"must be a function of \(x, data\)"),
    ],
)
def test_a_fault_is_named(options, message):
    with pytest.raises(InputError, match=message):
        maximize_min(sinrs, movable(3, 10, **options), paths(2, 3))


def test_a_subclass_with_other_limits_is_refused():
    class PerAntenna(Precoder):
        def project(self, x):
            return x / x.norm(dim=-1, keepdim=True).clamp_min(1)

    with pytest.raises(InputError, match="PerAntenna has a projection of its own"):
        PerAntenna(4, 3, 4, channel=channel)


def test_it_keeps_to_the_device():
    def solved(**options):
        variables = movable(2, 100, channel=channel)
        start = {"w": torch.ones(4, 2)}
        return maximize_min(
            sinrs, variables, data, start=start, effort=Effort(2, 0, 2, 40), dtype=torch.float64, **options
        )

    data = paths(2, 2)
    expected = solved()
    with SimulatedGPU():
        best = solved(device="cuda")
        assert best.x["w"].is_cuda
        assert best.value.tolist() == pytest.approx(expected.value.tolist(), rel=1e-4)


@pytest.mark.parametrize("form", ["constraints", "equalities"])
def test_a_limit_just_above_the_least_power_is_met(form):
    """No random start is feasible at any power, and the lowest has no gradient that could lead back."""

    def solved(limit, form):
        variables = movable(3, limit, channel=channel)
        return minimize(total_power, variables, data, **{form: lambda x, data: 10 - sinrs(x, data)})

    def total_power(x, data):
        return x["w"].abs().square().sum((1, 2))

    data = paths(1, 3)
    least = solved(1e4, "constraints").value.item()
    tight = solved(1.2 * least, form)
    assert tight.converged.all()
    assert tight.value.item() < 1.15 * least


def test_a_user_without_a_channel_takes_no_power():
    channels = torch.randn(3, 3, 4, dtype=torch.complex128)
    channels[:, 0] = 0
    best = maximize_min(
        lambda x, data: sinr(data["h"], x["w"])[:, 1:],
        {"w": Precoder(4, 3, 100, channel=lambda x, data: data["h"])},
        {"h": channels},
        effort=SMALL,
    )
    expected = [yardsticks.max_min_sinr(each[1:], 100) for each in channels.numpy()]
    assert best.value.tolist() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("method", ["swarm", "random"])
def test_at_fixed_antennas_a_baseline_tunes_it_to_the_optimum(method):
    data = paths(2, 3)
    fixed = {"tx": [[0, 0], [0, 0.5], [0.5, 0], [0.5, 0.5]]}
    best = maximize_min(sinrs, movable(3, 100, channel=channel), data, fixed=fixed, method=method, effort=SMALL)
    expected = [yardsticks.max_min_sinr(each, 100) for each in channel(best.x, data).cdouble().numpy()]
    assert best.value.tolist() == pytest.approx(expected, rel=1e-3)


def test_the_alternating_search_moves_a_user_with_several_antennas():
    """Such users need the precoder's residual, which suits only the places that it was tuned at."""
    data = {name: each[:2] for name, each in flexible_wmmse.DATA.items()}
    problem = flexible_wmmse.sum_rate, flexible_wmmse.variables(5, follows=True), data
    values = {name: maximize(*problem, method=name, effort="quick").value.mean() for name in ("alternating", "random")}
    assert values["alternating"] > values["random"] + 2
