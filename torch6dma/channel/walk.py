"""How paths change when their users move.

A path of length d that arrives from u comes from an image of the user at d·u. The image is taken to be the user's
mirror image in one vertical wall, which is exact for the line of sight and for reflections from the ground and one
wall. So a user's paths move together. No path appears or vanishes.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch6dma.errors import InputError

from .csi import StatisticalCSI
from .radio import SPEED_OF_LIGHT

SAME_PLACE = 0.02  # of a path's length: an image that lies this near above or below its user is not mirrored
NEAREST = 0.1  # no walk shortens a path to less than this share


def path_lengths(csi: StatisticalCSI) -> Tensor:
    """Return metres from the delays, or else each link's straight distance.

    Delays that count from a link's first arrival are moved, so that no path is shorter than that distance.
    """
    detail = csi.known
    present = csi.power > 0
    unknown = torch.full_like(csi.power, torch.nan, dtype=torch.float64)
    direct = unknown if detail.offsets is None else detail.offsets.norm(dim=-1, keepdim=True).expand_as(unknown)
    lengths = unknown if detail.delay is None else SPEED_OF_LIGHT * detail.delay
    first = torch.where(present & lengths.isfinite(), lengths, torch.inf).amin(-1, keepdim=True)
    lengths = torch.where(lengths.isfinite(), lengths + (direct - first).nan_to_num(0.0).clamp_min(0), direct)
    if not lengths.is_meta and (present & ~(lengths > 0)).any():
        raise InputError("A walk needs each path's length. Give the paths their full delay_ns, or the users positions.")
    return torch.where(present, lengths, 1e3)


class Walker:
    """Moves the users of some drops. Vectors are kept as ``[drops, APs, 3, users, paths]``, which is fastest."""

    def __init__(self, csi: StatisticalCSI) -> None:
        detail = csi.known
        self.csi = csi
        self.lengths = path_lengths(csi)
        lengths = self.lengths[..., None]
        axes = detail.mounts[:, :, None, None].unbind(-2)
        normal = torch.zeros_like(csi.directions, dtype=torch.float64)
        if detail.offsets is not None:
            apart = (csi.directions - detail.offsets[..., None, :] / lengths).nan_to_num(0.0)
            apart = apart - (apart * axes[2]).sum(-1, keepdim=True) * axes[2]
            size = apart.norm(dim=-1, keepdim=True)
            normal = torch.where(size > SAME_PLACE, apart / size, normal)
        slopes = ((axis - 2 * (axis * normal).sum(-1, keepdim=True) * normal) / lengths for axis in axes[:2])
        self.planes = [x.to(csi.power.dtype).movedim(-1, 2).contiguous() for x in (csi.directions, *slopes)]

    def moved(self, shifts: Tensor, with_delays: bool = True) -> StatisticalCSI:
        """Return the CSI after each user has moved by ``shifts`` ``[drops, users]``, which are x + jy in metres."""
        csi = self.csi
        (start, east, north) = self.planes
        x, y = (part.to(start.dtype)[:, None, None, :, None] for part in (shifts.real, shifts.imag))
        images = start.addcmul(east, x).addcmul(north, y)
        square = (images * images).sum(2)
        directions = (images * (square + 1e-30).rsqrt()[:, :, None]).movedim(2, -1)
        detail = csi.known
        power = csi.power * (square.clamp_min(NEAREST**2).log() * (-detail.decay / 2)).exp()
        if with_delays:
            walked = x[:, :, 0] * detail.mounts[:, :, None, 0] + y[:, :, 0] * detail.mounts[:, :, None, 1]
            longer = self.lengths * (square.double().sqrt() - 1) / SPEED_OF_LIGHT
            offsets = None if detail.offsets is None else detail.offsets + walked
            delay = None if detail.delay is None else detail.delay + longer
            distance = None if detail.distance is None else detail.distance * square.clamp_min(NEAREST**2).sqrt()
            detail = replace(detail, offsets=offsets, delay=delay, distance=distance)
        return csi.unchecked(directions, power, csi.drops, None, csi.origin, detail, csi.survey)
