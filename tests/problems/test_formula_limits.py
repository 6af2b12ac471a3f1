"""The formulas on awkward input: any rank and load, 60 dB, raw units, real and NumPy arrays, and powers by instance."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from torch6dma import InputError
from torch6dma import problems as p

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SEEDS = st.integers(0, 10**6)
COUNTS = st.integers(1, 6)
AMPLITUDES = st.sampled_from([1e-14, 1e-6, 1.0, 1e4])
SNRS = st.sampled_from([1e-3, 1.0, 1e6])


def gaussian(random, *shape):
    return random.normal(size=(*shape, 2)) @ [1, 1j]


@st.composite
def channels(draw, independent=False):
    """A NumPy channel ``[users, antennas]`` of any rank."""
    random, users, antennas = np.random.default_rng(draw(SEEDS)), draw(COUNTS), draw(COUNTS)
    if independent:
        return gaussian(random, users, users + antennas - 1)
    rank = draw(COUNTS)
    return gaussian(random, users, rank) @ gaussian(random, rank, antennas)


def single(array):
    return torch.tensor(array, dtype=torch.complex64, requires_grad=True)


def unit_columns(w, power=1.0):
    return w / np.linalg.norm(w, axis=0) * (power / w.shape[1]) ** 0.5


def true_rates(h, w, noise):
    power = np.abs(h.conj() @ w) ** 2
    return np.log2(1 + power.diagonal() / ((power * (1 - np.eye(*power.shape))).sum(1) + noise))


def has_a_finite_gradient(value, given):
    return bool(torch.autograd.grad(value.sum(), given)[0].isfinite().all())


@given(channels(), AMPLITUDES, SNRS)
def test_rates_of_any_channel_in_any_unit(h, amplitude, snr):
    w, noise = gaussian(np.random.default_rng(0), h.shape[1], len(h)), amplitude**2 / snr
    found = p.rates(given := single(amplitude * h), w.astype(np.complex64), noise)
    np.testing.assert_allclose(found.detach(), true_rates(h, w, 1 / snr), rtol=2e-3, atol=1e-6)
    assert has_a_finite_gradient(found, given)
    np.testing.assert_allclose(p.rates(h.real, w.real.tolist(), 1 / snr), true_rates(h.real, w.real, 1 / snr))
    np.testing.assert_allclose(p.mimo_rates(h.conj()[:, None], w, 1 / snr), true_rates(h, w, 1 / snr), atol=1e-7)
    leaked = np.log2(1 + snr * np.abs(h[0].conj() @ w) ** 2)
    secrecy = p.secrecy_rates(amplitude * h, amplitude * h[:1], w, noise, clip=False)
    np.testing.assert_allclose(secrecy, true_rates(h, w, 1 / snr) - leaked, atol=1e-9)


@given(channels(), AMPLITUDES, SNRS)
def test_the_log_det_rate_of_any_rank(h, amplitude, snr):
    found = p.log_det_rate(given := single(amplitude * h), amplitude**2 / snr)
    assert found.item() == pytest.approx(np.log2(1 + snr * np.linalg.svd(h)[1] ** 2).sum(), rel=1e-4)
    assert has_a_finite_gradient(found, given)


@given(channels(independent=True), AMPLITUDES)
def test_zero_forcing_is_the_pseudoinverse_and_the_limit_of_its_regularised_form(h, amplitude):
    h = h * 10.0 ** -np.arange(len(h))[:, None]  # users up to 100 dB apart
    expected = unit_columns(np.linalg.pinv(h.conj() / np.abs(h).max(1, keepdims=True)), 3)
    for precoder in (lambda g: p.zero_forcing(g, 3), lambda g: p.regularized_zero_forcing(g, 0, 3)):
        found = precoder(given := single(amplitude * h))
        np.testing.assert_allclose(found.detach(), expected, atol=2e-4)
        assert has_a_finite_gradient(found.real, given)
    np.testing.assert_allclose(p.zero_forcing(h.real), unit_columns(np.linalg.pinv(h.real)), atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_zero_forcing_serves_no_user_whom_it_cannot_tell_from_the_others(dtype):
    h = torch.randn(4, 5, dtype=dtype)
    h[1], h[3] = 2 * h[0], 0
    received = (h.conj() @ p.zero_forcing(h.requires_grad_(), 4)).abs()
    expected = torch.zeros(4, 4, dtype=received.dtype)
    expected[2, 2] = 1 / torch.linalg.pinv(h.detach()[[0, 2]])[:, 1].norm()
    torch.testing.assert_close(received.detach(), expected, atol=1e-5, rtol=0)
    assert has_a_finite_gradient(received.square(), h)


@given(channels(), AMPLITUDES, SNRS)
def test_regularised_zero_forcing_and_maximum_ratio_of_any_rank(h, amplitude, snr):
    expected = unit_columns(np.linalg.solve(h.T @ h.conj() + np.eye(h.shape[1]) / snr, h.T))
    np.testing.assert_allclose(p.regularized_zero_forcing(amplitude * h, amplitude**2 / snr), expected, atol=1e-6)
    np.testing.assert_allclose(p.maximum_ratio(single(amplitude * h)).detach(), unit_columns(h.T), atol=1e-6)
    assert p.regularized_zero_forcing(single(amplitude * h), 0.0).norm().item() == pytest.approx(1, abs=1e-5)


@given(channels(), AMPLITUDES, SNRS)
def test_wmmse_beats_the_strongest_user_alone_and_the_mmse_precoder(h, amplitude, snr):
    w = p.wmmse(given := single(amplitude * h), 2.0, 2 * amplitude**2 / snr, iterations=5)
    found = true_rates(h, w.detach().numpy(), 2 / snr).sum()
    mmse = true_rates(h, p.regularized_zero_forcing(h, len(h) / snr).numpy(), 1 / snr).sum()
    assert found >= (1 - 1e-4) * max(mmse, np.log2(1 + snr * np.linalg.norm(h, axis=1).max() ** 2))
    assert w.norm().item() == pytest.approx(2**0.5, rel=1e-5)
    assert has_a_finite_gradient(w.real, given)


@given(SEEDS, AMPLITUDES, SNRS)
def test_water_filling_meets_its_conditions(seed, amplitude, snr):
    gains = np.random.default_rng(seed).exponential(size=5) * [1, 1, 1e-3, 1e-9, 0]
    given = torch.tensor(amplitude**2 * gains, dtype=torch.float32, requires_grad=True)
    found = p.water_filling(given, snr / amplitude**2)
    shares = found.detach().double().numpy() * amplitude**2
    slopes = gains / (1 + gains * shares)
    assert shares.sum() == pytest.approx(snr, rel=1e-5)
    assert slopes[shares > 0] == pytest.approx(slopes.max(), rel=1e-4)
    assert has_a_finite_gradient((found * given).log1p(), given)


def test_water_filling_hides_no_nan():
    assert p.water_filling(np.array([1.0, np.nan]), 1).isnan().all()
    assert p.water_filling([0, 0], 1).tolist() == [0.5, 0.5]


@given(SEEDS, st.integers(1, 3), st.integers(4, 9))
def test_the_bound_on_a_direction_is_the_inverse(seed, axes, count):
    positions = np.random.default_rng(seed).normal(size=(count, axes))
    expected = np.linalg.inv(8 * np.pi**2 * 30 * np.atleast_2d(np.cov(positions.T)) * (count - 1)).diagonal()
    np.testing.assert_allclose(p.direction_crb(positions, 10, 3), expected)


@given(st.floats(0.05, 1.5), st.floats(-50, 50), st.sampled_from([torch.float32, torch.float64]))
def test_a_slanted_line_resolves_nothing_and_a_level_one_its_own_axis(angle, offset, dtype):
    along = torch.tensor([0.0, 0.7, 1.5], dtype=dtype)[:, None]
    slanted = (along * along.new_tensor([np.cos(angle), np.sin(angle)]) + offset).requires_grad_()
    assert p.direction_crb(slanted, 100).tolist() == [np.inf] * 2
    assert has_a_finite_gradient(1 / p.direction_crb(slanted, 100), slanted)
    level = p.direction_crb(torch.cat([along, 0 * along + offset], 1), 100)
    assert level.tolist() == pytest.approx([p.direction_crb(along, 100).item(), np.inf])


def test_a_search_finds_no_bound_under_the_true_least():
    best = p.minimize(lambda x, _: p.direction_crb(x["tx"], 100).sum(1), {"tx": p.Antennas(3, (1, 1))})
    corners = p.direction_crb([[0, 0], [1, 0], [0.5, 1]], 100).sum()
    assert best.value.item() == pytest.approx(corners.item(), rel=1e-4)


def test_jakes_correlation_has_scipys_eigenvalues():
    ports = np.linspace(0, 2, 100)[:, None]
    found = p.jakes_correlation(ports)
    np.testing.assert_allclose(found, special.j0(2 * np.pi * np.abs(ports - ports.T)), atol=1e-14)
    assert (torch.linalg.eigvalsh(found) > 1e-9).sum() == 12


@given(SEEDS, st.sampled_from([0.0, 0.5, 30.0, 1e6]))
def test_responses_at_any_distance(seed, distance):
    random = np.random.default_rng(seed)
    positions, source = random.uniform(-5, 5, (4, 1)) * [1, 0], np.array([[distance, 0.0]])  # all on one line
    expected = np.exp(-2j * np.pi * (np.abs(distance - positions[:, :1]) - distance))
    np.testing.assert_allclose(p.near_field_steering(positions.astype("f"), source.astype("f")), expected, atol=1e-4)
    directions, gains = random.uniform(-1, 1, (2, 3, 2)), random.normal(size=(2, 3))
    waves = np.exp(2j * np.pi * np.einsum("nd,kld->knl", positions, directions))
    np.testing.assert_allclose(p.multipath(positions, directions, gains), (waves * gains[:, None]).sum(-1))


H = torch.randn(3, 3, 4, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
ONE_AN_INSTANCE = {
    "maximum_ratio": p.maximum_ratio,
    "zero_forcing": p.zero_forcing,
    "regularization": p.regularized_zero_forcing,
    "regularized power": lambda h, each: p.regularized_zero_forcing(h, 0.3, each),
    "wmmse": lambda h, each: p.wmmse(h, each, iterations=2),
    "wmmse's noise": lambda h, each: p.wmmse(h, 2, np.asarray(each)[..., None], iterations=2),
    "water_filling": lambda h, each: p.water_filling(h[..., 0].abs(), each),
    "log_det_rate": lambda h, each: p.log_det_rate(h[..., :3], each),
    "direction_crb": lambda h, each: p.direction_crb(h.real.mT, each),
    "rates": lambda h, each: p.rates(h, h.mT, np.asarray(each)[..., None]),
    "secrecy_rates": lambda h, each: p.secrecy_rates(h, 0.1 * h, h.mT, np.asarray(each)[..., None]),
    "mimo_rates": lambda h, each: p.mimo_rates(h[..., None, :], h.mT, np.asarray(each)[..., None]),
}


@pytest.mark.parametrize("form", [np.array, torch.tensor, list])
@pytest.mark.parametrize("name", ONE_AN_INSTANCE)
def test_one_value_an_instance_where_there_are_as_many_users(name, form):
    function = ONE_AN_INSTANCE[name]
    expected = torch.stack([function(h, each) for h, each in zip(H, [1, 10, 100], strict=True)])
    torch.testing.assert_close(function(H, form([1, 10, 100])), expected)


def test_a_shape_that_can_be_misread_is_named():
    with pytest.warns(UserWarning, match=r"noise has shape \[3\], which fits both .* Pass noise\[..., None\]"):
        p.rates(H, H.mT, [1, 2, 3])
    with pytest.warns(UserWarning, match=r"power has shape \[3\], which fits both"):
        p.maximum_ratio(H.expand(3, 3, 3, 4), [1, 2, 3])
    with pytest.raises(InputError, match=r"If its first axis is the instance, pass noise\[..., None\]"):
        p.rates(H[:2], H[:2].mT, [1, 2])
    with pytest.raises(InputError, match="users and eavesdroppers have one noise"):
        p.secrecy_rates(H, H, H.mT, [1, 2, 3])
    p.maximize(
        lambda x, data: p.rates(data["h"], x["w"], [1, 2, 3]).sum(1),
        {"w": p.Precoder(4, 3, 1)},
        {"h": H},
        effort="quick",
    )


def test_decibels_in_the_place_of_a_power_give_no_number():
    for call in (
        lambda: p.rates(H, H.mT, -90),
        lambda: p.zero_forcing(H, np.array([-3, 0, 3])),
        lambda: p.log_det_rate(H, 0),
    ):
        with pytest.raises(InputError, match="not in decibels"):
            call()
    assert p.sinr(H, H.mT, torch.tensor(-90.0)).isnan().all()
