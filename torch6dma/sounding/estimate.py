"""Statistical CSI from noisy channel samples, by maximum likelihood."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch6dma.channel import StatisticalCSI
from torch6dma.channel.detail import Detail
from torch6dma.channel.evidence import POSES, Evidence
from torch6dma.errors import InputError, check_number, expect, warn_all
from torch6dma.hardware import Panel
from torch6dma.hardware.mixed_panels import for_aps
from torch6dma.hardware.origin import Source
from torch6dma.numerics.arrays import sent
from torch6dma.numerics.geometry import BORESIGHT

from . import diagnostics
from .findings import findings, leakage_notes
from .fit import Fit, fitted
from .likelihood import whitened
from .phase_sign import chosen_sign, sign_shown
from .plausible_channels import CHANNELS, FURTHER_PATHS, chance_of
from .recording import MOST_PARTIAL, Recording, Scanner, partial_blocks, recording_of
from .samples import Samples, checked_samples, joined_stops
from .scan import Scans, grid_points

MOST_LINKS = {"cpu": 200}  # at once; more would leave the cache
SIGN_PANELS = 16  # the most that are read for the phases' sign
REAL_BYTES = 4  # A scan works in single precision.
# The real numbers that the search holds for each antenna at each pose:
SCAN_COPIES = 3  # for each other antenna and each direction of the scan's grid
LINK_NUMBERS = 7500  # for each link's paths, candidates and their derivatives
MATRIX_NUMBERS = 250  # for each link and each other antenna


def estimate_csi(
    channels: Any,
    positions: Any,
    orientations: Any,
    noise: float = 0.1,
    panel: Panel | None = None,
    *,
    memory_gb: float = 1.0,
    phase_sign: int | None = None,
    shared_phase: bool = False,
) -> StatisticalCSI:
    """Return each link's paths, in the mounts' frames, from channel samples that were taken at known poses.

    A link gets up to 12 paths, and none if nothing stands out of its noise. ``detail.held_out_fit`` of the result is
    ``[drops, APs]``: near 1 where the paths predict samples that the search never saw, and NaN where those show too
    little. Arrays and tensors both work, and the result is on the device of ``channels``.

    The antennas' phase errors are fitted with the paths. A pose or an antenna that does not fit the others is left out,
    with a warning. The result also holds what the samples leave open, which `optimize` and `promised_gain` use.

    Args:
        channels: ``[drops, poses, blocks, APs, antennas, users]``, complex and scaled as H is.
            Blocks may fade or repeat. A sample that is missing is NaN or 0.
        positions: ``[drops, poses, APs, antennas, 3]`` in wavelengths. Leading axes may be 1 or left out.
        orientations: ``[drops, poses, APs, 3]`` in radians, likewise.
        noise: The variance of each sample's white noise.
        panel: It gives the elements' pattern and their coupling. By default it is the paper's.
        memory_gb: The working memory, beside the samples.
        phase_sign: 1 if an antenna gains phase as it moves towards a source, and -1 if it loses phase. None is 1,
            unless poses that turn show otherwise.
        shared_phase: Whether nothing fades and all poses share one phase, as for one antenna on a positioner.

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
    samples = checked_samples(channels, positions, orientations, noise)
    panel = panel or Panel()
    drops, _, _, aps, _, users = samples.channels.shape
    source = Source.numbered(drops, aps, users)
    source = replace(source, aps=getattr(panel, "labels", None) or source.aps)
    csi, notes = estimate(samples, for_aps(panel, source.aps, {}), source, memory_gb, phase_sign, shared_phase)
    warn_all(notes)
    return csi


@torch.no_grad()
def estimate(
    samples: Samples, panel: Panel, source: Source, memory_gb: float, phase_sign: int | None, shared_phase: bool
) -> tuple[StatisticalCSI, list[str]]:
    """Return `estimate_csi` for checked samples, and what the user should be told, with these labels."""
    _check_panel(samples, panel, source, shared_phase)
    if phase_sign not in (None, 1, -1):
        raise InputError(f"phase_sign is {phase_sign!r}, expected 1 or -1.")
    notes = []
    if shared_phase:
        notes = leakage_notes(samples.channels)
        samples = joined_stops(samples)
    drops, _, _, aps, _, users = samples.channels.shape
    panels = torch.arange(drops * aps, device=samples.channels.device)
    size = _panels_at_once(samples, memory_gb)
    scanner = Scanner(source.aps, panel, users)
    chance = chance_of(aps, users).reshape(aps, users, -1, CHANNELS)

    def recordings(samples: Samples, groups: tuple[Tensor, ...]) -> Iterator[tuple[Recording, Scans]]:
        for group in groups:
            recording = recording_of(samples, panel, group)
            links = recording.links()
            diagnostics.check_noise(
                links.level(whitened(links, links.noise).covariance), links.entries, samples.stated_noise
            )
            yield recording, scanner(recording.blank)

    shown = sign_shown(recordings(samples, panels[:SIGN_PANELS].split(1)))
    sign, sign_notes = chosen_sign(phase_sign, shown, samples.orientations)
    if sign < 0:
        samples = samples._replace(channels=samples.channels.conj().resolve_conj())
    fits = []
    for group, (recording, scans) in zip(panels.split(size), recordings(samples, panels.split(size)), strict=True):
        own = chance[(group % aps).tolist()].reshape(-1, *chance.shape[2:])
        fits.append(fitted(recording, scans, users, own, mends=not shared_phase))
    fit = Fit(*(torch.cat(parts).unflatten(0, (drops, aps)) for parts in zip(*fits, strict=True)))
    diagnostics.check_noise(fit.left, fit.entries, samples.stated_noise)
    if fit.power.any():
        notes += sign_notes
    return _as_csi(fit, samples), notes + findings(fit, samples.stated_noise, source)


