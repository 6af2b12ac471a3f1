"""What a receiver provides, and the rates that follow from it."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torch6dma.channel.ensemble import Draw, Ensemble, sample_count

from .rates import Terms, instantaneous_rates, sinr_terms, uatf_from_moments, uatf_moments


class Fronthaul(NamedTuple):
    """Complex numbers that cross the fronthaul, summed over its links."""

    per_symbol: int  # for each data symbol
    per_block: int  # channel information, once a coherence block


class Receiver(ABC):
    """Combiners W as a function of the instantaneous channel and of long-timescale weights.

    A subclass defines ``name`` and `combine`, and `fit` if it has weights.
    """

    name: ClassVar[str]
    trainable: ClassVar[bool] = False  # whether solvers follow the weights' gradient; if not, they refit them

    @abstractmethod
    def combine(self, channel: Tensor, weights: Tensor | None) -> Tensor:
        """Return W for H, both ``[drops, samples, APs, antennas, users]``."""

    def fit(self, ensemble: Ensemble, fading: Draw) -> Tensor | None:
        """Return the long-timescale weights, ``[drops, ...]``, from statistics over these samples."""
        return None

    def fronthaul(self, aps: int, antennas: int, users: int, pilots: int) -> Fronthaul:
        """By default each AP forwards one soft estimate for each user, and no channel information."""
        return Fronthaul(aps * users, 0)

    def terms(self, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> Terms:
        """Return each sample's SINR terms, ``[drops, samples, users]``."""
        channel = ensemble.sample(fading)
        return sinr_terms(channel, self.combine(channel, weights))

    def rates(self, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> Tensor:
        """Return ergodic rates over these samples, ``[drops, users]``, after the pilot overhead."""
        return ensemble.prelog * ensemble.mean(lambda chunk: self._mean_rates(ensemble, weights, chunk), fading)

    def weighted_rate(
        self, ensemble: Ensemble, weights: Tensor | None, fading: Draw, priorities: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return Σ priority·rate, ``[drops]``, for a gradient step, and the rates detached."""
        rates = self.rates(ensemble, weights, fading)
        return (priorities * rates).sum(-1), rates.detach()

    @torch.no_grad()
    def bounds(self, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> tuple[Tensor, Tensor]:
        """Return the ergodic rates and the UatF bound, each ``[drops, users]`` in float64."""

        def means(chunk: Draw) -> Tensor:
            terms = self.terms(ensemble, weights, chunk)
            return torch.cat([instantaneous_rates(terms).double().mean(1, keepdim=True), uatf_moments(terms)], 1)

        total = ensemble.mean(means, fading)
        return ensemble.prelog * total[:, 0], ensemble.prelog * uatf_from_moments(total[:, 1:])

    def _mean_rates(self, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> Tensor:
        return instantaneous_rates(self.terms(ensemble, weights, fading)).mean(1)


def needs_gradient(*values: object) -> bool:
    return torch.is_grad_enabled() and any(isinstance(v, Tensor) and v.requires_grad for v in values)


class FusedReceiver(Receiver):
    """A receiver that a CPU kernel computes. Gradients that no kernel gives fall back to the torch path."""

    @abstractmethod
    def kernel_weights(self, weights: Tensor | None) -> Tensor | None:
        """Return c for the local kernel, or None for the centralized one."""

    def uses_kernel(self, ensemble: Ensemble) -> bool:
        """A subclass from outside the package that redefines `combine` is no longer what the kernel computes."""
        return ensemble.fused and type(self).combine.__module__.startswith(f"{__package__}.")

    def terms(self, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> Terms:
        if not self.uses_kernel(ensemble) or needs_gradient(ensemble.response, weights, fading):
            return super().terms(ensemble, weights, fading)
        from torch6dma.kernels import ops

        return Terms(*ops.sinr_terms(ensemble.response, self.kernel_weights(weights), ensemble.kernel_samples(fading)))

    def weighted_rate(
        self, ensemble: Ensemble, weights: Tensor | None, fading: Draw, priorities: Tensor
    ) -> tuple[Tensor, Tensor]:
        one_pass = sample_count(fading) <= ensemble.max_samples and not needs_gradient(fading, priorities)
        if not (one_pass and self.uses_kernel(ensemble)):
            return super().weighted_rate(ensemble, weights, fading, priorities)
        from torch6dma.kernels.ops import WeightedRate

        samples, prelog = ensemble.kernel_samples(fading), ensemble.prelog
        value, rates = WeightedRate.apply(ensemble.response, self.kernel_weights(weights), samples, prelog * priorities)
        return value, prelog * rates

    def _mean_rates(self, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> Tensor:
        if not self.uses_kernel(ensemble) or needs_gradient(fading):
            return super()._mean_rates(ensemble, weights, fading)
        from torch6dma.kernels.ops import ErgodicRates

        return ErgodicRates.apply(ensemble.response, self.kernel_weights(weights), ensemble.kernel_samples(fading))
