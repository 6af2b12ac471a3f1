"""A system on some drops, for many designs."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, reduce
from typing import Self

import torch
from torch import Tensor

from torch6dma.backends.coverage import POWER_BOUND
from torch6dma.channel import Ensemble, Fading, StatisticalCSI
from torch6dma.channel.clusters import Serving
from torch6dma.channel.ensemble import SINGLE_PRECISION_LIMIT, Draw
from torch6dma.channel.polarization import Field
from torch6dma.channel.uncertainty import UncertaintyDraws
from torch6dma.errors import InputError
from torch6dma.hardware import Design
from torch6dma.hardware.measured_pattern import peak_gain
from torch6dma.receivers.links import Downlink, Link
from torch6dma.receivers.precoding import Precoding

from .formula import fixed_parts
from .interface import SystemLike

DRAW_SAMPLES = 16  # fading samples for each draw of the uncertainty


class PreparedSystem:
    """Called with a design, it returns the `Ensemble`. What depends on the drops alone is found once.

    It computes nothing itself: it calls the methods of its `System`, so that a subclass's take effect.
    """

    def __init__(self, system: SystemLike, csi: StatisticalCSI) -> None:
        self.system = system.at(csi)
        self.csi = csi.remembering()
        self.link: Link = self.system.link_model
        self.fixed = fixed_parts(self.system, self.csi)

    @property
    def serving(self) -> Serving | None:
        return self.fixed.serving

    @property
    def pilots(self) -> Tensor | None:
        return self.fixed.pilots

    @property
    def downlink(self) -> Precoding:
        return Downlink(self.system.receiver).rule(self.csi, self.serving)

    @cached_property
    def field(self) -> Field | None:
        slant = self.system.panel.slant_deg
        return None if slant is None else self.system.channel.field(self.csi, slant)

    def peak(self) -> float:
        """Return a bound on every E‖H_m‖², whatever the pose. This waits for the device."""
        panel = self.system.panel
        power = self.csi.power.detach()
        gains = [peak_gain(kind.element) for kind in panel.kinds]
        if power.is_meta or self.csi.overflow is not None or None in gains or not POWER_BOUND.covers(self.system):
            return math.inf
        if self.field is not None:
            power = power * (self.field.along + self.field.across)
        return panel.antennas * max(filter(None, gains)) * power.sum((2, 3)).max().item()

    def checked(self) -> Self:
        """Let the formulas use single precision if `peak` allows it. Call this before any design."""
        self.csi.remembered(self.system.channel, "strong", lambda _: self.peak() > SINGLE_PRECISION_LIMIT)
        return self

    def __call__(self, design: Design) -> Ensemble:
        return self.system.ensemble(self.csi, design)

    def survey_rates(self, design: Design, fading: Draw) -> Tensor:
        """Return the rates of users who stand where they were surveyed, ``[drops, users]``."""
        if self.system.overrides.rates:
            return self.system.rates(self.csi, design, fading)
        return self.link.rates(self.csi, self, design, fading)

    def weighted_rate(self, design: Design, fading: Draw, priorities: Tensor) -> tuple[Tensor, Tensor]:
        """See `torch6dma.receivers.Receiver.weighted_rate`."""
        if not self.system.overrides.rates:
            return self.link.weighted_rate(self.csi, self, design, fading, priorities)
        rates = self.survey_rates(design, fading)
        return (priorities * rates).sum(-1), rates.detach()

    @cached_property
    def _draws(self) -> UncertaintyDraws:
        system = self.system
        with_lengths = system.channel.fading == "traced" or system.channel.wavefront == "spherical"
        return UncertaintyDraws(self.csi, system.robust, with_lengths, system.backend)

    def drawn(self, fading: Fading) -> Self:
        """Return this at the draw of the uncertainty that goes with these samples. Pilots stay as they are."""
        if not self.system.robust:
            return self
        csi = self._draws.at(fading, fading.start // fading.samples)
        moved = copy.copy(self)
        moved.csi = csi
        return moved

    moment = drawn  # its released name

    def samples_a_draw(self, samples: int) -> int:
        """Return how many of these fading samples meet one draw of the uncertainty."""
        return DRAW_SAMPLES if self.system.robust else samples

    def draws(self, fading: Fading) -> Iterator[tuple[Self, Fading]]:
        """Yield `drawn` with its part of the samples, for each draw. Without an uncertainty there is one."""
        part = replace(fading, samples=self.samples_a_draw(fading.samples))
        for _ in range(0, fading.samples, part.samples):
            yield self.drawn(part), part
            part = part.next()

    def rates(self, design: Design, fading: Fading) -> Tensor:
        """Return the mean rates over fading and over the system's uncertainty, ``[drops, users]``."""
        found = [moved.survey_rates(design, part) for moved, part in self.draws(fading)]
        return reduce(torch.add, found) / len(found)


def prepare(system: SystemLike, csi: StatisticalCSI) -> PreparedSystem:
    """Return `System.channels`, which a subclass may redefine."""
    if not isinstance(prepared := system.channels(csi), PreparedSystem):
        raise InputError(
            f"{type(system).__name__}.channels must return what System.channels returns. Redefine ensemble instead."
        )
    return prepared
