"""Mutual coupling: each path's response a becomes (ηC + (1 − η)I)^−½·a.

C_nm = ∫G(u)·exp(j2πu·(t_n − t_m))du / ∫G(u)du is the overlap of the elements' power patterns G, and η is their
radiation efficiency. For antennas in a plane, C_nm is a function of two offsets. It is integrated once for each pattern
onto a quintic spline. That spline is itself the overlap of a pattern, so C has no negative eigenvalue however close
the antennas come. Beyond the table, the integral's leading term for large distances takes over.
"""

import math
from functools import lru_cache, reduce

import numpy as np
import torch
from torch import Tensor

from torch6dma.errors import InputError
from torch6dma.hardware import Panel
from torch6dma.hardware.patterns import Pattern, PatternByAP
from torch6dma.numerics.arrays import pair_offsets, sent
from torch6dma.numerics.geometry import direction

from .csi import StatisticalCSI

REACH = 16  # the table's half side, in wavelengths
CELLS = 16  # of the table, in a wavelength
NODES = 192  # of Gauss's rule
EDGE = REACH * CELLS + 3
# Row p holds the coefficients of s^p in the six quintic B-splines that cover a cell.
QUINTIC = [
    [1, 26, 66, 26, 1, 0],
    [-5, -50, 0, 50, 5, 0],
    [10, 20, -60, 20, 10, 0],
    [-10, 20, 0, -20, 10, 0],
    [5, -20, 30, -20, 5, 0],
    [-1, 5, -10, 10, -5, 1],
]
# Without any loss, the rounding of the response would pass for superdirective gain.
LEAST_LOSS = {torch.float32: 1e-8, torch.float64: 1e-12}
NEARLY_LOSSLESS = 1e-4  # With a smaller loss, the rounding of single precision grows more than a hundredfold.
WEAK = 0.3  # If a row's overlaps add up to less, the eigenvalues lie as near to 1 (Gershgorin), and few steps do.
FLAT = 1e-3  # wavelengths by which an antenna may leave the panel's plane


class Overlap:
    """C for one pattern, as a function of the offsets between antennas."""

    def __init__(self, pattern: Pattern) -> None:
        nodes, weights = (torch.from_numpy(each) * math.pi / 2 for each in np.polynomial.legendre.leggauss(NODES))
        azimuth, zenith = torch.meshgrid(nodes + math.pi / 2, nodes + math.pi / 2, indexing="xy")
        front = direction(azimuth, zenith)
        with torch.no_grad():  # The two sides of the panel are integrated apart, because a pattern may bend between.
            gain = sum(pattern(front * torch.tensor([1, side, 1])).double().square() for side in (1, -1))
        mass = gain * weights[:, None] * weights * zenith.sin()
        self.pattern = pattern
        self.mean_gain = mass.sum().item() / (4 * math.pi)
        if not self.mean_gain > 0:
            raise InputError("array.coupling needs a pattern with a finite gain that is not 0 everywhere.")
        x, z = (2 * math.pi / CELLS * front[..., axis] for axis in (0, 2))
        # Dividing by the B-spline's spectrum makes the spline pass through the integrals.
        spectra = ((66 + 52 * part.cos() + 2 * (2 * part).cos()) / 120 for part in (x, z))
        mass = (mass / mass.sum() / math.prod(spectra)).to(torch.complex128)
        steps = torch.arange(-EDGE, EDGE + 1)
        turn = torch.exp(1j * x)
        rows = []
        for _ in range(EDGE + 1):
            rows.append(mass.sum(1))
            mass = mass * turn
        half = torch.stack(rows)
        table = torch.cat([half[1:].flip(0).conj(), half]) @ torch.exp(1j * z[:, :1] * steps)
        self.symmetric = bool(table.imag.abs().max() < 1e-12)  # C is then real, which costs less.
        self.table = table.real.contiguous() if self.symmetric else table
        self.copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def __call__(self, offsets: Tensor) -> Tensor:
        """Return C ``[...]`` for offsets ``[..., 3]`` in wavelengths."""
        if (table := self.copies.get(key := (offsets.device, offsets.dtype))) is None:
            kind = offsets.dtype if self.symmetric else offsets.dtype.to_complex()
            table = self.copies[key] = sent(self.table.to(kind), offsets.new_empty(0, dtype=kind))
        planes = offsets.reshape(-1, 3).T[::2].contiguous()  # The pairs come last, where a CPU's vectors run.
        cells = (CELLS * planes).clamp(-REACH * CELLS, REACH * CELLS)
        corner = cells.detach().nan_to_num().floor()
        share = cells - corner
        powers = [torch.ones_like(cells)]
        for _ in range(5):
            powers.append(powers[-1] * share)
        across, up = sent(QUINTIC, offsets).T / 120 @ torch.stack(powers, 1)
        row, column = corner.long() + EDGE - 2
        starts = (row + torch.arange(6, device=row.device)[:, None]) * len(table) + column
        lines = (table.view(-1)[shift:].take(starts) * weight for shift, weight in enumerate(up))
        near = (reduce(torch.add, lines) * across).sum(0).view(offsets.shape[:-1])
        inside = offsets.detach().abs().amax(-1) <= REACH
        return near if offsets.is_cpu and inside.all() else torch.where(inside, near, self._far(offsets, inside))

    def _far(self, offsets: Tensor, inside: Tensor) -> Tensor:
        """Only the two directions along the line between the antennas count."""
        distance = (offsets := torch.where(inside[..., None], 1.0, offsets)).norm(dim=-1)
        ahead, behind = (self.pattern(side * offsets / distance[..., None]).square() for side in (1, -1))
        phase = 2 * math.pi * distance
        real = (ahead + behind) * phase.sin()
        scale = 2 * self.mean_gain * phase
        return (real if self.symmetric else torch.complex(real, (behind - ahead) * phase.cos())) / scale


