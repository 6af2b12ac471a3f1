"""The kinds of variable. Each says where its values may lie. A value has the row as its first axis."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch6dma.errors import InputError, check_count, check_number, plain
from torch6dma.numerics.arrays import as_real, sent, where
from torch6dma.numerics.grids import inward

from .chance import Random
from .forms import Exponential, Form, Roots

TINY = 1e-300
DEFAULT_STEP = 0.3  # of the starts' standard deviation
BOX_STEP = 0.08  # of the range
LEVEL_STEP = 0.25  # of the present value
LEAST_LEVEL_STEP = 1e-5  # of a Box's step, with which a level can leave 0
GRID = 101  # points of the alternating search along a side of a Box


class VariableKind(ABC):
    """A set of allowed values. For one of your own, define `draw` and `project`.

    Tensors among its attributes are moved to the search's device, in a copy of the kind.

    Examples:
        >>> class Disc(torch6dma.problems.VariableKind):
        ...     def draw(self, random):
        ...         return random.normal(2)
        ...     def project(self, x):
        ...         return x / x.norm(dim=-1, keepdim=True).clamp_min(1)
        >>> best = torch6dma.problems.maximize(lambda x, data: 3 * x["p"][:, 0] + 4 * x["p"][:, 1], {"p": Disc()})
        >>> best.x["p"].round(decimals=2)
        tensor([[0.6000, 0.8000]])
    """

    items = 0  # how many parts `reseated` can move one at a time
    seats = 16  # how many values it tries for such a part
    _default_step: float | None = None

    @abstractmethod
    def draw(self, random: Random) -> Tensor:
        """Return real or complex starts from ``random.uniform(*shape)`` or ``random.normal(*shape)``.

        The search projects them.
        """

    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """Return the nearest allowed value for each row."""

    def step(self, x: Tensor) -> Tensor | float:
        """Return how far an early step moves each real coordinate: one number, or a tensor that broadcasts to ``x``.

        Unless the set is a box, the coordinates that `project` treats together need the same step.
        """
        if self._default_step is None:
            starts = self.project(self.draw(Random(torch.Generator().manual_seed(0), 64, 1, x.device)))
            step = DEFAULT_STEP * starts.var(0).mean().sqrt().item()
            object.__setattr__(self, "_default_step", step or 1.0)  # The kind may be a frozen dataclass.
        assert self._default_step is not None
        return self._default_step

    def reseated(self, x: Tensor, item: Tensor, random: Random) -> Tensor:
        """Return ``[rows, seats, ...]``: copies of ``x`` in which each row's ``item`` has another value."""
        raise NotImplementedError

    def along_grid(self, x: Tensor, item: Tensor, random: Random) -> Tensor:
        """Return `reseated` with values from a fixed grid, for the alternating search."""
        return self.reseated(x, item, random)

    # A set may be a simple one less a few constraints, as for antennas that keep apart. Steps use that where they can.

    def project_simply(self, x: Tensor) -> Tensor:
        """Project onto the simple set."""
        return self.project(x)

    def project_roughly(self, x: Tensor) -> Tensor:
        """Project onto the simple set, and come nearer to meeting the constraints."""
        return self.project_simply(x)

    def overlaps(self, x: Tensor) -> Tensor | None:
        """Return those constraints, ``[rows, count]`` in units of `step`. Each is to be at most 0."""
        return None


def smooth_limits(kind: VariableKind, x: Tensor) -> Tensor | None:
    """Return smooth functions ``[rows, count]`` that are at most 0 just where `project_simply` changes nothing.

    A kind of ours may give them in a method of this name. They are None for other kinds, and for a subclass that has
    changed the projection. Newton's method then learns the set's shape from the projection.
    """
    method = _own_method(kind, "smooth_limits")
    return None if method is None else method(kind, x)


class SimpleSet(NamedTuple):
    """A kind's set in numbers, from which a kernel can do what `project_roughly` does.

    Attributes:
        lower, upper: Bounds for all real numbers of a row, or for each.
        power: A limit on the sum of squares in each of so many equal ``parts`` of a row.
        spacing: The antennas of an array, their axes, and their least distance.
    """

    lower: ArrayLike = -math.inf
    upper: ArrayLike = math.inf
    power: float | None = None
    spacing: tuple[int, int, float] | None = None
    parts: int = 1


def simple_set(kind: VariableKind) -> SimpleSet | None:
    """Return what a kind of ours says in a method of this name. It is None as for `smooth_limits`."""
    method = _own_method(kind, "simple_set")
    return None if method is None else method(kind)


class SearchedAs(NamedTuple):
    """The kind that a search holds in the place of another, and the form that leads from it to the other."""

    kind: VariableKind
    form: Form


def as_searched(kind: VariableKind) -> SearchedAs | None:
    """Return what a kind of ours says in a method of this name. It is None where the search holds the kind itself."""
    method = _own_method(kind, "as_searched")
    return None if method is None else method(kind)


