"""The samples of some panels, link by link, and the `MeasuredLinks` that they make."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.channel.coupling import lossy_overlap, mixing_matrix
from torch6dma.errors import InputError, warn_all
from torch6dma.hardware import Panel
from torch6dma.numerics.arrays import sent
from torch6dma.numerics.geometry import exact_product, rotation_matrix

from .diagnostics import check_poses
from .likelihood import MeasuredLinks
from .samples import Samples
from .scan import Scan, Scans

MOST_PARTIAL = 8  # blocks of a pose that lack an antenna, and are used


def partial_blocks(heard: Tensor) -> Tensor:
    """Count the antennas of each block of ``[..., antennas, blocks]`` that lacks some. A whole block gets 0."""
    count = (heard != 0).sum(-2)
    return count * (count < (heard != 0).any(-1).sum(-1, keepdim=True))


class Recording(NamedTuple):
    """A panel's links follow each other."""

    heard: Tensor  # [links, poses, antennas, blocks], over the noise's amplitude. A missing sample is 0.
    blank: MeasuredLinks  # the poses and the noise, with one row a pose and no samples

    def take(self, rows: Tensor) -> "Recording":
        return Recording(self.heard[rows], self.blank.take(rows))

    def corrected(self, gains: Tensor, poses: Tensor) -> "Recording":
        """Divide out the antennas' gains ``[links, antennas]``. Leave out those with 0, and the poses not marked."""
        inverse = torch.where(gains == 0, 0, 1 / gains)[:, None, :, None]
        blank = self.blank._replace(noise=self.blank.noise * inverse * inverse.mH)
        return Recording(self.heard * inverse * poses[:, :, None, None], blank)

    def links(self, chosen: slice = slice(None)) -> MeasuredLinks:
        """Return the sample covariances of these blocks. The rows are the same, whichever blocks are chosen."""
        heard = self.heard
        blank = self.blank
        partial = partial_blocks(self.heard)
        fullest = partial.topk(min(MOST_PARTIAL, int((partial > 0).sum(2).max())))
        whole = (heard != 0).any(2) & (partial == 0)
        single = torch.nn.functional.one_hot(fullest.indices, heard.shape[3]).bool() & (fullest.values > 0)[..., None]
        members = torch.cat([whole[:, :, None], single], 2)  # [links, poses, parts, blocks]
        rows = (heard[:, :, None] * members[:, :, :, None]).flatten(1, 2)
        present = (rows != 0).any(3).double()
        blocks = members[..., chosen].sum(3).flatten(1).double()
        covariance = rows[..., chosen] @ rows[..., chosen].mH / blocks.clamp_min(1)[..., None, None]
        parts = members.shape[2]
        noise, positions, frames = (x.repeat_interleave(parts, 1) for x in (blank.noise, blank.positions, blank.frames))
        noise = noise * present[..., None] * present[..., None, :]
        return MeasuredLinks(covariance, blocks, noise, positions, frames, present, blank.aps, blank.pattern, parts)


def recording_of(samples: Samples, panel: Panel, group: Tensor) -> Recording:
    """``group`` numbers the panels, drop after drop."""
    _, poses, _, aps, antennas, users = samples.channels.shape
    drop = group // aps
    ap = group % aps
    positions = samples.positions[drop, :, ap]
    frames = rotation_matrix(samples.orientations[drop, :, ap])
    present = positions.new_ones(aps, antennas) if panel.present is None else sent(panel.present, positions)
    present = present[ap, None].expand(-1, poses, -1)
    heard = samples.channels[drop, :, :, ap].permute(0, 4, 1, 3, 2).to(torch.complex128) / samples.noise**0.5
    heard = heard * present[:, None, :, :, None]
    noise = torch.eye(antennas, dtype=heard.dtype, device=heard.device).expand(len(group), poses, -1, -1)
    if panel.coupling:  # Undoing the coupling leaves plane waves in coloured noise.
        everyone = positions[:, :, None].expand(-1, -1, aps, -1, -1).flatten(0, 1)
        noise = lossy_overlap(everyone, panel, torch.float32).unflatten(0, (-1, poses)).to(heard.dtype)
        noise = noise[torch.arange(len(group), device=ap.device), :, ap]
        heard = (noise @ mixing_matrix(noise, panel, torch.float64))[:, None] @ _whole_blocks(heard, present)
        heard = heard * present[:, None, :, :, None]
    if ((partial_blocks(heard) > 0).sum(-1) > MOST_PARTIAL).any():
        warn_all([f"Of a pose's blocks that lack an antenna's sample, the {MOST_PARTIAL} fullest are used."])
    parts = 0 * noise, 0 * present[..., 0], noise, exact_product(positions, frames.mT), frames, present, ap
    return Recording(
        heard.flatten(0, 1), MeasuredLinks._make([*(x.repeat_interleave(users, 0) for x in parts), panel.element, 1])
    )


def _whole_blocks(heard: Tensor, present: Tensor) -> Tensor:
    """Coupling can be undone only in a block that has every antenna."""
    whole = heard * ((heard != 0) | (present == 0)[:, None, :, :, None]).all(3, keepdim=True)
    if (heard.flatten(1).any(1) & ~whole.flatten(1).any(1)).any():
        raise InputError("array.coupling needs blocks in which all of a panel's antennas have a sample.")
    if (whole != heard).any():
        warn_all(["With array.coupling, the blocks that lack an antenna's sample are left out."])
    return whole


class Scanner:
    """Makes the scans. Neighbours with the same poses and the same panel share one."""

    def __init__(self, labels: Sequence[str], panel: Panel, users: int) -> None:
        self.labels = labels
        self.users = users
        # A panel without motors needs just its channel at home, which a grating lobe gives as well as the true path.
        self.unchecked = {ap for ap, own in enumerate(panel.of_each(len(labels))) if not (own.moves or own.turns)}
        self.last: Scan | None = None
        self.checked = False  # whether the last scan's poses have been checked

    def __call__(self, blank: MeasuredLinks) -> Scans:
        each = [] if self.last is None else [self.last]
        index = []
        for row in range(0, len(blank.aps), self.users):
            link = blank.take(slice(row, row + 1))
            if not (each and each[-1].serves(link)):
                each.append(Scan(link))
                self.checked = False
            if not self.checked and (ap := int(link.aps)) not in self.unchecked:
                check_poses(link, each[-1], self.labels[ap])
                self.checked = True
            index.append(len(each) - 1)
        self.last = each[-1]
        return Scans(each, sent(index, blank.aps).repeat_interleave(self.users))
