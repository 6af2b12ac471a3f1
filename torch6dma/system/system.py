"""The system that turns a design into a channel and into rates."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torch6dma.backends import BACKENDS
from torch6dma.backends.coverage import LONG_LINKS
from torch6dma.channel import Channel, Clusters, Ensemble, Fading, Pilots, StatisticalCSI, Stream, Uncertainty
from torch6dma.errors import InputError, check_choice, check_count
from torch6dma.hardware import Design, Panel, Variable
from torch6dma.hardware.design import Origin
from torch6dma.hardware.mixed_panels import panel_at
from torch6dma.hardware.origin import Source
from torch6dma.hardware.variable import declared_variables
from torch6dma.receivers import LSFD, RECEIVERS, Local, Receiver
from torch6dma.receivers.links import LINKS, BothLinks, Link
from torch6dma.receivers.rates import instantaneous_rates, sinr_terms
from torch6dma.receivers.sample_rates import SampleRates
from torch6dma.scenarios import Scenario
from torch6dma.settings import Auto, Record, Settings, assign, restore, setting

from .formula import ensemble_of, fixed_parts, with_starts
from .overrides import Overrides
from .prepared import PreparedSystem, prepare
from .subclasses import check_hooks
from .system_record import system_record

FIT_SAMPLES = 512
JOINT_FIT = 8  # times as many under `Channel.mix`, where far more moments are estimated


class SamplesAtOnce(Auto):
    auto = 256


@dataclass(frozen=True)
class System(Settings):
    """The hardware, the channel model and the signal processing that a design is made for.

    Attributes:
        panel: The APs' arrays.
        receiver: The short-timescale combiner, or its name.
        pilots: Channel estimation; perfect by default.
        max_samples: The most fading samples held at once for each drop. If it is not passed, a comparison fits
            it to its memory.
        channel: The channel model; the paper's by default.
        robust: How far users and angles may be from the survey; not at all by default.
        clusters: Who serves whom; every AP everyone by default. In clusters, ``local`` is ``lsfd``.

    Examples:
        >>> csi = torch6dma.Ring("dense", num_aps=3, num_users=2).csi(2)
        >>> joint = torch6dma.evaluate(csi, system=torch6dma.System(receiver="centralized"))
        >>> (joint.sum_rate > torch6dma.evaluate(csi).sum_rate).tolist()
        [True, True]
    """

    panel: Panel = field(default_factory=Panel)
    receiver: Receiver = field(default_factory=Local)
    pilots: Pilots = field(default_factory=Pilots)
    power_range_db: float = setting(
        0.0, "How far below full power a user may be set", 0, 100, key="power.range_db", needs="power.control"
    )
    backend: str = setting("auto", "What computes the formulas", choices=BACKENDS)
    max_samples: int = SamplesAtOnce.auto
    _: KW_ONLY
    channel: Channel = field(default_factory=Channel)
    robust: Uncertainty = field(default_factory=Uncertainty)
    clusters: Clusters = field(default_factory=Clusters)
    link: str = setting("uplink", "The direction whose rates count", choices=("uplink", "downlink", "both"))
    downlink_share: float = setting(
        0.5, "The downlink's share of each user's rate", 0.01, 0.99, key="objective.downlink_share", needs="link=both"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        receiver = _as_receiver(self.receiver)
        if self.clusters.rule != "all":
            receiver = LSFD() if type(receiver) is Local else receiver
            if not receiver.clustered:
                raise InputError(f"receiver={receiver.name} does not support clusters.rule={self.clusters.rule}.")
        assign(self, receiver=receiver, max_samples=check_count("max_samples", self.max_samples))
        check_hooks(self)
        if self.robust and not self.link_model.ergodic:
            raise InputError(f"link={self.link} does not support robust.walk_m or robust.angle_deg.")
        if self.pilots.count and self.channel.fading != "gaussian":
            raise InputError(
                f"pilots.count does not support channel.fading={self.channel.fading}: the rate bound needs errors "
                "that are independent of the estimates, which holds for Gaussian fading alone."
            )

    @classmethod
    def of(cls, scenario: Scenario) -> "System":
        """Return the system that the command gives a scenario by default."""
        return restore(cls, scenario.defaults)

    @cached_property
    def overrides(self) -> Overrides:
        """What a user's subclasses change."""
        return Overrides.of(self)

    def variables(self, csi: StatisticalCSI, panel: Panel) -> Mapping[str, Variable]:
        """Return by name what the solver may choose beside the pose. `sample_rates` finds it in ``design.extra``."""
        return {}

    def at(self, where: StatisticalCSI | Source) -> "System":
        """Return this system with the panel of each AP of these drops, from ``panel.per_ap`` and from the site."""
        panel = panel_at(self.panel, where)
        return self if panel is self.panel else replace(self, panel=panel)

    @property
    def shares(self) -> dict[str, float]:
        """The weight of each direction that counts."""
        both = {"uplink": 1 - self.downlink_share, "downlink": self.downlink_share}
        return both if self.link == "both" else {self.link: 1.0}

    @cached_property
    def link_model(self) -> Link:
        """The object that computes the rates of those directions."""
        parts = {name: (share, LINKS[name](self.receiver)) for name, share in self.shares.items()}
        share, first = next(iter(parts.values()))
        plain = first if len(parts) == share == 1 else BothLinks(self.receiver, parts)
        if self.overrides.sample_rates:
            return SampleRates(self.receiver, plain, self.sample_rates, f"{type(self).__name__}.sample_rates")
        return plain

    def settings(self, source: Source) -> Record:
        """Return the settings as saved files hold them, for drops with this carrier and these labels."""
        return system_record(self, source)

    def made(self, csi: StatisticalCSI, design: Design) -> Design:
        """Mark a design as made for this system and these drops."""
        source = csi.origin if design.orientations.shape[:-1] == csi.power.shape[:2] else None
        return replace(
            design,
            origin=Origin(
                self.at(source) if source else self, None if design.weights is None else self.receiver.name, source
            ),
        )

    def accepts(self, design: Design) -> bool:
        """Say whether the design's weights, if it has any, may be used with this receiver."""
        origin = design.origin
        if design.weights is None or origin is None or origin.receiver is None:
            return True
        if origin.system is None:
            return origin.receiver == self.receiver.name or type(self.receiver).fit is Receiver.fit
        return self.receiver.accepts(origin.system.receiver)

    def check_weights(self, design: Design) -> None:
        """Refuse weights that another receiver made."""
        if not self.accepts(design):
            assert design.origin is not None
            maker = design.system.receiver if design.system else design.origin.receiver
            raise InputError(
                f"The design's weights are for {maker}, and the system has {self.receiver}. "
                "To score its pose with this receiver, refit them: system.fit(csi, design)."
            )

    def home(self, csi: StatisticalCSI) -> Design:
        """Return the pose of fixed antennas at full power, without weights."""
        (drops, aps, _, _) = csi.power.shape
        panel = self.at(csi).panel
        positions = panel.home().to(csi.power).expand(aps, -1, -1).repeat(drops, 1, 1, 1)
        variables = {**self.power_variables(csi), **declared_variables([self.channel, self], csi, panel)}
        return self.made(csi, with_starts(Design(positions, csi.power.new_zeros(drops, aps, 3)), variables))

    def power_variables(self, csi: StatisticalCSI) -> dict[str, Variable]:
        """Return the variables of power control, under their names in a `Design`."""
        return self.link_model.powers(csi, self.power_range_db) if self.power_range_db else {}

    def ensemble(self, csi: StatisticalCSI, design: Design) -> Ensemble:
        """Return the distribution of the channel, differentiable in the design."""
        return ensemble_of(self, csi, design)

    def channels(self, csi: StatisticalCSI) -> PreparedSystem:
        """Return `ensemble` for many designs on these drops. What depends on the drops alone is found once."""
        return PreparedSystem(self, csi)

    def beyond_paths(self) -> str | None:
        """Name a setting that needs more of a link than the covariance of the paper's model."""
        return next(iter(LONG_LINKS.gaps(self)), None)

    @torch.no_grad()
    def fit(self, csi: StatisticalCSI, design: Design, seed: int = 0, samples: int = FIT_SAMPLES) -> Design:
        """Return the design with the receiver's closed-form weights for its pose.

        Args:
            csi: The drops.
            design: Its pose, powers and extra variables are kept.
            seed: With each drop's number it fixes the fading.
            samples: Fading samples behind the weights' statistics.
        """
        fading = Fading.of(csi.drops, seed, Stream.FIT, samples * (JOINT_FIT if self.overrides.mix else 1))
        design = design.to(csi.power.device)
        weights = None
        if self.link_model.uses_weights:
            weights = self.receiver.fit(prepare(self, csi).checked()(design), fading)
        return self.made(csi, replace(design, weights=weights))

    def sample_rates(self, channel: Tensor, design: Design, csi: StatisticalCSI) -> Tensor:
        """Return each user's rate in each fading sample, ``[drops, samples, users]`` in bit/s/Hz.

        Redefine it for a rate formula of your own, in either direction. Reported rates are then its mean over the
        samples. This one is the uplink's log2(1 + SINR) under the system's receiver.

        Args:
            channel: H, ``[drops, samples, APs, antennas, users]``. The noise has variance 1, and a signal of power 1
                has the power ``radio.tx_power_dbm``. The uplink's power control is already in it. With pilots it is the
                whitened estimate, whose error is part of that noise.
            design: Its ``extra`` holds the `variables`.
            csi: The same drops.
        """
        if self.link != "uplink":
            raise InputError("The downlink's hardening bound has no rate for one sample. Return your own formula's.")
        combiners = self.receiver.combiners(self.ensemble(csi, design), channel, design.weights)
        return instantaneous_rates(sinr_terms(channel, combiners))

    def rates(self, csi: StatisticalCSI, design: Design, fading: Fading | Tensor) -> Tensor:
        """Return differentiable rates ``[drops, users]`` in bit/s/Hz, for users who stand where they were surveyed.

        Args:
            csi: The drops.
            design: With this receiver's weights, as from `fit`.
            fading: The samples to draw, or independent coefficients ``[drops, samples, APs, users, paths]``.
        """
        self.check_weights(design)
        if self.overrides.variables:
            design = with_starts(design, fixed_parts(self, csi).variables)
        return self.link_model.rates(csi, partial(self.ensemble, csi), design, fading)


def _as_receiver(given: Any) -> Receiver:
    """Take a receiver, its class or its name."""
    if isinstance(given, Receiver):
        return given
    if isinstance(given, type) and issubclass(given, Receiver):
        return given()
    check_choice("receiver", given, RECEIVERS)
    return RECEIVERS[given]()
