"""The local receivers' gradient in the channel, written out.

With Y = WᴴH, user k's rate is log(s + d) − log d, where s = |Y_kk|² and d is the rest of row k's power plus ‖w_k‖².
A GPU pays for each small matrix, so each AP's sample takes one solve and four products.
"""

import torch
from torch import Tensor

from torch6dma.numerics.linalg import solve_positive
from torch6dma.receivers.local import identity_like
from torch6dma.receivers.rates import FLOOR


def _times(values: Tensor, weights: Tensor) -> Tensor:
    """Multiply all of an AP's samples by its matrix in one product."""
    return torch.einsum("dsmnj,dmjk->dsmnk", values, weights)


@torch.no_grad()
def rates_and_gradient(
    channel: Tensor, weights: Tensor, priorities: Tensor, strong: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each sample's SINRs, and the gradients of Σ priority·ln(1 + SINR) / 2 in the channel and the weights.

    Args:
        channel: H, ``[drops, samples, APs, antennas, users]``.
        weights: c, ``[drops, APs, users, users]``, or one row of diagonals.
        priorities: ``[drops, users]``.
        strong: As in `local_mmse`.
    """
    shape = channel.shape
    diagonal = weights.shape[2] == 1
    c = weights[:, None]
    wide = channel.flatten(0, 2).to(torch.complex128 if strong else channel.dtype)
    identity = identity_like(wide.mT)
    gram = torch.baddbmm(identity, wide, wide.mH)
    sides = torch.cat([wide, identity.expand_as(gram)], 2)
    solved, inverse = solve_positive(gram, sides).split([shape[4], shape[3]], 2)
    filters = solved.to(channel.dtype).view(shape)
    combiner = torch.mul(filters, c, out=torch.empty_like(channel)) if diagonal else _times(filters, weights)
    w = combiner.flatten(2, 3)
    h = channel.flatten(2, 3)

    gains = w.mH @ h
    power = gains.abs().square_()
    signal = power.diagonal(0, 2, 3).clone()
    power.diagonal(0, 2, 3).copy_(torch.linalg.vector_norm(w, dim=2).square_().add_(FLOOR))
    disturbance = power.sum(3)
    sinr = signal / disturbance
    of_signal = priorities[:, None] / (signal + disturbance)
    of_rest = (of_signal * sinr).neg_()

    grad_gains = gains * of_rest[..., None]
    grad_gains.diagonal(0, 2, 3).copy_(gains.diagonal(0, 2, 3) * of_signal)
    grad_w = (h @ grad_gains.mH).addcmul_(w, of_rest[:, :, None]).view(shape)
    grad_c = (
        (filters.conj() * grad_w).sum((1, 3))[:, :, None]
        if diagonal
        else torch.einsum("dsmnj,dsmnk->dmjk", filters.conj(), grad_w)
    )
    grad_filters = grad_w.mul_(c.conj()) if diagonal else _times(grad_w, weights.mH)
    z = inverse @ grad_filters.flatten(0, 2).to(wide.dtype)
    mixed = z @ solved.mH
    through_filters = torch.baddbmm(z, mixed + mixed.mH, wide, alpha=-1).to(channel.dtype).reshape(-1, *h.shape[2:])
    return sinr, through_filters.baddbmm_(w.flatten(0, 1), grad_gains.flatten(0, 1)).view(shape), grad_c
