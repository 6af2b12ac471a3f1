"""Grids and boxes in floating point."""

import torch
from torch import Tensor

from torch6dma.numerics.arrays import sent


def even_grid(rows: int, columns: int, width: float, height: float) -> Tensor:
    """Return float64 points ``[rows × columns, 3]`` that span a centred rectangle, row by row."""
    shape = ((rows, height), (columns, width))
    z, x = (torch.linspace(-side / 2, side / 2, n, dtype=torch.float64) * (n > 1) for n, side in shape)
    z, x = torch.cartesian_prod(z, x).view(-1, 2).T
    return torch.stack([x, torch.zeros_like(x), z], -1) + 0.0


def widest_grid(count: int, width: float, height: float) -> Tensor:
    grids = (even_grid(rows, -(-count // rows), width, height)[:count] for rows in range(1, count + 1))
    return max(grids, key=lambda places: torch.pdist(places).min().item())


def inward(lower: Tensor, upper: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """Cast bounds to ``like``'s dtype without widening them: 30° rounds up in float32."""
    low = lower.to(like.dtype)
    high = upper.to(like.dtype)
    low, high = torch.where(low < lower, low.nextafter(high), low), torch.where(high > upper, high.nextafter(low), high)
    return sent(low.minimum(high), like), sent(low.maximum(high), like)


def to_grid(offsets: Tensor, step: float, lowest: Tensor, highest: Tensor) -> Tensor:
    if step == 0:
        return offsets
    ends = (lowest.to(offsets) / step - 1e-9).ceil(), (highest.to(offsets) / step + 1e-9).floor()
    return (offsets / step).round().clamp(*ends) * step
