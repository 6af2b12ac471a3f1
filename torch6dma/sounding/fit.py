"""The paths of some panels, fitted again for as long as the fit shows a new fault."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch6dma.numerics.arrays import where

from . import diagnostics
from .faults import Faults, diagnosed, links_of, no_faults
from .likelihood import Links, Paths, covariance, whitened
from .plausible import plausible
from .pursuit import MANY_POSES, MOST_PATHS, no_paths, polished, pruned, pursue
from .recording import Recording
from .scan import FAINTEST, Scans, losses_of_removing

HELD_OUT = 8  # One block in this many, and at least one, is left out of the search.
HELD_OUT_POSES = 4  # Where nothing fades, one pose in this many is left out of a second search.
SEARCH_ROUNDS, LAST_ROUNDS = MOST_PATHS + 4, 2
MOST_REFITS = 5


class Fit(NamedTuple):
    """The first axes are panels and users, or panels alone."""

    directions: Tensor
    power: Tensor  # over the samples' noise
    floor: Tensor
    nats: Tensor  # `held_out_nats`
    left: Tensor  # the samples' power over the model's
    entries: Tensor  # the count of samples
    two_sided: Tensor  # whether a path could as well lie behind the panel
    plausible_directions: Tensor
    plausible_power: Tensor
    gains: Tensor  # and the next: the `Faults`
    poses: Tensor
    missing: Tensor  # `misses_paths`
    failed: Tensor  # whether the paths do not explain a panel's samples


def fitted(recording: Recording, scans: Scans, users: int, chance: np.ndarray, mends: bool) -> Fit:
    """``chance`` is for `plausible`. Faults are looked for if ``mends``."""
    panels = torch.arange(len(recording.heard) // users, device=recording.heard.device)
    faults, (paths, nats) = no_faults(recording, len(panels)), _searched(recording, scans)
    for _ in range(MOST_REFITS if mends else 0):
        rows, old = links_of(panels, users), faults.take(panels)
        new = diagnosed(recording.take(rows), old, paths.take(rows))
        faults.gains[panels], faults.poses[panels] = new
        if not len(panels := panels[(new.gains != old.gains).any(1) | (new.poses != old.poses).any(1)]):
            break
        rows = links_of(panels, users)
        found, nats[rows] = _searched(faults.take(panels).applied(recording.take(rows)), scans.take(rows))
        paths.put(rows, found)
    return _fit(faults.applied(recording), scans, paths, nats, faults, chance)


def _searched(recording: Recording, scans: Scans) -> tuple[Paths, Tensor]:
    blocks = recording.heard.shape[3]
    kept = (blocks - -(-blocks // HELD_OUT)) or blocks
    links, used, held = recording.links(), recording.links(slice(kept)), recording.links(slice(kept, None))
    paths = pursue(used, scans, no_paths(used), SEARCH_ROUNDS)
    nats = diagnostics.held_out_nats(used, held, paths)
    paths = pruned(links, polished(links, pursue(links, scans, polished(links, paths), LAST_ROUNDS)))
    if len(rows := (diagnostics.is_static(recording.heard) | (blocks == 1)).nonzero()[:, 0]):
        nats[rows] = _held_out_poses(links.take(rows), scans.take(rows), paths.take(rows))
    return paths, nats


def _held_out_poses(links: Links, scans: Scans, paths: Paths) -> Tensor:
    """Return `held_out_nats` for links whose blocks hold nothing new, from a search that leaves out whole poses.

    Its rival is the fit to all poses. A link with few poses gets 0, and a pose counts as one block.
    """
    measured = links.by_pose(links.blocks) > 0
    out = (measured.cumsum(1) % HELD_OUT_POSES == 2).repeat_interleave(links.parts, 1)
    used, held = (links._replace(blocks=links.blocks * chosen) for chosen in (~out, out))
    others = pruned(used, pursue(used, scans, no_paths(used), SEARCH_ROUNDS))
    nats = diagnostics.nats_of(used, held, covariance(links, others), [covariance(links, paths)])
    return nats * (measured.sum(1, keepdim=True) >= MANY_POSES) / links.blocks.amax(1, keepdim=True).clamp_min(1)


def _fit(recording: Recording, scans: Scans, paths: Paths, nats: Tensor, faults: Faults, chance: np.ndarray) -> Fit:
    links = recording.links()
    paths, two_sided = _in_front(links, paths)
    white = whitened(links, covariance(links, paths))
    left, users = links.level(white.covariance), len(nats) // len(faults.gains)
    missing = diagnostics.misses_paths(losses_of_removing(links, white, paths), recording.heard, len(faults.gains))
    failed = missing | diagnostics.fits_under(diagnostics.FAILED_FIT, nats.view(-1, users, 2))
    unknown = failed.repeat_interleave(users)
    trusted = Paths(*(where(unknown, none, found) for none, found in zip(no_paths(links), paths, strict=True)))
    directions, power = plausible(links, scans, trusted, chance)
    faint = _barely_heard(links, scans, paths)
    power[..., :MOST_PATHS] *= ~faint[:, None]
    each = *paths._replace(power=paths.power * ~faint), nats, left, links.entries, two_sided, directions, power
    return Fit._make([*(values.unflatten(0, (-1, users)) for values in each), *faults, missing, failed])


def _barely_heard(links: Links, scans: Scans, paths: Paths) -> Tensor:
    """Mark the paths that the fit has pushed to where the poses hear next to nothing. Their power could be anything."""
    best = torch.stack([scan.heard.max() for scan in scans.each])[scans.serving]
    return links.mean_gains(paths.directions) < FAINTEST * best[:, None]


def _in_front(links: Links, paths: Paths) -> tuple[Paths, Tensor]:
    """Put a path in front of the panel if the poses hear its mirror image alike. Mark the links that have one."""
    normal = links.frames[:, 0, None, :, 1]
    depth = (paths.directions * normal).sum(-1, keepdim=True)
    mirrored = paths.directions - 2 * depth * normal
    ours, theirs = (links.waves(u) * links.amplitudes(u)[:, :, None] for u in (paths.directions, mirrored))
    shared = (ours.conj() * theirs).sum(2).abs().sum(1)
    alike = (2 * shared > 0.999 * (ours.abs().square() + theirs.abs().square()).sum((1, 2))) & (
        depth[..., 0].abs() > 0.1
    )
    directions = torch.where(alike[..., None] & (depth < 0), mirrored, paths.directions)
    return paths._replace(directions=directions), (alike & (paths.power > 0)).any(1)
