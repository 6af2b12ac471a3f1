"""Array responses. Lengths are in wavelengths, and all leading axes broadcast."""

import math

import torch
from torch import Tensor

from torch6dma.errors import InputError
from torch6dma.numerics.geometry import excess_length


def _products(positions: Tensor, vectors: Tensor) -> Tensor:
    if min(positions.ndim, vectors.ndim) < 2 or positions.shape[-1] != vectors.shape[-1]:
        shapes = f"{list(positions.shape)} and {list(vectors.shape)}"
        raise InputError(
            f"The shapes {shapes} do not fit. Expected [..., antennas, d] and [..., paths, d], with one d."
        )
    real = torch.promote_types(positions.dtype, vectors.dtype)
    return positions.to(real) @ vectors.to(real).mT


def _turned(turns: Tensor) -> Tensor:
    phase = 2 * math.pi * turns
    return torch.complex(phase.cos(), phase.sin())


def steering(positions: Tensor, directions: Tensor) -> Tensor:
    """Return the far-field response exp(j2π·t·u) of each antenna to each plane wave, ``[..., antennas, paths]``.

    Args:
        positions: t, ``[..., antennas, d]``.
        directions: u, ``[..., paths, d]``, towards the source. For antennas in a plane or on a line, pass the d
            components that lie along it. They need not have the length 1.
    """
    return _turned(_products(positions, directions))


def multipath(positions: Tensor, directions: Tensor, gains: Tensor) -> Tensor:
    """Return each user's channel h_k = Σ_l g_kl·exp(j2π·t·u_kl) over its paths, ``[..., users, antennas]``.

    Args:
        positions: t, ``[..., antennas, d]``.
        directions: u, ``[..., users, paths, d]``, as for `steering`.
        gains: g, the paths' complex amplitudes, ``[..., users, paths]``.
    """
    if directions.ndim < 3 or gains.shape[-2:] != directions.shape[-3:-1]:
        shapes = f"directions {list(directions.shape)} and gains {list(gains.shape)}"
        raise InputError(f"{shapes} do not fit. Expected [..., users, paths, d] and [..., users, paths].")
    waves = steering(positions, directions.flatten(-3, -2)).unflatten(-1, gains.shape[-2:])
    return (waves * gains[..., None, :, :]).sum(-1).mT


def near_field_steering(positions: Tensor, sources: Tensor) -> Tensor:
    """Return the response exp(−j2π(‖s − t‖ − ‖s‖)) to each spherical wave, ``[..., antennas, paths]``.

    The amplitude is taken to be the same at all antennas. For a far source this is `steering` with u = s/‖s‖.

    Args:
        positions: t, ``[..., antennas, d]``.
        sources: s, ``[..., paths, e]``, in wavelengths too. If e exceeds d, the antennas' further coordinates are 0.
    """
    distance = sources.norm(dim=-1, keepdim=True)
    along = _products(positions, (sources / distance)[..., : positions.shape[-1]])
    square = positions.square().sum(-1, keepdim=True).to(along.dtype)
    return _turned(along - excess_length(along, square, 1 / distance.mT))


def jakes_correlation(positions: Tensor) -> Tensor:
    """Return J₀(2π‖t_n − t_m‖), ``[..., ports, ports]``, for positions ``[..., ports, d]``.

    It is the correlation of the fading at two ports, when paths arrive evenly from all directions of a plane. It has a
    gradient. Close ports make the matrix singular, so take its square root from its eigenvalues.
    """
    distance = (positions[..., :, None, :] - positions[..., None, :, :]).norm(dim=-1)
    return _BesselJ0.apply(2 * math.pi * distance)


class _BesselJ0(torch.autograd.Function):
    """PyTorch gives its Bessel functions no gradient."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return torch.special.bessel_j0(x)

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, grad: Tensor) -> Tensor:
        return -grad * torch.special.bessel_j1(ctx.saved_tensors[0])  # type: ignore[attr-defined]
