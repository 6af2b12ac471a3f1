"""The kinds of variable that share out a power: a precoder, a covariance matrix, and shares of a total."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch6dma.errors import InputError, check_count
from torch6dma.numerics.arrays import as_real
from torch6dma.numerics.linalg import abs2

from .chance import Random
from .forms import Scaled, Squared
from .kinds import SearchedAs, SimpleSet, VariableKind, for_rows, limits_of

STEP = 0.25  # of a variable's typical entry


class Followed(NamedTuple):
    """The ``channel`` and the ``noise`` of a `Precoder`."""

    channel: Callable[..., Tensor]
    noise: Tensor


class Precoder(VariableKind):
    """A complex matrix ``[antennas, streams]`` whose squared norm is at most ``power``.

    Args:
        antennas: Its rows.
        streams: Its columns. Column k is meant for user k, and further ones may serve sensing.
        power: The limit on its squared norm: one number, or one for each instance.
        per_antenna: Whether each row has that limit, in the place of the whole matrix.
        channel: ``channel(x, data)`` returns ``[rows, users, antennas]`` from the other variables, where user k
            receives h_kᴴ·w. The precoder then follows that channel while the other variables move, and keeps its
            nulls. This changes only how the search moves: every precoder within the limit stays reachable. Under
            fading the precoder is one matrix for all samples, so return the mean channel or its estimate.
        noise: The users' noise power, in the unit of |h_kᴴ·w|². It is one number or ``[users]``, and 1 by default.
    """

    followed: Followed | None = None
    limits_each_antenna = False

    def __init__(
        self,
        antennas: int,
        streams: int,
        power: ArrayLike,
        per_antenna: bool = False,
        *,
        channel: Callable[..., Tensor] | None = None,
        noise: ArrayLike | None = None,
    ) -> None:
        self.shape = check_count("Precoder's antennas", antennas), check_count("streams", streams)
        self.power: Any = limits_of("power", power)
        if not isinstance(per_antenna, bool):
            raise InputError(f"per_antenna is {per_antenna!r}, expected True or False. The limit itself is power.")
        self.limits_each_antenna = per_antenna
        if type(self).project is not Precoder.project and (channel is not None or isinstance(self.power, Tensor)):
            raise InputError(
                f"{type(self).__name__} has a projection of its own, so it cannot follow a channel, "
                "nor have a power for each instance."
            )
        if channel is not None:
            self.followed = _followed(channel, 1.0 if noise is None else noise)
        elif noise is not None:
            raise InputError("The Precoder's noise has no effect without its channel. Pass both, or neither.")

    def with_power(self, power: float, per_antenna: bool) -> "Precoder":
        twin = copy.copy(self)
        twin.power = power
        twin.limits_each_antenna = per_antenna
        return twin

    def as_searched(self) -> SearchedAs | None:
        if not isinstance(self.power, Tensor):
            return None
        return SearchedAs(self.with_power(1.0, self.limits_each_antenna), Scaled(self.power.sqrt()))

    def _loads(self, x: Tensor) -> Tensor:
        """Return each limited part's power over its limit, ``[rows, antennas or 1, 1]``."""
        axes = (-1,) if self.limits_each_antenna else (-2, -1)
        return abs2(x).sum(axes, keepdim=True) / for_rows(self.power, x)

    def draw(self, random: Random) -> Tensor:
        columns = torch.complex(random.normal(*self.shape), random.normal(*self.shape))
        return columns * for_rows(self.power, columns) ** 0.5

    def project(self, x: Tensor) -> Tensor:
        return x * self._loads(x).clamp_min(1).rsqrt()

    def smooth_limits(self, x: Tensor) -> Tensor:
        return self._loads(x).flatten(1) - 1

    def simple_set(self) -> SimpleSet | None:
        return SimpleSet(power=self.power, parts=self.shape[0] if self.limits_each_antenna else 1)

    def step(self, x: Tensor) -> Tensor:
        """Steps follow the matrix's present size. Well under the limit, each column has a step of its own."""
        columns = abs2(x).mean(-2, keepdim=True)
        whole = columns.mean(-1, keepdim=True).clamp_min(1e-20 * for_rows(self.power, x))
        is_free = self._loads(x).amax(-2, keepdim=True) < 0.5
        return STEP * torch.where(is_free, columns.maximum(1e-4 * whole), whole).sqrt()


