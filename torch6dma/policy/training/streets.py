"""Generated towns to train on: blocks on a rough grid, traced by rays that bounce off walls and the ground."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch6dma.channel import Stream, direction
from torch6dma.channel.fading import drop_generator

APS = 22
USERS = 64
PATHS = 12
RAYS = 540
BOUNCES = 3
USER_HEIGHT_M = 1.5
FREE_SPACE_DB = -58.5  # at 1 m and 20 GHz


class Town(NamedTuple):
    """Paths in the global frame, strongest first. The plane is complex."""

    aps: Tensor  # [APS]
    offsets_m: Tensor  # [APS, USERS, 3]
    directions: Tensor  # [APS, USERS, PATHS, 3]
    gain_db: Tensor  # [APS, USERS, PATHS], −inf for an absent path
    lengths_m: Tensor


def _blocks(random: np.random.Generator, radius: float) -> np.ndarray:
    """Return corners ``[blocks, 4]``, anticlockwise, around an open square of any size."""
    pitch = radius * random.uniform(0.35, 0.7)
    street = random.uniform(8, 28)
    line = pitch * np.arange(-3, 4)
    centres = (line[:, None] + 1j * line).ravel() + pitch * (random.random() + 1j * random.random())
    kept = (abs(centres) > radius * random.uniform(-0.2, 1.2)) & (abs(centres) < 1.6 * radius)
    centres = centres[kept & (random.random(len(centres)) > random.uniform(0, 0.4))]
    centres = np.append(centres, radius * 1.7 * np.exp(2j * np.pi * random.random()))
    width, depth = max(pitch - street, 8) / 2 * random.uniform(0.6, 1, (2, len(centres), 1))
    turns = np.exp(1j * random.uniform(0, 0.4) * random.standard_normal((len(centres), 1)))
    return centres[:, None] + turns * (width * np.array([-1, 1, 1, -1]) + 1j * depth * np.array([-1, -1, 1, 1]))


def _outdoors(random: np.random.Generator, corners: np.ndarray, count: int, inner: float, outer: float) -> Tensor:
    spots = random.uniform(inner**2, outer**2, 20 * count) ** 0.5 * np.exp(2j * np.pi * random.random(20 * count))
    left = ((spots[:, None, None] - corners) * (np.roll(corners, -1, 1) - corners).conj()).imag > 0
    return torch.from_numpy(spots[np.argsort(left.all(2).any(1), kind="stable")[:count]]).to(torch.complex64)


def _cross(a: Tensor, b: Tensor) -> Tensor:
    return a.real * b.imag - a.imag * b.real


def _reflection_db(cosine: Tensor, permittivity: float, parallel: bool) -> Tensor:
    """Return Fresnel's reflected power, for a field parallel to the plane of incidence or across it."""
    near = cosine * (permittivity if parallel else 1.0)
    far = (permittivity - 1 + cosine**2).sqrt()
    return 20 * (((near - far) / (near + far)).abs() + 1e-3).log10()


def trace(corners: np.ndarray, aps: Tensor, users: Tensor, permittivity: float) -> tuple[Tensor, ...]:
    """Return the AP, the user, the azimuth, the length over the ground and the walls' gain in dB of each path.

    A user belongs to a ray if its image lies within half the rays' spacing, and the image gives the exact angle.
    """
    start = torch.from_numpy(corners.ravel()).to(torch.complex64)
    wall = torch.from_numpy((np.roll(corners, -1, 1) - corners).ravel()).to(torch.complex64)
    launch = 2 * math.pi * (torch.arange(RAYS) + 0.5) / RAYS
    heading = torch.exp(1j * launch).expand(len(aps), -1)
    place = aps[:, None].expand(-1, RAYS)
    gone = torch.zeros(heading.shape)
    gain = torch.zeros(heading.shape)
    found = []
    for bounce in range(BOUNCES + 1):
        ahead = start - place[..., None]
        slope = _cross(heading[..., None], wall)
        distance = _cross(ahead, wall) / slope
        along = _cross(ahead, heading[..., None]) / slope
        free, hit = torch.where((slope < 0) & (distance > 1e-2) & (along >= 0) & (along <= 1), distance, 1e4).min(-1)
        seen = (users - place[..., None]) * heading.conj()[..., None]
        unfolded = gone[..., None] + seen.real
        near = seen.imag.abs() < unfolded * math.tan(math.pi / RAYS)
        ap, ray, user = at = (near & (seen.real > 0) & (seen.real < free[..., None])).nonzero(as_tuple=True)
        azimuth = launch[ray] + (-1) ** bounce * torch.atan2(seen.imag[at], unfolded[at])
        found.append((ap, user, azimuth, torch.hypot(seen.imag[at], unfolded[at]), gain[ap, ray]))
        face = wall[hit].sgn()
        gain = gain + _reflection_db(_cross(heading, face).abs(), permittivity, parallel=False)
        place = place + free * heading
        gone = gone + free
        heading = face * face * heading.conj()
        heading = heading * (free < 1e4)  # A ray that has left the town meets nothing more.
    return tuple(torch.cat(parts) for parts in zip(*found, strict=True))


@lru_cache(1024)
def town(seed: int, index: int) -> Town:
    """Return a town, which depends on these two numbers alone."""
    random = drop_generator(seed, index, Stream.HEADINGS)
    radius = random.uniform(60, 160)
    corners = _blocks(random, radius)
    aps = _outdoors(random, corners, APS, radius * random.uniform(0, 0.9), radius)
    users = _outdoors(random, corners, USERS, 0, radius * random.uniform(0.5, 1))
    ap, user, azimuth, ground, walls = trace(corners, aps, users, random.uniform(3, 7))
    heights = torch.from_numpy(random.uniform(6, 16) * random.uniform(1, random.uniform(1, 1.6), APS)).float()

    # Each path also arrives by way of the ground, from the user's image below it.
    fall = heights[ap] + USER_HEIGHT_M * torch.tensor([[-1.0], [1.0]])
    length = torch.hypot(ground, fall)
    gain = FREE_SPACE_DB - 20 * length.log10() + walls
    gain[1] += _reflection_db(fall[1] / length[1], 5.2, parallel=True)
    rows = torch.cat(
        [direction(azimuth.expand(2, -1), torch.atan2(ground, -fall)), gain[..., None], length[..., None]], -1
    )
    rows = rows.flatten(0, 1)
    link = (ap * USERS + user).repeat(2)
    order = (1e3 * link.double() - rows[:, 3]).argsort()
    rows = rows[order]
    link = link[order]
    rank = torch.arange(len(link)) - torch.searchsorted(link, link)
    dense = torch.tensor([0.0, 1.0, 0.0, -math.inf, 1.0]).repeat(APS * USERS, PATHS, 1)
    dense[link[rank < PATHS], rank[rank < PATHS]] = rows[rank < PATHS]
    dense = dense.view(APS, USERS, PATHS, 5)
    plane = users - aps[:, None]
    offsets = torch.stack([plane.real, plane.imag, (USER_HEIGHT_M - heights)[:, None].expand(-1, USERS)], -1)
    return Town(aps, offsets, dense[..., :3], dense[..., 3], dense[..., 4])
