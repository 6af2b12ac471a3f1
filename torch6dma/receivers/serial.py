"""Unidirectional Team MMSE along a chain of APs.

From L. Miretti, E. Björnson and D. Gesbert, "Team MMSE Precoding with Applications to Cell-free Massive MIMO"
(IEEE TWC 2022). Their G_m T_m equals F_m = (H_m Q_m H_mᴴ + I)⁻¹ H_m Q_m with Q_m = I − Π_m. For Q_m = U_m U_mᴴ that
is the local MMSE filter of H_m U_m, times U_mᴴ: an antennas × antennas solve that all APs do at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torch6dma.backends import replaceable
from torch6dma.channel import Ensemble
from torch6dma.channel.ensemble import Draw
from torch6dma.errors import InputError
from torch6dma.settings import Settings, setting

from .base import Fronthaul, Receiver
from .local import identity_like, local_mmse, mean_projection


@dataclass(frozen=True)
class Serial(Settings, Receiver):
    """Each AP knows its own channel and those of the APs before it.

    Weights are U, ``[drops, APs, users, users]``.
    """

    name = "serial"
    section = "receiver"
    user_axes = (2, 3)
    chained = True
    order: Sequence[int | str] | None = setting(None, "The chain from first to last, as AP labels or indices from 0")

    def for_aps(self, labels: Sequence[str]) -> Self:
        order = self.order
        if order is not None and any(isinstance(ap, str) for ap in order):
            if sorted(map(str, order)) != sorted(labels):
                known = ", ".join(labels[:12])
                raise InputError(f"receiver.order is {order}, expected each AP once, by label ({known}) or index.")
            return replace(self, order=[labels.index(str(label)) for label in order])
        self.chain(len(labels))
        return self

    def accepts(self, other: Receiver) -> bool:
        if not isinstance(other, Serial):
            return False
        aps = len(self.order or other.order or ())
        return list(self.order or range(aps)) == list(other.order or range(aps))

    def chain(self, aps: int) -> list[int]:
        """Return the APs' indices from first to last."""
        order = list(range(aps) if self.order is None else self.order)
        if len(order) != aps or set(order) != set(range(aps)):
            raise InputError(f"receiver.order is {order}, expected the index of each of the {aps} APs exactly once.")
        return [int(ap) for ap in order]

    def fit(self, ensemble: Ensemble, fading: Draw) -> Tensor:
        """Work back from Q = I at the last AP, by Q_{m−1} = U_m (I − V(H_m U_m)) U_mᴴ."""
        drops, aps, users = ensemble.response.shape[:3]
        factor = torch.eye(users, dtype=torch.complex128, device=ensemble.response.device).expand(drops, -1, -1)
        chain = self.chain(aps)
        factors = {chain[-1]: factor}
        for earlier, ap in zip(chain[-2::-1], chain[::-1], strict=False):
            moments = ensemble.coupled(ensemble.mean(partial(chain_moments, ensemble, ap, factor), fading), fading)
            factor = factors[earlier] = factor @ torch.linalg.cholesky_ex(identity_like(moments) - moments).L
        return torch.stack([factors[ap] for ap in range(aps)], 1).to(ensemble.response.dtype)

    def combine(self, channel: Tensor, weights: Tensor | None) -> Tensor:
        if weights is None:
            raise InputError("The serial receiver needs weights. Get them from its fit method.")
        # The residual S is a difference of near-equal terms at high SNR, so the chain runs in double precision.
        wide = channel.to(torch.complex128)
        factors = weights.to(torch.complex128)
        shaped = local_mmse(torch.einsum("dsmnj,dmjk->dsmnk", wide, factors))
        filters = torch.einsum("dsmnj,dmkj->mdsnk", shaped, factors.conj()).contiguous().unbind()
        adjoints = wide.movedim(2, 0).mH.resolve_conj().contiguous().unbind()
        residual = identity_like(factors)
        combiners = {}
        for ap in self.chain(len(filters)):
            combiners[ap] = filters[ap] @ residual
            residual = residual - adjoints[ap] @ combiners[ap]
        return torch.stack([combiners[ap] for ap in range(len(filters))], 2).to(channel.dtype)

    def fronthaul(self, aps: int, antennas: int, users: int, pilots: int) -> Fronthaul:
        """Each AP passes on the running soft estimates, and all but the last pass on the matrix S."""
        return Fronthaul(aps * users, (aps - 1) * users**2)


@replaceable
def chain_moments(ensemble: Ensemble, ap: int, factor: Tensor, fading: Draw) -> Tensor:
    """Return the mean of V(H_m U_m) at one AP, over samples that fit in memory together."""
    channel = ensemble.sample(fading, slice(ap, ap + 1))[:, :, 0].to(factor.dtype)
    return mean_projection(torch.einsum("dsnj,djk->dsnk", channel, factor))