def _followed(channel: Callable[..., Tensor], noise: ArrayLike) -> Followed:
    if not callable(channel):
        raise InputError(f"The Precoder's channel is a {type(channel).__name__}, expected a function of (x, data).")
    noises = as_real("noise", noise).detach().cpu().double()
    if noises.ndim > 1 or not ((noises > 0) & noises.isfinite()).all():
        raise InputError(
            "The Precoder's noise must be one positive number, or one for each user. "
            "If it differs between instances, divide by its square root in the channel."
        )
    return Followed(channel, noises)


def _water_level(values: Tensor, total: Tensor | float) -> Tensor:
    """Return the μ ``[rows, 1]`` at which max(0, values − μ) adds up to the total."""
    counts = torch.arange(1, values.shape[1] + 1, device=values.device)
    return ((values.sort(descending=True).values.cumsum(1) - total) / counts).amax(1, keepdim=True)


class Simplex(VariableKind):
    """``count`` numbers of at least 0 that add up to ``total``, such as shares of a power or of the time.

    ``total`` is one number, or one for each instance.
    """

    def __init__(self, count: int, total: ArrayLike = 1.0) -> None:
        self.count = check_count("Simplex's count", count)
        self.total = limits_of("total", total)

    def as_searched(self) -> SearchedAs | None:
        return SearchedAs(Simplex(self.count), Scaled(self.total)) if isinstance(self.total, Tensor) else None

    def draw(self, random: Random) -> Tensor:
        weights = -(1 - random.uniform(self.count)).log()
        return weights / weights.sum(1, keepdim=True) * for_rows(self.total, weights)

    def project(self, x: Tensor) -> Tensor:
        exact = x.double()
        return (exact - _water_level(exact, for_rows(self.total, exact))).clamp_min(0).to(x.dtype)

    def step(self, x: Tensor) -> Tensor | float:
        return STEP * for_rows(self.total, x) / self.count


class Covariance(VariableKind):
    """A Hermitian, positive semidefinite matrix ``[size, size]`` whose trace is at most ``trace``.

    ``trace`` is one number, or one for each instance.
    """

    def __init__(self, size: int, trace: ArrayLike) -> None:
        self.size = check_count("Covariance's size", size)
        self.trace = limits_of("trace", trace)

    def as_searched(self) -> SearchedAs:
        """The search holds a root W of the matrix W·Wᴴ, which needs no eigenvalues to stay semidefinite."""
        if isinstance(self.trace, Tensor):
            return SearchedAs(Root(self.size, self.size, 1.0), Squared(Scaled(self.trace)))
        return SearchedAs(Root(self.size, self.size, self.trace), Squared(None))

    def draw(self, random: Random) -> Tensor:
        root = torch.complex(random.normal(self.size, self.size), random.normal(self.size, self.size))
        return root @ root.mH * for_rows(self.trace, root) / abs2(root).sum((1, 2), keepdim=True)

    def project(self, x: Tensor) -> Tensor:
        powers, modes = torch.linalg.eigh((x + x.mH).to(torch.complex128) / 2)
        level = _water_level(powers, for_rows(self.trace, powers)).clamp_min(0)
        return ((modes * (powers - level).clamp_min(0)[:, None]) @ modes.mH).to(x.dtype)

    def step(self, x: Tensor) -> Tensor | float:
        return STEP * for_rows(self.trace, x) / self.size


class Root(Precoder):
    """The root of a `Covariance`. Its columns are not the streams of any users."""
