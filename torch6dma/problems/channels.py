"""Array responses. Lengths are in wavelengths, and all leading axes broadcast."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torch6dma.backends import in_use, replaceable
from torch6dma.errors import InputError
from torch6dma.numerics.geometry import summed_product

from .arguments import Array, as_complex, require_real, together

NO_LENGTH = 1e-15  # keeps an antenna and a source that are both at the origin from dividing by 0


def _check_axes(positions: Tensor, vectors: Tensor) -> None:
    if positions.shape[-1] != vectors.shape[-1]:
        shapes = f"{list(positions.shape)} and {list(vectors.shape)}"
        raise InputError(
            f"The shapes {shapes} do not fit. Expected [..., antennas, d] and [..., paths, d], with one d."
        )


def _turned(turns: Tensor) -> Tensor:
    phase = 2 * math.pi * turns
    return torch.complex(phase.cos(), phase.sin())


def steering(positions: Array, directions: Array) -> Tensor:
    """Return the far-field response exp(j2π·t·u) of each antenna to each plane wave, ``[..., antennas, paths]``.

    Args:
        positions: t, ``[..., antennas, d]``.
        directions: u, ``[..., paths, d]``, towards the source. For antennas in a plane or on a line, pass the d
            components that lie along it. They need not have the length 1.
    """
    places, ways = together(2, positions=positions, directions=directions)
    require_real(positions=places, directions=ways)
    _check_axes(places, ways)
    return plane_waves(places, ways, in_use())


@replaceable
def plane_waves(positions: Tensor, directions: Tensor, backend: str) -> Tensor:
    """The formula of `steering`, on checked tensors."""
    return _turned(summed_product(positions, directions.mT))


def multipath(positions: Array, directions: Array, gains: Array) -> Tensor:
    """Return each user's channel h_k = Σ_l g_kl·exp(j2π·t·u_kl) over its paths, ``[..., users, antennas]``.

    Args:
        positions: t, ``[..., antennas, d]``.
        directions: u, ``[..., users, paths, d]``, as for `steering`.
        gains: g, the paths' complex amplitudes, ``[..., users, paths]``.
    """
    places, ways, amplitudes = together(2, positions=positions, directions=directions, gains=gains)
    if ways.ndim < 3 or amplitudes.shape[-2:] != ways.shape[-3:-1]:
        shapes = f"directions {list(ways.shape)} and gains {list(amplitudes.shape)}"
        raise InputError(f"{shapes} do not fit. Expected [..., users, paths, d] and [..., users, paths].")
    require_real(positions=places, directions=ways)
    _check_axes(places, ways)
    return summed_paths(places, ways, as_complex(amplitudes), in_use())


@replaceable
def summed_paths(positions: Tensor, directions: Tensor, gains: Tensor, backend: str) -> Tensor:
    """The formula of `multipath`, on checked tensors."""
    waves = plane_waves(positions[..., None, :, :], directions, backend)  # [..., users, antennas, paths]
    return (waves * gains[..., None, :]).sum(-1)


def near_field_steering(positions: Array, sources: Array) -> Tensor:
    """Return the response exp(−j2π(‖s − t‖ − ‖s‖)) to each spherical wave, ``[..., antennas, paths]``.

    The amplitude is taken to be the same at all antennas. For a far source this is `steering` with u = s/‖s‖.

    Args:
        positions: t, ``[..., antennas, d]``.
        sources: s, ``[..., paths, e]``, in wavelengths too. If e exceeds d, the antennas' further coordinates are 0.
    """
    places, points = together(2, positions=positions, sources=sources)
    require_real(positions=places, sources=points)
    along_the_antennas = points[..., : places.shape[-1]]
    _check_axes(places, along_the_antennas)
    # ‖s‖ − ‖s − t‖ = (2·t·s − ‖t‖²) / (‖s‖ + ‖s − t‖), and only the right side keeps its digits for a far source.
    excess = 2 * summed_product(places, along_the_antennas.mT) - places.square().sum(-1, keepdim=True)
    padded = torch.nn.functional.pad(places, (0, points.shape[-1] - places.shape[-1]))
    ways = (points[..., None, :, :] - padded[..., None, :]).norm(dim=-1)
    return _turned(excess / (points.norm(dim=-1)[..., None, :] + ways + NO_LENGTH))


def jakes_correlation(positions: Array) -> Tensor:
    """Return J₀(2π‖t_n − t_m‖), ``[..., ports, ports]``, for positions ``[..., ports, d]``.

    It is the correlation of the fading at two ports, when paths arrive evenly from all directions of a plane. It has a
    gradient. Close ports make the matrix singular, so take its square root from its eigenvalues, in double precision.
    """
    (places,) = together(2, positions=positions)
    require_real(positions=places)
    distance = (places[..., :, None, :] - places[..., None, :, :]).norm(dim=-1)
    return _BesselJ0.apply(2 * math.pi * distance)


def _bessel(x: Tensor, of_scipy: Callable[[np.ndarray], np.ndarray], of_torch: Callable[[Tensor], Tensor]) -> Tensor:
    """PyTorch's Bessel functions are good to only 4e-7, so they serve only single precision on a GPU."""
    if not x.is_cpu and x.dtype == torch.float32:
        return of_torch(x)
    return torch.from_numpy(of_scipy(x.detach().cpu().double().numpy())).to(x)


class _BesselJ0(torch.autograd.Function):
    """Neither library gives its Bessel functions a gradient."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return _bessel(x, special.j0, torch.special.bessel_j0)

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, grad: Tensor) -> Tensor:
        (x,) = ctx.saved_tensors  # type: ignore[attr-defined]
        return -grad * _bessel(x, special.j1, torch.special.bessel_j1)
