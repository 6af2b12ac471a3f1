"""Statistical CSI from noisy channel samples, by maximum likelihood."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch6dma.channel import StatisticalCSI
from torch6dma.channel.coupling import lossy_overlap, mixing_matrix
from torch6dma.channel.detail import Detail
from torch6dma.errors import InputError, check_number, expect, warn_all
from torch6dma.hardware import Panel
from torch6dma.hardware.mixed_panels import for_aps
from torch6dma.hardware.origin import Source
from torch6dma.numerics.arrays import sent
from torch6dma.numerics.geometry import BORESIGHT, rotation_matrix

from . import diagnostics
from .likelihood import Links, Paths, covariance, refined, whitened
from .pursuit import MOST_PATHS, STEPS, no_paths, pursue
from .samples import Samples, checked_samples
from .scan import Scan, grid_points

HELD_OUT = 8  # One block in this many, and at least one, is left out of the search.
SEARCH_ROUNDS, LAST_ROUNDS = MOST_PATHS + 4, 2
MOST_LINKS = {"cpu": 200}  # at once; more would leave the cache


@torch.no_grad()
def estimate_csi(
    channels: Any,
    positions: Any,
    orientations: Any,
    noise: float = 0.1,
    panel: Panel | None = None,
    *,
    memory_gb: float = 1.0,
) -> StatisticalCSI:
    """Return each link's paths, in the mounts' frames, from channel samples that were taken at known poses.

    A link gets up to 12 paths, and none if nothing stands out of its noise. ``detail.held_out_fit`` of the result is
    ``[drops, APs]``: near 1 where the paths predict samples that the search never saw, and NaN where those show too
    little. Arrays and tensors both work, and the result is on the device of ``channels``.

    Args:
        channels: ``[drops, poses, blocks, APs, antennas, users]``, complex and scaled as H is. Each block has its own
            fading. A sample that is missing is NaN or 0, and its block is left out, unless its antenna was never heard.
        positions: ``[drops, poses, APs, antennas, 3]`` in wavelengths. Leading axes may be 1 or left out.
        orientations: ``[drops, poses, APs, 3]`` in radians, likewise.
        noise: The variance of each sample's white noise.
        panel: It gives the elements' pattern and their coupling. By default it is the paper's.
        memory_gb: The working memory, beside the samples.

    Returns:
        A `StatisticalCSI`, which `optimize` and `compare` take.

    Examples:
        >>> true, sounding = torch6dma.Ring("dense", 1, 2).csi(1, torch6dma.Radio(60)), torch6dma.Sounding(poses=8)
        >>> poses = sounding.plan(torch6dma.Panel(), aps=1)
        >>> channels = sounding.simulate(true, torch6dma.System().channels(true), poses, seed=0)
        >>> found = torch6dma.estimate_csi(channels, poses.positions, poses.orientations, noise=0.1)
        >>> torch.allclose(found.directions[..., 0, :], true.directions[..., 0, :], atol=0.01)
        True
    """
    expect("panel", panel, Panel)
    samples, panel = checked_samples(channels, positions, orientations, noise), panel or Panel()
    drops, poses, _, aps, antennas, users = samples.channels.shape
    labels = getattr(panel, "labels", None) or Source.numbered(0, aps, 0).aps
    panel = for_aps(panel, labels, {})
    if panel.slant_deg is not None:
        raise InputError("Sounding does not support array.polarization: it finds no path's cross-polar part.")
    if len(labels) != aps or (panel.present is not None and panel.antennas != antennas):
        raise InputError(f"The samples have {aps} APs of {antennas} antennas, which the panels in per_ap do not fit.")
    each = 4 * poses * antennas * (3 * antennas * grid_points(samples.positions) + users * 1500 * max(antennas, 6))
    if each > 1e9 * check_number("memory_gb", memory_gb, 0):
        raise InputError(
            f"Sounding one AP needs about {each / 1e9:.3g} GB, and memory_gb is {memory_gb:.3g}. The need grows with "
            "the poses and with the panel's area. Are the positions in wavelengths?"
        )
    most = MOST_LINKS.get(samples.channels.device.type, drops * aps * users)
    size = max(1, min(int(1e9 * memory_gb / each), most // users))
    groups = torch.arange(drops * aps, device=samples.channels.device).split(size)
    found = zip(*(_estimate(samples, panel, group, labels) for group in groups), strict=True)
    directions, power, floors, nats, left, entries = (
        torch.cat(parts).unflatten(0, (drops, aps, users)) for parts in found
    )
    diagnostics.check_noise(left, entries, samples.noise)
    fit, width = diagnostics.fit_of(nats), max(1, int((power > 0).sum(-1).max()))
    warn_all([*diagnostics.noise_warnings(floors[entries > 0], samples.noise), *diagnostics.fit_warnings(nats)])
    directions = torch.where(power[..., None] > 0, directions, sent(BORESIGHT, power))[..., :width, :]
    level = torch.eye(3, dtype=torch.float64, device=power.device).expand(drops, aps, 3, 3)
    real = samples.channels.dtype.to_real()
    arrays = directions.to(real).contiguous(), (samples.noise * power[..., :width]).to(real)
    return StatisticalCSI(*arrays, detail=Detail(level, extra={"held_out_fit": fit}))


def _links(samples: Samples, panel: Panel, group: Tensor) -> tuple[Links, Tensor]:
    """Return the links of some panels, and their samples ``[links, poses, antennas, blocks]``."""
    _, poses, _, aps, antennas, users = samples.channels.shape
    drop, ap = group // aps, group % aps
    positions, frames = samples.positions[drop, :, ap], rotation_matrix(samples.orientations[drop, :, ap])
    heard = samples.channels[drop, :, :, ap].permute(0, 4, 1, 3, 2).to(torch.complex128) / samples.noise**0.5
    present = positions.new_ones(aps, antennas) if panel.present is None else sent(panel.present, positions)
    present = present[ap, None] * (heard != 0).any(4).any(2)  # [panels, users, antennas]. One may be dead.
    whole = ((heard != 0) | (present == 0)[:, :, None, :, None]).all(3, keepdim=True)
    if (heard * ~whole).any():
        warn_all(["Some blocks lack the samples of some of a panel's antennas. Those blocks are left out."])
    heard, present = heard * whole, torch.where(present.any(2, keepdim=True), present, 1.0).flatten(0, 1)
    noise = torch.eye(antennas, dtype=heard.dtype, device=heard.device).expand(len(group), poses, -1, -1)
    if panel.coupling:  # Undoing the coupling leaves plane waves in coloured noise.
        everyone = positions[:, :, None].expand(-1, -1, aps, -1, -1).flatten(0, 1)
        noise = lossy_overlap(everyone, panel, torch.float32).unflatten(0, (-1, poses)).to(heard.dtype)
        noise = noise[torch.arange(len(group), device=ap.device), :, ap]
        heard = (noise @ mixing_matrix(noise, panel, torch.float64))[:, None] @ heard
    noise, places, frames, ap = (x.repeat_interleave(users, 0) for x in (noise, positions @ frames.mT, frames, ap))
    heard = heard.flatten(0, 1)
    return Links(*_covariances(heard), noise, places, frames, present, ap, panel.element), heard


def _covariances(heard: Tensor) -> tuple[Tensor, Tensor]:
    """Return each pose's sample covariance over the blocks that were measured, and their count."""
    blocks = (heard != 0).any(2).sum(2).double()
    silent = ~(heard != 0).any(3).any(1, keepdim=True)  # Such an antenna counts as hearing noise alone.
    return heard @ heard.mH / blocks.clamp_min(1)[..., None, None] + torch.diag_embed(silent), blocks


