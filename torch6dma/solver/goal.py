"""A problem's objective on its drops: what it asks of each user, and its value."""

from functools import cached_property

from torch import Tensor

from torch6dma.backends.coverage import redefined
from torch6dma.channel import StatisticalCSI
from torch6dma.errors import InputError
from torch6dma.hardware import Design

from .objective import Objective, penalty


class Goal:
    """The part of a `Problem` that needs no system and no fading."""

    csi: StatisticalCSI
    objective: Objective

    @property
    def like_rates(self) -> Tensor:
        """A tensor with the shape ``[drops, users]``, the precision and the device of the rates."""
        return self.csi.power[:, 0, :, 0]

    @property
    def constrained(self) -> bool:
        """Whether there is a minimum rate."""
        return self.objective.has_min_rate

    @cached_property
    def min_rates(self) -> Tensor:
        """Each user's least rate, ``[drops, users]``."""
        return self.objective.min_rates(self.like_rates, self.csi.slots)

    @property
    def reachable(self) -> Tensor:
        """Mark the users that have a path, ``[drops, users]``."""
        return self.csi.power.sum((1, 3)) > 0

    @property
    def user_weights(self) -> Tensor:
        """Return the objective's weights, ``[drops, users]``."""
        if self.csi.origin is not None:
            self.objective.check(len(self.csi.origin.users))
        return self.objective.user_weights(self.like_rates, self.csi.slots)

    @cached_property
    def own(self) -> set[str]:
        """The names that a user's subclass of the objective defines."""
        return redefined(self.objective)

    @property
    def own_value(self) -> bool:
        return "value" in self.own or "utility" in self.own

    def value(self, rates: Tensor, design: Design) -> Tensor:
        """Return `Objective.value`, checked."""
        value = self.objective.value(rates.to(self.csi.power.dtype), design, self.csi)
        if not (isinstance(value, Tensor) and value.shape == rates.shape[:1] and value.is_floating_point()):
            found = f"{value.dtype} {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise InputError(f"{self.value_name} returned {found}, expected one real number a drop, [{len(rates)}].")
        return value

    @property
    def value_name(self) -> str:
        return f"{type(self.objective).__name__}.{'value' if 'value' in self.own else 'utility'}"

    def merit(self, rates: Tensor, design: Design) -> Tensor:
        """Return the objective less a penalty for missed minimum rates, ``[drops]``."""
        if "value" not in self.own or "score" in self.own:
            return self.objective.score(rates, self.reachable, self.csi.slots)
        value = self.value(rates, design).double()
        if self.constrained:  # Whatever the value's unit, its inverse hyperbolic sine is small beside the penalty.
            value = value.asinh()
        return value - penalty(self.objective, rates, self.reachable, self.csi.slots)
