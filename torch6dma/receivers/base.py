"""What a receiver provides, and the rates that follow from it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torch6dma.backends import replaceable
from torch6dma.channel import Ensemble
from torch6dma.channel.ensemble import Draw
from torch6dma.retired import RetiredReceiver

from .rates import Terms, instantaneous_rates, sinr_terms, uatf_from_moments, uatf_moments


class Fronthaul(NamedTuple):
    """Complex numbers that cross the fronthaul, summed over its links."""

    per_symbol: int  # for each data symbol
    per_block: int  # channel information, once a coherence block


class Receiver(RetiredReceiver, ABC):
    """Combiners W as a function of the instantaneous channel and of long-timescale weights.

    A subclass defines ``name`` and `combine`, and `fit` if it has weights.
    """

    name: ClassVar[str]
    trainable: ClassVar[bool] = False  # whether solvers follow the weights' gradient; if not, they refit them
    clustered: ClassVar[bool] = False  # whether `combiners` keeps to the ensemble's ``serving``
    partial: ClassVar[bool] = False  # whether it leaves some users out, and so needs the ensemble's ``errors``
    distributed: ClassVar[bool] = False  # whether each AP's part of `precoders` stands alone, without weights
    user_axes: ClassVar[tuple[int, ...] | None] = None  # the weights' axes that run over users, if that is known
    chained: ClassVar[bool] = False  # whether an AP's weights depend on its place among the APs

    @abstractmethod
    def combine(self, channel: Tensor, weights: Tensor | None) -> Tensor:
        """Return the combiners W, with the shape of H. User k's symbol is estimated as Σ_m w_mkᴴ y_m.

        Args:
            channel: H, ``[drops, samples, APs, antennas, users]``. Noise and estimation error are white, of variance 1.
            weights: What `fit` returned, or the solver made of it.
        """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        combine, combiners, precoders, distributed = (
            [name in vars(kind) for kind in cls.__mro__].index(True)
            for name in ("combine", "combiners", "precoders", "distributed")
        )
        if combine < combiners:  # An inherited shortcut would skip it.
            cls.combiners = Receiver.combiners  # type: ignore[method-assign]
            cls.clustered = False
            if combine < precoders:
                cls.precoders = Receiver.precoders  # type: ignore[method-assign]
                cls.distributed = cls.distributed and distributed <= combine

    def combiners(self, ensemble: Ensemble, channel: Tensor, weights: Tensor | None) -> Tensor:
        """Return `combine`'s result. Redefine this one if W depends on the ensemble's statistics too."""
        return self.combine(channel, weights)

    def precoders(self, ensemble: Ensemble, channel: Tensor, weights: Tensor | None) -> Tensor:
        """Return the downlink's precoders before they are scaled."""
        return self.combiners(ensemble, channel, weights)

    def fit(self, ensemble: Ensemble, fading: Draw) -> Tensor | None:
        """Return the long-timescale weights, ``[drops, ...]``, from statistics over these samples."""
        return None

    def for_aps(self, labels: Sequence[str]) -> Self:
        """Return this receiver for APs with these labels, or refuse them."""
        return self

    def accepts(self, other: "Receiver") -> bool:
        """Say whether weights that ``other`` made mean the same here."""
        return self.name == other.name or type(self).fit in (Receiver.fit, type(other).fit)

    def fronthaul(self, aps: int, antennas: int, users: int, pilots: int) -> Fronthaul:
        """By default each AP forwards one soft estimate for each user, and no channel information."""
        return Fronthaul(aps * users, 0)

    @replaceable
    def terms(self, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> Terms:
        """Return each sample's SINR terms, ``[drops, samples, users]``."""
        channel = ensemble.sample(fading).contiguous()
        return sinr_terms(channel, self.combiners(ensemble, channel, weights))

    def rates(self, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> Tensor:
        """Return ergodic rates over these samples, ``[drops, users]``, after the pilot overhead."""
        return ensemble.prelog * ensemble.mean(lambda chunk: self.mean_rates(ensemble, weights, chunk), fading)

    @replaceable
    def weighted_rate(
        self, ensemble: Ensemble, weights: Tensor | None, fading: Draw, priorities: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return Σ priority·rate, ``[drops]``, for a gradient step, and the rates detached."""
        rates = self.rates(ensemble, weights, fading)
        return (priorities * rates).sum(-1), rates.detach()

    @torch.no_grad()
    def bounds(self, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> tuple[Tensor, Tensor]:
        """Return the ergodic rates and the UatF bound, each ``[drops, users]`` in float64."""
        total = ensemble.mean(lambda chunk: self.bound_moments(ensemble, weights, chunk), fading)
        return ensemble.prelog * total[:, 0], ensemble.prelog * uatf_from_moments(total[:, 1:])

    @replaceable
    def mean_rates(self, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> Tensor:
        """Return the mean of log2(1 + SINR) over samples that fit in memory together."""
        return instantaneous_rates(self.terms(ensemble, weights, fading)).mean(1)

    @replaceable
    def bound_moments(self, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> Tensor:
        """Return that mean and the `uatf_moments`, ``[drops, 5, users]`` in float64."""
        terms = self.terms(ensemble, weights, fading)
        return torch.cat([instantaneous_rates(terms).double().mean(1, keepdim=True), uatf_moments(terms)], 1)
