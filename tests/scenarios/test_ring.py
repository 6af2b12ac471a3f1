import numpy as np
import torch
from scipy import stats

from torch6dma import Ring


def test_a_drop_depends_on_seed_and_number_alone():
    many = Ring().csi(5, seed=3)
    assert torch.equal(Ring().csi([4], seed=3).directions[0], many.directions[4])
    assert not torch.equal(Ring().csi(5, seed=4).power, many.power)


def test_users_fill_their_discs():
    uniform, dense = (np.stack([Ring(name).user_positions(i) for i in range(200)]) for name in ("uniform", "dense"))
    assert stats.kstest(((uniform**2).sum(-1) / 120**2).ravel(), "uniform").pvalue > 0.001
    centres = 60 * np.exp(1j * np.radians([90, 210, 330]))[np.arange(10) % 3]
    assert (
        stats.kstest((abs(dense[..., 0] + 1j * dense[..., 1] - centres) ** 2 / 100).ravel(), "uniform").pvalue > 0.001
    )


def test_scattered_paths_are_uniform_over_the_front_half_space():
    x, y, z = Ring().csi(4).directions[..., 1:, :].reshape(-1, 3).T
    assert min(stats.kstest(values, "uniform").pvalue for values in ((x + 1) / 2, y, (z + 1) / 2)) > 0.001