class _Known:
    """A pattern as a key. A user's function may change, so the key holds some of its values too."""

    def __init__(self, pattern: Pattern) -> None:
        angles = torch.arange(16, dtype=torch.float64)
        self.pattern = pattern
        self.key = id(pattern), *pattern(direction(2.4 * angles, (angles + 0.5) * math.pi / 16)).tolist()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Known) and self.key == other.key


@lru_cache(8)
def _overlap_of(known: _Known) -> Overlap:
    return Overlap(known.pattern)


def _overlaps(panel: Panel) -> list[Overlap]:
    centre, half = panel.box()
    _check_flat(torch.cat([centre - half, centre + half], -2))
    patterns = panel.element.patterns if isinstance(panel.element, PatternByAP) else [panel.element]
    return [_overlap_of(_Known(pattern)) for pattern in patterns]


def _check_flat(positions: Tensor) -> None:
    if ((positions[..., 1] - positions[..., :1, 1]).abs() > FLAT).any():
        raise InputError("array.coupling needs antennas that lie in the panel's plane, at one value of y.")


def overlap_matrix(
    positions: Tensor, panel: Panel, overlaps: list[Overlap] | None = None, real: torch.dtype = torch.float64
) -> Tensor:
    """Return C, ``[..., antennas, antennas]`` in the precision ``real``, for positions ``[..., antennas, 3]``.

    It is real for a symmetric pattern. If the APs have different panels, positions are ``[drops, APs, antennas, 3]``.
    """
    if positions.is_cpu:  # On a GPU this would wait.
        _check_flat(positions)
    antennas = positions.shape[-2]
    wide = positions.to(real)
    rows, columns = torch.triu_indices(antennas, antennas, 1, device=positions.device)
    offsets = pair_offsets(wide, rows, columns)
    values, *others = (overlap(offsets) for overlap in overlaps or _overlaps(panel))
    if isinstance(element := panel.element, PatternByAP):
        for index, other in enumerate(others, 1):
            kind = torch.result_type(values, other)  # `where` has no gradient for a real and a complex tensor.
            values = torch.where(sent(element.which, rows)[..., None] == index, other.to(kind), values.to(kind))
    upper = values.new_zeros(*values.shape[:-1], antennas**2).index_copy(-1, rows * antennas + columns, values)
    upper = upper.unflatten(-1, (antennas, antennas))
    if panel.present is not None:
        upper = upper * sent(panel.present[:, None] & panel.present[..., None], wide)
    return upper + upper.mH + torch.eye(antennas, dtype=wide.dtype, device=wide.device)


