"""Directions, rotations and frames. Angles are in radians."""

import math

import torch
from torch import Tensor

BORESIGHT = (0.0, 1.0, 0.0)


def summed_product(left: Tensor, right: Tensor) -> Tensor:
    """Return the matrix product over a short axis, such as the three of space, as a plain sum of products.

    A GPU may round the factors of ``left @ right`` to the three digits of the format TF32. That would turn a phase by
    6° in 100 wavelengths.
    """
    product = left[..., :, :1] * right[..., :1, :]
    for index in range(1, left.shape[-1]):
        product = product.addcmul(left[..., :, index, None], right[..., index, None, :])
    return product


def rounds_products() -> bool:
    """Say whether PyTorch is allowed to round matrix products of single precision further, to TF32 or below."""
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # It refuses to answer once the newer setting, fp32_precision, has been changed.
        return True


def exact_product(left: Tensor, right: Tensor) -> Tensor:
    """Return ``left @ right`` over a short axis. It takes the slower `summed_product` only where TF32 is allowed."""
    return summed_product(left, right) if rounds_products() else left @ right


def direction(azimuth: Tensor, zenith: Tensor) -> Tensor:
    """Return unit vectors ρ, ``[..., 3]``. Azimuth runs anticlockwise from +x, zenith from +z."""
    return torch.stack([zenith.sin() * azimuth.cos(), zenith.sin() * azimuth.sin(), zenith.cos()], -1)


def angles(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Return the azimuth and zenith of ``[..., 3]`` vectors of any length."""
    x, y, z = vectors.unbind(-1)
    return torch.atan2(y, x), torch.atan2(torch.hypot(x, y), z)


def rotation_matrix(orientations: Tensor) -> Tensor:
    """Return a panel's rotation R(r) = Rz(γ)·Ry(β)·Rx(α), the paper's equation (1).

    Each factor turns anticlockwise about a fixed axis of the mount, and the pitch acts first.

    Args:
        orientations: r = (α, β, γ), the pitch, the roll and the yaw in radians, ``[..., 3]``.

    Returns:
        ``[..., 3, 3]``. Its columns are the panel's axes in the mount's frame, so the second is the boresight.
    """
    cos = orientations.cos()
    sin = orientations.sin()
    zero = torch.zeros_like(cos[..., 0])
    one = torch.ones_like(cos[..., 0])
    (ca, cb, cg) = cos.unbind(-1)
    (sa, sb, sg) = sin.unbind(-1)
    (na, nb, ng) = (-sin).unbind(-1)
    about_x = one, zero, zero, zero, ca, na, zero, sa, ca
    about_y = cb, zero, sb, zero, one, zero, nb, zero, cb
    about_z = cg, ng, zero, sg, cg, zero, zero, zero, one
    x, y, z = torch.stack([*about_x, *about_y, *about_z], -1).unflatten(-1, (3, 3, 3)).unbind(-3)
    return exact_product(exact_product(z, y), x)


def mount_matrix(boresight_azimuth: Tensor, downtilt: Tensor) -> Tensor:
    """Return Q = Rz(azimuth − 90°)·Rx(−downtilt), which turns local +y to the boresight."""
    return rotation_matrix(torch.stack([-downtilt, torch.zeros_like(downtilt), boresight_azimuth - math.pi / 2], -1))


def to_frame(directions: Tensor, frames: Tensor) -> Tensor:
    """Return the directions u = Fᵀρ that a turned panel sees. The paper's equation (2) gives them as angles.

    Args:
        directions: Unit vectors ρ, ``[..., users, paths, 3]``.
        frames: F, ``[..., 3, 3]``, as from `rotation_matrix`.

    Returns:
        Unit vectors ``[..., users, paths, 3]``.
    """
    return exact_product(directions.flatten(-3, -2), frames).unflatten(-2, directions.shape[-3:-1])


def excess_length(along: Tensor, square: Tensor, curvature: Tensor) -> Tensor:
    """Return ‖d·u − t‖ − d + u·t, by which a spherical wave's way to t is longer than a plane wave's.

    The arguments are u·t, ‖t‖² and 1/d. This form keeps its digits when d is thousands of times ‖t‖.
    """
    ahead = 1 - curvature * along
    across = curvature * square.addcmul(along, along, value=-1)
    return across / (ahead + (ahead * ahead).addcmul(curvature, across).clamp_min(1e-12).sqrt() + 1e-9)
