"""A lab's usual faults: antennas that are not calibrated or do not work, and poses that were logged wrongly.

All users of a panel share its faults. A panel's links follow each other.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.numerics.arrays import where

from .diagnostics import misses_paths
from .likelihood import FittedPaths, MeasuredLinks, Whitened, covariance, dispersion, whitened
from .pursuit import is_lone, polished
from .recording import Recording
from .scan import losses_of_removing

CALIBRATION_STEPS = 6
GAIN_PRIOR = 4.0  # The prior's precision holds the gain that is common to all antennas.
DEAD_GAIN = 0.35  # of the median antenna's amplitude
OUTLYING = 2.0  # An outlier has this many times the median's misfit,
OUTLYING_NATS = 12.0  # and this much evidence.
LONE_SHARE = 0.8  # of the evidence for a panel's lone paths, which one pose must hold to take the blame
FEWEST_ANTENNAS = FEWEST_POSES = 3  # that must remain


class Faults(NamedTuple):
    gains: Tensor  # [panels, antennas], complex. An antenna that is left out has 0.
    poses: Tensor  # [panels, poses], False for a pose that is left out

    def take(self, panels: Tensor) -> "Faults":
        return Faults(self.gains[panels], self.poses[panels])

    def applied(self, recording: Recording) -> Recording:
        users = len(recording.heard) // len(self.gains)
        return recording.corrected(*(part.repeat_interleave(users, 0) for part in self))


def no_faults(recording: Recording, panels: int) -> Faults:
    _, poses, antennas, _ = (heard := recording.heard).shape
    return Faults(heard.new_ones(panels, antennas), heard.new_ones(panels, poses, dtype=torch.bool))


def links_of(panels: Tensor, users: int) -> Tensor:
    return (panels[:, None] * users + torch.arange(users, device=panels.device)).flatten()


def diagnosed(recording: Recording, faults: Faults, paths: FittedPaths) -> Faults:
    """Return the faults with those that the paths' misfit still shows.

    One fault can look like another. So gains are fitted first, and are forgotten if anything is then left out.
    """
    gains, paths = _calibrated(recording, faults, paths)
    recording = Faults(gains, faults.poses).applied(recording)
    links = recording.links()
    white = whitened(links, covariance(links, paths))
    misfit, samples = _misfit(links, white, len(gains))
    used = samples.sum(1) > 0
    antennas = _bad_antenna(misfit, samples) | (used & (gains.abs() < DEAD_GAIN))
    antennas &= (used & ~antennas).sum(1, keepdim=True) >= FEWEST_ANTENNAS
    lone = _lone_pose(losses_of_removing(links, white, paths), recording.heard, len(gains))
    poses = _outliers(misfit.sum(2), samples.sum(2)) | lone
    poses &= ~antennas.any(1, keepdim=True)
    poses &= ((samples.sum(2) > 0) & ~poses).sum(1, keepdim=True) >= FEWEST_POSES
    working = ((faults.gains != 0) & ~antennas).to(gains.dtype)
    return Faults(where(antennas.any(1) | poses.any(1), working, gains), faults.poses & ~poses)


def _calibrated(recording: Recording, faults: Faults, paths: FittedPaths) -> tuple[Tensor, FittedPaths]:
    """Fit the gains and the paths in turn, in the panels whose gains differ by more than chance."""
    gains = faults.gains.clone()
    paths = paths.clone()
    users = len(paths.floor) // len(gains)
    free = gains.shape[1] - 1
    nats = _gain_step(faults.applied(recording).links(), paths, len(gains))[1]
    panels = (nats > free + 4 * free**0.5).nonzero()[:, 0]  # Chance gives the mean and the variance ``free``.
    if len(rows := links_of(panels, users)):
        own = faults.take(panels)
        recording = recording.take(rows)
        found = paths.take(rows)
        for _ in range(CALIBRATION_STEPS):
            stepped = own.gains * _gain_step(own.applied(recording).links(), found, len(panels))[0]
            middle = torch.where(stepped == 0, torch.nan, stepped.abs()).nanquantile(0.5, 1, keepdim=True)
            own = own._replace(gains=stepped / middle)
            found = polished(own.applied(recording).links(), found)
        gains[panels] = own.gains
        paths.put(rows, found)
    return gains, paths


def _gain_step(links: MeasuredLinks, paths: FittedPaths, panels: int) -> tuple[Tensor, Tensor]:
    """Return the factors of a scoring step on the antennas' gains, and the log-likelihood that it should add.

    With gains D, the paths' covariance S becomes D·S·Dᴴ. The parameters are the log amplitudes, and then the phases.
    """
    model = covariance(links, paths)
    white = whitened(links, model)
    signal = model - paths.floor[:, None, None, None] * links.noise
    inverse = white.whitener.mH @ white.whitener
    wiener = signal @ inverse
    weights = 2 * links.blocks / dispersion(links, white)[:, None]

    def total(values: Tensor) -> Tensor:
        return torch.einsum("lr,lr...->l...", weights.to(values), values).unflatten(0, (panels, -1)).sum(1)

    slope = total((wiener @ (links.covariance - model) @ inverse).diagonal(0, 2, 3))
    same = total(wiener * wiener.mT)
    mixed = total((wiener @ signal) * inverse.mT)
    upper = torch.cat([(mixed + same).real, (mixed - same).imag], 2)
    lower = torch.cat([-(mixed + same).imag, (mixed - same).real], 2)
    gradient = torch.cat([slope.real, -slope.imag], 1)
    information = torch.cat([upper, lower], 1) + GAIN_PRIOR * torch.eye(gradient.shape[1], device=slope.device)
    step = torch.linalg.solve_ex(information, gradient).result
    amplitude, phase = step.chunk(2, 1)
    return torch.polar((1 + amplitude).clamp(0.3, 2), phase.clamp(-1, 1)), (gradient * step).sum(1) / 2


def _misfit(links: MeasuredLinks, white: Whitened, panels: int) -> tuple[Tensor, Tensor]:
    """Return how badly the other antennas predict each one, and its count of samples, ``[panels, poses, antennas]``.

    Where the model holds, each sample adds 1 on average. A link counts by the share of its power that is not noise.
    """
    measured = (white.whitener.conj() * (white.covariance @ white.whitener)).real.sum(2)
    expected = white.whitener.abs().square().sum(2).clamp_min(1e-300)
    share = (1 - links.level(links.noise) / links.level(links.covariance)).nan_to_num(0).clamp_min(0)
    share = share.view(panels, -1) / share.view(panels, -1).amax(1, keepdim=True).clamp_min(1e-300)
    weights = share.view(-1, 1, 1) * links.blocks[..., None] * links.present
    misfit, samples = (
        links.by_pose(x).unflatten(0, (panels, -1)).sum(1) for x in (weights * measured / expected, weights)
    )
    return misfit, samples


def _outliers(misfit: Tensor, samples: Tensor) -> Tensor:
    """Mark the entries of ``[panels, poses or antennas]`` whose mean misfit is far above the median one's."""
    mean = misfit / samples
    ratio = mean / mean.nanmedian(1, keepdim=True).values
    return (ratio > OUTLYING) & (samples * (ratio - 1 - ratio.log()) > OUTLYING_NATS)


def _bad_antenna(misfit: Tensor, samples: Tensor) -> Tensor:
    """Mark each panel's worst antenna, if it is an outlier even without the panel's worst pose."""
    worst_pose = misfit.sum(2).argmax(1, keepdim=True)
    rest = torch.ones_like(misfit[..., 0]).scatter(1, worst_pose, 0)[..., None]
    misfit = (misfit * rest).sum(1)
    samples = (samples * rest).sum(1)
    mean = (misfit / samples).nan_to_num(0)
    return _outliers(misfit, samples) & (mean == mean.amax(1, keepdim=True))


def _lone_pose(losses: Tensor, heard: Tensor, panels: int) -> Tensor:
    """Mark the pose that has paths of its own, which the others lack. Among few poses, a wrong one fits by such."""
    lone = (losses.clamp_min(0) * is_lone(losses)[:, None]).sum(2).unflatten(0, (panels, -1)).sum(1)
    return (lone > LONE_SHARE * lone.sum(1, keepdim=True)) & misses_paths(losses, heard, panels)[:, None]
