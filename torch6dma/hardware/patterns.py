"""Element patterns: amplitude ``[...]`` as a differentiable function of local unit vectors ``[..., 3]``.

Boresight is +y.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Pattern = Callable[[Tensor], Tensor]
POLE = 1e-12  # added to x² + y², so that slopes stay finite straight above and below the panel


def cosine(local: Tensor) -> Tensor:
    """Return the amplitude of the paper's element, (4/√π)·max(y, 0) / (x² + y²)^¼. Its square is equation (4).

    The element hears nothing from behind the panel. In this form its gradient is finite in every direction.

    Args:
        local: Unit vectors (x, y, z) in the panel's frame, whose boresight is +y, ``[..., 3]``.

    Returns:
        Real amplitudes ``[...]``.
    """
    x, y, _ = local.unbind(-1)
    return 4 / math.sqrt(math.pi) * y.relu() * (x.square() + y.square() + POLE).rsqrt().sqrt()


def isotropic(local: Tensor) -> Tensor:
    """Unit gain in every direction."""
    return torch.ones_like(local[..., 0])


def tr38901(local: Tensor) -> Tensor:
    """The element of 3GPP TR 38.901, Table 7.3-1: 8 dBi, 65° beamwidths, at most 30 dB of attenuation."""
    x, y, z = local.unbind(-1)
    flat = x.square() + y.square()
    azimuth = torch.atan2(x, torch.where(flat > POLE, y, 1.0))
    elevation = torch.atan2(z, (flat + POLE).sqrt())
    # The table also caps each cut at 30 dB, which the cap on their sum implies.
    attenuation = (12 * (azimuth.square() + elevation.square()) / math.radians(65) ** 2).clamp_max(30)
    return 10 ** ((8 - attenuation) / 20)


PATTERNS: dict[str, Pattern] = {"cosine": cosine, "tr38901": tr38901, "isotropic": isotropic}


@dataclass(frozen=True, eq=False)
class PatternByAP:
    """Several patterns as one. ``which`` picks among them, and broadcasts against the first two axes of directions."""

    patterns: tuple[Pattern, ...]
    which: Tensor

    def __call__(self, local: Tensor) -> Tensor:
        which = self.which.to(local.device, non_blocking=True).view(*self.which.shape, *[1] * (local.ndim - 3))
        amplitude = self.patterns[0](local)
        for index, pattern in enumerate(self.patterns[1:], 1):
            amplitude = torch.where(which == index, pattern(local), amplitude)
        return amplitude


def at_aps(pattern: Pattern, aps: Tensor) -> Pattern:
    """Return the pattern for directions whose first axis runs over these APs."""
    if not isinstance(pattern, PatternByAP):
        return pattern
    return PatternByAP(pattern.patterns, pattern.which.to(aps.device)[0, aps, None])