def inverse_root(matrices: Tensor, lowest: float, highest: float, tolerance: float) -> Tensor:
    """Return A^−½ for Hermitian matrices whose eigenvalues lie between two bounds.

    Scaled Newton–Schulz steps need products alone. An eigendecomposition would wait for a GPU, and its gradient is not
    finite where eigenvalues meet, as they do for antennas far apart.
    """
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)[..., None]
    root = (matrices / highest).reshape(-1, *matrices.shape[-2:]).movedim(0, -1).contiguous()
    inverse = None
    least = math.sqrt(lowest / highest)
    while True:  # inverse·root has its eigenvalues between least² and 1.
        scale = math.sqrt(3 / (1 + least + least**2))
        first = 1.5 * scale
        third = -0.5 * scale**3
        step = torch.add(first * identity, root if inverse is None else _product(inverse, root), alpha=third)
        inverse = step if inverse is None else _product(step, inverse)
        if (least := first * least + third * least**3) > 1 - tolerance:
            return (inverse / math.sqrt(highest)).movedim(-1, 0).contiguous().view(matrices.shape)
        root = _product(root, step)


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply matrices ``[rows, columns, batch]``. For small ones a CPU is four times faster without BLAS."""
    if left.is_cpu and len(left) <= 8:
        return (left[:, :, None] * right).sum(1)
    return torch.einsum("ijb,jkb->ikb", left, right)


def _loss(panel: Panel, real: torch.dtype) -> float:
    return max(1 - panel.efficiency, LEAST_LOSS[real])


def lossy_overlap(positions: Tensor, panel: Panel, real: torch.dtype, overlaps: list[Overlap] | None = None) -> Tensor:
    """Return ηC + (1 − η)I, for responses of the precision ``real``."""
    loss = _loss(panel, real)  # With 1% or more, the matrix needs no more digits than the response has.
    overlap = overlap_matrix(positions, panel, overlaps, real if loss > 0.01 else torch.float64)
    return (1 - loss) * overlap + loss * torch.eye(overlap.shape[-1], dtype=overlap.dtype, device=overlap.device)


def mixing_matrix(lossy: Tensor, panel: Panel, real: torch.dtype) -> Tensor:
    """Return the inverse root of `lossy_overlap`."""
    general = (0.9 * _loss(panel, real), 1.001 * lossy.shape[-1])
    tolerance = 10 * torch.finfo(real).eps
    if not lossy.is_cpu:  # A GPU would wait for the choice below.
        return inverse_root(lossy, *general, tolerance)
    each = lossy.reshape(-1, *lossy.shape[-2:])
    weak = each.detach().abs().sum(-1).amax(-1) < 1 + WEAK
    root = torch.zeros_like(each)
    for chosen, bounds in ((weak, (1 - WEAK, 1 + WEAK)), (~weak, general)):
        if chosen.any():
            root = root.index_put((chosen,), inverse_root(each[chosen], *bounds, tolerance))
    return root.view(lossy.shape)


def in_enough_precision(csi: StatisticalCSI, panel: Panel) -> StatisticalCSI:
    """Return the CSI in double precision if the antennas are nearly lossless. Coupling then magnifies any rounding."""
    if not panel.coupling or 1 - panel.efficiency >= NEARLY_LOSSLESS or csi.power.dtype == torch.float64:
        return csi
    wide = csi.to(dtype=torch.float64)
    return csi.unchecked(wide.directions, wide.power, csi.drops, wide.overflow, csi.origin, csi.detail, csi.survey)


def coupled(response: Tensor, csi: StatisticalCSI, positions: Tensor, panel: Panel) -> Tensor:
    """Apply the coupling of these positions to a response ``[drops, APs, users, antennas, paths]``."""
    real = csi.power.dtype
    users = response.shape[2]
    overlaps = csi.remembered(panel, "overlaps", lambda _: _overlaps(panel))
    mixing = mixing_matrix(lossy_overlap(positions, panel, real, overlaps), panel, real)
    rows = response.transpose(2, 3).flatten(3)
    if mixing.is_complex():
        mixed = mixing.to(rows.dtype) @ rows
    else:
        mixed = torch.view_as_complex((mixing.to(real) @ torch.view_as_real(rows).flatten(3)).unflatten(3, (-1, 2)))
    return mixed.unflatten(3, (users, -1)).transpose(2, 3)