def _check_panel(samples: Samples, panel: Panel, source: Source, shared_phase: bool) -> None:
    aps, antennas = samples.channels.shape[3:5]
    if panel.slant_deg is not None:
        raise InputError("Sounding does not support array.polarization: it finds no path's cross-polar part.")
    if len(source.aps) != aps or (panel.present is not None and panel.antennas != antennas):
        raise InputError(f"The samples have {aps} APs of {antennas} antennas, which the panels in per_ap do not fit.")
    if shared_phase and (panel.coupling or panel.present is not None):
        raise InputError("shared_phase does not support array.coupling, or panels of different sizes.")
    if antennas < 2 and not shared_phase:
        raise InputError(
            "A panel of one antenna measures no phase differences, so it cannot find directions. If all its stops "
            "share one phase, as on a positioner, set shared_phase."
        )


def _panels_at_once(samples: Samples, memory_gb: float) -> int:
    drops, poses, _, aps, antennas, users = samples.channels.shape
    partial = (partial_blocks(samples.channels.permute(0, 1, 3, 5, 4, 2)) > 0).sum(-1).max()
    of_links = users * (LINK_NUMBERS + MATRIX_NUMBERS * antennas) * (1 + min(MOST_PARTIAL, int(partial)))
    each = REAL_BYTES * poses * antennas * (SCAN_COPIES * antennas * grid_points(samples.positions) + of_links)
    if each > 1e9 * check_number("memory_gb", memory_gb, 0):
        raise InputError(
            f"Sounding one AP needs about {each / 1e9:.3g} GB, and memory_gb is {memory_gb:.3g}. The need grows with "
            "the poses and with the panel's area. Are the positions in wavelengths?"
        )
    most = MOST_LINKS.get(samples.channels.device.type, drops * aps * users)
    return max(1, min(int(1e9 * memory_gb / each), most // users))


def _as_csi(fit: Fit, samples: Samples) -> StatisticalCSI:
    real = samples.channels.dtype.to_real()
    last_used_place = int(fit.power.nonzero()[:, 3].max()) if fit.power.any() else 0
    width = last_used_place + 1
    directions = torch.where(fit.power[..., None] > 0, fit.directions, sent(BORESIGHT, fit.power))[..., :width, :]
    power = samples.noise * fit.power[..., :width]
    places = _places(fit.power)[..., None, : width + FURTHER_PATHS]
    evidence = Evidence(
        fit.plausible_directions.take_along_dim(places[..., None], 4).to(real),
        (samples.noise * fit.plausible_power.take_along_dim(places, 4)).to(real),
        power.sum(-1),
        _turns(fit, samples),
        fit.failed,
    )
    level = torch.eye(3, dtype=torch.float64, device=power.device).expand(*power.shape[:2], 3, 3)
    poses = torch.full_like(fit.failed, samples.channels.shape[1], dtype=torch.long)
    detail = Detail(level, extra={"held_out_fit": diagnostics.fit_of(fit.nats), POSES: poses, **evidence.named()})
    return StatisticalCSI(directions.to(real).contiguous(), power.to(real), detail=detail)


def _places(power: Tensor) -> Tensor:
    """Order a plausible link's places: its estimated paths, its further ones, and then the empty ones.

    A path's fading goes by its place, which then does not depend on the other links of the batch.
    """
    after_last = power.flip(-1).cumsum(-1).flip(-1) == 0
    ranks = torch.cat([2 * after_last.long(), after_last.new_ones(*power.shape[:-1], FURTHER_PATHS).long()], -1)
    return ranks.argsort(dim=-1, stable=True)


def _turns(fit: Fit, samples: Samples) -> Tensor:
    """Return `Evidence.turns` from the poses that were measured and kept. They reach as far again beyond those.

    A panel may always stay at home.
    """
    angles = samples.orientations.transpose(1, 2)
    used = (fit.poses & (samples.channels != 0).any(5).any(4).any(2).transpose(1, 2))[..., None]
    low = torch.where(used, angles, torch.inf).amin(2)
    high = torch.where(used, angles, -torch.inf).amax(2)
    margin = (high - low).clamp_min(0)
    return torch.stack([(low - margin).clamp_max(0), (high + margin).clamp_min(0)], 2)
