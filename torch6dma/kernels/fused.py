"""The ``fused`` backend: which formulas its CPU kernels replace, and in which cases."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch6dma.channel import Ensemble, Fading, Pattern, cosine, response, rotation_matrix, to_frame
from torch6dma.channel.ensemble import Draw, sample_count
from torch6dma.design import budget, sampler
from torch6dma.design.problem import Problem
from torch6dma.design.solver import Solver
from torch6dma.design.system import System
from torch6dma.design.variables import Variables
from torch6dma.receivers import Centralized, Local, Receiver, Terms, local

from . import ops
from .step import DirectSampler

THREADS = 2  # workspaces counted in the memory budget; each further thread adds one


def has_kernel(receiver: Receiver) -> bool:
    """A subclass that redefines a formula is no longer what the kernel computes."""
    kind = type(receiver)
    return kind.combine in (Local.combine, Centralized.combine) and kind.terms is Receiver.terms


def samples_of(ensemble: Ensemble, fading: Draw) -> ops.Samples:
    ensemble.check(fading)
    if isinstance(fading, Fading):
        return ops.Samples(fading.keys, ensemble.user_streams(), fading.start, fading.samples, fading.paired)
    return ops.Samples(torch.zeros(2), ensemble.user_streams(), 0, sample_count(fading), given=fading)


def _needs_gradient(*values: object) -> bool:
    return torch.is_grad_enabled() and any(isinstance(v, Tensor) and v.requires_grad for v in values)


def _inputs(receiver: Receiver, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> tuple[Any, ...]:
    matrices = receiver.matrices(weights) if isinstance(receiver, Local) else None
    return ensemble.response, matrices, samples_of(ensemble, fading)


def _hashed(fading: Fading, paths: Tensor, backend: str) -> Tensor:
    drawn = ops.draw_fading(fading.keys, fading.start, fading.samples, fading.paired, paths.flatten(1))
    return drawn.unflatten(2, paths.shape[1:])


def _steer(
    directions: Tensor, power: Tensor, positions: Tensor, orientations: Tensor, pattern: Pattern, backend: str
) -> Tensor:
    if directions.requires_grad:
        return NotImplemented
    if pattern is cosine:
        return ops.Steer.apply(directions, power.sqrt(), positions, orientations, True)
    gains = response.path_gains(to_frame(directions, rotation_matrix(orientations)), power, pattern)
    return ops.Steer.apply(directions, gains, positions, orientations, False)


def _moments(ensemble: Ensemble, fading: Draw) -> Tensor:
    if _needs_gradient(ensemble.response, fading):
        return NotImplemented
    return ops.local_moments(ensemble.response, samples_of(ensemble, fading))


def _terms(receiver: Receiver, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> Terms:
    if not has_kernel(receiver) or _needs_gradient(ensemble.response, weights, fading):
        return NotImplemented
    return Terms(*ops.sinr_terms(*_inputs(receiver, ensemble, weights, fading)))


def _mean_rates(receiver: Receiver, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> Tensor:
    if not has_kernel(receiver) or _needs_gradient(fading):
        return NotImplemented
    return ops.ErgodicRates.apply(*_inputs(receiver, ensemble, weights, fading))


def _weighted_rate(
    receiver: Receiver, ensemble: Ensemble, weights: Tensor | None, fading: Draw, priorities: Tensor
) -> tuple[Tensor, Tensor]:
    if not has_kernel(receiver) or sample_count(fading) > ensemble.max_samples or _needs_gradient(fading, priorities):
        return NotImplemented
    value, rates = ops.WeightedRate.apply(*_inputs(receiver, ensemble, weights, fading), ensemble.prelog * priorities)
    return value, ensemble.prelog * rates


def _sampler(problem: Problem, solver: Solver, variables: Variables, first_step: int) -> sampler.Sampler:
    if not DirectSampler.covers(problem, solver, variables):
        return NotImplemented
    return DirectSampler(problem, solver, variables, first_step)


def _working_memory(size: budget.Size, system: System) -> budget.Memory:
    links, antennas = size.aps * size.users, system.panel.antennas
    response = links * size.paths * (160 + antennas * size.complex_bytes * 6)
    if not has_kernel(system.receiver):
        return budget.formula_memory(size, system)._replace(drop=response)
    lanes = 16 * 16 * (3 * links * antennas + size.aps * antennas**2 + links * size.paths + 3 * size.users**2)
    return budget.Memory(THREADS * lanes, response, size.users * 200, most_samples=512)


KERNELS: dict[Callable[..., Any], Callable[..., Any]] = {
    Fading.hashed: _hashed,
    response.steer: _steer,
    local.sampled_moments: _moments,
    Receiver.terms: _terms,
    Receiver.mean_rates: _mean_rates,
    Receiver.weighted_rate: _weighted_rate,
    sampler.sampler_for: _sampler,
    budget.working_memory: _working_memory,
}
