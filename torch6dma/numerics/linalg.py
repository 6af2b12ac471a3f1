"""Small pieces of complex linear algebra."""

import torch
from torch import Tensor


def abs2(values: Tensor) -> Tensor:
    """Return |z|², with a finite gradient at 0."""
    real, imag = torch.view_as_real(values.resolve_conj()).square().unbind(-1)
    return real + imag


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def local_mmse(channel: Tensor, strong: bool = True) -> Tensor:
    """Return each AP's MMSE filter G = (H Hᴴ + I)⁻¹ H, the first factor of the paper's equation (16).

    For y = H s + n, where the symbols s and the noise n are independent and have variance 1, Gᴴy is the linear
    estimate of s with the least mean squared error.

    Args:
        channel: H, ``[..., antennas, users]``, scaled to unit noise.
        strong: Solve in double precision. In single, the identity is lost beside H Hᴴ above about 60 dB.

    Returns:
        G, with the shape and the dtype of H.
    """
    wide = channel.to(torch.complex128) if strong else channel
    gram = wide @ wide.mH
    return torch.linalg.solve_ex(gram + identity_like(gram), wide).result.to(channel.dtype)
