"""Random networks to train on. Batch i depends on (seed, i) alone, and no bundled site is among them."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6dma.channel import Radio, StatisticalCSI, Stream, Uncertainty, direction, to_frame
from torch6dma.channel.detail import Detail
from torch6dma.channel.fading import drop_generator
from torch6dma.channel.radio import SPEED_OF_LIGHT
from torch6dma.errors import InputError
from torch6dma.hardware import Panel
from torch6dma.hardware.panel import MIN_GAP_WAVELENGTHS
from torch6dma.numerics.geometry import angles, mount_matrix
from torch6dma.scenarios.propagation import path_gain_db
from torch6dma.system import System

from . import streets

TOWN_SHARE = 0.6
TOWNS = 400
SITE_SHARE = 0.4  # of batches: blocked links, ragged paths near the horizon, high SNR
VARIED_SHARE = 0.5  # chance that each of the sizes, the bounds and the array differ from the defaults


class _Draws:
    def __init__(self, seed: int, index: int) -> None:
        self.generator = drop_generator(seed, index, Stream.GEOMETRY)

    def uniform(self, low: float, high: float, *shape: int) -> Tensor:
        return torch.from_numpy(self.generator.uniform(low, high, shape).astype(np.float32))

    def normal(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.generator.standard_normal(shape, np.float32))

    def whole(self, low: int, high: int) -> int:
        return int(self.generator.integers(low, high + 1))

    def chance(self, probability: float) -> bool:
        return bool(self.generator.random() < probability)


def training_batch(seed: int, index: int, drops: int, panel: Panel) -> tuple[StatisticalCSI, Panel]:
    """Return drops of one size, and a variation of ``panel``. Larger networks come in proportionally fewer drops."""
    draws = _Draws(seed, index)
    aps = 10
    users = 10
    paths = 6
    if draws.chance(VARIED_SHARE):
        aps = draws.whole(2, 22)
        users = draws.whole(2, 22)
        paths = draws.whole(1, 10)
    count = max(1, min(drops, drops * 100 // (aps * users)))
    offsets = _offsets(draws, count, aps, users)
    directions, gain_db = (_site_paths if draws.chance(SITE_SHARE) else _model_paths)(draws, offsets, paths)
    budget = Radio().budget_db + 3 + 8 * draws.normal(count, 1, 1, 1).clamp(-2.5, 2.5)
    numbers = torch.arange(count) + index * drops % 2**30
    return StatisticalCSI.unchecked(directions, 10 ** ((gain_db + budget) / 10), numbers), _varied(draws, panel)


def training_case(seed: int, index: int, drops: int, panel: Panel) -> tuple[StatisticalCSI, System]:
    """Return drops of one size in towns or on rings, and a system that varies all that the unrolled policy sees."""
    draws = _Draws(seed, index)
    aps = 10
    users = 10
    paths = 6
    random = draws.generator
    if draws.chance(VARIED_SHARE / 2):
        aps = draws.whole(1, streets.APS)
        users = draws.whole(1, 24)
        paths = draws.whole(1, 10)
    robust = Uncertainty(random.uniform(0, 6), max(0, random.uniform(-3, 3))) if draws.chance(0.1) else Uncertainty()
    count = max(1, min(drops, drops * 100 // (aps * users)) // (4 if robust else 1))
    if draws.chance(TOWN_SHARE):
        directions, gain_db, detail = _town_paths(draws, seed, min(TOWNS, 8 + index // 4), (count, aps, users))
    else:
        offsets = _offsets(draws, count, aps, users)
        directions, gain_db = _model_paths(draws, offsets, paths)
        detail = Detail(torch.eye(3).expand(count, aps, 3, 3), offsets)
    budget = Radio().budget_db + draws.normal(count, 1, 1, 1).clamp(-2.5, 2.5) * (10 if draws.chance(0.5) else 4)
    numbers = torch.arange(count) + index * drops % 2**30
    power = 10 ** ((gain_db + budget) / 10)
    csi = StatisticalCSI.unchecked(directions, power, numbers, detail=detail.map(Tensor.double))

    changes: list[tuple[float, dict[str, Any]]] = [
        (0.1, {"rotation_deg": min(180, random.uniform(60, 220))}),
        (0.1, {"rows": draws.whole(1, 4), "columns": draws.whole(1, 4)}),
        (0.1, {"region": "shared"}),
        (0.15, {"pattern": "tr38901" if draws.chance(0.75) else "isotropic"}),
        (0.15, {"polarization": "vertical" if draws.chance(0.6) else random.uniform(-90, 90)}),
    ]
    panel = _varied(draws, panel) if draws.chance(VARIED_SHARE) else panel
    for chance, change in changes:
        with suppress(InputError):  # Not every change suits every panel.
            panel = replace(panel, **change) if draws.chance(chance) else panel
    return csi, System(panel, robust=robust)


def _town_paths(draws: _Draws, seed: int, towns: int, shape: tuple[int, int, int]) -> tuple[Tensor, Tensor, Detail]:
    """Pick APs and users in some of the first ``towns`` towns. Panels roughly face the centre."""
    (drops, aps, users) = shape
    picked = []
    for _ in range(drops):
        town = streets.town(seed, draws.whole(0, towns - 1))
        rows, columns = (draws.generator.permutation(n)[:k] for n, k in ((streets.APS, aps), (streets.USERS, users)))
        picked.append((town.aps[rows], *(values[rows][:, columns] for values in town[1:])))
    places, offsets, directions, gain_db, lengths = map(torch.stack, zip(*picked, strict=True))
    boresight = (-places).angle() + draws.uniform(0, 0.8, drops, 1) * draws.normal(drops, aps)
    mounts = mount_matrix(boresight, draws.uniform(0, 0.2, drops, 1).expand(-1, aps))
    detail = Detail(mounts, offsets @ mounts, delay=lengths / SPEED_OF_LIGHT)
    return to_frame(directions, mounts), gain_db, detail


def _varied(draws: _Draws, panel: Panel) -> Panel:
    if draws.chance(VARIED_SHARE / 2):
        spacing = draws.generator.uniform(1, 8)
        rows = draws.whole(1, 3)
        columns = draws.whole(2, 4)
        region = min(panel.region_wavelengths, spacing - MIN_GAP_WAVELENGTHS)
        panel = replace(panel, rows=rows, columns=columns, spacing_wavelengths=spacing, region_wavelengths=region)
    if draws.chance(VARIED_SHARE):
        limits = draws.generator.uniform(-10, 90, 3 if draws.chance(0.3) else 1).clip(0)
        region = max(0.0, draws.generator.uniform(-0.1, 1)) * min(
            4.5, max(0, panel.spacing_wavelengths - MIN_GAP_WAVELENGTHS)
        )
        panel = replace(panel, region_wavelengths=region, rotation_deg=np.resize(limits, 3).tolist())
    return panel


def _disc(draws: _Draws, *shape: int) -> Tensor:
    return torch.polar(draws.uniform(0, 1, *shape).sqrt(), draws.uniform(0, 2 * math.pi, *shape))


def _offsets(draws: _Draws, drops: int, aps: int, users: int) -> Tensor:
    """Return vectors from APs to users in each mount's frame, ``[drops, APs, users, 3]``. The plane is complex."""
    radius = 140 * draws.uniform(0.7, 1.2, drops, 1)
    disorder = (draws.uniform(-1, 1, drops, 1)).relu()  # half of the drops have an even ring
    bearing = 2 * math.pi * (torch.arange(aps) + disorder * draws.normal(drops, aps)) / aps
    places = torch.polar(radius * (1 - 0.6 * disorder * draws.uniform(0, 1, drops, aps)), bearing)
    boresight = bearing + math.pi + 0.6 * disorder * draws.normal(drops, aps)
    mounts = mount_matrix(boresight, 0.2 * disorder * draws.uniform(0, 1, drops, aps))

    hotspots = 0.65 * radius * _disc(draws, drops, draws.whole(2, 5))
    clustered = hotspots[:, torch.arange(users) % hotspots.shape[1]] + draws.uniform(4, 25, drops, 1) * _disc(
        draws, drops, users
    )
    people = torch.where(draws.uniform(0, 1, drops, 1) < 0.4, clustered, 0.86 * radius * _disc(draws, drops, users))
    plane = people[:, None] - places[..., None]
    height = -(10 + 12 * disorder[..., None] * draws.uniform(-0.5, 1, drops, aps, 1)).expand(plane.shape)
    return to_frame(torch.stack([plane.real, plane.imag, height], -1)[..., None, :], mounts)[..., 0, :]


