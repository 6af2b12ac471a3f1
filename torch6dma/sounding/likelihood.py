"""The likelihood of some paths, given each pose's sample covariance, and Fisher's scoring steps that raise it.

At pose p a link's samples are CN(0, R_p), with R_p = floor·N_p + Σ_l power_l·a_p(u_l)·a_p(u_l)ᴴ. N_p is the noise's
covariance. ``floor`` is at least 1, and takes up the paths that have not been found yet, which would otherwise pull
the others off their places. Everything is in double precision, with one link on the first axis.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch6dma.hardware.patterns import Pattern, at_aps
from torch6dma.numerics.arrays import where
from torch6dma.numerics.geometry import exact_product

SLOPE_RAD = 1e-6  # of the pattern's finite difference
DAMPING = 0.02
LONGEST_LOG_STEP = 1.5


class MeasuredLinks(NamedTuple):
    """What was measured. Samples are scaled so that their noise has variance 1.

    Each pose has ``parts`` rows. The first holds its whole blocks, and each other row one block that lacks an antenna.
    """

    covariance: Tensor  # [links, rows, antennas, antennas]
    blocks: Tensor  # [links, rows], behind each covariance. A row that was not measured has 0.
    noise: Tensor  # N_p, in the covariance's shape. Both are 0 for an antenna that is absent.
    positions: Tensor  # [links, rows, antennas, 3], in the mount's frame
    frames: Tensor  # R(r), [links, rows, 3, 3]
    present: Tensor  # [links, rows, antennas], 1 or 0
    aps: Tensor  # [links], each link's AP, which picks its pattern
    pattern: Pattern
    parts: int = 1

    def take(self, rows: Tensor | slice) -> Self:
        return type(self)(*(part[rows] if isinstance(part, Tensor) else part for part in self))  # type: ignore[arg-type]

    @property
    def entries(self) -> Tensor:
        """Count each link's samples."""
        return (self.blocks * self.present.sum(2)).sum(1)

    def level(self, matrices: Tensor) -> Tensor:
        """Average the diagonals of ``[links, rows, antennas, antennas]`` over each link's samples."""
        return (self.blocks * matrices.diagonal(0, 2, 3).real.sum(2)).sum(1) / self.entries.clamp_min(1)

    def by_pose(self, values: Tensor) -> Tensor:
        """Add up each pose's rows of ``[links, rows, ...]``."""
        return values if self.parts == 1 else values.unflatten(1, (-1, self.parts)).sum(2)

    def amplitudes(self, directions: Tensor) -> Tensor:
        """Return the pattern ``[links, rows, paths]`` for directions ``[links, paths, 3]``."""
        local = exact_product(directions[:, None], self.frames.to(directions))
        return at_aps(self.pattern, self.aps)(local).to(directions)

    def mean_gains(self, directions: Tensor) -> Tensor:
        """Return the pattern's power ``[links, paths]``, averaged over the blocks."""
        total = (self.blocks[..., None] * self.amplitudes(directions).square()).sum(1)
        return total / self.blocks.sum(1, keepdim=True).clamp_min(1)

    def phases(self, directions: Tensor) -> Tensor:
        """Return 2π·t·u, ``[links, rows, antennas, paths]``."""
        places = 2 * math.pi * self.positions.flatten(1, 2).to(directions)
        return exact_product(places, directions.mT).unflatten(1, self.positions.shape[1:3])

    def waves(self, directions: Tensor) -> Tensor:
        phases = self.phases(directions)
        present = self.present[..., None].to(directions)
        return torch.complex(present * phases.cos(), present * phases.sin())


