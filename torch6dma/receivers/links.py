"""The directions in which data flows. Each turns a design into rates, behind one interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import ClassVar

import torch
from torch import Tensor

from torch6dma.backends import takes_shortcuts
from torch6dma.backends.coverage import AP_MOMENTS, redefines
from torch6dma.channel import Ensemble, Fading, StatisticalCSI
from torch6dma.channel.clusters import Serving
from torch6dma.channel.ensemble import Draw
from torch6dma.hardware import Design, Variable

from .ap_moments import rates_by_ap
from .base import Receiver
from .precoding import Precoding

EnsembleOf = Callable[[Design], Ensemble]


@dataclass(frozen=True)
class Link(ABC):
    """A direction with its receiver. Methods take the drops, and a function from a design to their channel."""

    receiver: Receiver
    ergodic: ClassVar[bool] = False  # whether its rates are means over samples, so that a few give an unbiased estimate
    batch_multiple: ClassVar[int] = 4  # of a step's samples: two independent halves, each of whole antithetic pairs

    @abstractmethod
    def powers(self, csi: StatisticalCSI, range_db: float) -> dict[str, Variable]:
        """Return the variables of power control."""

    @abstractmethod
    def rates(self, csi: StatisticalCSI, ensemble_of: EnsembleOf, design: Design, fading: Draw) -> Tensor:
        """Return differentiable rates, ``[drops, users]``."""

    def weighted_rate(
        self, csi: StatisticalCSI, ensemble_of: EnsembleOf, design: Design, fading: Draw, priorities: Tensor
    ) -> tuple[Tensor, Tensor]:
        """See `Receiver.weighted_rate`."""
        rates = self.rates(csi, ensemble_of, design, fading)
        return (priorities * rates).sum(-1), rates.detach()

    def reported(self, csi: StatisticalCSI, ensemble_of: EnsembleOf, design: Design, fading: Draw) -> dict[str, Tensor]:
        """Return the fields of an `Evaluation`."""
        return dict.fromkeys(("rates", "uatf_rates"), self.rates(csi, ensemble_of, design, fading).double())

    def amplitudes(self, design: Design) -> Tensor | None:
        """Return the factors on the users' channels during data, ``[drops, users]``."""
        return None if design.power_db is None else 10 ** (design.power_db / 20)

    def with_downlink(self, change: "Callable[[Downlink], Link]") -> "Link":
        """Return this link with another in the place of its downlink."""
        return self

    @property
    def uses_weights(self) -> bool:
        return True

    @property
    def unused_methods(self) -> tuple[str, ...]:
        """The receiver's methods that it never calls."""
        return ()


@dataclass(frozen=True)
class Uplink(Link):
    ergodic = True
    batch_multiple = 1

    def powers(self, csi: StatisticalCSI, range_db: float) -> dict[str, Variable]:
        return {"power_db": Variable(torch.zeros_like(csi.power[:, 0, :, 0]), -range_db, 0.0)}

    def rates(self, csi: StatisticalCSI, ensemble_of: EnsembleOf, design: Design, fading: Draw) -> Tensor:
        return self.receiver.rates(ensemble_of(design), design.weights, fading)

    def weighted_rate(
        self, csi: StatisticalCSI, ensemble_of: EnsembleOf, design: Design, fading: Draw, priorities: Tensor
    ) -> tuple[Tensor, Tensor]:
        return self.receiver.weighted_rate(ensemble_of(design), design.weights, fading, priorities)

    def reported(self, csi: StatisticalCSI, ensemble_of: EnsembleOf, design: Design, fading: Draw) -> dict[str, Tensor]:
        rates, bound = self.receiver.bounds(ensemble := ensemble_of(design), design.weights, fading)
        if redefines(self.receiver, "rates", "mean_rates") and not redefines(self.receiver, "bounds", "bound_moments"):
            rates = self.receiver.rates(ensemble, design.weights, fading).double()
        return {"rates": rates, "uatf_rates": bound}

    @property
    def unused_methods(self) -> tuple[str, ...]:
        return ("precoders",)


