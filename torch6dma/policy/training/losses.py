"""Each kind of policy's loss on one batch. There are no labels: both come from the ergodic rate."""

from dataclasses import replace

import torch
from torch import Tensor

from torch6dma.channel import Fading, StatisticalCSI, Stream
from torch6dma.channel.fading import drop_generator
from torch6dma.hardware import Design
from torch6dma.numerics.arrays import sent
from torch6dma.policy.network import Policy
from torch6dma.policy.unrolled import Unrolled
from torch6dma.policy.view import View
from torch6dma.receivers import LSFD
from torch6dma.system import System

from .curriculum import training_batch, training_case
from .settings import Training

RATE_OFFSET = 5.0  # bit/s/Hz; each drop's rate is divided by itself plus this, so that strong drops do not dominate
PAIRS = 4  # of trials for each drop
NOISE = 0.25  # their spread in the network's outputs


def _relative_loss(rate: Tensor) -> Tensor:
    return (-rate / (rate.detach() + RATE_OFFSET)).mean()


def through_the_channel(
    policy: Policy, settings: Training, seed: int, step: int, backend: str
) -> tuple[Tensor, Tensor]:
    """Return a loss whose gradient passes through the pose, and the sum rates."""
    csi, panel = training_batch(seed, step, settings.drops, settings.panel)
    like = policy.embed.weight
    system = System(panel, backend=backend)
    csi = StatisticalCSI.unchecked(sent(csi.directions, like), sent(csi.power, like), sent(csi.drops, like.long()))
    ensemble = system.ensemble(csi, Design(*policy(csi, panel)))
    with torch.no_grad():  # c is close to optimal, so little of the gradient passes through it.
        weights = system.receiver.fit(ensemble, Fading.of(csi.drops, seed, Stream.FIT, settings.fit_samples))
    fading = Fading.of(csi.drops, seed, Stream.TRAINING, settings.samples, paired=True)
    rate, _ = system.receiver.weighted_rate(ensemble, weights, fading, torch.ones_like(csi.power[:, 0, :, 0]))
    return _relative_loss(rate), rate.detach()


def by_trials(policy: Policy, settings: Training, seed: int, step: int, backend: str) -> tuple[Tensor, Tensor]:
    """Return a loss that draws the network's outputs towards the better of opposite trials, and the sum rates.

    Many steps are chaotic in their lengths, so a gradient through them would be noise.
    """
    assert isinstance(policy, Unrolled)
    csi, system = training_case(seed, step, settings.drops, settings.panel)
    like = next(policy.parameters())
    system = replace(system, receiver=LSFD(), backend=backend)
    csi, drops = csi.to(like.device), len(csi)
    tried = csi[[*range(drops)] * 2 * PAIRS]
    view = View(tried, system)
    plan = policy.plan(view.features[:drops])
    noise = sent(drop_generator(seed, step, Stream.STARTS).standard_normal((PAIRS, *plan.shape)), like)

    def fading(of: StatisticalCSI) -> tuple[Fading, Fading]:
        fit = Fading.of(of.drops, seed, Stream.FIT, settings.fit_samples)
        return fit, Fading.of(
            of.drops, seed, Stream.TRAINING, settings.samples * (4 if system.robust else 1), paired=True
        )

    with torch.no_grad():
        design = Design(*policy.follow(view, (plan + NOISE * torch.cat([noise, -noise])).flatten(0, 1), system))
        channels = system.channels(tried)
        (fit, scored) = fading(tried)
        weights = system.receiver.fit(channels(design), fit)
        rates = channels.rates(replace(design, weights=weights), scored).sum(1).view(2, PAIRS, drops)
        lead = (rates[0] - rates[1]) / (rates.std((0, 1)) + 1e-3 * rates.mean((0, 1)) + 1e-6)
    loss = -((lead[..., None] * noise).mean(0) * plan).sum() / settings.drops

    ensemble = system.ensemble(csi, design[:drops])
    (fit, scored) = fading(csi)
    everyone = torch.ones_like(csi.power[:, 0, :, 0])
    rate, _ = system.receiver.weighted_rate(ensemble, policy.diagonals(ensemble, fit), scored, everyone)
    return loss + _relative_loss(rate), rates.mean((0, 1))


LOSSES = {"messages": through_the_channel, "unrolled": by_trials}
