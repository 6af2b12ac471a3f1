"""A path of bounded speed, as that of a drone or of an antenna from one time slot to the next."""

import math
from collections.abc import Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch6dma.errors import InputError, check_count, check_number
from torch6dma.numerics.arrays import as_real, sent
from torch6dma.numerics.grids import inward

from .antennas import sides_of
from .chance import Random
from .kinds import VariableKind

ROUGH_SWEEPS = 2  # through the moves, after each step of a search
SWEEPS = 20  # in a projection
ROUNDINGS = 4  # of the coordinates, by which a projection stays under the longest move


class Trajectory(VariableKind):
    """Points ``[steps, d]`` in a centred line, rectangle or box, each within ``max_step`` of the one before.

    Args:
        steps: The count of points.
        size: One, two or three sides, in any unit.
        max_step: The longest move, in the same unit.
        start: If given, a point ``[d]`` within ``max_step`` of which the first lies.
        end: The same for the last point.
    """

    def __init__(
        self,
        steps: int,
        size: float | Sequence[float],
        max_step: float,
        start: ArrayLike | None = None,
        end: ArrayLike | None = None,
    ) -> None:
        self.steps = check_count("Trajectory's steps", steps)
        self.sides = sides_of(size)
        self.longest_side = self.sides.max().item()
        self.max_step = check_number("max_step", max_step, 1e-30)
        self.before = self._anchor("start", start)
        self.after = self._anchor("end", end)
        if len(self.before) and len(self.after):
            distance = (self.after - self.before).norm().item()
            if distance > (steps + 1) * self.max_step * (1 + 1e-12):
                raise InputError(
                    f"end is {distance:g} from start, and {steps + 1} moves reach {(steps + 1) * max_step:g}."
                )

    def _anchor(self, name: str, point: ArrayLike | None) -> Tensor:
        """Return ``[1, d]``, or ``[0, d]`` if there is no such point."""
        if point is None:
            return self.sides.new_zeros(0, len(self.sides))
        found = as_real(name, point).detach().cpu().double().reshape(1, -1)
        if found.shape[1] != len(self.sides) or not (found.abs() <= self.sides / 2 * (1 + 1e-6)).all():
            raise InputError(f"{name} is {found[0].tolist()}, expected one point of the region, which is centred on 0.")
        return found

    def _chain(self, x: Tensor) -> Tensor:
        """Return the points with the start before them and the end after them, in double precision."""
        exact = x.double()
        before, after = (sent(each, exact).expand(len(x), -1, -1) for each in (self.before, self.after))
        return torch.cat([before, exact, after], 1)

    def _calmest(self, x: Tensor) -> Tensor:
        """Return the trajectory with the shortest moves: a straight line, or one that stands still."""
        anchors = sent(torch.cat([self.before, self.after]), x)
        if not len(anchors):
            return x.mean(1, keepdim=True).expand_as(x)
        shares = torch.arange(1, self.steps + 1, device=x.device, dtype=x.dtype)[:, None] / (self.steps + 1)
        return anchors[0].lerp(anchors[-1], shares).expand_as(x)

    def draw(self, random: Random) -> Tensor:
        """Each start leaves the calmest way, visits a random place for a while, and comes back."""
        place = (random.uniform(1, len(self.sides)) - 0.5) * self.sides.to(random.device)
        calmest = self._calmest(place.expand(-1, self.steps, -1))
        times = (torch.arange(self.steps, device=random.device)[:, None] + 0.5) / self.steps
        visit = (2 * torch.sin(math.pi * times)).clamp_max(1)
        return calmest + visit * (place - calmest) + 0.1 * self.max_step * random.normal(*calmest.shape[1:])

    def project_simply(self, x: Tensor) -> Tensor:
        return x.clamp(*inward(-self.sides / 2, self.sides / 2, x))

    def _shortened(self, x: Tensor, sweeps: int, longest: float) -> Tensor:
        """Draw the ends of each move that is too long together: first in every other move, and then in the rest."""
        chain = self._chain(self.project_simply(x))
        own = slice(len(self.before), len(self.before) + self.steps)
        is_free = torch.zeros_like(chain[0, :, :1])
        is_free[own] = 1
        for parity in [0, 1] * sweeps:
            behind = slice(parity, -1, 2)
            ahead = slice(parity + 1, None, 2)
            moves = chain[:, ahead] - chain[:, behind]
            excess = moves * (1 - longest / moves.norm(dim=-1, keepdim=True).clamp_min(longest))
            excess = excess / (is_free[behind] + is_free[ahead])
            chain[:, behind] += is_free[behind] * excess
            chain[:, ahead] -= is_free[ahead] * excess
        return chain[:, own]

    def project_roughly(self, x: Tensor) -> Tensor:
        return self._shortened(x, ROUGH_SWEEPS, self.max_step).to(x.dtype)

    def project(self, x: Tensor) -> Tensor:
        """The set is convex. So what the sweeps leave over goes away on the way to the calmest trajectory."""
        x = self.project_simply(x)
        if self._chain(x).shape[1] == 1:
            return x
        longest = self.max_step - ROUNDINGS * torch.finfo(x.dtype).eps * self.longest_side
        near = self._shortened(x, SWEEPS, longest)
        calmest = self._calmest(near)
        lengths = self._lengths(near)
        needed = ((lengths - longest) / (lengths - self._lengths(calmest))).masked_fill(lengths <= longest, 0.0)
        share = needed.masked_fill(needed < 0, 1.0).amax(1).clamp_max(1)
        inside = self.project_simply(near.lerp(calmest, share[:, None, None]).to(x.dtype))
        return torch.where((self._lengths(x) <= self.max_step).all(1)[:, None, None], x, inside)

    def _lengths(self, x: Tensor) -> Tensor:
        return self._chain(x).diff(dim=1).norm(dim=-1)

    def overlaps(self, x: Tensor) -> Tensor:
        squares = self._chain(x).diff(dim=1).square().sum(-1)
        return (squares - self.max_step**2) / (2 * self.max_step * self.step(x))

    def smooth_limits(self, x: Tensor) -> Tensor:
        return (torch.stack([x, -x], 1) - sent(self.sides / 2, x)).flatten(1) / self.step(x)

    def step(self, x: Tensor) -> float:
        return min(self.max_step / 2, self.longest_side / 8) or self.max_step