@dataclass(frozen=True)
class Downlink(Link):
    def powers(self, csi: StatisticalCSI, range_db: float) -> dict[str, Variable]:
        drops, aps, users, _ = csi.power.shape
        start = csi.power.new_zeros(drops, aps if self.receiver.distributed else 1, users)
        return {"downlink_db": Variable(start, -range_db, range_db)}

    def rule(self, csi: StatisticalCSI, serving: Serving | None) -> Precoding:
        """Return the power rule for these drops and clusters."""
        gains = csi.link_gains.double()
        radio = csi.known.radio
        serves = torch.ones_like(gains) if serving is None else serving.mask.double()
        return Precoding(self.receiver, gains * serves, serves, 10 ** ((radio.ap_power_dbm - radio.tx_power_dbm) / 10))

    def precoding(self, csi: StatisticalCSI, ensemble_of: EnsembleOf, design: Design) -> tuple[Precoding, Ensemble]:
        """Return `rule` and the channel. Precoders do not depend on the uplink's data powers."""
        ensemble = ensemble_of(replace(design, power_db=None))
        rule = csi.remembered(
            ensemble.serving or self.receiver, "rule", lambda survey: self.rule(survey, ensemble.serving)
        )
        return rule, ensemble

    def rates(self, csi: StatisticalCSI, ensemble_of: EnsembleOf, design: Design, fading: Draw) -> Tensor:
        precoding, ensemble = self.precoding(csi, ensemble_of, design)
        return precoding.rates(ensemble, design.weights, design.downlink_db, fading)

    def weighted_rate(
        self, csi: StatisticalCSI, ensemble_of: EnsembleOf, design: Design, fading: Draw, priorities: Tensor
    ) -> tuple[Tensor, Tensor]:
        if type(self) is not Downlink:
            return super().weighted_rate(csi, ensemble_of, design, fading, priorities)
        precoding, ensemble = self.precoding(csi, ensemble_of, design)
        if (
            takes_shortcuts(ensemble.backend, ensemble.device)
            and isinstance(fading, Fading)
            and fading.samples <= ensemble.max_samples
            and AP_MOMENTS.covers(self.receiver, ensemble)
        ):
            rates = rates_by_ap(precoding, ensemble, design.downlink_db, fading)
        else:
            rates = precoding.rates(ensemble, design.weights, design.downlink_db, fading)
        return (priorities * rates).sum(-1), rates.detach()

    def amplitudes(self, design: Design) -> None:
        return None

    def with_downlink(self, change: "Callable[[Downlink], Link]") -> Link:
        return change(self)

    @property
    def uses_weights(self) -> bool:
        return not self.receiver.distributed

    @property
    def unused_methods(self) -> tuple[str, ...]:
        rates = ("terms", "rates", "mean_rates", "weighted_rate", "bounds", "bound_moments")
        filters_alone = hasattr(self.receiver, "filters") and not redefines(self.receiver, "precoders")
        weighing = ("combiners", "weigh", "matrices", "diagonals") if filters_alone and not self.uses_weights else ()
        return (*rates, *weighing, *(() if self.uses_weights else ("fit",)))


@dataclass(frozen=True)
class BothLinks(Link):
    """A weighted sum of the ``parts``, which map a direction's name to its share and its link."""

    parts: dict[str, tuple[float, Link]]

    def powers(self, csi: StatisticalCSI, range_db: float) -> dict[str, Variable]:
        return {name: each for _, link in self.parts.values() for name, each in link.powers(csi, range_db).items()}

    def rates(self, csi: StatisticalCSI, ensemble_of: EnsembleOf, design: Design, fading: Draw) -> Tensor:
        return reduce(torch.add, (w * link.rates(csi, ensemble_of, design, fading) for w, link in self.parts.values()))

    def weighted_rate(
        self, csi: StatisticalCSI, ensemble_of: EnsembleOf, design: Design, fading: Draw, priorities: Tensor
    ) -> tuple[Tensor, Tensor]:
        values = []
        rates = []
        for share, link in self.parts.values():
            value, own = link.weighted_rate(csi, ensemble_of, design, fading, share * priorities)
            values.append(value)
            rates.append(share * own)
        return reduce(torch.add, values), reduce(torch.add, rates)

    def reported(self, csi: StatisticalCSI, ensemble_of: EnsembleOf, design: Design, fading: Draw) -> dict[str, Tensor]:
        found: dict[str, Tensor] = {}
        for name, (share, link) in self.parts.items():
            own = link.reported(csi, ensemble_of, design, fading)
            found |= {key: found.get(key, 0) + share * rates for key, rates in own.items()}
            found[f"{name}_rates"] = own["rates"]
        return found

    def with_downlink(self, change: Callable[[Downlink], Link]) -> Link:
        return replace(self, parts={name: (w, link.with_downlink(change)) for name, (w, link) in self.parts.items()})


LINKS: dict[str, Callable[[Receiver], Link]] = {"uplink": Uplink, "downlink": Downlink}
