"""Positions that keep the spacing in a region. They show that the antennas fit, and serve the starts that jam."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from torch6dma.errors import InputError
from torch6dma.numerics.spacing import spaced

MOST_SEARCHED = 64  # antennas. For more, only lattices are tried.
TRIES = 300  # of the search for a packing
SHAKES = 30  # tries, after which it begins afresh
SHAKE = 0.4  # of the spacing, in each coordinate
ROOM = 1e-5  # It aims this share beyond the spacing, so that single precision keeps it.


def packing(count: int, sides: Tensor, spacing: float) -> Tensor:
    """Return positions ``[count, d]``, or refuse the region."""
    widest = max(_lattices(count, sides), key=lambda points: torch.pdist(points).min().item())
    if spaced(widest, gap=spacing - 1e-9):
        return widest
    region = " × ".join(f"{side:g}λ" for side in sides.tolist())
    remedy = f"the widest lattice has {torch.pdist(widest).min():.3g}λ. Raise size, or lower count or spacing."
    if sides.count_nonzero() < 2 or _is_too_small(count, sides, spacing):
        raise InputError(f"{count} antennas do not fit {spacing:g}λ apart in {region}: {remedy}")
    if count <= MOST_SEARCHED and (found := _searched(count, sides.numpy(), spacing)) is not None:
        return found
    raise InputError(
        f"{count} antennas do not fit {spacing:g}λ apart in {region}, in any arrangement that was tried: {remedy}"
    )


def _is_too_small(count: int, sides: Tensor, spacing: float) -> bool:
    """In a rectangle, N. Oler's inequality (1961) limits the count of points that are a spacing apart."""
    lengths = sides[sides > 0] / spacing
    return len(lengths) == 2 and bool(count > 2 / math.sqrt(3) * lengths.prod() + lengths.sum() + 1)


def _searched(count: int, sides: np.ndarray, spacing: float) -> Tensor | None:
    """The best packings of a few are no lattices. So shake the best arrangement so far, and let its points part."""
    random = np.random.default_rng(0)
    best = np.zeros((count, len(sides)))
    least = math.inf
    for attempt in range(TRIES):
        if attempt % SHAKES == 0:
            best = random.uniform(-0.5, 0.5, best.shape) * sides
            least = math.inf
        shaken = best + SHAKE * spacing * random.normal(size=best.shape)
        points, overlap = _parted(shaken.clip(-sides / 2, sides / 2), sides, spacing * (1 + ROOM))
        if torch.pdist(torch.from_numpy(points)).min() >= spacing * (1 + ROOM / 2):
            return torch.from_numpy(points)
        if overlap < least:
            best = points
            least = overlap
    return None


def _parted(start: np.ndarray, sides: np.ndarray, spacing: float) -> tuple[np.ndarray, float]:
    """Return the points in the region with the least sum of squared overlaps near this start, and that sum."""

    def overlaps(flat: np.ndarray) -> tuple[float, np.ndarray]:
        points = flat.reshape(start.shape)
        apart = points[:, None] - points
        distances = np.linalg.norm(apart, axis=-1) + spacing * np.eye(len(points))
        lacking = (spacing - distances).clip(0)
        gradient = -4 * ((lacking / distances.clip(1e-12))[..., None] * apart).sum(1)
        return np.square(lacking).sum(), gradient.flatten()

    halves = np.tile(sides / 2, len(start))
    bounds = optimize.Bounds(-halves, halves)
    exact = {"ftol": 1e-18, "gtol": 1e-9 * spacing, "maxiter": 300}
    found = optimize.minimize(overlaps, start.flatten(), jac=True, method="L-BFGS-B", bounds=bounds, options=exact)
    return found.x.reshape(start.shape), found.fun


def _lattices(count: int, sides: Tensor) -> Iterator[Tensor]:
    """Yield ``count`` points of each grid that spans the region, and of the black squares of each such chessboard."""
    *short, long = sides.argsort().tolist()
    limits = [math.ceil(2 * math.sqrt(count)) + 1 if sides[axis] > 0 else 1 for axis in short]
    for numbers, stride in itertools.product(itertools.product(*(range(1, n + 1) for n in limits)), (1, 2)):
        along = dict(zip(short, numbers, strict=True))
        along[long] = math.ceil((stride * (count - 1) + 1) / math.prod(numbers))
        shape = torch.tensor([along[axis] for axis in range(len(sides))])
        index = torch.cartesian_prod(*map(torch.arange, shape.tolist())).view(-1, len(sides))
        index = index[index.sum(-1) % stride == 0][:count]
        yield (index.double() / (shape - 1).clamp_min(1) - 0.5) * sides * (shape > 1)
