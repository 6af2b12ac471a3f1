"""A sounding's arrays, checked."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch6dma.errors import InputError, check_number
from torch6dma.numerics.arrays import as_real, as_tensor, sent

WIDEST_ANGLE = 2 * math.pi + 1e-6
LARGEST_ARRAY = 24  # of stops that share a phase
SAME_ANGLE = 1e-3  # in radians
FAINTEST_NOISE = 1e-10  # of the strongest sample's power, which double precision still resolves


class Samples(NamedTuple):
    channels: Tensor  # [drops, poses, blocks, APs, antennas, users]
    positions: Tensor  # [drops, poses, APs, antennas, 3], in double precision
    orientations: Tensor  # [drops, poses, APs, 3]
    noise: float
    stated_noise: float  # as the user gave it, before any scaling. Messages quote it.


def checked_samples(channels: Any, positions: Any, orientations: Any, noise: float) -> Samples:
    """Return the arrays with all their axes and on the channels' device, or refuse them."""
    channels = as_tensor("channels", channels).detach().resolve_conj()
    if channels.ndim != 6 or not channels.numel() or not channels.is_complex():
        raise InputError(
            f"channels is {str(channels.dtype).removeprefix('torch.')} {list(channels.shape)}, expected complex "
            "[drops, poses, blocks, APs, antennas, users]. For one drop, pass channels[None]."
        )
    drops, poses, _, aps, antennas, _ = channels.shape
    channels = torch.where(channels.isnan(), 0, channels)
    arrays = {"channels": channels}
    shapes = {"positions": (drops, poses, aps, antennas, 3), "orientations": (drops, poses, aps, 3)}
    for (name, shape), given, kept in zip(shapes.items(), (positions, orientations), (2, 1), strict=True):
        values = as_real(name, given).detach().to(channels.device, torch.float64)
        sizes = zip(reversed(values.shape), reversed(shape), strict=False)
        if values.ndim > len(shape) or values.shape[-kept:] != shape[-kept:] or any(a not in (1, b) for a, b in sizes):
            raise InputError(
                f"{name} has shape {list(values.shape)}, and channels {list(channels.shape)} needs {list(shape)}. "
                "Leading axes may be 1 or left out, so poses that all APs share have an axis of 1 for the APs."
            )
        arrays[name] = values.expand(shape)
    for name, values in arrays.items():
        if wrong := (~values.isfinite()).nonzero()[:1].tolist():
            raise InputError(f"{name}{wrong[0]} is not finite. For a pose that was not measured, give any numbers.")
    if (widest := arrays["orientations"].abs().max().item()) > WIDEST_ANGLE:
        raise InputError(f"orientations goes up to {widest:.3g}, which looks like degrees. Pass radians.")
    if not check_number("noise", noise, 0):
        raise InputError("noise is 0, expected the variance of the samples' noise. For exact samples, pass 1e-6.")
    least = FAINTEST_NOISE * channels.abs().max().item() ** 2
    return Samples(**arrays, noise=max(float(noise), least), stated_noise=float(noise))


def joined_stops(samples: Samples) -> Samples:
    """Make one large array of the stops that share a phase and an orientation, with the mean of their blocks.

    An array of over `LARGEST_ARRAY` places is dealt at random into several, each of which spans the whole area.
    """
    _, _, blocks, _, antennas, _ = samples.channels.shape
    kinds = (
        samples.orientations.transpose(0, 1).flatten(1).div(SAME_ANGLE).round().unique(dim=0, return_inverse=True)[1]
    )
    stops = torch.from_numpy(np.random.default_rng(0).permutation(len(kinds))).to(kinds.device)
    groups: list[Tensor] = []
    for kind in range(int(kinds.max()) + 1):
        own = stops[kinds[stops] == kind]
        groups += own.tensor_split(min(len(own), math.ceil(len(own) * antennas / LARGEST_ARRAY)))
    size = max(map(len, groups))
    if size == 1:
        raise InputError("shared_phase needs several stops with the same orientation, and each stop has its own.")
    index = torch.stack([group[torch.arange(size, device=group.device) % len(group)] for group in groups])
    filled = torch.arange(size, device=index.device) < sent([len(group) for group in groups], index)[:, None]
    counts = (samples.channels != 0).sum(2)
    means = (samples.channels.sum(2) / counts.clamp_min(1))[:, index] * filled[..., None, None, None]
    noise = samples.noise * (1 / counts[counts > 0]).mean().item() if counts.any() else samples.noise / blocks
    channels, positions = (each.movedim(2, 3).flatten(3, 4) for each in (means, samples.positions[:, index]))
    return Samples(channels[:, :, None], positions, samples.orientations[:, index[:, 0]], noise, samples.stated_noise)