def limits_of(name: str, value: ArrayLike) -> Tensor | float:
    """Return a positive limit: one number, or a tensor with one for each instance."""
    if isinstance(plain(value), int | float | str | None):
        return check_number(name, value, 1e-30, 1e30)
    limits = as_real(name, value).detach().cpu().double()
    if limits.ndim != 1 or not ((limits >= 1e-30) & (limits <= 1e30)).all():
        raise InputError(f"{name} must be one positive number, or one for each instance.")
    return limits


def for_rows(limit: Tensor | float, x: Tensor) -> Tensor | float:
    """Return a limit that broadcasts to rows. If it differs between the instances, each must have one row."""
    return (
        limit if not isinstance(limit, Tensor) else limit.to(x.device, x.dtype.to_real()).view(-1, *[1] * (x.ndim - 1))
    )


def _own_method(kind: VariableKind, name: str) -> Callable[..., Any] | None:
    """Return a method that describes the kind's set, unless a subclass has since changed the set."""
    for base in type(kind).__mro__:
        if name in vars(base) and base.__module__.startswith(__package__):
            return vars(base)[name]
        if vars(base).keys() & {"project", "project_simply", "project_roughly"}:
            break
    return None


def with_item(x: Tensor, item: Tensor, values: Tensor) -> Tensor:
    """Return ``[rows, seats, items, ...]`` from ``x`` ``[rows, items, ...]`` and ``values`` ``[rows, seats, ...]``."""
    chosen = item[:, None, None] == torch.arange(x.shape[1], device=x.device)
    return where(chosen, values[:, :, None].to(x.dtype), x[:, None])


class Boresights(VariableKind):
    """``count`` unit vectors ``[count, 3]``, each within ``max_tilt_deg`` of +y. With 180 they may point anywhere."""

    def __init__(self, count: int, max_tilt_deg: float) -> None:
        self.count = self.items = check_count("Boresights' count", count)
        self.max_tilt = math.radians(check_number("max_tilt_deg", max_tilt_deg, 0, 180))

    def _directions(self, area: Tensor, turn: Tensor) -> Tensor:
        y = 1 - area * (1 - math.cos(self.max_tilt))
        across = (1 - y * y).sqrt()
        angle = 2 * math.pi * turn
        return torch.stack([across * angle.cos(), y, across * angle.sin()], -1)

    def draw(self, random: Random) -> Tensor:
        return self._directions(random.uniform(self.count), random.uniform(self.count))

    def project(self, x: Tensor) -> Tensor:
        tilt = torch.atan2(x[..., ::2].norm(dim=-1), x[..., 1]).clamp_max(self.max_tilt)
        angle = torch.atan2(x[..., 2], x[..., 0])
        return torch.stack([tilt.sin() * angle.cos(), tilt.cos(), tilt.sin() * angle.sin()], -1)

    def step(self, x: Tensor) -> float:
        return min(0.15, self.max_tilt / 4) or 1.0

    def reseated(self, x: Tensor, item: Tensor, random: Random) -> Tensor:
        return with_item(x, item, self._directions(random.uniform(self.seats), random.uniform(self.seats)))


class Ports(VariableKind):
    """``count`` whole numbers from 0 to ``ports`` − 1. With ``distinct``, no two are the same."""

    def __init__(self, count: int, ports: int, distinct: bool = False) -> None:
        self.count = self.items = check_count("Ports' count", count)
        self.ports = check_count("ports", ports)
        self.distinct = distinct
        self.seats = min(ports, 64)
        if distinct and count > ports:
            raise InputError(f"{count} antennas cannot take distinct ports out of {ports}.")

    def draw(self, random: Random) -> Tensor:
        if self.distinct:
            return random.choice(self.ports, self.count)
        return (random.uniform(self.count) * self.ports).long()

    def project(self, x: Tensor) -> Tensor:
        ports = x.double().round().clamp(0, self.ports - 1).long()
        if not self.distinct:
            return ports
        # In sorted order, each takes at least the port after its predecessor's, and leaves room for those that follow.
        ordered, order = ports.sort(dim=-1, stable=True)
        rank = torch.arange(self.count, device=x.device)
        apart = (ordered - rank).cummax(-1).values.clamp_max(self.ports - self.count) + rank
        return ports.scatter(-1, order, apart)

    def step(self, x: Tensor) -> float:
        return max(1.0, self.ports / 8)

    def reseated(self, x: Tensor, item: Tensor, random: Random) -> Tensor:
        ports = random.choice(self.ports, self.seats)
        moved = with_item(x, item, ports)
        if not self.distinct:
            return moved
        left = x.gather(1, item[:, None])[:, None]  # An antenna whose port is taken gets the one that was left.
        return torch.where(x[:, None] == ports[..., None], left, moved)


