"""What a design maximises."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch6dma.backends.coverage import redefines
from torch6dma.channel import StatisticalCSI
from torch6dma.errors import InputError, expect, warn_all
from torch6dma.hardware import Design, Panel, Variable
from torch6dma.settings import Settings, setting
from torch6dma.settings.needs import SEARCH

FAIRNESS_FLOOR = 1e-3  # bit/s/Hz added inside the logarithm, so that a user with no path leaves it finite
SHARPNESS = 8.0  # A user's share of the smoothed gradient of max_min falls with this power of the rate.
PENALTY = 1e9  # utility given up for each bit/s/Hz of shortfall when designs are ranked


@dataclass(frozen=True)
class Objective(Settings):
    """A utility of the users' ergodic rates R_k, and an optional floor under each of them.

    ``sum_rate`` is Σ w_k R_k, and ``proportional_fair`` is Σ w_k ln R_k. ``max_min`` is the least R_k / w_k, among the
    users who have a weight and a path. For one of your own, redefine `utility` or `value`, and `constraints` if it has
    any. The solver takes their gradients by autograd, at running means of the rates.

    Examples:
        >>> torch6dma.Objective(weights=[2, 1]).utility(torch.tensor([1.0, 3.0]))
        tensor(5.)
    """

    section = "objective"
    kind: str = setting(
        "sum_rate", "What the solver maximises", choices=("sum_rate", "proportional_fair", "max_min"), needs=SEARCH
    )
    weights: Sequence[float] | None = setting(
        None, "The user weights, one for each user; null is all ones", 0, 1e9, needs=SEARCH
    )
    min_rate: float | Sequence[float] = setting(
        0.0, "The least rate of a user that has a path, in bit/s/Hz: one for all, or one for each", 0, 100, needs=SEARCH
    )
    margin: float = setting(
        0.05, "The solver aims this share above min_rate, to cover its sampling error", 0, 1, needs="objective.min_rate"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is not None and not any(self.weights):
            raise InputError("objective.weights has no positive entry. Give at least one user a weight.")

    @property
    def has_min_rate(self) -> bool:
        return any(self.min_rate) if isinstance(self.min_rate, Sequence) else self.min_rate > 0

    def min_rates(self, like: Tensor, slots: Tensor | None = None) -> Tensor:
        """Return each user's least rate, in the shape of ``like``. ``slots`` is as in `user_weights`."""
        if not isinstance(self.min_rate, Sequence):
            return torch.full_like(like, self.min_rate)
        if slots is not None:
            return like.new_tensor(self.min_rate)[slots] * (slots >= 0)
        self.check(like.shape[-1])
        return like.new_tensor(self.min_rate).expand_as(like)

    def check(self, users: int) -> None:
        for name, values in (("weights", self.weights), ("min_rate", self.min_rate)):
            if isinstance(values, Sequence) and len(values) != users:
                raise InputError(f"objective.{name} has {len(values)} entries, expected one for each of {users} users.")

    def user_weights(self, like: Tensor, slots: Tensor | None = None) -> Tensor:
        """Return w over its largest entry, in the shape of ``like``, ``[..., users]``.

        ``slots`` is `StatisticalCSI.slots`. A place without a user has the weight 0.
        """
        if self.weights is None:
            return torch.ones_like(like) if slots is None else (slots >= 0).to(like)
        weights = like.new_tensor(self.weights) / max(self.weights)
        if slots is not None:
            return weights[slots] * (slots >= 0)
        self.check(like.shape[-1])
        return weights.expand_as(like)

    def utility(self, rates: Tensor, slots: Tensor | None = None) -> Tensor:
        """Return the utility ``[...]`` of ergodic rates ``[..., users]``."""
        if self.kind == "max_min":
            return self._least(rates, self.user_weights(rates, slots))
        terms = rates if self.kind == "sum_rate" else (rates + FAIRNESS_FLOOR).log()
        return (self.user_weights(rates, slots) * terms).sum(-1) * max(self.weights or [1])

    def value(self, rates: Tensor, design: Design, csi: StatisticalCSI) -> Tensor:
        """Return what is maximised, ``[drops]``. By default it is `utility`.

        Args:
            rates: Ergodic rates in bit/s/Hz, ``[drops, users]``. A user without a path has 0.
            design: The pose, the powers and the extra variables. The result may depend on them directly.
            csi: The same drops.
        """
        return self._utility(rates, csi.slots, csi.power.sum((1, 3)) > 0)

    def constraints(self, rates: Tensor, design: Design, csi: StatisticalCSI) -> Tensor:
        """Return what must be at most 0, ``[drops, C]``, from ergodic rates ``[drops, users]``. By default C is 0.

        Each column may have any unit. A design that meets all of them beats any other.
        """
        return rates[:, :0]

    def variables(self, csi: StatisticalCSI, panel: Panel) -> Mapping[str, Variable]:
        """Return by name what the solver may choose beside the pose. `value` finds it in ``design.extra``."""
        return {}

    def _least(self, rates: Tensor, weights: Tensor) -> Tensor:
        """Return the least R / w among the users who have a weight, or 0 if none has."""
        counted = weights > 0
        least = torch.where(counted, rates / torch.where(counted, weights, 1.0), torch.inf).amin(-1)
        return torch.where(counted.any(-1), least, 0.0) / max(self.weights or [1])

    def _utility(self, rates: Tensor, slots: Tensor | None, reachable: Tensor) -> Tensor:
        """Call `utility`, which a subclass may define without ``slots``."""
        if not redefines(self, "utility"):
            if self.kind == "max_min":  # A user without a path would hold it at 0.
                return self._least(rates, self.user_weights(rates, slots) * reachable)
            return self.utility(rates, slots)
        taken = inspect.signature(self.utility).parameters.values()
        if len(taken) > 1 or any(each.kind is each.VAR_POSITIONAL for each in taken):
            return self.utility(rates, slots)
        if slots is not None:
            warn_all([f"{type(self).__name__}.utility takes no slots, so places without a user count as rate 0."])
        return self.utility(rates)

    def priorities(self, weights: Tensor, rates: Tensor) -> Tensor:
        """Return a multiple of the utility's gradient in the rates, given `user_weights`.

        That of ``max_min`` is smoothed, and leaves out the users whom no panel hears.
        """
        if self.kind == "max_min":
            shares = torch.where((weights > 0) & (rates > 0), -SHARPNESS * (rates / weights).log(), -1e30).softmax(-1)
            return torch.where(weights > 0, shares / weights, 0.0)
        return weights if self.kind == "sum_rate" else weights / (rates + FAIRNESS_FLOOR)

    def score(self, rates: Tensor, reachable: Tensor, slots: Tensor | None = None) -> Tensor:
        """Rank designs in float64: the smallest shortfall under ``min_rate`` first, then the largest utility."""
        rates = rates.double()
        return self._utility(rates, slots, reachable) / max(self.weights or [1]) - penalty(
            self, rates, reachable, slots
        )


def penalty(objective: Objective, rates: Tensor, reachable: Tensor, slots: Tensor | None = None) -> Tensor:
    rates = rates.double()
    return ((objective.min_rates(rates, slots) - rates).clamp_min(0) * reachable).amax(-1) * PENALTY


def as_objective(objective: Objective | str | None) -> Objective:
    if isinstance(objective, str):
        return Objective(objective)
    expect("objective", objective, Objective)
    return objective or Objective()
