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
PENALTY = 1e9  # utility given up for each bit/s/Hz of shortfall when designs are ranked


@dataclass(frozen=True)
class Objective(Settings):
    """A utility of the users' ergodic rates R_k, and an optional floor under each of them.

    ``sum_rate`` is Σ w_k R_k, and ``proportional_fair`` is Σ w_k ln R_k. For one of your own, redefine `utility` or
    `value`. The solver takes its gradient by autograd, at running means of the rates.

    Examples:
        >>> torch6dma.Objective(weights=[2, 1]).utility(torch.tensor([1.0, 3.0]))
        tensor(5.)
    """

    section = "objective"
    kind: str = setting(
        "sum_rate", "What the solver maximises", choices=("sum_rate", "proportional_fair"), needs=SEARCH
    )
    weights: Sequence[float] | None = setting(None, "w, one for each user; null is all ones", 0, 1e9, needs=SEARCH)
    min_rate: float = setting(0.0, "The least rate of each user that has a path, in bit/s/Hz", 0, 100, needs=SEARCH)
    margin: float = setting(
        0.05, "The solver aims this share above min_rate, to cover its sampling error", 0, 1, needs="objective.min_rate"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is not None and not any(self.weights):
            raise InputError("objective.weights has no positive entry. Give at least one user a weight.")

    @property
    def has_min_rate(self) -> bool:
        return self.min_rate > 0

    def check(self, users: int) -> None:
        if self.weights is not None and len(self.weights) != users:
            raise InputError(
                f"objective.weights has {len(self.weights)} entries, expected one for each of {users} users."
            )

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
        terms = rates if self.kind == "sum_rate" else (rates + FAIRNESS_FLOOR).log()
        return (self.user_weights(rates, slots) * terms).sum(-1) * max(self.weights or [1])

    def value(self, rates: Tensor, design: Design, csi: StatisticalCSI) -> Tensor:
        """Return what is maximised, ``[drops]``, from ergodic rates ``[drops, users]``. By default it is `utility`."""
        return self._utility(rates, csi.slots)

    def variables(self, csi: StatisticalCSI, panel: Panel) -> Mapping[str, Variable]:
        """Return by name what the solver may choose beside the pose. `value` finds it in ``design.extra``."""
        return {}

    def _utility(self, rates: Tensor, slots: Tensor | None) -> Tensor:
        taken = inspect.signature(self.utility).parameters.values() if redefines(self, "utility") else None
        if taken is None or len(taken) > 1 or any(each.kind is each.VAR_POSITIONAL for each in taken):
            return self.utility(rates, slots)
        if slots is not None:
            warn_all([f"{type(self).__name__}.utility takes no slots, so places without a user count as rate 0."])
        return self.utility(rates)

    def priorities(self, weights: Tensor, rates: Tensor) -> Tensor:
        """Return a multiple of the utility's gradient in the rates, given `user_weights`."""
        return weights if self.kind == "sum_rate" else weights / (rates + FAIRNESS_FLOOR)

    def score(self, rates: Tensor, reachable: Tensor, slots: Tensor | None = None) -> Tensor:
        """Rank designs in float64: the smallest shortfall under ``min_rate`` first, then the largest utility."""
        rates = rates.double()
        return self._utility(rates, slots) / max(self.weights or [1]) - penalty(self, rates, reachable)


def penalty(objective: Objective, rates: Tensor, reachable: Tensor) -> Tensor:
    return ((objective.min_rate - rates.double()).clamp_min(0) * reachable).amax(-1) * PENALTY


def as_objective(objective: Objective | str | None) -> Objective:
    if isinstance(objective, str):
        return Objective(objective)
    expect("objective", objective, Objective)
    return objective or Objective()
