"""The field response of every path at every antenna."""

import math

import torch
from torch import Tensor

from torch6dma.backends import replaceable
from torch6dma.errors import InputError
from torch6dma.hardware import Panel
from torch6dma.hardware.patterns import Pattern, at_aps, cosine
from torch6dma.numerics.arrays import sent
from torch6dma.numerics.geometry import exact_product, rotation_matrix, to_frame

from .csi import Overflow, StatisticalCSI


def array_response(
    csi: StatisticalCSI, positions: Tensor, orientations: Tensor, pattern: Pattern = cosine, backend: str = "auto"
) -> Tensor:
    """Return √power · pattern(u) · exp(j2π u·t) with u = R(r)ᵀρ, as ``[drops, APs, users, antennas, paths]``.

    A link's channel is its ``[antennas, paths]`` matrix times unit-variance fading.

    Args:
        csi: Its dtype and device are the result's.
        positions: t, ``[drops, APs, antennas, 3]`` or broadcastable to it, in wavelengths in the panel's frame.
        orientations: r, ``[drops, APs, 3]`` or broadcastable to it.
        pattern: The element pattern.
        backend: A name from `torch6dma.backends`.
    """
    positions, orientations = full_pose(csi, positions, orientations)
    response = steer(csi.directions, csi.power, positions, orientations, pattern, backend)
    if csi.overflow is None:
        return response
    extra = csi.overflow
    drop, ap, _ = extra.links[extra.owners].unbind(-1)
    pose = positions[drop, ap, None], orientations[drop, ap, None]
    bundles = steer(extra.directions[:, None, None], extra.power[:, None, None], *pose, at_aps(pattern, ap), backend)
    return _fold(response, bundles[:, 0, 0], extra)


def full_pose(csi: StatisticalCSI, positions: Tensor, orientations: Tensor) -> tuple[Tensor, Tensor]:
    """Return a pose in the CSI's precision, with a row for each drop and AP."""
    panels = csi.power.shape[:2]
    real = csi.power.dtype
    try:
        return positions.to(real).expand(*panels, positions.shape[-2], 3), orientations.to(real).expand(*panels, 3)
    except RuntimeError:
        raise InputError(
            f"positions {list(positions.shape)} and orientations {list(orientations.shape)} do not fit "
            f"{panels[0]} drops of {panels[1]} APs. Expected [D, M, N, 3] and [D, M, 3]."
        ) from None


def at_present_antennas(response: Tensor, csi: StatisticalCSI, panel: Panel) -> Tensor:
    """Silence the places of the antenna axis that a smaller panel leaves empty."""
    if panel.present is None:
        return response
    return response * csi.remembered(panel, "present", lambda _: sent(panel.present, csi.power))[:, None, :, None]


@replaceable
def steer(
    directions: Tensor, power: Tensor, positions: Tensor, orientations: Tensor, pattern: Pattern, backend: str
) -> Tensor:
    """Return √p · g(u) · exp(j2π uᵀt) for each path and antenna: the paper's equation (3), with the gains of (5).

    Each path is a plane wave of one frequency, and all antennas of a panel point the same way.

    Args:
        directions: ρ, unit vectors towards the source in the mount's frame, ``[drops, APs, users, paths, 3]``.
        power: p, each path's mean power over the noise, ``[drops, APs, users, paths]``.
        positions: t, in wavelengths in the panel's frame, ``[drops, APs, antennas, 3]``.
        orientations: r, in radians, ``[drops, APs, 3]``. It gives u = R(r)ᵀρ.
        pattern: g, the element's amplitude.
        backend: A name from `torch6dma.backends`.

    Returns:
        Complex ``[drops, APs, users, antennas, paths]``.
    """
    local = to_frame(directions, rotation_matrix(orientations))
    gains = path_gains(local, power, pattern)[..., None, :]
    turns = exact_product(positions, local.flatten(2, 3).mT)
    phase = 2 * math.pi * turns.unflatten(3, local.shape[2:4]).transpose(2, 3)
    return torch.complex(gains * phase.cos(), gains * phase.sin())


def path_gains(local: Tensor, power: Tensor, pattern: Pattern) -> Tensor:
    """Return √power · pattern(u) for directions u in the panel's frame."""
    amplitude = pattern(local)
    if amplitude.shape != power.shape or amplitude.is_complex():
        raise InputError(
            f"The pattern returned {amplitude.dtype} {list(amplitude.shape)} for directions {list(local.shape)}. "
            "Expected one real amplitude for each direction."
        )
    return power.sqrt() * amplitude.to(power.dtype)


def _fold(response: Tensor, bundles: Tensor, extra: Overflow) -> Tensor:
    """Replace each long link by a square root of its covariance: the same Gaussian channel in N columns."""
    antennas, paths = response.shape[-2:]
    links = tuple(extra.links.unbind(-1))
    strongest = response[links].to(torch.complex128)
    bundles = bundles.to(torch.complex128)
    covariance = (strongest @ strongest.mH).index_put((extra.owners,), bundles @ bundles.mH, accumulate=True)
    jitter = 1e-10 * covariance.diagonal(0, -2, -1).real + 1e-30
    factor = torch.linalg.cholesky_ex(covariance + torch.diag_embed(jitter)).L.to(response.dtype)
    width = max(antennas, paths)
    padded = torch.nn.functional.pad(response, (0, width - paths))
    return padded.index_put(links, torch.nn.functional.pad(factor, (0, width - antennas)))