def _model_paths(draws: _Draws, offsets: Tensor, paths: int) -> tuple[Tensor, Tensor]:
    """The paper's model, with a Rician factor for each drop."""
    links = offsets.shape[:3]
    distance = offsets.norm(dim=-1, keepdim=True)
    scattered = direction(draws.uniform(0, math.pi, *links, paths - 1), draws.uniform(-1, 1, *links, paths - 1).acos())
    rician_db = (9 + 8 * draws.normal(links[0], 1, 1, 1)).clamp(-12, 25)
    shares = torch.cat([10 ** (rician_db / 10), torch.full((links[0], 1, 1, paths - 1), 1 / max(paths - 1, 1))], -1)
    gain_db = path_gain_db(distance, Radio().carrier_ghz) + 10 * (shares / shares.sum(-1, keepdim=True)).log10()
    return torch.cat([(offsets / distance)[..., None, :], scattered], -2), gain_db


def _site_paths(draws: _Draws, offsets: Tensor, paths: int) -> tuple[Tensor, Tensor]:
    """Free-space loss, with a direct path that may be blocked and weaker reflections from all around."""
    links = offsets.shape[:3]
    distance = offsets.norm(dim=-1, keepdim=True)
    shape = (*links, paths)
    each = (links[0], 1, 1, 1)
    reflected = (torch.arange(paths) > 0).float()
    azimuth, zenith = angles(offsets[..., None, :])
    azimuth = azimuth + reflected * draws.uniform(0, 2.5, *shape) * draws.normal(*shape)
    zenith = zenith + reflected * draws.uniform(0.01, 0.15, *each) * draws.normal(*shape)
    loss = reflected * (draws.uniform(0, 10, *each) + draws.uniform(0, 25, *shape))
    gain_db = -58 - draws.uniform(20, 27, *each) * distance.log10() - loss
    absent = draws.uniform(0, 1, *shape) < draws.uniform(0, 0.6, *each)
    silent = draws.uniform(0, 1, *links, 1) < draws.uniform(0, 0.35, *each)
    return direction(azimuth, zenith), gain_db.masked_fill(absent | silent, -math.inf)
