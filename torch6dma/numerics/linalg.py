"""Small pieces of complex linear algebra."""

import torch
from torch import Tensor

LARGEST_LU = 16  # On CUDA, PyTorch hands a batch of larger matrices to MAGMA, which waits for the device.


def abs2(values: Tensor) -> Tensor:
    """Return |z|², with a finite gradient at 0."""
    real, imag = torch.view_as_real(values.resolve_conj()).square().unbind(-1)
    return real + imag


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def solve_positive(matrices: Tensor, sides: Tensor) -> Tensor:
    """Return A⁻¹B for Hermitian positive definite A ``[..., n, n]`` and B ``[..., n, m]``. No GPU waits."""
    if matrices.shape[-1] == 1:
        return sides / matrices.real
    if not matrices.is_cuda or matrices.shape[-1] <= LARGEST_LU:
        return torch.linalg.solve_ex(matrices, sides).result
    lower = torch.linalg.cholesky_ex(matrices).L
    half = torch.linalg.solve_triangular(lower, sides, upper=False)
    return torch.linalg.solve_triangular(lower.mH, half, upper=True)


def invert_positive(matrices: Tensor) -> Tensor:
    return solve_positive(matrices, identity_like(matrices).expand_as(matrices))


def invert_lower(lower: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, identity_like(lower), upper=False)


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
    return solve_positive(gram + identity_like(gram), wide).to(channel.dtype)