def _scans(links: Links, users: int, labels: Sequence[str]) -> list[Scan]:
    """Neighbours with the same poses and the same panel share one scan."""
    scans: list[Scan] = []
    for row in range(0, len(links.aps), users):
        link = links.take(slice(row, row + 1))
        if scans and scans[-1].serves(link):
            scans.append(scans[-1])
        else:
            scans.append(Scan(link))
            diagnostics.check_poses(link, scans[-1], labels[int(link.aps)])
    return scans


def _estimate(samples: Samples, panel: Panel, group: Tensor, labels: Sequence[str]) -> tuple[Tensor, ...]:
    """Return for each link its `Paths`, its `held_out_nats`, its power over the model's, and its count of samples."""
    (links, heard), (_, _, blocks, _, _, users) = _links(samples, panel, group), samples.channels.shape
    entries = links.blocks.sum(1) * links.present.sum(1)

    def power_left(model: Tensor) -> Tensor:
        each = links.mean(whitened(links, model).covariance.diagonal(0, 2, 3).real)
        return (each * links.present).sum(1) / links.present.sum(1)

    diagnostics.check_noise(power_left(links.noise), entries, samples.noise)
    scans, kept = _scans(links, users, labels), blocks - -(-blocks // HELD_OUT)
    used, held = (
        Links._make([*_covariances(part), *links[2:]])
        for part in (heard.tensor_split([kept], 3) if kept else (heard, heard[..., :0]))
    )
    paths = pursue(used, scans, no_paths(used), SEARCH_ROUNDS)
    nats = diagnostics.held_out_nats(used, held, paths)
    paths = _polished(links, pursue(links, scans, _polished(links, paths), LAST_ROUNDS))
    return *paths, nats, power_left(covariance(links, paths)), entries


def _polished(links: Links, paths: Paths) -> Paths:
    width = max(1, int((paths.power > 0).sum(1).max()))
    short = refined(links, Paths(paths.directions[:, :width], paths.power[:, :width], paths.floor), STEPS)[0]
    joined = (torch.cat([new, old[:, width:]], 1) for new, old in zip(short[:2], paths[:2], strict=True))
    return Paths(next(joined), next(joined), short.floor)
