"""Maximum-ratio combining."""

from dataclasses import dataclass

from torch import Tensor

from torch6dma.channel import Ensemble

from .base import Receiver


@dataclass(frozen=True)
class MaximumRatio(Receiver):
    """Each AP combines with its channel estimate, and the central processor adds the results."""

    name = "mr"
    clustered = distributed = True

    def combine(self, channel: Tensor, weights: Tensor | None) -> Tensor:
        return channel

    def combiners(self, ensemble: Ensemble, channel: Tensor, weights: Tensor | None) -> Tensor:
        """MR ignores the estimation error, so its combiner is the physical estimate L·H, which whitens to Lᴴ·L·H."""
        factor = ensemble.noise_factor
        filters = channel if factor is None else (factor.mH @ factor)[:, None] @ channel
        return filters if ensemble.serving is None else filters * ensemble.serving.mask[:, None, :, None]
