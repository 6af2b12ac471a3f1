"""A link whose rates are the mean of a user's own formula over the fading samples."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torch6dma.channel import StatisticalCSI
from torch6dma.channel.ensemble import Draw
from torch6dma.hardware import Design, Variable
from torch6dma.numerics.arrays import check_result, for_each_drop

from .links import EnsembleOf, Link


@dataclass(frozen=True)
class SampleRates(Link):
    """``formula`` is `System.sample_rates`, and ``place`` its name. The ``plain`` link lends its power control."""

    plain: Link
    formula: Callable[[Tensor, Design, StatisticalCSI], Tensor]
    place: str
    ergodic = True
    batch_multiple = 1

    def powers(self, csi: StatisticalCSI, range_db: float) -> dict[str, Variable]:
        return self.plain.powers(csi, range_db)

    def amplitudes(self, design: Design) -> Tensor | None:
        return self.plain.amplitudes(design)

    @property
    def uses_weights(self) -> bool:
        return self.plain.ergodic  # A downlink's formula chooses its own precoders.

    @property
    def unused_methods(self) -> tuple[str, ...]:
        return ("terms", "rates", "mean_rates", "weighted_rate", "bounds", "bound_moments")

    def rates(self, csi: StatisticalCSI, ensemble_of: EnsembleOf, design: Design, fading: Draw) -> Tensor:
        ensemble = ensemble_of(design)
        design = design.map(lambda values: for_each_drop(values, csi.power))

        def mean_rates(chunk: Draw) -> Tensor:
            channel = ensemble.sample(chunk)
            rates = self.formula(channel, design, csi)
            check_result(self.place, rates, (*channel.shape[:2], channel.shape[-1]), "drops, samples, users")
            return rates.mean(1).to(csi.power.dtype)

        return ensemble.prelog * ensemble.mean(mean_rates, fading)
