"""Sets that are known only by their projection P, such as a user's own kind of variable.

A point z is stationary on such a set if z = P(z − t·g), for the gradient g and a small t. Newton's method on that
equation needs the derivative D of P at z − t·g. D is 0 across the face of the set that g presses on, and 1 along a flat
face. The equation's Newton step is the usual one with (D⁻¹ − I)/t added to the Hessian, which holds the step on the
face and adds the face's own curvature, and with D⁻¹·(z − P(z − t·g))/t in place of the gradient.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..coordinates import Coordinates
from ..kinds import smooth_limits

PRESS = 1e-2  # t, for a gradient of length up to 1
DIFFERENCE = 1e-7  # of a coordinate, over which the projection's change gives D
FLATTEST = 1e-5  # stands for an eigenvalue 0 of D
STEEPEST = 2.0  # cuts D's eigenvalues where the projection jumps


class Face(NamedTuple):
    """``slope`` is the part of the gradient that the sets allow. The other two stand in the Newton step."""

    slope: Tensor
    gradient: Tensor
    curvature: Tensor


def face(coordinates: Coordinates, point: Tensor, gradient: Tensor) -> Face:
    """Return the face at ``point`` of each set without `smooth_limits`, for a gradient of what is to be minimised."""
    press = PRESS / gradient.norm(dim=1, keepdim=True).clamp_min(1)
    found = Face(gradient.clone(), gradient.clone(), point.new_zeros(*point.shape, point.shape[1]))
    first = 0
    for name, size in zip(coordinates.names, coordinates.sizes, strict=True):
        own = slice(first, first + size)
        first += size
        if smooth_limits(coordinates.kinds[name], coordinates.x[name]) is not None:
            continue
        alone = Coordinates(coordinates.kinds, {name: coordinates.x[name]}, [name], coordinates.units[:, own])
        projected, derivative = _projection(alone, point[:, own] - press * gradient[:, own])
        eigenvalues, vectors = torch.linalg.eigh(derivative)
        inverse = (vectors / eigenvalues.clamp(FLATTEST, STEEPEST)[:, None]) @ vectors.mT
        slope = (point[:, own] - projected) / press
        found.slope[:, own] = slope
        found.gradient[:, own] = (inverse @ slope[..., None])[..., 0]
        found.curvature[:, own, own] = (inverse - torch.eye(size, device=point.device)) / press[..., None]
    return found


def _projection(coordinates: Coordinates, point: Tensor) -> tuple[Tensor, Tensor]:
    """Return the projection of each row, and its derivative ``[rows, n, n]``."""
    rows, count = point.shape
    offsets = DIFFERENCE * torch.eye(count + 1, dtype=point.dtype, device=point.device)[:, 1:]
    copies = coordinates.take(torch.arange(rows * (count + 1), device=point.device) // (count + 1))
    projected = copies.project_simply((point[:, None] + offsets).flatten(0, 1)).view(rows, count + 1, count)
    changes = ((projected[:, 1:] - projected[:, :1]) / DIFFERENCE).nan_to_num(0.0, 0.0, 0.0)
    return projected[:, 0], (changes + changes.mT) / 2
