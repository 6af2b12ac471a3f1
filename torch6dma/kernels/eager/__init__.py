"""The ``torch`` backend: the formulas, but for a solver step of the local receivers, which takes `local_gradient`.

Autograd would launch three times as many operations for it. The channel's own gradient still comes from autograd, so
this serves any response.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch6dma.backends.coverage import EAGER_STEP
from torch6dma.solver import Solver, sampler
from torch6dma.solver.problem import Problem
from torch6dma.solver.variables import Variables

from .local_gradient import rates_and_gradient


class EagerSampler(sampler.Sampler):
    def sampled_gradients(self) -> tuple[dict[str, Tensor], Tensor]:
        design = self.variables.working()
        params = self.variables.params
        ensemble = self.prepared.drawn(self.fading)(design)
        channel = ensemble.sample(self.fading).contiguous()
        assert design.weights is not None
        weights = design.weights.to(channel.dtype)
        bits = ensemble.prelog / math.log(2)
        priorities = self.priorities() * (-2 * bits / channel.shape[1])
        sinr, *grads = rates_and_gradient(channel, weights, priorities, ensemble.strong)
        ends = [*zip((channel, weights), grads, strict=True)]
        if isinstance(direct := self.priorities.direct_value(), Tensor):
            ends.append((direct, torch.full_like(direct, -1)))
        outputs, seeds = zip(*(end for end in ends if end[0].requires_grad), strict=True)
        found = torch.autograd.grad(outputs, list(params.values()), seeds, materialize_grads=True)
        rates = bits * sinr.log1p_().mean(1) if self.priorities.follow_rates else self.priorities.rates
        return dict(zip(params, found, strict=True)), rates


def sampler_for(problem: Problem, solver: Solver, variables: Variables, steps: range) -> sampler.Sampler:
    if sampler.step_gaps(EAGER_STEP, problem, solver):
        return NotImplemented
    return EagerSampler(problem, solver, variables, steps)


KERNELS: dict[Callable[..., Any], Callable[..., Any]] = {sampler.sampler_for: sampler_for}