class FittedPaths(NamedTuple):
    directions: Tensor  # [links, paths, 3]
    power: Tensor  # [links, paths]; 0 in an empty place
    floor: Tensor  # [links]

    def take(self, rows: Tensor) -> "FittedPaths":
        return FittedPaths(*(part[rows] for part in self))

    def put(self, rows: Tensor, paths: "FittedPaths") -> None:
        """Overwrite these links. ``paths`` may have fewer places, which are then the first ones."""
        width = paths.power.shape[1]
        self.directions[rows, :width], self.power[rows, :width], self.floor[rows] = paths

    def clone(self) -> "FittedPaths":
        return FittedPaths(*(part.clone() for part in self))

    def trimmed(self) -> "FittedPaths":
        """Leave out the places that are empty in all links. They come last."""
        width = max(1, int((self.power > 0).sum(1).max()))
        return FittedPaths(self.directions[:, :width], self.power[:, :width], self.floor)

    def sorted(self) -> "FittedPaths":
        power, order = self.power.sort(1, descending=True)
        return FittedPaths(self.directions.take_along_dim(order[..., None], 1), power, self.floor)


def covariance(links: MeasuredLinks, paths: FittedPaths, response: Tensor | None = None) -> Tensor:
    """Return R_p. ``response`` is the paths' own, if it is at hand."""
    if response is None:
        gains = links.amplitudes(paths.directions) * paths.power.sqrt()[:, None]
        response = links.waves(paths.directions) * gains[:, :, None]
    return response @ response.mH + paths.floor[:, None, None, None] * links.noise


class Whitened(NamedTuple):
    whitener: Tensor  # W, with W·R·Wᴴ = I on the antennas that are present
    covariance: Tensor  # the samples', after W
    cost: Tensor  # [links]: minus the log-likelihood, in nats and but for a constant


def whitened(links: MeasuredLinks, model: Tensor) -> Whitened:
    factor = torch.linalg.cholesky_ex(model + torch.diag_embed(1 - links.present)).L
    whitener = torch.linalg.solve_triangular(factor, torch.diag_embed(links.present.to(model.dtype)), upper=False)
    white = whitener @ links.covariance @ whitener.mH
    each = white.diagonal(0, -2, -1).real + 2 * factor.diagonal(0, -2, -1).real.log()
    return Whitened(whitener, white, (links.blocks * each.sum(2)).sum(1))


def dispersion(links: MeasuredLinks, white: Whitened) -> Tensor:
    """Return how many times the samples' scatter about the model exceeds chance, and at least 1.

    The likelihood overstates all evidence by about this factor, as in Wedderburn's quasi-likelihood (1974). At
    worst a pose's blocks all repeat one misfit, so the factor is at most their number.
    """
    scatter = torch.view_as_real(white.covariance - torch.diag_embed(links.present)).square().sum((2, 3, 4))
    chance = ((links.blocks > 0) * links.present.sum(2).square()).sum(1)
    most = links.by_pose(links.blocks).amax(1)
    return ((links.blocks * scatter).sum(1) / chance.clamp_min(1)).minimum(most).clamp_min(1)


def real_plus_imaginary(hermitian: Tensor) -> Tensor:
    """Return Re + Im, which keeps the inner products of Hermitian matrices in half the numbers."""
    return hermitian.real + hermitian.imag


def _tangents(directions: Tensor) -> Tensor:
    """Return two unit vectors across each direction, ``[links, 2, paths, 3]``."""
    axis = torch.nn.functional.one_hot(directions.abs().argmin(-1), 3).to(directions)
    first = torch.nn.functional.normalize(torch.linalg.cross(directions, axis), dim=-1)
    return torch.stack([first, torch.linalg.cross(directions, first)], 1)


def turned(directions: Tensor, angles: Tensor) -> Tensor:
    """Turn directions by small angles ``[links, 2 × paths]``, in the order of `score`."""
    turn = (angles.view(len(angles), 2, -1, 1) * _tangents(directions)).sum(1)
    return torch.nn.functional.normalize(directions + turn, dim=-1)


