"""Counter-based Gaussians: each is a hash of its address, so any subset can be drawn on any device, in any order."""

import math

import torch
from torch import Tensor

from torch6dma.errors import check_count

from .threefry import threefry

MAX_SEED = 2**63 - 1


def rotate(words: Tensor, bits: int) -> Tensor:
    """Rotate int32 words to the left."""
    return torch.add((words >> (32 - bits)) & ((1 << bits) - 1), words, alpha=1 << bits)


def box_muller(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Turn two random int32 words into the real and imaginary parts of CN(0, 1)."""
    radius = (((first & (2**31 - 1)) | 1).float() * 2.0**-31).log().abs().sqrt()
    phase = second.float() * (2 * math.pi * 2.0**-32)
    return radius * phase.cos(), radius * phase.sin()


def stream_keys(numbers: Tensor, seed: int, stream: int) -> Tensor:
    """Return the int32 keys ``[count, 2]`` of one stream, for drops or instances with these numbers."""
    seed = check_count("seed", seed, 0, MAX_SEED)
    numbers = numbers.to(torch.int32)
    low, high = (torch.full_like(numbers, (word + 2**31) % 2**32 - 2**31) for word in (seed, seed >> 32))
    return torch.stack(threefry((low, high), (numbers, torch.full_like(numbers, stream)), rotate), -1)


def gaussians(keys: Tensor, samples: Tensor, places: Tensor) -> Tensor:
    """Return complex64 CN(0, 1) ``[count, S, P]`` for the sample numbers ``[S]`` and the places ``[count or 1, P]``."""
    counter = samples.to(torch.int32)[:, None], places.to(torch.int32)[:, None]
    return torch.complex(*box_muller(*threefry((keys[:, 0, None, None], keys[:, 1, None, None]), counter, rotate)))
