"""Unbiased gradients of the hardening bound from small batches.

The bound is a function of expectations, so its gradient at a batch's own means is biased. Here those means are tracked
over the steps, as CSSCA tracks gradients. The function is linearised at the tracked values, which come from earlier
batches, and a batch supplies only the slopes.
"""

import torch
from torch import Tensor

from torch6dma.channel import Fading, StatisticalCSI
from torch6dma.channel.ensemble import Draw
from torch6dma.hardware import Design

from .links import Downlink, EnsembleOf
from .precoding import central_moments, hardening_rates, mean_powers, received
from .rates import abs2

SMOOTHING = 0.25


def _with_slope(value: Tensor, sample: Tensor) -> Tensor:
    return value + (sample - sample.detach())


class TrackedDownlink(Downlink):
    """A downlink with the running means of the precoders' powers, of each user's gain and of its disturbance."""

    @torch.no_grad()
    def __init__(
        self, plain: Downlink, csi: StatisticalCSI, ensemble_of: EnsembleOf, start: Design, fading: Fading
    ) -> None:
        super().__init__(plain.receiver)
        link, ensemble = self.precoding(csi, ensemble_of, start)
        self.levels = link.powers(ensemble, start.weights, fading)
        scales = link.scales(self.levels, start.downlink_db)
        raw = link.raw_moments(ensemble, start.weights, scales, fading)
        self.gain = torch.complex(raw[0], raw[1])
        self.disturbance = central_moments(raw)[1]

    def rates(self, csi: StatisticalCSI, ensemble_of: EnsembleOf, design: Design, fading: Draw) -> Tensor:
        """Return the tracked rates with this batch's gradient, and then take the batch in."""
        link, ensemble = self.precoding(csi, ensemble_of, design)
        channel = ensemble.sample(fading)
        halves = link.receiver.precoders(ensemble, channel, design.weights).chunk(2, 1)
        powers = [mean_powers(ensemble, half) for half in halves]
        fresh = (powers[0] + powers[1]).detach() / 2
        # A user who has just come into a panel's view has no tracked power yet.
        known = self.levels.maximum(SMOOTHING * fresh)
        # Each half takes the slope of its scale from the other, since a product of two slopes would be biased.
        scales = (link.scales(_with_slope(known, other), design.downlink_db) for other in powers[::-1])
        scaled = torch.cat([half * scale.to(half.real.dtype) for half, scale in zip(halves, scales, strict=True)], 1)
        gains, rest = received(ensemble, channel, scaled)
        first, second = (half.mean(1) for half in gains.chunk(2, 1))
        gain = (first + second) / 2
        disturbance = abs2(gains - gain[:, None]).mean(1) + abs2(first - second) / 4 + rest
        around = abs2(gains - self.gain[:, None]).mean(1) + rest
        rates = hardening_rates(_with_slope(self.gain, gain).abs(), _with_slope(self.disturbance, around))
        self.levels = self.levels.lerp(fresh, SMOOTHING)
        self.gain = self.gain.lerp(gain.detach(), SMOOTHING)
        self.disturbance = self.disturbance.lerp(disturbance.detach(), SMOOTHING)
        return (ensemble.prelog * rates).to(channel.real.dtype)