def score(links: MeasuredLinks, paths: FittedPaths) -> tuple[Tensor, Tensor, Tensor]:
    """Return the cost, the log-likelihood's gradient and the Fisher information.

    The parameters are the paths' log powers, their turns along both `_tangents`, and the log floor.
    """
    count = paths.power.shape[1]
    tangents = _tangents(paths.directions)
    nearby = torch.cat([paths.directions[:, None], paths.directions[:, None] + SLOPE_RAD * tangents], 1)
    gains = links.amplitudes(nearby.flatten(1, 2)).unflatten(2, (1, 3, count)) * paths.power.sqrt()[:, None, None, None]
    gain = gains[:, :, :, :1]
    waves = links.waves(paths.directions)[:, :, :, None]
    turning = gain * links.phases(tangents.flatten(1, 2)).unflatten(3, (2, count))
    slopes = torch.complex(((gains[:, :, :, 1:] - gain) / SLOPE_RAD).expand_as(turning), turning)
    columns = torch.cat([waves * gain, waves * slopes], 3)
    white = whitened(links, covariance(links, paths, columns[:, :, :, 0]))

    # A parameter changes the whitened covariance by x·wᴴ + w·xᴴ. Poses come last, where a CPU's vectors run.
    parts = torch.view_as_real(white.whitener @ columns.flatten(3)).permute(4, 0, 3, 2, 1)
    real, imag = parts.to(torch.float32, memory_format=torch.contiguous_format).unflatten(2, (3, count))
    w_real = real[:, :1].clone()
    w_imag = imag[:, :1].clone()
    real[:, 0] /= 2
    imag[:, 0] /= 2
    changes = real[..., None, :] * (w_real - w_imag)[:, :, :, None]
    for left, right in ((imag, w_real + w_imag), (w_real, real - imag), (w_imag, real + imag)):
        changes.addcmul_(left[..., None, :], right[:, :, :, None])
    of_floor = paths.floor[:, None, None, None] * (white.whitener @ links.noise @ white.whitener.mH)
    residual = white.covariance - torch.diag_embed(links.present)
    last = real_plus_imaginary(torch.stack([of_floor, residual], 1)).permute(0, 1, 3, 4, 2).flatten(2).float()
    rows = torch.cat([changes.flatten(3).flatten(1, 2), last], 1)
    rows.view(*rows.shape[:2], -1, links.blocks.shape[1]).mul_(links.blocks.sqrt().float()[:, None, None])
    products = (rows[:, :-1] @ rows.mT).double()
    return white.cost, products[..., -1], products[..., :-1]


def refined(links: MeasuredLinks, paths: FittedPaths, steps: int) -> tuple[FittedPaths, Tensor]:
    """Take Levenberg–Marquardt steps on all paths of a link together, and return them with their cost."""
    cost, gradient, information = score(links, paths)
    damping = torch.full_like(cost, DAMPING)
    count = paths.power.shape[1]
    for _ in range(steps):
        held = (paths.floor <= 1) & (gradient[:, -1] < 0)  # The floor stays on its bound.
        pivots = damping[:, None] * information.diagonal(0, 1, 2) + 1e-3
        pivots[:, -1] += 1e12 * held
        step = torch.linalg.solve_ex(information + torch.diag_embed(pivots), gradient).result
        factors = 1 + step.clamp(math.exp(-LONGEST_LOG_STEP) - 1, 30)  # R is linear in the powers.
        trial = FittedPaths(
            turned(paths.directions, step[:, count:-1]),
            paths.power * factors[:, :count],
            (paths.floor * factors[:, -1]).clamp_min(1),
        )
        found = score(links, trial)
        better = found[0] < cost
        pairs = zip((*trial, *found), (*paths, cost, gradient, information), strict=True)
        *kept, cost, gradient, information = (where(better, new, old) for new, old in pairs)
        paths = FittedPaths(*kept)
        damping = torch.where(better, damping / 4, damping * 10 + 0.1)
    return paths, cost
