"""Each kind of variable reaches a closed form, with the default settings."""

import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import normalize

from torch6dma import InputError
from torch6dma.problems import (
    Antennas,
    Boresights,
    Box,
    Phases,
    Ports,
    Precoder,
    VariableKind,
    direction_crb,
    log_det_rate,
    maximize,
    steering,
    water_filling,
)


def gaussian(*shape):
    return torch.randn(*shape, dtype=torch.complex64)


@pytest.mark.parametrize("tilt", [2, 30, 120, 180])
def test_boresights_face_their_targets_as_far_as_they_may(tilt):
    targets, weights = normalize(torch.randn(4, 5, 3), dim=-1), torch.logspace(0, 2, 5)
    best = maximize(
        lambda x, data: ((x["b"] * data["u"]).sum(-1) * weights).sum(-1), {"b": Boresights(5, tilt)}, {"u": targets}
    )
    missed = (targets[..., 1].acos() - math.radians(tilt)).clamp_min(0)
    assert best.value.tolist() == pytest.approx((missed.cos() * weights).sum(-1).tolist(), abs=1e-3)
    assert best.x["b"].norm(dim=-1).flatten().tolist() == pytest.approx([1] * 20)
    assert best.x["b"][..., 1].min() >= math.cos(math.radians(tilt)) - 1e-6


@pytest.mark.parametrize("power", [1e-12, 1.0, 1e6])
@pytest.mark.parametrize("snr", [0.3, 1000])
def test_a_precoder_reaches_water_filling(power, snr):
    channel = gaussian(3, 4, 6)
    best = maximize(
        lambda x, data: log_det_rate(data["h"] @ x["w"], power / snr), {"w": Precoder(6, 4, power)}, {"h": channel}
    )
    modes = torch.linalg.svdvals(channel).square()
    assert best.value.tolist() == pytest.approx(
        (1 + modes * water_filling(modes, snr)).log2().sum(-1).tolist(), rel=1e-4
    )
    assert best.x["w"].norm(dim=(1, 2)).square().max() <= power * (1 + 1e-6)


def test_phases_add_all_paths_coherently():
    data = {"direct": gaussian(3), "h": gaussian(3, 64)}
    best = maximize(lambda x, data: (data["direct"] + (data["h"] * x["p"]).sum(-1)).abs(), {"p": Phases(64)}, data)
    assert best.value.tolist() == pytest.approx((data["direct"].abs() + data["h"].abs().sum(-1)).tolist(), rel=1e-5)


def test_a_box_of_unlike_sides_gives_the_nearest_point():
    sides, targets = torch.tensor([1e-9, 1.0, 1e6]), 2 * torch.randn(4, 3)
    best = maximize(
        lambda x, data: -(x["z"] / sides - data["t"]).square().sum(-1), {"z": Box(3, -sides, sides)}, {"t": targets}
    )
    torch.testing.assert_close(best.x["z"] / sides, targets.clamp(-1, 1), atol=2e-3, rtol=0)
    assert (best.x["z"].abs() <= sides).all()


def test_a_box_finds_an_optimum_in_a_thousandth_of_its_range():
    best = maximize(lambda x, data: (1 + 1e4 * x["p"]).log() / (x["p"] + 1e-4), {"p": Box((), 0, 1)})
    assert best.x["p"].item() == pytest.approx((math.e - 1) / 1e4, rel=0.01)


@pytest.mark.parametrize("distinct", [False, True])
def test_ports_find_what_trying_every_choice_finds(distinct):
    def capacity(x, data):
        return log_det_rate(data["h"].take_along_dim(x["port"][:, None], 2))

    channel, choose = (
        gaussian(6, 3, 12),
        itertools.combinations if distinct else itertools.combinations_with_replacement,
    )
    best = maximize(capacity, {"port": Ports(3, 12, distinct)}, {"h": channel})
    every = [capacity({"port": torch.tensor([ports])}, {"h": channel}) for ports in choose(range(12), 3)]
    assert best.value.tolist() == pytest.approx(torch.stack(every).amax(0).tolist())
    assert best.x["port"].dtype == torch.long


@given(st.lists(st.floats(-3, 12), min_size=5, max_size=5))
def test_distinct_ports_are_distinct(values):
    ports = Ports(5, 6, distinct=True).project(torch.tensor([values]))
    assert len(set(ports[0].tolist()) & set(range(6))) == 5
    assert Ports(5, 6, distinct=True).project(ports).equal(ports)


