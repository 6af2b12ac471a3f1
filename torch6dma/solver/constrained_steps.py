"""How the steps of a search keep a user's constraints."""

import torch
from torch import Tensor

from torch6dma.hardware import Design

from .priorities import Priorities


class WithConstraints(Priorities):
    """Other priorities, and an augmented Lagrangian for the constraints.

    Constraint g, divided by its scale, has the weight max(0, λ + STIFFNESS·g), where λ integrates g. The objective has
    a scale too, so no unit matters.
    """

    STIFFNESS = 0.5
    INTEGRAL = 0.05
    MOST = 1000.0
    GROWTH = 0.5  # Both gains grow by this share of λ, so that a large λ is reached in time.
    SMOOTHING = 0.5
    RESCALE_EVERY = 10

    def __init__(self, inner: Priorities) -> None:
        assert inner.problem.constraints is not None
        self.inner = inner
        self.constraints = inner.problem.constraints
        self.calls = 0
        self.follow_rates = True
        self.rates = inner.rates
        self.recent = inner.rates.clone()
        self.integral = inner.rates.new_zeros(())

    def go_on_from(self, inner: Priorities) -> None:
        """Keep the multipliers, for the same drops with new weights and new rates."""
        self.inner = inner
        self.recent = inner.rates

    def _rescale(self, own: Tensor, design: Design) -> None:
        inner = self.inner

        def objective(rates: Tensor, design: Design) -> Tensor:
            return (own * rates).sum(-1) + inner.multiple * inner.problem.value(inner.rates.clone(), design)

        self.unit = self.constraints.step_change(objective, self.recent, design)[:, None]
        self.scales = self.constraints.scales(self.recent, design)
        self.margins = self.constraints.margins(self.recent, design)

    @torch.enable_grad()
    def __call__(self) -> Tensor:
        own = self.inner()
        design = self.inner.design().map(Tensor.detach)
        if self.calls % self.RESCALE_EVERY == 0:
            self._rescale(own, design)
        self.calls += 1
        rates = self.recent.clone().requires_grad_()
        values = self.constraints(rates, design)
        excess = ((values.detach() + self.margins) / self.scales).nan_to_num(3.0).clamp(-3, 3)
        excess = excess * (1 + self.GROWTH * self.integral)
        self.integral = (self.integral + self.INTEGRAL * excess).clamp(0, self.MOST)
        weights = (self.integral + self.STIFFNESS * excess).clamp_min(0)
        # An adaptive optimizer remembers the gradient's size, so that size is kept steady.
        self.share = 1 / (1 + weights.norm(dim=1)).to(own)
        self.factors = self.share[:, None] * (self.unit * weights / self.scales).to(own)
        slopes = torch.autograd.grad((self.factors * values).sum() + 0 * rates.sum(), rates)[0]
        return self.share[:, None] * own - slopes

    def direct_value(self) -> Tensor:
        values = self.constraints(self.recent.clone(), self.inner.design())
        return self.share * self.inner.direct_value() - (self.factors * values).sum(1).to(self.share)

    def observe(self, rates: Tensor) -> None:
        self.inner.observe(rates)
        self.recent.lerp_(rates, self.SMOOTHING)
