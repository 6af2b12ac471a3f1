"""Spherical wavefronts: a path of length d wavelengths has the phase exp(−j2π(‖d·u − t‖ − d)) at the position t."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch6dma.errors import InputError
from torch6dma.hardware import Design, Panel
from torch6dma.numerics.geometry import exact_product, excess_length, rotation_matrix

from .csi import StatisticalCSI
from .detail import SIGHT_M
from .line_of_sight import points_at_user
from .radio import SPEED_OF_LIGHT

SHORTER = 0.01  # A path may be this share, and `SIGHT_M`, shorter than the way to its user: positions are rounded.
NEAR = 0.25  # of the Rayleigh distance. There the phase at a panel's corners is off by π/2.
REMEDY = "Give absolute delays, or the column distance_m. Sionna's cir() and DeepMIMO's channels may shift them."


def lengths_m(csi: StatisticalCSI) -> Tensor:
    """Return each path's length from its distance, its delay, or its user's position. Without any it is infinite."""
    detail = csi.known
    lengths = torch.full_like(csi.power, math.inf, dtype=torch.float64)
    if detail.offsets is not None:
        sight = csi.remembered(None, "points at user", points_at_user)
        lengths = torch.where(sight, detail.offsets.norm(dim=-1, keepdim=True), lengths)
    for metres in (None if detail.delay is None else SPEED_OF_LIGHT * detail.delay, detail.distance):
        lengths = lengths if metres is None else torch.where(metres.isnan(), lengths, metres)
    return torch.where(csi.power > 0, lengths, math.inf)


def _wrong_lengths(csi: StatisticalCSI) -> str | None:
    detail = csi.known
    lengths = lengths_m(csi)
    timed = torch.ones_like(lengths, dtype=torch.bool) if detail.distance is None else detail.distance.isnan()
    direct = 0 * lengths if detail.offsets is None else detail.offsets.norm(dim=-1, keepdim=True).expand_as(lengths)
    faults = {
        "has a delay of 0, so the delays count from a first arrival": timed & (lengths <= 0),
        "has a distance that is not positive": lengths <= 0,
        "has a delay of {:.4g} m, and its user is {:.4g} m away": timed & (lengths < (1 - SHORTER) * direct - SIGHT_M),
    }
    for fault, paths in faults.items():
        for index in map(tuple, paths.nonzero()[:1].tolist()):
            drop, ap, user, _ = index
            source = csi.origin
            link = (source.drops[drop], source.aps[ap], source.users_of(drop)[user]) if source else (drop, ap, user)
            place = "In drop {0}, a path from user {2} to AP {1}".format(*link)
            return f"{place} {fault.format(lengths[index].item(), direct[index].item())}."
    return None


def _curvatures(csi: StatisticalCSI) -> Tensor:
    """Return 1/d in wavelengths, ``[drops, APs, 1, users × paths]``."""
    return (csi.known.wavelength_m[..., None, None] / lengths_m(csi)).flatten(2)[:, :, None].to(csi.power.dtype)


def _checked_curvatures(csi: StatisticalCSI) -> Tensor:
    if not csi.power.is_meta and (fault := _wrong_lengths(csi)):
        raise InputError(f"channel.wavefront=spherical needs each path's full length. {fault} {REMEDY}")
    return _curvatures(csi)


def curved(response: Tensor, csi: StatisticalCSI, design: Design) -> Tensor:
    """Turn a response ``[drops, APs, users, antennas, paths]`` to plane waves into that to spherical ones."""
    curvature = csi.remembered(None, "curvature", _checked_curvatures)
    if csi.survey is not None and csi.detail is not csi.survey.csi.detail:  # The users have walked.
        curvature = _curvatures(csi)
    curvature = curvature.to(csi.power.dtype)
    positions = design.positions.to(curvature.dtype)
    mounted = exact_product(positions, rotation_matrix(design.orientations.to(curvature.dtype)).mT)
    along = exact_product(mounted, csi.directions.flatten(2, 3).mT)
    square = positions.square().sum(-1, keepdim=True)
    phase = -2 * math.pi * excess_length(along, square, curvature)
    return response * torch.complex(phase.cos(), phase.sin()).unflatten(3, (-1, response.shape[4])).transpose(2, 3)


def spherical_warnings(csi: StatisticalCSI) -> Iterator[str]:
    """Count the paths that stay plane waves."""
    present = csi.power > 0
    if plane := int((present & lengths_m(csi).isinf()).sum()):
        drops = f"drops {csi.drops[0].item()} to {csi.drops[-1].item()}" if len(csi) > 1 else "this drop"
        yield (
            f"channel.wavefront=spherical: {plane} of the {int(present.sum())} paths in {drops} have no length, and "
            "stay plane waves. A length comes from distance_m, from delay_ns or, for a line of sight, from the user."
        )


def plane_warnings(csi: StatisticalCSI, panel: Panel) -> Iterator[str]:
    """Say if a line of sight is so short that a plane wave misleads. Without positions, that is a link's first path."""
    detail = csi.known
    if detail.offsets is None and detail.delay is None and detail.distance is None:
        return
    centre, half = panel.box()
    aperture = 2 * (centre.abs() + half * (panel.antennas > 1)).norm(dim=-1).amax(-1).expand(csi.power.shape[1])
    rayleigh_m = 2 * aperture.square() * detail.radio.wavelength_mm / 1e3
    if detail.offsets is not None:
        shortest = torch.where(points_at_user(csi).any(-1), detail.offsets.norm(dim=-1), math.inf)
    else:
        shortest = lengths_m(csi).amin(-1)
        shortest = torch.where(shortest.amin() > 0, shortest, math.inf)  # Shifted delays say nothing.
    if (near := shortest.amin((0, 2)).cpu() < NEAR * rayleigh_m).any():
        yield (
            f"A line of sight is shorter than {NEAR:.0%} of its panel's Rayleigh distance of "
            f"{rayleigh_m[near].max():.3g} m, so plane waves give wrong rates. Set channel.wavefront=spherical."
        )
