"""The search for each link's paths: add the most likely one, refit them all, and drop any that is no longer needed."""

import torch
from torch import Tensor

from torch6dma.numerics.arrays import where

from .likelihood import FittedPaths, MeasuredLinks, Whitened, covariance, dispersion, refined, whitened
from .scan import Scans, gains_of_adding, losses_of_removing

MOST_PATHS = 12  # of a link
CANDIDATES = 24  # the best directions of a scan, whose likelihood is then computed exactly
STEPS = 4  # of each refit
# The log-likelihood that a link's first path and a further one must add, and that a path must still be worth to stay.
# Noise alone gives its best direction about 7.
FIRST_NATS = 14.0
NEXT_NATS = 8.0
KEPT_NATS = 4.0
MISFIT_NATS = 12.0  # A path must be worth this much more for each unit of `dispersion` above 1.
MANY_POSES = 8  # With fewer, a real path is often heard at one pose alone.


def no_paths(links: MeasuredLinks) -> FittedPaths:
    power = links.level(links.covariance) / links.level(links.noise).clamp_min(1e-300)
    directions = power.new_zeros(len(power), MOST_PATHS, 3)
    directions[..., 1] = 1
    return FittedPaths(directions, power.new_zeros(len(power), MOST_PATHS), power.clamp_min(1))


def pursue(links: MeasuredLinks, scans: Scans, paths: FittedPaths, rounds: int) -> FittedPaths:
    """Improve the paths for at most so many rounds."""
    paths = paths.clone()
    rows = torch.arange(len(paths.floor), device=paths.floor.device)
    for _ in range(rounds):
        width = min(MOST_PATHS, int((paths.power[rows] > 0).sum(1).max()) + 1)
        old = FittedPaths(paths.directions[rows, :width], paths.power[rows, :width], paths.floor[rows])
        new, going = _round(links.take(rows), scans.take(rows), old)
        paths.put(rows, new)
        if not len(rows := rows[going]):
            break
    return paths


def polished(links: MeasuredLinks, paths: FittedPaths) -> FittedPaths:
    """Refit the paths that there are."""
    short = refined(links, paths.trimmed(), STEPS)[0]
    width = short.power.shape[1]
    directions = torch.cat([short.directions, paths.directions[:, width:]], 1)
    return FittedPaths(directions, torch.cat([short.power, paths.power[:, width:]], 1), short.floor)


def pruned(links: MeasuredLinks, paths: FittedPaths) -> FittedPaths:
    """Drop the paths that one pose alone supports, or that the misfit could have made by chance."""
    white = whitened(links, covariance(links, paths))
    needed = KEPT_NATS + MISFIT_NATS * (dispersion(links, white) - 1)
    dropped = (paths.power > 0) & (_supported(links, losses_of_removing(links, white, paths)) < needed[:, None])
    paths = FittedPaths(paths.directions, paths.power * ~dropped, paths.floor.clone()).sorted()
    if len(rows := dropped.any(1).nonzero()[:, 0]):
        paths.put(rows, polished(links.take(rows), paths.take(rows)))
    return paths


def best_addition(links: MeasuredLinks, scans: Scans, white: Whitened) -> tuple[Tensor, Tensor, Tensor]:
    """Return the direction and the power of each link's most likely further path, and the log-likelihood it adds."""
    candidates = scans.best(links, white, CANDIDATES)
    power, gains = gains_of_adding(links, white, candidates)
    gain, best = _supported(links, gains).max(1, keepdim=True)
    return candidates.take_along_dim(best[..., None], 1)[:, 0], power.gather(1, best)[:, 0], gain[:, 0]


def is_lone(nats: Tensor) -> Tensor:
    """Mark the paths of ``[links, poses, paths]`` that are strong at one pose and absent at the rest.

    Such a phantom is how a fit explains a pose that was logged wrongly.
    """
    most = nats.amax(1)
    return (most > FIRST_NATS) & (nats.sum(1) - most < KEPT_NATS) & (nats.shape[1] > 2)


def _supported(links: MeasuredLinks, nats: Tensor) -> Tensor:
    """Add up ``[links, poses, paths]`` over the poses. Among many poses, a lone path gets 0."""
    many = (links.by_pose(links.blocks) > 0).sum(1, keepdim=True) >= MANY_POSES
    return torch.where(many & is_lone(nats), 0, nats.sum(1))


def _round(links: MeasuredLinks, scans: Scans, old: FittedPaths) -> tuple[FittedPaths, Tensor]:
    """Put a new path in each link's last place. Return the paths, and mark the links that it improved enough."""
    white = whitened(links, covariance(links, old))
    added = FittedPaths(old.directions.clone(), old.power.clone(), old.floor)
    added.directions[:, -1], added.power[:, -1], _ = best_addition(links, scans, white)
    new, cost = refined(links, added, STEPS)

    # The new path may have made an older one needless.
    losses = _supported(links, losses_of_removing(links, whitened(links, covariance(links, new)), new))
    least, weakest = torch.where(new.power > 0, losses, torch.inf).min(1, keepdim=True)
    weakest_power = new.power.gather(1, weakest) * (least > KEPT_NATS)
    new = new._replace(power=new.power.scatter(1, weakest, weakest_power))

    needed = torch.where((old.power > 0).any(1), NEXT_NATS, FIRST_NATS)
    going = white.cost - cost > needed
    kept = FittedPaths(*(where(going, of_new, of_old) for of_new, of_old in zip(new, old, strict=True)))
    return kept.sorted(), going
