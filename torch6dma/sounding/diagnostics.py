"""Whether the poses, the stated noise and the model bear out an estimate."""

import math

import torch
from torch import Tensor

from torch6dma.errors import InputError, warn_all

from .likelihood import FittedPaths, MeasuredLinks, covariance, whitened
from .scan import Scan

PROBES = 9
WRAPPED = 0.5  # A lobe is a grating lobe once the phases between antennas have turned by half a cycle.
REFUSED_LOBE = 0.9
WARNED_LOBE = 0.76
OVERSTATED = 0.75
UNDERSTATED = 2.0
POOR_FIT = 0.9
MEASURED_SHARES = (0.01, 0.1, 0.3, 0.6)
FAILED_FIT = 0.75  # Under it, the directions of an AP's paths count as unknown.
STATIC = 0.5
# A path counts as absent from a pose beyond the first, and a panel's absences add up to a fault beyond the second.
ABSENT_NATS = 3.0
MISSED_NATS = 5.0
LEAST_NATS = 50.0  # An AP whose held-out samples show less than this has no fit to report.
WEAK_PATH_NATS = 25.0  # Paths that are too weak to be found can leave this much unexplained.


def grating_lobe(link: MeasuredLinks, scan: Scan) -> float:
    """Return how like a typical direction its highest grating lobe looks over all poses, from 0 to 1."""
    heard = scan.features.square().sum(0).sqrt()
    probes = (heard >= heard.median()).nonzero()[:, 0]
    probes = probes[:: max(1, len(probes) // PROBES)]
    likeness = scan.features[:, probes].T @ scan.features / (heard[probes, None] * heard)
    places = link.positions[0][:, link.present[0, 0] > 0]
    places = (places - places.mean(1, keepdim=True)).flatten(0, 1)
    apart = scan.directions - scan.directions[probes, None]
    cycles = ((apart @ (2 * places.T @ places / len(places))) * apart).sum(-1)
    return (likeness * (cycles > WRAPPED**2)).amax(1).median().item()


def check_poses(link: MeasuredLinks, scan: Scan, ap: str) -> None:
    lobe = grating_lobe(link, scan)
    poses = link.positions.shape[1]
    if lobe > WARNED_LOBE:
        alike = poses > 1 and (link.positions - link.positions[:, :1]).abs().max() < 0.01
        cause = f"The {poses} poses of {ap} do not differ, so they" if alike else f"Too few poses: the {poses} of {ap}"
        message = (
            f"{cause} cannot tell a direction from its grating lobes. Sound "
            f"{'8 or more' if poses < 8 else 'more'} poses, which "
            "both turn the panel and move the antennas over the motors' range, with positions in wavelengths."
        )
        if lobe > REFUSED_LOBE:
            raise InputError(message)
        warn_all([message.replace(f"of {ap} cannot", "of an AP can hardly")])


def check_noise(left: Tensor, entries: Tensor, noise: float) -> None:
    """Refuse links that hold less power than the noise alone. ``left`` is their power over what is expected.

    ``entries`` counts each link's samples.
    """
    left = left[entries > 0]
    entries = entries[entries > 0]
    if len(left):
        weakest = left.min().item()
        mean = (left * entries).sum() / entries.sum()
        if (left < OVERSTATED - 6 / entries.sqrt()).any() or mean < OVERSTATED - 4 / entries.sum().sqrt():
            raise InputError(
                f"noise is {noise:g}, which contradicts the samples: they leave room for about {noise * weakest:.2g}. "
                "It is the variance of one complex sample's noise, in the samples' own scale."
            )


def noise_warnings(floors: Tensor, noise: float) -> list[str]:
    """``floors`` are those of the links that were measured."""
    if not len(floors):
        return []
    lowest = floors.sort().values[floors.numel() // 10].item()
    message = (
        f"noise is {noise:g}, and nearly every link holds {noise * lowest:.2g} or more that no path explains. Either "
        "the noise is higher than stated, or the antennas are not calibrated, or the scattering is diffuse."
    )
    return [message] if lowest > UNDERSTATED else []


def freshness(heard: Tensor) -> Tensor:
    """Return how much each link's power changes from block to block: 1 with fresh fading, and near 0 with none.

    ``heard`` is ``[links, poses, antennas, blocks]``. A link without two blocks in a row gets 1.
    """
    power = heard.abs().square().sum(2)
    change = (power.diff().square() * (power[..., 1:] * power[..., :-1] > 0)).sum((1, 2)) / 2
    with_fading = (heard[..., 1:].conj() * heard[..., :-1]).sum(2).abs().square().sum((1, 2))  # both tr R² on average
    return torch.where(change < with_fading, change / with_fading, 1)


def is_static(heard: Tensor) -> Tensor:
    """Mark the links whose power changes far less than with fading."""
    return freshness(heard) < STATIC


def misses_paths(losses: Tensor, heard: Tensor, panels: int) -> Tensor:
    """Mark the panels whose paths are too often absent from a pose that should hear them.

    Poses with wrong angles each get paths of their own. These predict held-out blocks well, but not the other poses.

    Args:
        losses: `losses_of_removing`, ``[links, poses, paths]``. A pose that fits better without a path has one under 0.
        heard: As for `freshness`. Blocks that repeat each other hold less evidence than their count says.
        panels: How many share the links.
    """
    against = (-losses * freshness(heard)[:, None, None] - ABSENT_NATS).clamp_min(0)
    # By Markov's inequality a true path loses t nats with a chance under exp(−t), which bounds the mean of the above.
    by_chance = math.exp(-ABSENT_NATS) * (losses != 0)
    return (against - by_chance).reshape(panels, -1).sum(1) > MISSED_NATS


def held_out_nats(used: MeasuredLinks, held: MeasuredLinks, paths: FittedPaths) -> Tensor:
    """Return ``[links, 2]``: the log-likelihood of held-out blocks over that of having no paths, for two predictors.

    The first is the paths. The second may also mix in each pose's own sample covariance, which helps only where the
    paths miss something that repeats from block to block. Their ratio is the held-out fit.
    """
    model = covariance(used, paths)
    surprise = (used.covariance - model) * (used.blocks > 0)[..., None, None]
    return nats_of(used, held, model, [model + share * surprise for share in MEASURED_SHARES])


def nats_of(used: MeasuredLinks, held: MeasuredLinks, model: Tensor, rivals: list[Tensor]) -> Tensor:
    """Return what a covariance adds to the log-likelihood of ``held``, and what the best of it and its rivals adds."""
    blank = used.level(used.covariance).clamp_min(1)[:, None, None, None] * used.noise
    costs = torch.stack([whitened(held, each).cost for each in (blank, model, *rivals)])
    return (used.entries > 0)[:, None] * torch.stack([costs[0] - costs[1], costs[0] - costs[1:].amin(0)], 1)


def fit_of(nats: Tensor) -> Tensor:
    """Return each AP's held-out fit from `held_out_nats` ``[..., users, 2]``."""
    ours, best = nats.sum(-2).unbind(-1)
    return torch.where(best > LEAST_NATS, ours / best, torch.nan)


def fits_under(least: float, nats: Tensor) -> Tensor:
    """Mark the APs whose held-out fit is under this, by more than weak paths account for."""
    ours, best = nats.sum(-2).unbind(-1)
    shown = best.maximum(best - ours) > LEAST_NATS  # Paths may also predict far worse than having none.
    return shown & (ours < least * best) & (best - ours > WEAK_PATH_NATS)


def fit_warnings(nats: Tensor) -> list[str]:
    poor = fits_under(POOR_FIT, nats)
    message = (
        f"At {int(poor.sum())} of {poor.numel()} panels the paths explain under {POOR_FIT:.0%} of what the "
        "held-out samples show, so the model fails there. Check the antennas' phases, the poses and the pattern."
    )
    return [message] if poor.any() else []
