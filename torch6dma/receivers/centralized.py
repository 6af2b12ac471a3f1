"""Centralized MMSE: the CPU knows every AP's channel."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .base import Fronthaul, Receiver
from .local import local_mmse


def centralized_mmse(channel: Tensor) -> Tensor:
    """Return W = H (Hᴴ H + I)⁻¹, the users × users form, for H of shape ``[..., APs, antennas, users]``."""
    stacked = channel.flatten(-3, -2)
    return torch.reshape(local_mmse(stacked.mH).mH, channel.shape)


@dataclass(frozen=True)
class Centralized(Receiver):
    """Full MMSE from every AP's channel. It has no weights."""

    name = "centralized"

    def combine(self, channel: Tensor, weights: Tensor | None) -> Tensor:
        return centralized_mmse(channel)

    def fronthaul(self, aps: int, antennas: int, users: int, pilots: int) -> Fronthaul:
        """Each antenna's signal goes to the CPU, during pilots too."""
        return Fronthaul(aps * antennas, aps * antennas * pilots)
