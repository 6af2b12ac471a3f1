"""Mutual coupling against closed forms, a plain sum over the sphere, and the dipoles' known gains."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize

import torch6dma
from torch6dma import (
    Channel,
    Design,
    InputError,
    MeasuredPattern,
    Panel,
    Ring,
    Solver,
    StatisticalCSI,
    System,
    evaluate,
)
from torch6dma.channel import direction
from torch6dma.channel.coupling import overlap_matrix
from torch6dma.numerics.spacing import spaced

AZIMUTH, ZENITH = np.meshgrid(np.radians(range(0, 360, 10)), np.radians(range(0, 181, 10)), indexing="ij")
SQUINTING = MeasuredPattern(range(0, 360, 10), range(0, 181, 10), 6 * np.sin(ZENITH + 0.4) * np.cos(AZIMUTH - 0.6) - 2)


def dipole(local):
    z = local[..., 2]
    return math.sqrt(1.641) * torch.cos(math.pi / 2 * z) / (1 - z * z + 1e-12).sqrt()


def planar(*shape, side):
    return side * (torch.rand(*shape, 3, dtype=torch.float64) - 0.5) * torch.tensor([1, 0, 1])


def end_fire_gain(spacing, pattern, dtype=torch.float64):
    csi = StatisticalCSI(torch.tensor([1.0, 0, 0]).view(1, 1, 1, 1, 3), torch.ones(1, 1, 1, 1, dtype=dtype))
    panel = Panel(1, 2, spacing, pattern=pattern, fixed=True, coupling=True, efficiency=1)
    return Channel().response(csi, System(panel).home(csi), panel).abs().square().sum().item()


@pytest.mark.parametrize("side", [1e-3, 1, 15, 300])
def test_isotropic_elements_overlap_by_a_sinc(side):
    positions = planar(20, 6, side=side)
    expected = torch.sinc(2 * torch.cdist(positions, positions, compute_mode="donot_use_mm_for_euclid_dist"))
    found = overlap_matrix(positions, Panel(pattern="isotropic"))
    torch.testing.assert_close(1 - found, 1 - expected, rtol=1e-4 if side <= 1 else 1e-6, atol=1e-13)


def test_the_cosine_pattern_at_half_a_wavelength():
    assert overlap_matrix(Panel(1, 2, 0.5, 0).home(), Panel())[0, 1] == pytest.approx(0.341, abs=5e-4)


@pytest.mark.parametrize(("spacing", "dbi"), [(0.1, 7.40), (0.25, 6.78), (0.5, 4.47), (1.0, 4.93)])
def test_two_dipoles_have_their_known_gain(spacing, dbi):
    assert 10 * math.log10(end_fire_gain(spacing, dipole)) == pytest.approx(dbi, abs=0.01)


@pytest.mark.parametrize(("spacing", "dtype"), [(1e-3, torch.float32), (1e-5, torch.float64)])
def test_antennas_that_nearly_touch_reach_the_superdirective_limit(spacing, dtype):
    """N isotropic antennas reach N² along their line."""
    assert end_fire_gain(spacing, "isotropic", dtype) == pytest.approx(4, rel=3e-3)


@pytest.mark.parametrize(("pattern", "side"), [(SQUINTING, 1.5), (SQUINTING, 9), (torch6dma.channel.tr38901, 1.5)])
def test_the_response_is_the_formula_for_any_pattern(pattern, side):
    panel, positions = Panel(1, 4, pattern=pattern, coupling=True, efficiency=0.9), planar(4, side=side)
    positions[3, 0] = 20
    middles = (torch.arange(720).double() + 0.5) * math.pi / 360
    azimuth, zenith = torch.cartesian_prod(middles, middles[:360]).T
    rays = direction(azimuth, zenith)
    mass, waves = pattern(rays).square() * zenith.sin(), torch.exp(2j * math.pi * (positions @ rays.T))
    overlap = (waves * mass) @ waves.mH / mass.sum()
    assert (overlap_matrix(positions, panel) - overlap).abs().max() < 2e-4
    csi, design = Ring("uniform", 2, 2).csi(1, dtype=torch.float64), Design(positions, torch.zeros(3))
    mixing = torch.tensor(linalg.inv(linalg.sqrtm(0.9 * overlap.numpy() + 0.1 * np.eye(4))))
    expected = mixing @ Channel().response(csi, design, Panel(1, 4, pattern=pattern))
    assert (Channel().response(csi, design, panel) - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize("pattern", ["cosine", SQUINTING])
@pytest.mark.parametrize("side", [0.01, 3, 60])
def test_its_gradient_in_the_positions(pattern, side):
    csi, panel = Ring("uniform", 1, 1, 2).csi(1, dtype=torch.float64), Panel(1, 3, pattern=pattern, coupling=True)
    positions, flat = planar(3, side=side).requires_grad_(), torch.tensor([1, 0, 1])
    assert torch.autograd.gradcheck(
        lambda t: Channel().response(csi, Design(t * flat, torch.zeros(3)), panel), [positions]
    )


@pytest.mark.parametrize("side", [0.0, 1e-6, 0.02, 0.3])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_lossless_heap_of_antennas_stays_finite_and_gains_no_power(side, dtype):
    """Over all directions, a lossless array of N antennas has a mean gain of at most N."""
    rays = torch.nn.functional.normalize(torch.randn(1, 1, 1, 4000, 3, dtype=dtype), dim=-1)
    csi, positions = StatisticalCSI(rays, torch.ones_like(rays[..., 0])), (planar(6, side=side) + 0).requires_grad_()
    panel = Panel(pattern="isotropic", coupling=True, efficiency=1)
    gain = Channel().response(csi, Design(positions, torch.zeros(3)), panel).abs().square().mean(-1).sum()
    assert 0.95 < gain < 6.3
    assert torch.autograd.grad(gain, positions)[0].isfinite().all()


def test_unlike_panels_couple_each_by_itself():
    csi, settings = Ring("uniform", 2, 2).csi(1), {"spacing_wavelengths": 0.4, "fixed": True, "coupling": True}

    def response(**changes):
        system = System(Panel(**settings, **changes))
        return system.ensemble(csi, system.home(csi)).response

    mixed = response(per_ap={"AP2": {"rows": 1, "pattern": SQUINTING}})
    torch.testing.assert_close(mixed[:, 0], response()[:, 0])
    torch.testing.assert_close(mixed[:, 1, :, :3], response(rows=1, pattern=SQUINTING)[:, 1])


@pytest.mark.parametrize("ap", ["AP1", "AP2"])
def test_the_gradient_with_a_symmetric_and_a_squinting_panel(ap):
    csi = Ring("uniform", 2, 1, 2).csi(1, dtype=torch.float64)
    system, flat = System(Panel(1, 2, coupling=True, per_ap={ap: {"pattern": SQUINTING}})), torch.tensor([1, 0, 1])
    assert torch.autograd.gradcheck(
        lambda t: system.ensemble(csi, Design(t * flat, t.new_zeros(1, 2, 3))).response,
        [planar(1, 2, 2, side=1).requires_grad_()],
    )


def test_what_would_mislead_is_named():
    class Bare(Channel):
        def response(self, csi, design, panel):
            return torch6dma.channel.array_response(csi, design.positions, design.orientations)

    csi = Ring("uniform", 1, 2).csi(1)
    with pytest.warns(UserWarning, match=r"array\.coupling has no effect: Bare\.response"):
        evaluate(csi, system=System(Panel(coupling=True), channel=Bare()), samples=4)
    with pytest.warns(UserWarning, match="closer than λ/2"):
        evaluate(csi, system=System(Panel(region="shared", min_spacing_wavelengths=0.2)), samples=4)
    with pytest.raises(InputError, match="lie in the panel's plane"):
        overlap_matrix(torch.randn(3, 3), Panel())
    with pytest.raises(InputError, match="closer than 2λ"):
        Panel(spacing_wavelengths=2.5, min_spacing_wavelengths=2)


@pytest.mark.parametrize("gap", [0.1, 0.7])
@pytest.mark.parametrize("scheme", ["6dma", "policy", "swarm"])
def test_schemes_keep_the_least_spacing_and_use_it(gap, scheme):
    sides = {"width_wavelengths": 2.3 * gap, "height_wavelengths": 1.2 * gap}
    panel = Panel(region="shared", coupling=True, min_spacing_wavelengths=gap, **sides)
    results = torch6dma.compare(Ring("uniform", 2, 3), System(panel), Solver(iterations=10), drops=2, schemes=[scheme])
    positions = results.designs[scheme].positions
    assert spaced(positions, gap=gap).all()
    assert not spaced(positions, gap=1.2 * gap).any()


@given(st.lists(st.floats(-4, 4), min_size=5, max_size=5))
def test_on_a_line_clip_is_the_exact_projection(values):
    panel, x = Panel(1, 5, region="shared", width_wavelengths=4, height_wavelengths=0), np.sort(values)
    gaps = optimize.LinearConstraint(np.diff(np.eye(5), axis=0), 0.5)
    start, cost = np.linspace(-2, 2, 5), lambda y: ((y - x) ** 2).sum()
    expected = optimize.minimize(cost, start, bounds=[(-2, 2)] * 5, constraints=gaps, tol=1e-12).x
    found = panel.clip(torch.tensor(values, dtype=torch.float64)[:, None] * torch.tensor([1, 0, 1]), torch.zeros(3))[0]
    np.testing.assert_allclose(np.sort(found[:, 0]), expected, atol=1e-4)
