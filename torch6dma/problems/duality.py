"""The optimal precoders for max–min fairness and for the least power, by uplink–downlink duality.

The method is that of M. Schubert and H. Boche (2004). It alternates between the MMSE filters of a dual uplink and
that uplink's best powers. The filters are then the downlink's beams. Shapes are as in `torch6dma.problems.metrics`.

The beams are found without a gradient. Since they are optimal, the gradient of the least SINR or of the total power
is still exact, so either may stand in an objective. That of any other function of the precoder is not.
"""

import torch
from torch import Tensor

from torch6dma.errors import InputError, check_count
from torch6dma.numerics.linalg import abs2, identity_like

from .arguments import Array, for_each_matrix, for_each_user, matrices
from .precoders import forcing_beams

SQUARINGS = 50  # of a matrix, which raise it to a power so high that only its largest eigenvalue is left
AMPLE = 1e12  # Targets count as out of reach beyond this many times the power that they need without interference.


def max_min_precoder(channel: Array, power: Array, noise: Array = 1.0, iterations: int = 12) -> Tensor:
    """Return the precoder of this total power whose least SINR is highest. All users then have the same SINR.

    If a user has no channel, every precoder has the least SINR 0, and this one is all zeros.
    """
    (rows,) = matrices(channel=channel)
    amplitude = for_each_matrix("power", power, rows) ** 0.5
    scaled = _over_the_noise(rows, noise) * amplitude  # The power and the noise are now 1.
    ones = torch.ones_like(scaled.real[..., 0])
    beams, _ = _balanced(scaled.detach(), ones, ones[..., :1], check_count("iterations", iterations))

    interference, loads = _coupling(scaled, beams, ones)
    coupling = interference + loads[..., None]
    right = _perron_vector(coupling.detach())
    left = _perron_vector(coupling.detach().mT)
    level = (left * right).sum(-1) / (left * (coupling @ right[..., None])[..., 0]).sum(-1)
    powers = _powers(level[..., None, None] * interference, level[..., None] * loads)
    shares = powers / powers.sum(-1, keepdim=True)
    precoder = (beams * shares.sqrt()[..., None, :] * amplitude).to(rows.dtype)
    return precoder.masked_fill((abs2(scaled).sum(-1) == 0).any(-1)[..., None, None], 0)


def least_power_precoder(channel: Array, target: Array, noise: Array = 1.0, iterations: int = 12) -> Tensor:
    """Return the precoder of the least total power that gives each user the linear SINR ``target``.

    ``target`` is a number or ``[..., users]``. Where no precoder meets the targets, the result is NaN.
    """
    (rows,) = matrices(channel=channel)
    scaled = _over_the_noise(rows, noise)
    targets = for_each_user("target", target, rows) * torch.ones_like(scaled.real[..., 0])
    if not isinstance(target, Tensor) and not targets.all():
        raise InputError("target must be above 0. It is a linear SINR, and not in decibels.")
    with torch.no_grad():
        ample = AMPLE * (targets / abs2(scaled).sum(-1)).sum(-1, keepdim=True)
        beams, level = _balanced(scaled, targets, ample, check_count("iterations", iterations))
        for _ in range(2 * iterations):  # The powers fall from feasible ones towards the least.
            uplink = _powers(*_coupling(scaled, beams, targets, uplink=True))
            beams = _filters(scaled, uplink)
    powers = _powers(*_coupling(scaled, beams, targets))
    precoder = (beams * powers.sqrt()[..., None, :]).to(rows.dtype)
    return precoder.masked_fill(~(level >= 1)[..., None, None], torch.nan)


def _over_the_noise(rows: Tensor, noise: Array) -> Tensor:
    level = for_each_user("noise", noise, rows)
    if not isinstance(level, Tensor) and level == 0:
        raise InputError("noise is 0, for which there is no optimum. It is a linear power, and not in decibels.")
    return rows.to(torch.complex128) / (level[..., None] if isinstance(level, Tensor) else level) ** 0.5


def _filters(channel: Tensor, uplink: Tensor) -> Tensor:
    """Return the unit MMSE filters for these uplink powers."""
    return forcing_beams(channel * uplink.sqrt()[..., None], 1.0, "reference")


def _coupling(channel: Tensor, beams: Tensor, targets: Tensor, uplink: bool = False) -> tuple[Tensor, Tensor]:
    """Return the matrix F and the vector b with which the targets hold just if the powers have p ≥ F·p + b."""
    gains = abs2(channel.conj() @ beams)
    loads = targets / gains.diagonal(0, -2, -1)
    others = gains * (1 - identity_like(gains))
    return loads[..., None] * (others.mT if uplink else others), loads


def _powers(interference: Tensor, loads: Tensor) -> Tensor:
    return torch.linalg.solve_ex(identity_like(interference) - interference, loads[..., None]).result[..., 0]


def _perron_vector(matrix: Tensor) -> Tensor:
    """Return the eigenvector of a positive matrix's largest eigenvalue, with entries that add up to 1."""
    for _ in range(SQUARINGS):
        matrix = matrix / matrix.sum((-2, -1), keepdim=True)
        matrix = matrix @ matrix
    return matrix.sum(-1) / matrix.sum((-2, -1))[..., None]


def _balanced(channel: Tensor, targets: Tensor, total: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
    """Return the beams that give all users the largest multiple of their targets, and that multiple."""
    uplink = targets / abs2(channel).sum(-1)
    uplink = total * uplink / uplink.sum(-1, keepdim=True)
    for _ in range(iterations):
        beams = _filters(channel, uplink)
        interference, loads = _coupling(channel, beams, targets, uplink=True)
        coupling = interference + (loads / total)[..., None]
        shares = _perron_vector(coupling)
        uplink = total * shares
    return beams, 1 / (coupling @ shares[..., None]).sum((-2, -1))
