"""Channels that explain a link's samples about as well as its estimate does.

Each is a draw from an approximate posterior, which is widened by the link's `dispersion`. It has three parts:

- All paths move by the errors that the Fisher information leaves them.
- A doubtful path goes to any direction, with the odds that the samples give it there, such as to a grating lobe.
- The power that no path explains goes to further paths, whose directions are drawn in the same way.
"""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torch6dma.numerics.arrays import sent

from .likelihood import FittedPaths, MeasuredLinks, Whitened, covariance, dispersion, score, turned, whitened
from .pursuit import MOST_PATHS, NEXT_NATS, is_lone
from .scan import Scans, losses_of_removing

CHANNELS = 32
FURTHER_PATHS = 2
SURE_NATS = 40.0  # A path that is worth less than this is doubtful.
COLUMNS = 4 * MOST_PATHS + FURTHER_PATHS + 1  # the random numbers of one draw of a link


def chance_of(aps: int, users: int) -> np.ndarray:
    """Return uniform numbers ``[APs × users, COLUMNS, CHANNELS]``, spread evenly over the last axis.

    All drops get the same, so that an estimate does not depend on its batch.
    """
    even = np.tile((np.arange(CHANNELS) + 0.5) / CHANNELS, (aps * users, COLUMNS, 1))
    return np.random.default_rng(0).permuted(even, axis=2)


def plausible(links: MeasuredLinks, scans: Scans, paths: FittedPaths, chance: np.ndarray) -> tuple[Tensor, Tensor]:
    """Return directions ``[links, CHANNELS, paths, 3]`` and their powers. Further paths are last."""
    uniform = sent(chance, paths.power)
    normal = sent(special.ndtri(chance), paths.power)
    white = whitened(links, covariance(links, paths))
    widening = dispersion(links, white)
    directions, power = _jittered(links, paths, normal[:, : 3 * MOST_PATHS] * widening.sqrt()[:, None, None])

    losses = losses_of_removing(links, white, paths)
    doubt = torch.where(is_lone(losses), losses.sum(1) / NEXT_NATS, 1).maximum(widening[:, None])
    worth = losses.sum(1) / doubt
    heard = links.mean_gains(paths.directions)
    for place in range(MOST_PATHS):
        if len(rows := ((paths.power[:, place] > 0) & (worth[:, place] < SURE_NATS)).nonzero()[:, 0]):
            own = links.take(rows)
            others = paths.take(rows)
            others.power[:, place] = 0
            without = whitened(own, covariance(own, others))
            drawn, there = _drawn(
                own, scans.take(rows), without, doubt[rows, place], uniform[rows, 3 * MOST_PATHS + place]
            )
            directions[rows, :, place] = drawn
            power[rows, :, place] *= heard[rows, place, None] / there  # The power that was received stays the same.

    level = paths.floor * links.level(white.covariance)  # of noise and unexplained power, over that of noise
    error = paths.floor * (widening / links.entries.clamp_min(1)).sqrt()
    unexplained = (level[:, None] - 1 + error[:, None] * normal[:, -1]).clamp_min(0) * (links.entries > 0)[:, None]
    drawn, there = _drawn(links, scans, white, widening, uniform[:, 4 * MOST_PATHS : -1].mT.flatten(1))
    further = unexplained[..., None] / FURTHER_PATHS / there.view(-1, CHANNELS, FURTHER_PATHS)
    return torch.cat([directions, drawn.view(*further.shape, 3)], 2), torch.cat([power, further], 2)


def _jittered(links: MeasuredLinks, paths: FittedPaths, normal: Tensor) -> tuple[Tensor, Tensor]:
    """Draw from Laplace's approximation, with Gaussian numbers ``[links, 3 × MOST_PATHS, CHANNELS]``."""
    short = paths.trimmed()
    count = short.power.shape[1]
    information = score(links, short)[2][:, :-1, :-1]
    information = information + torch.diag_embed(1 + 1e-5 * information.diagonal(0, 1, 2))
    normal = normal.unflatten(1, (3, MOST_PATHS))[:, :, :count].flatten(1, 2)
    errors = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(information).L.mT, normal, upper=True)
    directions = paths.directions[:, None].repeat(1, CHANNELS, 1, 1)
    power = paths.power[:, None].repeat(1, CHANNELS, 1)
    for index, error in enumerate(errors.unbind(2)):
        directions[:, index, :count] = turned(short.directions, error[:, count:].contiguous())
        power[:, index, :count] *= error[:, :count].clamp(-2, 2).exp()
    return directions, power


def _drawn(
    links: MeasuredLinks, scans: Scans, white: Whitened, widening: Tensor, uniform: Tensor
) -> tuple[Tensor, Tensor]:
    """Draw a further path's direction for each of ``uniform`` ``[links, draws]``, with the poses' mean gain there.

    Beforehand, a direction is taken to be as likely as it is well heard.
    """
    blocks = links.by_pose(links.blocks).mean(1) / widening
    directions = []
    heard = []
    for scan, rows, gains in scans.gains(links, white):
        odds = (gains * blocks[rows, None].float() + scan.heard.log()).softmax(1).cumsum(1)
        picked = torch.searchsorted(odds, uniform[rows].float().contiguous()).clamp_max(odds.shape[1] - 1)
        directions.append(scan.directions[picked])
        heard.append(scan.heard[picked].double())
    return torch.cat(directions), torch.cat(heard)
