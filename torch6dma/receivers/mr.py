"""Maximum-ratio combining."""

from dataclasses import dataclass

from torch import Tensor

from torch6dma.channel.ensemble import Draw, Ensemble

from .base import Receiver
from .rates import Terms, sinr_terms


@dataclass(frozen=True)
class MaximumRatio(Receiver):
    """Each AP combines with its channel estimate, and the CPU adds the results with equal weights."""

    name = "mr"

    def combine(self, channel: Tensor, weights: Tensor | None) -> Tensor:
        return channel

    def terms(self, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> Terms:
        if (factor := ensemble.noise_factor) is None:
            return super().terms(ensemble, weights, fading)
        # MR ignores the estimation error, so its combiner is the physical estimate L·H, which whitens to Lᴴ·L·H.
        channel = ensemble.sample(fading)
        return sinr_terms(channel, (factor.mH @ factor)[:, None] @ channel)
