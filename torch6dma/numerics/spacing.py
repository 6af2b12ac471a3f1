"""Keeping antennas apart in a region that they share. Positions are ``[..., antennas, dimensions]``."""

import torch
from torch import Tensor

MIN_GAP_WAVELENGTHS = 0.5
MARGIN = 1e-3  # pushes aim this far beyond the gap, so that rounding cannot undo them
PASSES = 60
Box = tuple[Tensor, Tensor]


def _differences(positions: Tensor) -> Tensor:
    """Return ``[..., dimensions, antennas, antennas]``. With the short axis last, a CPU is several times slower."""
    planes = positions.mT.contiguous()
    return planes[..., :, None] - planes[..., None, :]


def _distances(apart: Tensor, present: Tensor | None) -> Tensor:
    """An antenna is far from itself, and from those that are not ``present``."""
    far = 1e9 * torch.eye(apart.shape[-1], dtype=apart.dtype, device=apart.device)
    if present is not None:
        far = far + 1e9 * ~(present[..., None] & present[..., None, :]).to(far.device, non_blocking=True)
    for plane in apart.unbind(-3):
        far = far.addcmul(plane, plane)
    return far.sqrt()


def _slack(gap: float) -> float:
    """Single precision holds the multiples of λ/2 exactly, but a grid of 0.1λ only nearly."""
    return 1e-12 if gap == MIN_GAP_WAVELENGTHS else 1e-5


def spaced(positions: Tensor, present: Tensor | None = None, gap: float = MIN_GAP_WAVELENGTHS) -> Tensor:
    """Mark the panels whose antennas keep the gap, ``[..., 1, 1]``. Only antennas that are ``present`` count."""
    return _distances(_differences(positions.double()), present).amin((-2, -1), keepdim=True) >= gap - _slack(gap)


def pushed(positions: Tensor, box: Box, gap: float = MIN_GAP_WAVELENGTHS, present: Tensor | None = None) -> Tensor:
    """Move each pair that is too close apart by what it lacks, and clip to the box."""
    order = torch.arange(positions.shape[-2], dtype=positions.dtype, device=positions.device)
    # Antennas at one spot part along the diagonal, in the order of their numbers.
    free_axes = (box[1] > box[0]).expand(torch.broadcast_shapes(box[0].shape, positions.shape[-2:])).mT[..., None]
    apart = _differences(positions) + 1e-6 * (order[:, None] - order).sign() * free_axes
    distance = _distances(apart, present).clamp_min(1e-12)
    shares = ((gap + MARGIN) / distance - 1).clamp_min(0)
    return (positions + (apart * shares[..., None, :, :]).sum(-1).mT / 2).clamp(*box)


def separated(
    positions: Tensor, box: Box, fallback: Tensor, gap: float = MIN_GAP_WAVELENGTHS, present: Tensor | None = None
) -> Tensor:
    """Return positions that keep the gap. Panels that do so stay as they are, and jammed ones take ``fallback``."""
    if positions.is_meta or spaced(positions, present, gap).all():
        return positions
    for _ in range(PASSES):
        if (done := spaced(positions, present, gap)).all():
            break
        positions = torch.where(done, positions, pushed(positions, box, gap, present))
    return torch.where(spaced(positions, present, gap), positions, fallback.to(positions))


def along_line(positions: Tensor, axis: int, length: float, gap: float) -> Tensor:
    """Return the nearest positions on a centred line along this axis that keep the gap.

    Taking the gaps out of the sorted coordinates leaves an isotonic regression, whose solution at i is the largest
    over j ≤ i of the smallest mean of the entries j to k ≥ i.
    """
    count = positions.shape[-2]
    gap = min(gap + 2 * length * torch.finfo(positions.dtype).eps, length / max(count - 1, 1))
    values, order = positions[..., axis].double().sort(stable=True)
    index = torch.arange(count, dtype=torch.float64, device=positions.device)
    sums = (free := values - gap * index).cumsum(-1)
    spans = index - index[:, None] + 1
    means = torch.where(spans > 0, (sums[..., None, :] - (sums - free)[..., None]) / spans.clamp_min(1), torch.inf)
    least = means.flip(-1).cummin(-1).values.flip(-1)
    fitted = torch.where(spans > 0, least, -torch.inf).amax(-2).clamp(-length / 2, length / 2 - gap * (count - 1))
    moved = values.scatter(-1, order, fitted + gap * index).to(positions.dtype)
    return torch.where(torch.arange(positions.shape[-1], device=positions.device) == axis, moved[..., None], positions)
