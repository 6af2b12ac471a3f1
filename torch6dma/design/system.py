"""The system that turns a design into a channel and into rates."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch6dma.backends import BACKENDS
from torch6dma.channel import Ensemble, Fading, Pilots, StatisticalCSI, Stream, array_response
from torch6dma.channel.ensemble import SINGLE_PRECISION_LIMIT
from torch6dma.channel.geometry import BORESIGHT
from torch6dma.channel.origin import Source
from torch6dma.errors import InputError, check_choice, check_count
from torch6dma.receivers import RECEIVERS, Local, Receiver
from torch6dma.settings import Record, Settings, setting

from .design import Design, Origin
from .panel import Panel
from .records import system_record

FIT_SAMPLES = 512


@dataclass(frozen=True)
class System(Settings):
    """The hardware and signal processing that a design is made for.

    Attributes:
        panel: Every AP's array.
        receiver: The short-timescale combiner, or its name.
        pilots: Channel estimation; perfect by default.
        max_samples: The most fading samples held at once for each drop.
    """

    panel: Panel = field(default_factory=Panel)
    receiver: Receiver = field(default_factory=Local)
    pilots: Pilots = field(default_factory=Pilots)
    power_range_db: float = setting(
        0.0, "How far below full power a user may be set", 0, 100, key="power.range_db", needs="power.control"
    )
    backend: str = setting("auto", "What computes the formulas", choices=BACKENDS)
    max_samples: int = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        receiver: Any = self.receiver
        if not isinstance(receiver, Receiver):
            if not (isinstance(receiver, type) and issubclass(receiver, Receiver)):
                check_choice("receiver", receiver, RECEIVERS)
            object.__setattr__(self, "receiver", RECEIVERS.get(receiver, receiver)())
        object.__setattr__(self, "max_samples", check_count("max_samples", self.max_samples))

    def settings(self, source: Source) -> Record:
        """Return the settings as saved files hold them, for drops with this carrier and these labels."""
        return system_record(self, source)

    def made(self, csi: StatisticalCSI, design: Design) -> Design:
        """Mark a design as made for this system and these drops."""
        source = csi.origin if design.orientations.shape[:-1] == csi.power.shape[:2] else None
        return replace(design, origin=Origin(self, None if design.weights is None else self.receiver.name, source))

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
        drops, aps, users, _ = csi.power.shape
        positions = self.panel.home().to(csi.power).repeat(drops, aps, 1, 1)
        power = csi.power.new_zeros(drops, users) if self.power_range_db else None
        return self.made(csi, Design(positions, csi.power.new_zeros(drops, aps, 3), None, power))

    def ensemble(self, csi: StatisticalCSI, design: Design) -> Ensemble:
        """Return the distribution of the channel, differentiable in the pose and the power."""
        return self._ensemble(csi, self.pilots.assign(csi) if self.pilots.count else None, True, design)

    def channels(self, csi: StatisticalCSI) -> Callable[[Design], Ensemble]:
        """Return `ensemble` for many designs on these drops. What depends on the drops alone is found once."""
        strong = csi.power.is_meta or self.peak(csi) > SINGLE_PRECISION_LIMIT
        return partial(self._ensemble, csi, self.pilots.assign(csi) if self.pilots.count else None, strong)

    def peak(self, csi: StatisticalCSI) -> float:
        """Return a bound on every E‖H_m‖², whatever the pose."""
        if csi.overflow is not None or not isinstance(self.panel.pattern, str):
            return math.inf
        gain = self.panel.element(torch.tensor(BORESIGHT)).square().item()
        return self.panel.antennas * gain * csi.power.detach().sum((2, 3)).max().item()

    def _ensemble(self, csi: StatisticalCSI, pilots: Tensor | None, strong: bool, design: Design) -> Ensemble:
        response = array_response(csi, design.positions, design.orientations, self.panel.element, self.backend)
        true = Ensemble(response, self.backend, self.max_samples, strong=strong)
        amplitudes = None if design.power_db is None else 10 ** (design.power_db / 20)
        if pilots is not None:
            return self.pilots.estimate(true, pilots, amplitudes)
        return true if amplitudes is None else replace(true, response=response * amplitudes[:, None, :, None, None])

    @torch.no_grad()
    def fit(self, csi: StatisticalCSI, design: Design, seed: int = 0, samples: int = FIT_SAMPLES) -> Design:
        """Return the design with the receiver's closed-form weights for its pose."""
        fading = Fading.of(csi.drops, seed, Stream.FIT, samples)
        design = design.to(csi.power.device)
        return self.made(csi, replace(design, weights=self.receiver.fit(self.ensemble(csi, design), fading)))

    def rates(self, csi: StatisticalCSI, design: Design, fading: Fading | Tensor) -> Tensor:
        """Return differentiable ergodic rates over this fading, ``[drops, users]``."""
        self.check_weights(design)
        return self.receiver.rates(self.ensemble(csi, design), design.weights, fading)