@pytest.mark.parametrize(("count", "length"), [(2, 1), (16, 10), (16, 1000), (64, 40)])
def test_antennas_on_a_line_pack_both_ends(count, length):
    best = maximize(lambda x, data: -direction_crb(x["t"], 1.0)[:, 0], {"t": Antennas(count, length)})
    variance = (length / 2 - 0.5 * torch.arange(count // 2)).square().mean()
    assert best.x["t"].var(correction=0).item() == pytest.approx(variance.item(), rel=1e-4)
    assert best.x["t"].flatten().sort().values.diff().min() >= 0.5


@pytest.mark.parametrize("size", [(3, 3), (1000, 1000), (2, 2, 2)])
def test_antennas_add_two_paths_in_phase(size):
    def power(x, data):
        return (steering(x["t"], data["u"][:, None]) * data["g"][:, None, None]).sum(-1).abs().square().sum((1, 2))

    data = {"u": normalize(torch.randn(3, 2, len(size)), dim=-1) * torch.tensor([[1.0], [0.3]]), "g": gaussian(3, 2)}
    best = maximize(power, {"t": Antennas(4, size, arrays=2)}, data)
    assert best.value.tolist() == pytest.approx((8 * data["g"].abs().sum(-1).square()).tolist(), rel=1e-3)
    assert min(torch.pdist(array).min() for array in best.x["t"].flatten(0, 1).double()) >= 0.5


def test_antennas_that_crowd_to_the_centre_make_a_hexagon():
    best = maximize(lambda x, data: -x["t"].square().sum((1, 2)), {"t": Antennas(7, (4, 4))})
    assert -best.value.item() == pytest.approx(6 * 0.25, rel=2e-3)
    assert torch.pdist(best.x["t"][0].double()).min() >= 0.5


@pytest.mark.parametrize(
    ("count", "size"), [(9, (1, 1)), (5, (0.71, 0.71)), (3, (0.49, 0.49)), (3, 1), (64, (3.5, 3.5)), (8, [0.5] * 3)]
)
def test_antennas_that_just_fit_do_so(count, size):
    best = maximize(lambda x, data: x["t"].sum((1, 2)), {"t": Antennas(count, size)}, effort="quick")
    assert torch.pdist(best.x["t"][0].double()).min() >= 0.5 - 1e-7
    assert (best.x["t"].abs() <= torch.tensor(size) / 2).all()


@pytest.mark.parametrize(("count", "size"), [(10, (1, 1)), (4, 1.4), (2, (0.3, 0.3))])
def test_antennas_that_cannot_fit_are_refused(count, size):
    with pytest.raises(InputError, match=f"{count} antennas do not fit 0.5λ apart"):
        Antennas(count, size)


def test_a_users_own_kind():
    class Shares(VariableKind):
        def draw(self, random):
            return random.uniform(5)

        def project(self, x):
            counts = torch.arange(1, 6, device=x.device)
            return (x - ((x.sort(descending=True).values.cumsum(-1) - 1) / counts).amax(-1, keepdim=True)).clamp_min(0)

    gains = 8 * torch.rand(4, 5)
    best = maximize(lambda x, data: (x["p"] * data["g"]).log1p().sum(-1), {"p": Shares()}, {"g": gains})
    torch.testing.assert_close(best.x["p"], water_filling(gains, 1.0), atol=2e-3, rtol=0)


def test_mixed_kinds_reach_the_product_of_their_optima():
    def gain(x, data):
        paths = steering(x["t"], data["u"][..., ::2]).sum(-1) * (x["b"] * data["u"][:, :1]).sum(-1).clamp_min(0)
        port = data["port"].gather(1, x["k"])[:, 0]
        return ((paths * x["w"][..., 0]).sum(-1) * (1 + x["p"].sum(-1))).abs().square() * port * x["z"]

    variables = {
        "t": Antennas(3, (3, 3)),
        "b": Boresights(3, 60),
        "w": Precoder(3, 1, 2.0),
        "p": Phases(2),
        "k": Ports(1, 9),
        "z": Box((), 0, 5),
    }
    data = {"u": torch.tensor([[[0.6, 0.8, 0.0], [-0.5, 0.7, 0.5]]]), "port": torch.rand(1, 9)}
    assert maximize(gain, variables, data).value.item() == pytest.approx(
        2 * 3 * 4 * 9 * data["port"].max().item() * 5, rel=1e-3
    )
