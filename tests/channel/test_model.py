import math

import pytest
import torch
from scipy.spatial.transform import Rotation

from torch6dma.channel import (
    Ensemble,
    StatisticalCSI,
    array_response,
    cosine,
    direction,
    isotropic,
    rotation_matrix,
    tr38901,
)
from torch6dma.errors import InputError


def test_channel_matches_the_reference(case, backend):
    response = array_response(case.csi, case.positions, case.orientations, backend=backend)
    torch.testing.assert_close(Ensemble(response, backend).sample(case.fading), case.channel, atol=1e-10, rtol=0)


def test_rotation_matches_scipy():
    angles = torch.randn(9, 3, dtype=torch.float64)
    torch.testing.assert_close(
        rotation_matrix(angles), torch.tensor(Rotation.from_euler("xyz", angles.numpy()).as_matrix())
    )


@pytest.mark.parametrize("pattern", [cosine, isotropic])
def test_pattern_integrates_to_four_pi(pattern):
    middle = (torch.arange(600, dtype=torch.float64) + 0.5) / 600
    azimuth, zenith = torch.meshgrid(2 * math.pi * middle, math.pi * middle, indexing="ij")
    power = pattern(direction(azimuth, zenith)).square()
    assert (power * zenith.sin()).mean() * 2 * math.pi**2 == pytest.approx(4 * math.pi, rel=1e-5)


def test_cosine_is_the_papers_formula():
    azimuth, zenith = 2 * math.pi * torch.rand(200).double(), math.pi * torch.rand(200).double()
    expected = 16 / math.pi * azimuth.sin().square() * zenith.sin() * (azimuth < math.pi)
    torch.testing.assert_close(cosine(direction(azimuth, zenith)).square(), expected)


@pytest.mark.parametrize(
    ("azimuth", "zenith", "dbi"), [(90, 90, 8), (122.5, 90, 5), (90, 57.5, 5), (25, 155, -16), (-90, 90, -22)]
)
def test_tr38901_gains(azimuth, zenith, dbi):
    local = direction(*torch.tensor([azimuth, zenith], dtype=torch.float64).deg2rad())
    assert 20 * tr38901(local).log10() == pytest.approx(dbi, abs=1e-6)


@pytest.mark.parametrize("pattern", [cosine, tr38901, isotropic])
def test_gradients_are_finite_behind_and_along_the_panel(pattern, backend):
    axes = torch.cat([torch.eye(3), -torch.eye(3)]).view(1, 1, 1, 6, 3)
    pose = torch.randn(1, 1, 2, 3, requires_grad=True), torch.zeros(1, 1, 3, requires_grad=True)
    response = array_response(StatisticalCSI(axes, torch.ones(1, 1, 1, 6), torch.arange(1)), *pose, pattern, backend)
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(response.real.sum(), pose))


@pytest.mark.parametrize("pattern", [cosine, tr38901, lambda u: (1 + u[..., 1]) ** 2])
def test_gradcheck(case, pattern, backend):
    def response(positions, orientations, power):
        return array_response(
            StatisticalCSI(case.csi.directions, power, case.csi.drops), positions, orientations, pattern, backend
        )

    assert torch.autograd.gradcheck(
        response, [x.requires_grad_() for x in (case.positions, case.orientations, case.power)], fast_mode=True
    )


def test_mismatched_shapes_are_named(case):
    with pytest.raises(InputError, match="do not fit 1 drops of 3 APs"):
        array_response(case.csi, case.positions[:, :2], case.orientations)
    with pytest.raises(InputError, match="one real amplitude"):
        array_response(case.csi, case.positions, case.orientations, lambda u: u)


def test_angle_errors_have_the_stated_spread():
    csi = StatisticalCSI(torch.tensor([0.0, 1, 0]).expand(2, 10, 10, 50, 3), torch.ones(2, 10, 10, 50), torch.arange(2))
    moved = csi.perturbed(0.02).directions
    torch.testing.assert_close(moved.norm(dim=-1), csi.power)
    assert moved[..., ::2].std() == pytest.approx(0.02, rel=0.03)
    assert torch.equal(csi[1:].perturbed(0.02).directions[0], moved[1])
