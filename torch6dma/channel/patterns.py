"""Element patterns: amplitude ``[...]`` as a differentiable function of local unit vectors ``[..., 3]``.

Boresight is +y.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Pattern = Callable[[Tensor], Tensor]
POLE = 1e-12  # added to x² + y², so that slopes stay finite straight above and below the panel


def cosine(local: Tensor) -> Tensor:
    """The paper's pattern, (4/√π)·max(y, 0) / (x² + y²)^¼."""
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
