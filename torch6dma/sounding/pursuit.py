"""The search for each link's paths: add the most likely one, refit them all, and drop any that is no longer needed."""

import torch
from torch import Tensor

from torch6dma.numerics.arrays import where

from .likelihood import Links, Paths, Whitened, covariance, refined, whitened
from .scan import Scan, gains_of_adding, losses_of_removing

MOST_PATHS, CANDIDATES, STEPS = 12, 24, 4
# The log-likelihood that a link's first path and a further one must add, and that a path must still be worth to stay.
# Noise alone gives its best direction about 7.
FIRST_NATS, NEXT_NATS, KEPT_NATS = 14.0, 8.0, 4.0


def no_paths(links: Links) -> Paths:
    heard, noise = (each.diagonal(0, 2, 3).real.sum(2) for each in (links.covariance, links.noise))
    power = links.mean(heard) / noise.mean(1)
    directions = power.new_zeros(len(power), MOST_PATHS, 3)
    directions[..., 1] = 1
    return Paths(directions, power.new_zeros(len(power), MOST_PATHS), power.clamp_min(1))


def pursue(links: Links, scans: list[Scan], paths: Paths, rounds: int) -> Paths:
    """Improve the paths for at most so many rounds. Each of the ``scans`` serves an equal run of the links."""
    paths, users = Paths(*(part.clone() for part in paths)), len(paths.floor) // len(scans)
    rows = torch.arange(len(paths.floor), device=paths.floor.device)
    for _ in range(rounds):
        width = min(MOST_PATHS, int((paths.power[rows] > 0).sum(1).max()) + 1)
        old = Paths(paths.directions[rows, :width], paths.power[rows, :width], paths.floor[rows])
        counts = torch.bincount(rows // users, minlength=len(scans)).tolist()
        new, going = _round(links.take(rows), list(zip(scans, counts, strict=True)), old)
        paths.directions[rows, :width], paths.power[rows, :width], paths.floor[rows] = new
        if not len(rows := rows[going]):
            break
    return paths


def _round(links: Links, scans: list[tuple[Scan, int]], old: Paths) -> tuple[Paths, Tensor]:
    """Put a new path in each link's last place. Return the paths, and mark the links that it improved enough."""
    white = whitened(links, covariance(links, old))
    parts = zip(scans, *(part.split([count for _, count in scans]) for part in (links.blocks, *white)), strict=True)
    candidates = torch.cat(
        [scan.best(Whitened(*own), blocks, CANDIDATES) for (scan, count), blocks, *own in parts if count]
    )
    power, gain = gains_of_adding(links, white, candidates)
    best = gain.argmax(1, keepdim=True)
    added = Paths(old.directions.clone(), old.power.clone(), old.floor)
    added.directions[:, -1], added.power[:, -1] = (
        candidates.take_along_dim(best[..., None], 1)[:, 0],
        power.gather(1, best)[:, 0],
    )
    new, cost = refined(links, added, STEPS)
    losses = losses_of_removing(links, whitened(links, covariance(links, new)), *new[:2])
    least, weakest = torch.where(new.power > 0, losses, torch.inf).min(1, keepdim=True)
    new = new._replace(power=new.power.scatter(1, weakest, new.power.gather(1, weakest) * (least > KEPT_NATS)))
    needed = torch.where((old.power > 0).any(1), NEXT_NATS, FIRST_NATS)
    going = white.cost - cost > needed
    directions, power, floor = (where(going, ours, theirs) for ours, theirs in zip(new, old, strict=True))
    power, order = power.sort(1, descending=True)
    return Paths(directions.take_along_dim(order[..., None], 1), power, floor), going
