"""Random paths, fixed arrays, decibels and the duality solvers."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks import yardsticks
from torch6dma import InputError
from torch6dma.problems import (
    beampattern_gain,
    circular_array,
    from_db,
    from_dbm,
    least_power_precoder,
    linear_array,
    max_min_precoder,
    multipath,
    planar_array,
    random_paths,
    sinr,
    to_db,
    to_dbm,
)


def test_an_instance_depends_only_on_its_seed_and_number():
    many = random_paths(7, 4, 5, seed=3, distance_m=(10, 50))
    few = random_paths(2, 3, 5, seed=3, distance_m=(10, 50), first=4)
    assert all(torch.equal(few[name], many[name][4:6, :3]) for name in many)
    assert not torch.isin(random_paths(7, 4, 5, seed=4)["direction"], many["direction"]).any()


def test_the_channel_is_rayleigh_with_the_correlation_of_isotropic_scattering():
    data = random_paths(3000, 2, 4, dtype=torch.float64)
    channel = multipath(torch.tensor([[0.0, 0.0], [0.0, 0.3]]).double(), data["direction"], data["gain"]).flatten(0, 1)
    assert stats.kstest(channel[:, 0].abs().square(), "expon").pvalue > 0.01
    assert (channel[:, 0] * channel[:, 1].conj()).mean().item() == pytest.approx(np.sinc(0.6), abs=0.04)


def test_the_rician_factor_and_the_path_loss_set_the_powers():
    data = random_paths(3000, 1, 4, rician_db=to_db(3), distance_m=(10, 30), exponent=2, gain_at_1_m_db=-30)
    powers = data["gain"].abs().square() * 1e3 * data["distance_m"][..., None] ** 2
    assert powers[..., 0].numpy() == pytest.approx(0.75, rel=1e-5)
    assert powers[..., 1:].sum(-1).mean().item() == pytest.approx(0.25, rel=0.04)
    assert stats.kstest(data["distance_m"].flatten(), "uniform", (10, 20)).pvalue > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exponent": 3}, "no effect without distance_m"),
        ({"distance_m": (50, 10)}, "greatest distance_m"),
        ({"distance_m": (1, 2, 3)}, "the least and the greatest"),
        ({"axes": 4}, "axes"),
    ],
)
def test_a_setting_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        random_paths(2, 2, 2, **options)


def test_fixed_arrays_are_centred_and_spaced():
    assert linear_array(3, axes=2).tolist() == [[-0.5, 0], [0, 0], [0.5, 0]]
    assert planar_array(2, 3, 1).tolist() == [[-1, -0.5], [0, -0.5], [1, -0.5], [-1, 0.5], [0, 0.5], [1, 0.5]]
    hexagon = circular_array(6, 0.7)
    assert hexagon.norm(dim=1).tolist() == pytest.approx([0.7] * 6)
    assert torch.pdist(hexagon).min().item() == pytest.approx(0.7)


def test_decibels_are_those_of_a_power():
    assert (from_db(20), from_dbm(0), to_db(0), to_dbm(2)) == pytest.approx((100, 1e-3, -math.inf, 33.0103))
    assert to_dbm(from_dbm(np.array([-174, 46]))).tolist() == pytest.approx([-174, 46])
    with pytest.raises(InputError):
        to_db(1j)


def test_the_beampattern_of_a_steered_line_is_the_dirichlet_kernel():
    line = linear_array(8).double()
    sines = torch.linspace(-1, 1, 24, dtype=torch.float64)[:, None]
    beam = torch.exp(2j * math.pi * 0.3 * line) / 8**0.5
    half_phase = math.pi / 2 * (sines[:, 0] - 0.3)
    expected = ((8 * half_phase).sin() / half_phase.sin()).square() / 8
    torch.testing.assert_close(beampattern_gain(line, sines, beam), expected)
    torch.testing.assert_close(beampattern_gain(line, sines, covariance=beam @ beam.mH), expected)


@pytest.mark.parametrize(("users", "antennas", "snr_db"), [(3, 5, -20), (6, 6, 10), (6, 6, 60), (5, 3, 20), (1, 2, 0)])
def test_duality_matches_an_independent_solver_in_raw_units(users, antennas, snr_db):
    unit = torch.randn(4, users, antennas, dtype=torch.complex128) * from_db(10 * torch.randn(4, users, 1)).sqrt()
    noise = 1e-13
    channel = unit * noise**0.5
    power = from_db(snr_db)
    best = torch.tensor([yardsticks.max_min_sinr(each, power) for each in unit.numpy()])[:, None].expand(4, users)

    fair = max_min_precoder(channel, power, noise)
    torch.testing.assert_close(sinr(channel, fair, noise), best, rtol=1e-5, atol=0)
    assert fair.abs().square().sum((1, 2)).tolist() == pytest.approx([power] * 4)

    frugal = least_power_precoder(channel, best, noise)
    torch.testing.assert_close(sinr(channel, frugal, noise), best, rtol=1e-6, atol=0)
    assert frugal.abs().square().sum((1, 2)).tolist() == pytest.approx([power] * 4, rel=1e-3)


def test_a_target_out_of_reach_gives_nan_in_that_instance_alone():
    """K users on N antennas can have the SINR t just if K·t / (1 + t) < N, which is t < 1 here."""
    channel = torch.randn(2, 4, 2, dtype=torch.complex128)
    found = least_power_precoder(channel, torch.tensor([[0.95], [1.05]]))
    assert found[0].isfinite().all()
    assert found[1].isnan().all()


def test_the_optimal_values_have_exact_gradients():
    channel = torch.randn(3, 3, dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(lambda h: sinr(h, max_min_precoder(h, 5.0)).amin(), channel)
    assert torch.autograd.gradcheck(lambda h: least_power_precoder(h, 2.0).abs().square().sum(), channel)
