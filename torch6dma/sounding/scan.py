"""Where on the sphere a further path would raise the likelihood most."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .likelihood import FittedPaths, MeasuredLinks, Whitened, real_plus_imaginary

FINENESS = 0.17  # the grid's step in radians, times the RMS distance between antennas in wavelengths
COARSEST_RAD = 0.15
FAINTEST = 0.01  # A direction that the poses hear under this share of the best is left out.


def grid_points(positions: Tensor) -> int:
    """Count the directions that resolve the beams of antennas at ``[..., antennas, 3]``."""
    spread = math.sqrt(2 * positions.var(-2, correction=0).sum(-1).mean().item())
    return math.ceil(4 * math.pi / min(FINENESS / max(spread, 1e-9), COARSEST_RAD) ** 2)


def sphere(count: int, like: Tensor) -> Tensor:
    """Return a Fibonacci lattice ``[count, 3]``, from the boresight backwards."""
    index = torch.arange(count, dtype=torch.float64, device=like.device)
    y = 1 - (2 * index + 1) / count
    turn = math.pi * (3 - math.sqrt(5)) * index
    return torch.stack([(1 - y * y).sqrt() * turn.cos(), y, (1 - y * y).sqrt() * turn.sin()], 1)


class Scan:
    """One AP's a·aᴴ at every pose and direction, so that a quadratic form over the sphere is one matrix product."""

    def __init__(self, link: MeasuredLinks) -> None:
        self.link = link
        grid = sphere(grid_points(link.positions), link.positions)
        amplitudes = link.amplitudes(grid[None].float())[0]
        heard = amplitudes.square().mean(0)
        kept = (heard > FAINTEST * heard.max()).nonzero()[:, 0]
        self.directions = grid[kept]
        self.heard = heard[kept]
        amplitudes = amplitudes[:, kept]
        size = amplitudes[:, None] * link.present[0, :, :, None].float()
        phases = link.phases(self.directions[None].float())[0]
        real = size * phases.cos()
        imag = size * phases.sin()
        self.features = (real[:, :, None] * (real - imag)[:, None]).addcmul_(imag[:, :, None], (real + imag)[:, None])
        self.features = self.features.flatten(0, 2)
        self.poses = amplitudes.square().sum(0).square() / amplitudes.pow(4).sum(0)  # how many hear each direction

    def serves(self, link: MeasuredLinks) -> bool:
        """Say whether another AP has the same poses, antennas and pattern."""
        mine = self.link
        probes = self.directions[None, ::101]
        same = all(torch.equal(getattr(mine, name), getattr(link, name)) for name in ("positions", "frames", "present"))
        return same and torch.equal(mine.amplitudes(probes), link.amplitudes(probes))

    def gains(self, forms: Tensor) -> Tensor:
        """Return about what a path in each direction adds to the log-likelihood of one block a pose."""
        measured, expected = (forms @ self.features).clamp_min_(1e-30)
        ratio = (measured / expected).clamp_min_(1)
        return (ratio - 1 - ratio.log()) * self.poses


class Scans(NamedTuple):
    """Some scans, and which of them serves each link. Links of one scan follow each other."""

    each: list[Scan]
    serving: Tensor

    def take(self, rows: Tensor) -> "Scans":
        return Scans(self.each, self.serving[rows])

    def gains(self, links: MeasuredLinks, white: Whitened) -> Iterator[tuple[Scan, slice, Tensor]]:
        """Yield each scan with its links, and with their `Scan.gains` ``[links, directions]``."""
        left = white.whitener.mH
        weights = links.blocks[..., None, None]
        matrices = left @ white.covariance @ white.whitener, left @ white.whitener
        forms = torch.stack(
            [real_plus_imaginary(links.by_pose(weights * each)).flatten(1).float() for each in matrices]
        )
        first = 0
        for scan, count in zip(self.each, self.serving.bincount(minlength=len(self.each)).tolist(), strict=True):
            if count:
                yield scan, slice(first, first + count), scan.gains(forms[:, first : first + count])
            first += count

    def best(self, links: MeasuredLinks, white: Whitened, count: int) -> Tensor:
        """Return the ``count`` directions ``[links, count, 3]`` where most power is left over, for its variance."""
        count = min(count, *(len(scan.directions) for scan in self.each))
        return torch.cat([scan.directions[gains.topk(count).indices] for scan, _, gains in self.gains(links, white)])


def gains_of_adding(links: MeasuredLinks, white: Whitened, directions: Tensor) -> tuple[Tensor, Tensor]:
    """Return the best power of a new path in each of these directions, and the log-likelihood that each pose adds."""
    response = white.whitener @ (links.waves(directions) * links.amplitudes(directions)[:, :, None])
    expected = torch.view_as_real(response).square().sum((2, 4)) + 1e-300
    measured = (response.conj() * (white.covariance @ response)).real.sum(2)
    blocks = links.blocks[..., None]
    power = torch.zeros_like(expected[:, :1])
    for _ in range(5):
        weights = blocks * (1 + power * expected) ** -2
        power = (weights * (measured - expected)).sum(1, keepdim=True) / (weights * expected.square()).sum(1, True)
        power = power.nan_to_num(0, 0, 0).clamp_min(0)
    gain = power * measured / (1 + power * expected) - (power * expected).log1p()
    return power[:, 0], links.by_pose(blocks * gain)


def losses_of_removing(links: MeasuredLinks, white: Whitened, paths: FittedPaths) -> Tensor:
    """Return the log-likelihood that each path's removal would cost at each pose, with the others left as they are."""
    gains = links.amplitudes(paths.directions) * paths.power.sqrt()[:, None]
    response = white.whitener @ (links.waves(paths.directions) * gains[:, :, None])
    rest = (1 - torch.view_as_real(response).square().sum((2, 4))).clamp_min(1e-15)
    measured = (response.conj() * (white.covariance @ response)).real.sum(2)
    return links.by_pose(links.blocks[..., None] * (measured / rest + rest.log()))