class Phases(VariableKind):
    """``count`` complex numbers of modulus 1. With ``levels``, each is one of the roots of unity of that order."""

    _levels: int | None = None  # A subclass may have an attribute of its own that is called levels.

    def __init__(self, count: int, levels: int | None = None) -> None:
        self.count = check_count("Phases' count", count)
        self._levels = None if levels is None else check_count("levels", levels, 2)

    def draw(self, random: Random) -> Tensor:
        return torch.exp(2j * math.pi * random.uniform(self.count))

    def project(self, x: Tensor) -> Tensor:
        return torch.where(x == 0, 1, x.sgn()) if self._levels is None else _nearest_roots(x, self._levels)

    def step(self, x: Tensor) -> float:
        return 0.4

    def as_searched(self) -> SearchedAs | None:
        return None if self._levels is None else SearchedAs(Ports(self.count, self._levels), Roots(self._levels))


def _nearest_roots(x: Tensor, levels: int) -> Tensor:
    roots = Roots(levels)
    return roots.outward(roots.inward(x), owners=x).to(x.dtype)


class Box(VariableKind):
    """Real numbers of this ``shape``, from ``lower`` to ``upper``. The finite bounds broadcast to the shape.

    With ``log``, starts and steps are even on a logarithmic scale. That suits positive numbers over many decades.
    """

    _is_logarithmic = False

    def __init__(self, shape: int | Sequence[int], lower: ArrayLike, upper: ArrayLike, log: bool = False) -> None:
        self.shape = tuple(
            check_count("Box's shape", size) for size in (shape if isinstance(shape, Sequence) else [shape])
        )
        self.lower = self._bound("lower", lower)
        self.upper = self._bound("upper", upper)
        self.items = math.prod(self.shape)
        if (self.lower > self.upper).any():
            raise InputError("A lower bound of the Box lies above its upper bound.")
        if log and (self.lower <= 0).any():
            raise InputError("A Box on a logarithmic scale needs lower bounds above 0.")
        if log and type(self).project is not Box.project:
            raise InputError(f"{type(self).__name__} has a projection of its own, so it has no logarithmic scale.")
        self._is_logarithmic = bool(log)

    def as_searched(self) -> SearchedAs | None:
        if not self._is_logarithmic:
            return None
        return SearchedAs(Box(self.shape, self.lower.log(), self.upper.log()), Exponential(self.lower, self.upper))

    def _bound(self, name: str, value: ArrayLike) -> Tensor:
        bound = as_real(name, value).detach().cpu().double()
        if not bound.isfinite().all():
            raise InputError(f"The Box's {name} bound must be finite, because starts are drawn between the bounds.")
        try:
            return bound.broadcast_to(self.shape)
        except RuntimeError:
            raise InputError(f"{name} has shape {list(bound.shape)}, which does not fit {list(self.shape)}.") from None

    def draw(self, random: Random) -> Tensor:
        share = random.uniform(*self.shape)
        return self.lower.to(share).lerp(self.upper.to(share), share)

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(*inward(self.lower, self.upper, x))

    def smooth_limits(self, x: Tensor) -> Tensor:
        beyond = torch.stack([sent(self.lower, x) - x, x - sent(self.upper, x)], 1)
        return (beyond / self._share_of_range(x)).flatten(1)

    def simple_set(self) -> SimpleSet:
        return SimpleSet(self.lower.numpy(), self.upper.numpy())

    def step(self, x: Tensor) -> Tensor:
        return self._share_of_range(x)

    def _share_of_range(self, x: Tensor) -> Tensor:
        return torch.where(self.upper > self.lower, BOX_STEP * (self.upper - self.lower), 1.0).to(
            x.device, non_blocking=True
        )

    def _at_shares(self, x: Tensor, item: Tensor, shares: Tensor) -> Tensor:
        lower, upper = (bound.flatten().to(shares)[item, None] for bound in (self.lower, self.upper))
        moved = with_item(x.reshape(len(x), -1), item, lower.lerp(upper, shares))
        return self.project(moved.view(len(x), self.seats, *self.shape))

    def reseated(self, x: Tensor, item: Tensor, random: Random) -> Tensor:
        """Half of the values lie anywhere, and half near the present one, at distances of all sizes."""
        lower, upper = (bound.flatten().to(x.device)[item, None] for bound in (self.lower, self.upper))
        now = (x.reshape(len(x), -1).gather(1, item[:, None]) - lower) / (upper - lower + TINY)
        near = now + random.normal(self.seats // 2) * 1e-3 ** random.uniform(self.seats // 2)
        return self._at_shares(x, item, torch.cat([random.uniform(self.seats - self.seats // 2), near], 1))

    def along_grid(self, x: Tensor, item: Tensor, random: Random) -> Tensor:
        return self._at_shares(x, item, (random.choice(GRID, self.seats) / (GRID - 1)).double())


class Level(Box):
    """A `Box` of one positive number that alone makes up the objective, such as the SINR that all users reach.

    Its upper bound is a guess, and may be a million times the answer. So its steps follow its present size.
    """

    def step(self, x: Tensor) -> Tensor:
        widest = super().step(x)
        return (LEVEL_STEP * x.double()).clamp(LEAST_LEVEL_STEP * widest, widest)
