"""The paths of some panels, fitted again for as long as the fit shows a new fault."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch6dma.numerics.arrays import where

from . import diagnostics
from .faults import Faults, diagnosed, links_of, no_faults
from .likelihood import FittedPaths, MeasuredLinks, covariance, whitened
from .plausible_channels import plausible
from .pursuit import MANY_POSES, MOST_PATHS, no_paths, polished, pruned, pursue
from .recording import Recording
from .scan import FAINTEST, Scans, losses_of_removing

HELD_OUT = 8  # One block in this many, and at least one, is left out of the search.
HELD_OUT_POSES = 4  # Where nothing fades, one pose in this many is left out of a second search.
SEARCH_ROUNDS = MOST_PATHS + 4  # Each adds a path or replaces the weakest, so a few are spare.
LAST_ROUNDS = 2  # once the held-out blocks have joined the others
MOST_REFITS = 5
ALIKE = 0.999  # the correlation from which the poses cannot tell a path from its mirror image
LEAST_DEPTH = 0.1  # A path that is nearer than this to the panel's plane is nearly its own mirror image.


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
    faults = no_faults(recording, len(panels))
    paths, nats = _searched(recording, scans)
    for _ in range(MOST_REFITS if mends else 0):
        rows = links_of(panels, users)
        old = faults.take(panels)
        new = diagnosed(recording.take(rows), old, paths.take(rows))
        faults.gains[panels], faults.poses[panels] = new
        has_new_fault = (new.gains != old.gains).any(1) | (new.poses != old.poses).any(1)
        panels = panels[has_new_fault]
        if not len(panels):
            break
        rows = links_of(panels, users)
        found, nats[rows] = _searched(faults.take(panels).applied(recording.take(rows)), scans.take(rows))
        paths.put(rows, found)
    return _fit(faults.applied(recording), scans, paths, nats, faults, chance)


def _searched(recording: Recording, scans: Scans) -> tuple[FittedPaths, Tensor]:
    """Return each link's paths, and how well a search without some samples predicts those."""
    blocks = recording.heard.shape[3]
    kept = blocks - math.ceil(blocks / HELD_OUT) if blocks > 1 else 1
    links = recording.links()
    used = recording.links(slice(kept))
    held = recording.links(slice(kept, None))
    paths = pursue(used, scans, no_paths(used), SEARCH_ROUNDS)
    nats = diagnostics.held_out_nats(used, held, paths)

    paths = pursue(links, scans, polished(links, paths), LAST_ROUNDS)
    paths = pruned(links, polished(links, paths))
    blocks_repeat = diagnostics.is_static(recording.heard) | (blocks == 1)
    if len(rows := blocks_repeat.nonzero()[:, 0]):
        nats[rows] = _held_out_poses(links.take(rows), scans.take(rows), paths.take(rows))
    return paths, nats


def _held_out_poses(links: MeasuredLinks, scans: Scans, paths: FittedPaths) -> Tensor:
    """Return `held_out_nats` for links whose blocks hold nothing new, from a search that leaves out whole poses.

    Its rival is the fit to all poses. A link with few poses gets 0, and a pose counts as one block.
    """
    measured = links.by_pose(links.blocks) > 0
    out = (measured.cumsum(1) % HELD_OUT_POSES == 2).repeat_interleave(links.parts, 1)
    used = links._replace(blocks=links.blocks * ~out)
    held = links._replace(blocks=links.blocks * out)
    others = pruned(used, pursue(used, scans, no_paths(used), SEARCH_ROUNDS))
    nats = diagnostics.nats_of(used, held, covariance(links, others), [covariance(links, paths)])
    return nats * (measured.sum(1, keepdim=True) >= MANY_POSES) / links.blocks.amax(1, keepdim=True).clamp_min(1)


def _fit(
    recording: Recording, scans: Scans, paths: FittedPaths, nats: Tensor, faults: Faults, chance: np.ndarray
) -> Fit:
    links = recording.links()
    paths, two_sided = _in_front(links, paths)
    white = whitened(links, covariance(links, paths))
    left = links.level(white.covariance)
    users = len(nats) // len(faults.gains)
    missing = diagnostics.misses_paths(losses_of_removing(links, white, paths), recording.heard, len(faults.gains))
    failed = missing | diagnostics.fits_under(diagnostics.FAILED_FIT, nats.view(-1, users, 2))

    # Nothing is known of a panel whose fit has failed, so its plausible channels start from no paths.
    unknown = failed.repeat_interleave(users)
    trusted = FittedPaths(*(where(unknown, none, found) for none, found in zip(no_paths(links), paths, strict=True)))
    directions, power = plausible(links, scans, trusted, chance)
    faint = _barely_heard(links, scans, paths)
    power[..., :MOST_PATHS] *= ~faint[:, None]

    def by_panel(of_links: Tensor) -> Tensor:
        return of_links.unflatten(0, (-1, users))

    return Fit(
        directions=by_panel(paths.directions),
        power=by_panel(paths.power * ~faint),
        floor=by_panel(paths.floor),
        nats=by_panel(nats),
        left=by_panel(left),
        entries=by_panel(links.entries),
        two_sided=by_panel(two_sided),
        plausible_directions=by_panel(directions),
        plausible_power=by_panel(power),
        gains=faults.gains,
        poses=faults.poses,
        missing=missing,
        failed=failed,
    )


def _barely_heard(links: MeasuredLinks, scans: Scans, paths: FittedPaths) -> Tensor:
    """Mark the paths that the fit has pushed to where the poses hear next to nothing. Their power could be anything."""
    best = torch.stack([scan.heard.max() for scan in scans.each])[scans.serving]
    return links.mean_gains(paths.directions) < FAINTEST * best[:, None]


def _in_front(links: MeasuredLinks, paths: FittedPaths) -> tuple[FittedPaths, Tensor]:
    """Put a path in front of the panel if the poses hear its mirror image alike. Mark the links that have one."""
    normal = links.frames[:, 0, None, :, 1]
    depth = (paths.directions * normal).sum(-1, keepdim=True)
    mirrored = paths.directions - 2 * depth * normal
    ours, theirs = (links.waves(u) * links.amplitudes(u)[:, :, None] for u in (paths.directions, mirrored))
    shared = (ours.conj() * theirs).sum(2).abs().sum(1)
    both_powers = (ours.abs().square() + theirs.abs().square()).sum((1, 2))
    alike = (2 * shared > ALIKE * both_powers) & (depth[..., 0].abs() > LEAST_DEPTH)
    directions = torch.where(alike[..., None] & (depth < 0), mirrored, paths.directions)
    return paths._replace(directions=directions), (alike & (paths.power > 0)).any(1)
