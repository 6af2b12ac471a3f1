"""The local receivers' weights where APs may share their fading.

The closed forms take APs to fade apart. Without that, the C_m of least mean squared error solve one linear system of
size APs × users. With P_m = H_mᴴ G_m it is Σ_n A_mn C_n = V_m, where A_mm = V_m = E[P_m] and otherwise
A_mn = E[P_m P_n]. For independent APs A_mn is V_m V_n, which gives the paper's equation (17).
"""

import torch
from torch import Tensor

from torch6dma.channel import Ensemble
from torch6dma.channel.ensemble import Draw
from torch6dma.numerics.linalg import identity_like, local_mmse, solve_positive

RIDGE = 1e-10  # of each diagonal entry. Users who share all their fading make the system singular.


def _second_moments(ensemble: Ensemble, fading: Draw) -> Tensor:
    """Return A as ``[drops, APs, users, APs, users]``, in complex128."""

    def statistic(chunk: Draw) -> Tensor:
        channel = ensemble.sample(chunk).to(torch.complex128)
        seen = channel.mH @ local_mmse(channel)  # P, [drops, samples, APs, users, users]
        moments = torch.einsum("dsmij,dsnjk->dmink", seen, seen) / seen.shape[1]
        same_ap = torch.eye(seen.shape[2], dtype=torch.bool, device=seen.device)[:, None, :, None]
        return torch.where(same_ap, seen.mean(1)[:, :, :, None], moments)

    return ensemble.mean(statistic, fading)


def _solved(matrix: Tensor, sides: Tensor) -> Tensor:
    """An AP that cannot see a user has an empty row. A unit pivot gives it the weight 0."""
    own = matrix.diagonal(0, -2, -1).real
    pivots = torch.where(own > 1e-200, RIDGE * own, 1.0)
    return solve_positive(matrix + pivots[..., None] * identity_like(matrix), sides)


def joint_weights(ensemble: Ensemble, fading: Draw) -> Tensor:
    """Return C_m, ``[drops, APs, users, users]``."""
    moments = _second_moments(ensemble, fading)
    means = moments.diagonal(0, 1, 3).movedim(-1, 1)  # V
    return _solved(moments.flatten(3).flatten(1, 2), means.flatten(1, 2)).view(means.shape)


def joint_diagonal_weights(ensemble: Ensemble, fading: Draw) -> Tensor:
    """Return the best diagonal C_m, ``[drops, APs, users]``."""
    of_each_user = _second_moments(ensemble, fading).diagonal(0, 2, 4).movedim(-1, 1)  # [drops, users, APs, APs]
    return _solved(of_each_user, of_each_user.diagonal(0, 2, 3)[..., None])[..., 0].mT
