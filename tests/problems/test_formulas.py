"""Each formula against a separate statement of it, in NumPy, or against what it is known to achieve."""

import numpy as np
import pytest
import torch
from scipy import optimize, special

from examples.papers import flexible_precoding, flexible_wmmse
from torch6dma import InputError
from torch6dma import problems as p


def gaussian(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def real(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def test_steering_follows_the_way_to_the_source():
    positions, sources = real(5, 3), 20 * real(2, 4, 3)
    ways = (
        np.linalg.norm(sources.numpy()[:, None] - positions.numpy()[:, None], axis=-1)
        - sources.norm(dim=-1)[:, None].numpy()
    )
    np.testing.assert_allclose(p.near_field_steering(positions, sources), np.exp(-2j * np.pi * ways), atol=1e-7)
    far = p.near_field_steering(positions[:, :2].float(), 1e7 * sources.float())
    np.testing.assert_allclose(
        far, p.steering(positions[:, :2], torch.nn.functional.normalize(sources, dim=-1)[..., :2]), atol=1e-4
    )
    assert p.steering(torch.tensor([[0.25]]), torch.tensor([[1.0], [-2.0]]))[0].tolist() == pytest.approx(
        [1j, -1], abs=1e-6
    )


def test_sinr_and_secrecy_by_loops():
    h, g, w = gaussian(3, 4), gaussian(2, 4), gaussian(4, 4)
    power = np.array([[abs(np.vdot(row.numpy(), column.numpy())) ** 2 for column in w.T] for row in torch.cat([h, g])])
    sinr = np.array([power[k, k] / (np.delete(power[k], k).sum() + 0.3) for k in range(3)])
    np.testing.assert_allclose(p.sinr(h.expand(2, 5, 3, 4), w, 0.3)[1, 4], sinr)
    np.testing.assert_allclose(p.rates(h, w, 0.3), np.log2(1 + sinr))
    secrecy = np.log2((1 + sinr) / (1 + 0.01 * power[3:, :3].sum(0) / 0.3))
    np.testing.assert_allclose(p.secrecy_rates(h, 0.1 * g, w, 0.3, clip=False), secrecy)
    assert p.secrecy_rates(h, 100 * g, w).tolist() == [0, 0, 0]


@pytest.mark.parametrize(("users", "antennas"), [(3, 5), (4, 4), (5, 3)])
def test_linear_precoders_by_numpy(users, antennas):
    h, power = gaussian(2, users, antennas), torch.tensor([2.0, 5.0])
    columns = h[1].numpy().T

    def scaled(w):
        return w / np.linalg.norm(w, axis=0) * (5 / users) ** 0.5

    np.testing.assert_allclose(p.maximum_ratio(h, power)[1], scaled(columns), rtol=1e-6)
    expected = scaled(columns @ np.linalg.inv(columns.conj().T @ columns + 0.7 * np.eye(users)))
    np.testing.assert_allclose(p.regularized_zero_forcing(h, 0.7, power)[1], expected, rtol=1e-6)
    if users > antennas:
        with pytest.raises(InputError, match="as many antennas as users"):
            p.zero_forcing(h)
    else:
        np.testing.assert_allclose(
            p.zero_forcing((1e-7 * h).cfloat(), power)[1], scaled(np.linalg.pinv(columns.conj().T)), atol=1e-5
        )


def test_wmmse_rises_to_the_optimum_that_a_general_solver_finds_from_there():
    h = gaussian(3, 4)
    found = [p.wmmse(1e-6 * h, 5.0, 1e-12, iterations) for iterations in (0, 1, 5, 500)]
    sums = [p.rates(h, w).sum().item() for w in found]
    assert sums == sorted(set(sums))
    assert found[-1].norm() ** 2 == pytest.approx(5)

    def loss(z):
        return (
            -p.rates(h, torch.view_as_complex(torch.tensor(z / np.linalg.norm(z) * 5**0.5).view(4, 3, 2))).sum().item()
        )

    assert sums[-1] == pytest.approx(
        -optimize.minimize(loss, torch.view_as_real(found[1]).flatten().numpy()).fun, rel=1e-6
    )


@pytest.mark.parametrize("power", [1e-3, 1.0, 100.0])
def test_water_filling_has_the_level_of_a_root_finder(power):
    gains = np.array([0.5, 0.0, 3.0, 2.999, 0.01])
    floors = 1 / np.maximum(gains, 1e-300)
    level = optimize.brentq(lambda level: np.maximum(level - floors, 0).sum() - power, 0, 1e3, xtol=1e-14)
    np.testing.assert_allclose(p.water_filling(torch.tensor(gains), power), np.maximum(level - floors, 0), atol=1e-10)
    assert p.water_filling(torch.tensor([1e-9, 1e-10]), power).tolist() == pytest.approx([power, 0])


@pytest.mark.parametrize("shape", [(2, 5), (5, 2)])
def test_the_log_det_rate_adds_the_modes(shape):
    h = gaussian(3, *shape)
    np.testing.assert_allclose(
        p.log_det_rate(h.cfloat(), 1e-9), np.log2(1 + 1e9 * np.linalg.svd(h)[1] ** 2).sum(-1), rtol=1e-6
    )


def test_the_published_rates_of_fixed_arrays():
    data = {name: torch.tensor(each) for name, each in flexible_precoding.DATA.items()}
    line = torch.tensor([[0.5 * n, 0.0] for n in range(4)]).expand(8, 4, 2)
    np.testing.assert_allclose(flexible_precoding.sum_rate_in(0)({"tx": line}, data), data["rate_fixed"], rtol=1e-6)
    tuned = flexible_wmmse.solve(5, fixed=flexible_wmmse.FIXED, effort="quick").value
    assert (tuned / torch.tensor(flexible_wmmse.DATA["rate_wmmse"])).tolist() == pytest.approx([1.01] * 10, abs=0.02)


def test_mimo_rates_treat_interference_as_noise():
    h, w = gaussian(3, 2, 5), gaussian(5, 6)
    for user, rate in enumerate(p.mimo_rates(h, w, 0.5)):
        own, others = (
            (h[user] @ w)[:, 2 * user : 2 * user + 2].numpy(),
            np.delete((h[user] @ w).numpy(), [2 * user, 2 * user + 1], 1),
        )
        noise = 0.5 * np.eye(2) + others @ others.conj().T
        assert rate == pytest.approx(np.log2(np.linalg.det(np.eye(2) + own.conj().T @ np.linalg.inv(noise) @ own).real))


def test_the_bound_on_a_direction_inverts_the_fisher_information():
    positions = real(6, 2)

    def mean(z):
        return torch.view_as_real(torch.complex(z[2], z[3]) * p.steering(positions, z[None, :2])).flatten()

    slopes = torch.autograd.functional.jacobian(mean, torch.tensor([0.3, -0.2, 3.0, 4.0]).double())
    torch.testing.assert_close(
        p.direction_crb(positions, 25.0, 7), torch.linalg.inv(2 * 7 * slopes.T @ slopes).diagonal()[:2]
    )
    ends = torch.cat([0.5 * torch.arange(8), 10 - 0.5 * torch.arange(8)])[:, None]
    assert p.direction_crb(ends, 100.0).item() == pytest.approx(6.66587e-7, rel=1e-5)


def test_jakes_correlation_is_that_of_paths_from_all_around():
    positions, angles = real(4, 2), torch.arange(500).double() * 2 * np.pi / 500
    paths = p.steering(positions, torch.stack([angles.cos(), angles.sin()], -1))
    torch.testing.assert_close(p.jakes_correlation(positions), (paths @ paths.mH).real / 500, atol=1e-6, rtol=0)
    assert p.jakes_correlation(torch.tensor([[0.0], [0.3]]))[0, 1] == pytest.approx(special.j0(0.6 * np.pi), abs=1e-6)


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (lambda h: p.rates(h, p.zero_forcing(h, 3.0)), (2, 3)),
        (lambda h: p.rates(h, p.wmmse(h, 3.0, iterations=2)), (2, 3)),
        (lambda h: p.log_det_rate(h), (3, 2)),
        (lambda h: p.water_filling(h.abs(), 0.5), (4,)),
        (lambda h: p.jakes_correlation(h.real), (3, 2)),
        (lambda h: p.near_field_steering(h.real, 9 * h.imag), (2, 3)),
    ],
)
def test_gradients(function, shape):
    assert torch.autograd.gradcheck(function, gaussian(*shape).requires_grad_(), atol=1e-4)
