"""Movable antennas: positions in a line, a rectangle or a box that keep a least distance."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch6dma.errors import InputError, check_count, check_number, plain
from torch6dma.numerics.arrays import pair_offsets
from torch6dma.numerics.grids import inward
from torch6dma.numerics.spacing import MIN_GAP_WAVELENGTHS, along_line, pushed, separated, spaced

from .chance import Random
from .kinds import SimpleSet, VariableKind, with_item
from .packing import packing

STEP = 0.15  # wavelengths. A channel changes completely within half a wavelength, however large the region is.
NEAREST_SEAT = 0.5  # wavelengths. Gradient steps look after smaller moves.
GRID_STEP = 0.1  # wavelengths between the points of the alternating search
FIRST_PASSES = 30
MOST_PAIRS = 2**17  # of antennas, which a CPU's cache holds
SPARE = 3  # times as many seats are drawn as are needed, because some are taken


def sides_of(size: float | Sequence[float]) -> Tensor:
    """Return the sides of a line, a rectangle or a box."""
    sides = plain(size) if isinstance(plain(size), Sequence) else [size]
    if not 1 <= len(sides) <= 3:
        raise InputError(f"size is {size!r}, expected one, two or three sides in wavelengths.")
    return torch.tensor([check_number("A side of size", side, 0) for side in sides], dtype=torch.float64)


class Antennas(VariableKind):
    """Positions ``[count, d]`` in wavelengths, in a centred line, rectangle or box with the d sides ``size``.

    Args:
        count: The antennas of one array.
        size: One, two or three sides, in wavelengths.
        spacing: The least distance between two antennas of one array.
        arrays: If given, there are this many arrays ``[arrays, count, d]``, each in a region of its own.
    """

    def __init__(
        self, count: int, size: float | Sequence[float], spacing: float = MIN_GAP_WAVELENGTHS, arrays: int | None = None
    ) -> None:
        self.sides = sides_of(size)
        self.count = check_count("Antennas' count", count)
        self.spacing = check_number("spacing", spacing, 0)
        self.shape: tuple[int, ...] = count, len(self.sides)
        if arrays is not None:
            self.shape = check_count("arrays", arrays), *self.shape
        self.items = math.prod(self.shape[:-1])
        self.apart = count > 1 and spacing > 0
        self.longest = self.sides.max().item()
        self.long_axis = int(self.sides.argmax())
        self.on_line = int(self.sides.count_nonzero()) == 1
        self._boxes: dict[tuple[torch.device, torch.dtype], tuple[Tensor, Tensor]] = {}
        self.packed = packing(count, self.sides, self.spacing) if self.apart else torch.zeros(count, len(self.sides))

    def _box(self, like: Tensor) -> tuple[Tensor, Tensor]:
        if (key := (like.device, like.dtype)) not in self._boxes:
            self._boxes[key] = inward(-self.sides / 2, self.sides / 2, like)
        return self._boxes[key]

    def draw(self, random: Random) -> Tensor:
        return (random.uniform(*self.shape) - 0.5) * self.sides.to(random.device)

    def project_simply(self, x: Tensor) -> Tensor:
        if self.apart and self.on_line:
            x = along_line(x, self.long_axis, self.longest, self.spacing)
        return x.clamp(*self._box(x))

    def project_roughly(self, x: Tensor) -> Tensor:
        x = self.project_simply(x)
        if not self.apart or self.on_line:
            return x
        return self._in_groups(lambda rows: pushed(rows, self._box(x), self.spacing), x)

    def project(self, x: Tensor) -> Tensor:
        x = self.project_simply(x)
        if not self.apart or self.on_line:
            return x
        return self._in_groups(self._separated, x)

    def _in_groups(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """On a CPU, work on the pairs of a few rows at a time. All at once could take more memory than the search."""
        rows = max(1, MOST_PAIRS // (self.items * self.count))
        if len(x) <= rows or not x.is_cpu:
            return function(x)
        return torch.cat([function(group) for group in x.split(rows)])

    def _separated(self, x: Tensor) -> Tensor:
        box = self._box(x)
        arrays = x.reshape(-1, *self.shape[-2:]).clone()
        close = torch.arange(len(arrays), device=x.device)
        for _ in range(FIRST_PASSES):  # Most arrays need few, and then cost nothing more.
            close = close[~spaced(arrays[close], gap=self.spacing).flatten()]
            if not len(close):
                return arrays.view(x.shape)
            arrays[close] = pushed(arrays[close], box, self.spacing)
        arrays[close] = separated(arrays[close], box, self.packed.to(x).clamp(*box), self.spacing)
        return arrays.view(x.shape)

    def overlaps(self, x: Tensor) -> Tensor | None:
        if not self.apart or self.on_line:
            return None
        first, second = torch.triu_indices(self.count, self.count, 1, device=x.device)
        distances = pair_offsets(x, first, second).norm(dim=-1)
        return ((self.spacing - distances) / self.step(x)).flatten(1)

    def smooth_limits(self, x: Tensor) -> Tensor:
        beyond = torch.stack([x, -x], 1) - self._box(x)[1]
        limits = [beyond.flatten(1)]
        if self.apart and self.on_line:
            gaps = x[..., self.long_axis].sort().values.diff()
            limits.append((self.spacing - gaps).flatten(1))
        return torch.cat(limits, 1) / self.step(x)

    def simple_set(self) -> SimpleSet | None:
        if self.apart and self.on_line:
            return None
        halves = (self.sides / 2).expand(self.shape).numpy()
        return SimpleSet(-halves, halves, spacing=(self.count, len(self.sides), self.spacing) if self.apart else None)

    def step(self, x: Tensor) -> float:
        return min(STEP, self.longest / 4) or STEP

    def reseated(self, x: Tensor, item: Tensor, random: Random) -> Tensor:
        """Half of the seats lie anywhere, and half around the present one, at distances of all sizes."""
        half = SPARE * self.seats // 2
        sides = self.sides.to(x.device)
        now = x.flatten(1, -2).take_along_dim(item[:, None, None], 1)
        farthest = max(self.longest / NEAREST_SEAT, 1)
        way = torch.nn.functional.normalize(random.normal(half, len(sides)) * (sides > 0), dim=-1)
        around = now + way * NEAREST_SEAT * farthest ** random.uniform(half, 1)
        anywhere = (random.uniform(half, len(sides)) - 0.5) * sides
        return self._seated(x, item, torch.stack([anywhere, around], 2).flatten(1, 2))

    def along_grid(self, x: Tensor, item: Tensor, random: Random) -> Tensor:
        sides = self.sides.to(x.device)
        cells = (sides / GRID_STEP).round().clamp_min(1)
        points = (random.uniform(SPARE * self.seats, len(sides)) * (cells + 1)).floor()
        return self._seated(x, item, (points / cells - 0.5) * sides)

    def _seated(self, x: Tensor, item: Tensor, places: Tensor) -> Tensor:
        """Move each row's antenna to the first of these places that are free. If too few are, it stays."""
        places = places.to(x).clamp(*self._box(x))
        flat = x.flatten(1, -2)
        now = flat.take_along_dim(item[:, None, None], 1)
        array = flat.unflatten(1, (-1, self.count)).take_along_dim(item[:, None, None, None] // self.count, 1)
        others = torch.arange(self.count, device=x.device) != item[:, None, None] % self.count
        is_near = _squared_distances(array[:, 0], places) < (self.spacing * (1 + 1e-6)) ** 2
        taken = (is_near & others.mT).any(1)
        taken |= _squared_distances(now, places)[:, 0] < (min(NEAREST_SEAT, self.longest) / 8) ** 2
        order = taken.to(torch.int8).argsort(dim=1, stable=True)[:, : self.seats, None]
        seats = torch.where(taken[..., None].gather(1, order), now, places.take_along_dim(order, 1))
        return with_item(flat, item, seats).view(len(x), self.seats, *self.shape)


def _squared_distances(few: Tensor, many: Tensor) -> Tensor:
    """Return ``[rows, few, many]``. A sum over the short axis of the coordinates would be several times slower."""
    planes = few.mT[..., None] - many.mT.contiguous()[:, :, None]
    return planes.square().sum(1)
