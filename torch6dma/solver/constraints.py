"""A user's `Objective.constraints` on some drops, with the scales that take their units out."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torch6dma.channel import StatisticalCSI
from torch6dma.hardware import Design, Variable
from torch6dma.numerics.arrays import check_result, like_precision

from .objective import Objective

PROBES = 8  # random steps behind each scale
STEP_CHANGE = 0.25  # A step changes a small rate by about this share, and a large one by as many bit/s/Hz.
RATE_ERROR = 1.5  # times ``objective.margin`` is the error allowed for in each rate, in the same two senses


class Constraints:
    """Called with rates and a design, it returns the constraints, checked.

    Args:
        free: The variables that a search may change, with their usual steps.
    """

    def __init__(self, objective: Objective, csi: StatisticalCSI, free: Mapping[str, Variable]) -> None:
        self.objective = objective
        self.csi = csi
        self.free = free
        self.name = f"{type(objective).__name__}.constraints"
        generator = torch.Generator().manual_seed(0)  # All drops share the probes, so that chunks do not matter.

        def probes(like: Tensor) -> Tensor:
            dtype = torch.complex64 if like.is_complex() else torch.float32
            return like_precision(torch.randn(PROBES, 1, *like.shape[1:], generator=generator, dtype=dtype), csi.power)

        self.of_rates = probes(csi.power[:, 0, :, 0])
        self.of_design = {name: variable.step * probes(variable.start) for name, variable in free.items()}

    def __call__(self, rates: Tensor, design: Design) -> Tensor:
        values = self.objective.constraints(rates.to(self.csi.power.dtype), design, self.csi)
        check_result(self.name, values, (len(rates), None), "drops, constraints")
        return values

    @torch.no_grad()
    def step_change(self, function: Callable[[Tensor, Design], Tensor], rates: Tensor, design: Design) -> Tensor:
        """Return how much one random step changes a function. Where that is 0, return its size, or else 1."""
        held = design.named()
        before = function(rates, design).double()
        after = []
        for probe in range(PROBES):
            moved = {name: self.free[name].clip(held[name] + step[probe]) for name, step in self.of_design.items()}
            after.append(function(self._changed(rates, STEP_CHANGE, probe), design.with_values(moved)))
        change = _spread(after, before)
        return torch.where(change > 0, change, torch.where(before.abs() > 0, before.abs(), 1.0))

    def scales(self, rates: Tensor, design: Design) -> Tensor:
        """Return the `step_change` of each constraint, ``[drops, C]`` in float64."""
        return self.step_change(self, rates, design)

    @torch.no_grad()
    def margins(self, rates: Tensor, design: Design) -> Tensor:
        """Return how far sampling errors in the rates may move each constraint. It is 0 if no rate takes part."""
        error = RATE_ERROR * self.objective.margin
        after = [self(self._changed(rates, error, probe, signs=True), design) for probe in range(PROBES)]
        return _spread(after, self(rates, design).double())

    def _changed(self, rates: Tensor, size: float, probe: int, signs: bool = False) -> Tensor:
        direction = self.of_rates[probe].sign() if signs else self.of_rates[probe].clamp(-3, 3)
        return rates + size * rates.clamp_max(1) * direction


def _spread(after: list[Tensor], before: Tensor) -> Tensor:
    """Return the root mean square of the finite changes."""
    return (torch.stack(after).double() - before).nan_to_num(0.0, 0.0, 0.0).square().mean(0).sqrt()
