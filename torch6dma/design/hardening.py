"""Gradients of the hardening bound from small batches.

The bound is a function of expectations, so its gradient at a batch's own means is biased. Here those means are tracked
over the steps, as CSSCA tracks gradients. The function is linearised at the tracked values, and the batch supplies the
slopes. The bias is in proportion to the batch's weight ρ, and the lag to the steps' size over ρ, so ρ falls with the steps.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch6dma.channel import Fading
from torch6dma.receivers.downlink import hardening_rates, mean_powers, received
from torch6dma.receivers.rates import abs2

from .channels import Channels
from .design import Design

LEAST_RHO = 0.1
# From this size, a batch scales its own precoders and gives its own variance. Tracked scales would add more noise than
# they remove bias, because the powers of MMSE filters have heavy tails.
OWN_SCALE_SAMPLES = 4


def _with_slope(value: Tensor, sample: Tensor) -> Tensor:
    return value + (sample - sample.detach())


class TrackedDownlink:
    """The running means of the precoders' powers, of each user's gain and of its disturbance."""

    @torch.no_grad()
    def __init__(self, channels: Channels, start: Design, fading: Fading) -> None:
        self.channels, link, ensemble = channels, channels.downlink, channels(replace(start, power_db=None))
        self.powers = link.powers(ensemble, start.weights, fading)
        scales = link.scales(self.powers, start.downlink_db)
        self.gain, self.disturbance = link.moments(ensemble, start.weights, scales, fading)

    def rates(self, design: Design, fading: Fading, rho: float = LEAST_RHO) -> Tensor:
        """Take a batch in with the weight ``rho``, and return the tracked rates with that batch's gradient."""
        if self.channels.traced:  # The subcarriers are the whole distribution.
            return self.channels.downlink_rates(design, fading)
        link, ensemble = self.channels.downlink, self.channels(replace(design, power_db=None))
        channel = ensemble.sample(fading)
        precoders = link.receiver.precoders(ensemble, channel, design.weights)
        powers = mean_powers(ensemble, precoders)
        samples, own = fading.samples, fading.samples >= OWN_SCALE_SAMPLES
        self.powers = self.powers.lerp(powers.detach(), 1.0 if own else rho)
        scales = link.scales(_with_slope(self.powers, powers), design.downlink_db)
        gains, rest = received(ensemble, channel, precoders * scales.to(channel.real.dtype))
        gain = gains.real.mean(1)
        self.gain = self.gain.lerp(gain.detach(), rho)
        disturbance = abs2(gains - (gain if own else self.gain)[:, None]).sum(1) / (samples - own) + rest
        self.disturbance = self.disturbance.lerp(disturbance.detach(), rho)
        rates = hardening_rates(_with_slope(self.gain, gain), _with_slope(self.disturbance, disturbance))
        return (ensemble.prelog * rates).to(channel.real.dtype)
