"""Estimates from samples that NumPy makes by the formula, without the package's channel."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from torch6dma import InputError, Panel, Radio, Ring, Sounding, System, estimate_csi
from torch6dma.sounding import likelihood

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PATHS = [[(0.3, 0.9, 0.1), (-0.5, 0.6, -0.3), (0.7, 0.5, 0.4)], [(-0.2, 1.0, -0.1)], []]  # of three users
POWERS = [[30.0, 3.0, 0.3], [0.05], []]


def sounded(poses=16, blocks=8, noise=0.1, seed=0):
    generator = np.random.default_rng(seed)

    def normal(*shape):
        return generator.standard_normal((*shape, 2)) @ [1, 1j] / 2**0.5

    positions = Panel().home().numpy() + generator.uniform(-0.5, 0.5, (poses, 6, 3)) * [1, 0, 1]
    angles, channels = generator.uniform(-0.5, 0.5, (poses, 3)), noise**0.5 * normal(poses, blocks, 6, 3)
    for user, paths in enumerate(PATHS):
        for path, power in zip(paths, POWERS[user], strict=True):
            local = Rotation.from_euler("xyz", angles).inv().apply(np.divide(path, np.linalg.norm(path)))
            gain = 4 / np.pi**0.5 * local[:, 1].clip(0) / np.hypot(*local.T[:2]) ** 0.5
            response = power**0.5 * gain[:, None] * np.exp(2j * np.pi * np.einsum("pnx,px->pn", positions, local))
            channels[..., user] += normal(poses, blocks, 1) * response[:, None]
    return channels[None, :, :, None], positions[:, None], angles[:, None]


@pytest.mark.parametrize(("blocks", "poses", "noise"), [(8, 16, 0.1), (1, 64, 0.1), (8, 16, 1e-6)])
def test_it_finds_the_paths_and_no_others(blocks, poses, noise):
    csi = estimate_csi(*sounded(poses, blocks, noise), noise=noise)
    assert (csi.power[0, 0] > 0).sum(-1).tolist() == [3, 1, 0]
    for user in (0, 1):
        count, expected = len(POWERS[user]), np.array(PATHS[user])
        np.testing.assert_allclose(csi.power[0, 0, user, :count], POWERS[user], rtol=0.4)
        expected = expected / np.linalg.norm(expected, axis=1, keepdims=True)
        np.testing.assert_allclose(csi.directions[0, 0, user, :count], expected, atol=0.01)
    assert csi.detail.held_out_fit > 0.97


@pytest.mark.parametrize("missing", [0, np.nan])
@pytest.mark.parametrize("axes", [(1,), (2,), (1, 2, 5), (4,), (1, 4), (1, 2, 4, 5)], ids=str)
def test_missing_samples_do_not_lower_the_powers(missing, axes):
    channels, *poses = sounded(32, 8)
    shape = [size if axis in axes else 1 for axis, size in enumerate(channels.shape)]
    lost = np.random.default_rng(0).permutation(np.prod(shape)).reshape(shape) % 3 == 0
    csi = estimate_csi(np.where(lost, missing, channels), *poses, noise=0.1)
    np.testing.assert_allclose(csi.power[0, 0, 0, :3], POWERS[0], rtol=0.2)


def test_paths_are_found_though_no_block_is_whole():
    channels, *poses = sounded()
    channels[0, :, range(8), 0, [0, 1, 2, 3, 4, 5, 0, 1]] = np.nan
    np.testing.assert_allclose(estimate_csi(channels, *poses).power[0, 0, 0], POWERS[0], rtol=0.25)


def test_noise_alone_seldom_gives_a_path():
    _, positions, angles = sounded()
    csi = estimate_csi(0.1**0.5 * torch.randn(1, 16, 8, 1, 6, 200, dtype=torch.complex64), positions, angles)
    assert (csi.power.sum(-1) > 0).sum() <= 2
    assert csi.power.dtype == torch.float32


def test_a_drop_does_not_depend_on_its_batch_or_on_the_memory():
    first, second = sounded(8), sounded(8, seed=1)
    both = np.concatenate([first[0], second[0]]), np.stack([first[1], second[1]]), np.stack([first[2], second[2]])
    alone = estimate_csi(*second)
    for memory_gb in (1, 0.1):
        found = estimate_csi(*both, memory_gb=memory_gb)[1]
        torch.testing.assert_close(found.power[..., : alone.power.shape[-1]], alone.power, rtol=1e-3, atol=1e-6)
    with pytest.raises(InputError, match=r"memory_gb is 0\.001"):
        estimate_csi(*both, memory_gb=0.001)


def test_the_scoring_steps_gradient_is_the_costs():
    channels, positions, angles = (torch.tensor(each) for each in sounded(4))
    heard, frames = (
        channels[0, :, :, 0, :, 0].mT[None],
        torch.tensor(Rotation.from_euler("xyz", angles[:, 0]).as_matrix()),
    )
    noise, places = torch.eye(6, dtype=heard.dtype).expand(1, 4, 6, 6), (positions[:, 0] @ frames.mT)[None]
    links = likelihood.MeasuredLinks(
        heard @ heard.mH / 8,
        torch.tensor([[8.0, 3, 0, 5]]).double(),
        noise,
        places,
        frames[None],
        torch.ones(1, 4, 6).double(),
        torch.arange(1),
        Panel().element,
    )
    start = torch.nn.functional.normalize(torch.tensor([PATHS[0][:2]]).double() + 0.01, dim=-1)
    step = torch.zeros(7, dtype=torch.float64, requires_grad=True)
    turned = start + (step[2:6].view(1, 2, 2, 1) * likelihood._tangents(start)).sum(1)
    paths = likelihood.FittedPaths(turned, 2 * step[None, :2].exp(), 3 * step[6:].exp())
    model = likelihood.covariance(links, paths)
    each = model.logdet() + torch.linalg.solve(model, links.covariance).diagonal(0, 2, 3).sum(-1)
    cost = (links.blocks * each.real).sum()
    with torch.no_grad():
        ours, gradient, _ = likelihood.score(links, paths)
    torch.testing.assert_close(ours[0], cost)
    torch.testing.assert_close(-gradient[0], torch.autograd.grad(cost, step)[0], rtol=1e-4, atol=1e-2)


def test_coupled_and_unlike_panels():
    small = {"rows": 1, "columns": 4, "pattern": "tr38901"}
    panel = Panel(
        spacing_wavelengths=0.5,
        region_wavelengths=0.3,
        min_spacing_wavelengths=0.2,
        coupling=True,
        per_ap={"AP2": small},
    )
    csi, sounding = Ring("dense", 2, 2, 1).csi(1, Radio(70)), Sounding(12, 32)
    prepared = System(panel).channels(csi)
    plan = sounding.plan(prepared.system.panel, 2)
    found = estimate_csi(sounding.simulate(csi, prepared, plan, 0), plan.positions, plan.orientations, panel=panel)
    torch.testing.assert_close(found.directions, csi.directions, atol=0.01, rtol=0)
    torch.testing.assert_close(found.power, csi.power, atol=0, rtol=0.2)


def changed(index, change):
    return lambda given: [change(each) if i == index else each for i, each in enumerate(given)]


@pytest.mark.parametrize(
    ("change", "noise", "message"),
    [
        (lambda given: [given[0][:, :1], given[1][:1], given[2][:1]], 0.1, "Too few poses: the 1 of AP1"),
        (lambda given: [given[0], given[1][0], given[2][0]], 0.1, "The 16 poses of AP1 do not differ"),
        (changed(0, lambda h: np.where(abs(h) > 20, np.inf, h)), 0.1, r"channels\[0, .* is not finite"),
        (changed(0, lambda h: h[0]), 0.1, r"pass channels\[None\]"),
        (changed(0, abs), 0.1, "expected complex"),
        (changed(1, lambda t: t[:, 0]), 0.1, "an axis of 1 for the APs"),
        (changed(2, np.degrees), 0.1, "looks like degrees"),
        (list, 0.3, r"noise is 0\.3, which contradicts the samples: they leave room for about 0\.(1|09)"),
        (changed(0, lambda h: h[..., :1]), 0.5, "contradicts the samples"),
        (list, 0, "noise is 0"),
    ],
)
def test_bad_input_is_named(change, noise, message):
    with pytest.raises(InputError, match=message):
        estimate_csi(*change(sounded()), noise=noise)


def test_poses_that_never_turn_get_a_warning():
    channels, positions, orientations = sounded()
    with pytest.warns(UserWarning, match="the 16 of an AP can hardly .* Sound more poses, which both turn"):
        estimate_csi(0 * channels, positions, 0 * orientations)


@pytest.mark.filterwarnings("error")
def test_a_link_that_was_not_measured_has_no_path_and_no_part_in_the_fit():
    channels, *poses = sounded()
    padded, alone = estimate_csi(channels * [1, 0, 0], *poses), estimate_csi(channels[..., :1], *poses)
    assert not padded.power[:, :, 1:].any()
    torch.testing.assert_close(padded.detail.held_out_fit, alone.detail.held_out_fit)


def test_doubts_are_warnings():
    channels, *poses = sounded()
    with pytest.warns(UserWarning, match=r"noise is 0\.01, and nearly every link holds 0\.(1|09)"):
        assert (estimate_csi(channels, *poses, noise=0.01).power > 0).sum() == 4
    with pytest.warns(UserWarning) as caught:
        estimate_csi(channels, poses[0], poses[1][::-1].copy())
    assert any("the model fails there" in str(each.message) for each in caught)
