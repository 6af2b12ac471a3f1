"""The ``fused`` backend: which formulas its CPU kernels replace. `torch6dma.backends.coverage` says in which cases."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch6dma.backends.coverage import AP_MOMENTS, DIRECT_STEP, KERNEL_MEMORY, RECEIVER_KERNELS
from torch6dma.channel import Ensemble, Fading, Pattern, Pilots, cosine, response, rotation_matrix, to_frame
from torch6dma.channel.clusters import Listed, Serving
from torch6dma.channel.ensemble import SINGLE_PRECISION_LIMIT, Draw, sample_count
from torch6dma.errors import InputError
from torch6dma.hardware.patterns import isotropic
from torch6dma.policy import surrogate_rate
from torch6dma.receivers import (
    LSFD,
    Local,
    MaximumRatio,
    Receiver,
    Serial,
    Terms,
    ap_moments,
    centralized,
    local,
    precoding,
    serial,
    served,
)
from torch6dma.solver import Solver, memory, sampler
from torch6dma.solver.problem import Problem
from torch6dma.solver.variables import Variables
from torch6dma.system import System

from . import backward_passes, policy_layout, tensor_calls
from .served_mmse import MMSE, PARTIAL, PLAIN_RATIO, RATIO
from .solver_gradient import DirectSampler

THREADS = 2  # workspaces counted in the memory budget; each further thread adds one


def _covered(fading: Draw, *parts: object) -> bool:
    if isinstance(fading, Fading):
        return RECEIVER_KERNELS.covers(*parts, fading)
    return not _needs_gradient(fading) and RECEIVER_KERNELS.covers(*parts)


def samples_of(ensemble: Ensemble, fading: Draw) -> tensor_calls.KernelFading:
    ensemble.check(fading)
    if (
        ensemble.streams is not None
        and not 0 <= ensemble.streams.min() <= ensemble.streams.max() < ensemble.streams.shape[-1]
    ):
        raise InputError("Streams must be numbered from 0 to under the number of users.")
    if isinstance(fading, Fading):
        span = fading.start, fading.samples, fading.paired
        return tensor_calls.KernelFading(fading.keys, ensemble.user_streams(), *span, steady=ensemble.steady)
    return tensor_calls.KernelFading(torch.zeros(2), ensemble.user_streams(), 0, sample_count(fading), given=fading)


def _needs_gradient(*values: object) -> bool:
    return torch.is_grad_enabled() and any(isinstance(v, Tensor) and v.requires_grad for v in values)


def _inputs(receiver: Receiver, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> tuple[Any, ...] | None:
    """Return a kernel with its arguments, if one covers the case."""
    if not _covered(fading, receiver, ensemble):
        return None
    kernel = tensor_calls.CENTRALIZED
    if isinstance(receiver, MaximumRatio):
        kernel, weights = _served(ensemble, RATIO, torch.ones(1))
    elif ensemble.serving is not None:
        if not isinstance(receiver, LSFD):
            return None
        kernel, weights = _served(ensemble, _kind(receiver), receiver.diagonals(weights))
    elif isinstance(receiver, Serial):
        if weights is None or _needs_gradient(weights):
            return None
        kernel = tensor_calls.serial(receiver.chain(ensemble.response.shape[1]))
    elif isinstance(receiver, Local):
        kernel, weights = _local(receiver, weights)
    return kernel, ensemble.response, weights if kernel.weights else None, samples_of(ensemble, fading)


def _local(receiver: Local, weights: Tensor | None) -> tuple[tensor_calls.Kernel, Tensor]:
    if isinstance(receiver, LSFD):
        return tensor_calls.DIAGONAL, receiver.diagonals(weights)
    matrices = receiver.matrices(weights)
    diagonals = matrices.diagonal(0, -2, -1)
    square = matrices.shape[-2] == matrices.shape[-1] and not _needs_gradient(matrices)
    return (
        (tensor_calls.DIAGONAL, diagonals)
        if square and matrices.count_nonzero() == diagonals.count_nonzero()
        else (tensor_calls.LOCAL, matrices)
    )


def _kind(receiver: Receiver) -> int:
    if isinstance(receiver, MaximumRatio):
        return RATIO
    return PARTIAL if receiver.partial else MMSE


def _served(
    ensemble: Ensemble, kind: int, diagonals: Tensor, downlink: bool = False
) -> tuple[tensor_calls.Kernel, Tensor]:
    (drops, aps, users, antennas, _) = ensemble.response.shape
    (index, valid) = ap_moments.served_users(ensemble)
    dtype = ensemble.response.dtype
    factor = ensemble.noise_factor
    noise = None
    kind = PLAIN_RATIO if kind == RATIO and factor is None else kind
    rules = torch.tensor([kind, float(kind < RATIO), float(downlink)]).repeat(drops, 1)
    if kind == RATIO and factor is not None:
        noise = factor.mH @ factor
    elif kind == PARTIAL and factor is not None and ensemble.serving is not None:
        noise = served.served_noise(ensemble, ensemble.serving, True)
        rules[:, 1] = factor.detach().abs().square().sum((2, 3)).amax(1) / antennas
    noise = torch.eye(antennas).expand(drops, aps, -1, -1) if noise is None else noise
    rows = torch.cat([diagonals.to(dtype).expand(drops, aps, users), noise.flatten(2).to(dtype)], -1)
    return tensor_calls.served(antennas, torch.where(valid, index, -1), rules), rows


def _filter_moments(ensemble: Ensemble, serving: Serving, served_only: bool, fading: Draw) -> Tensor:
    if _needs_gradient(ensemble.response) or not _covered(fading, ensemble):
        return NotImplemented
    kernel, rows = _served(replace(ensemble, serving=serving), PARTIAL if served_only else MMSE, torch.ones(1))
    return tensor_calls.served_moments(kernel, ensemble.response, rows, samples_of(ensemble, fading))


def _precoder_moments(receiver: Receiver, ensemble: Ensemble, fading: Draw) -> tuple[Tensor, Tensor, Tensor]:
    if not _covered(fading, receiver, ensemble):
        return NotImplemented
    (kernel, rows) = _served(ensemble, _kind(receiver), torch.ones(1))
    whole = ensemble.noise_factor is not None
    return backward_passes.PrecoderMoments.apply(kernel, ensemble.response, rows, samples_of(ensemble, fading), whole)


def _downlink_rates(
    rule: precoding.Precoding, ensemble: Ensemble, weights: Tensor | None, offsets_db: Tensor | None, fading: Draw
) -> Tensor:
    if _needs_gradient(ensemble.response, offsets_db, fading) or not AP_MOMENTS.covers(rule.receiver, ensemble):
        return NotImplemented
    if type(rule) is not precoding.Precoding or type(fading) is not Fading:
        return NotImplemented
    spread = ensemble.mean(lambda part: _precoder_moments(rule.receiver, ensemble, part)[2], fading)
    scales, served_scales = ap_moments.slot_scales(rule, ensemble, spread, offsets_db)
    kernel, rows = _served(ensemble, _kind(rule.receiver), scales, downlink=True)
    sums = ensemble.mean(
        lambda part: tensor_calls.bound_moments(kernel, ensemble.response, rows, samples_of(ensemble, part)), fading
    )
    gain, disturbance = precoding.central_moments(sums[:, 1:].movedim(1, 0))
    disturbance = disturbance + precoding.through_errors(ensemble, spread, served_scales)
    return (ensemble.prelog * precoding.hardening_rates(gain, disturbance)).to(spread.real.dtype)


def _peer_mmse(ensemble: Ensemble, channel: Tensor, noise: Tensor | None, aps: Listed, peers: Listed) -> Tensor:
    if len(channel) != len(aps[0]) or channel.shape[2::2] != ensemble.response.shape[1:3]:
        return NotImplemented
    lists = (torch.where(valid, index, -1).contiguous() for index, valid in (aps, peers))
    stiff = torch.ones(len(channel), dtype=torch.bool)
    if _needs_gradient(channel) and channel.dtype == torch.complex64:  # Reported rates keep double precision.
        energies = torch.view_as_real(ensemble.response.detach()).square().sum((2, 3, 4, 5))
        if ensemble.noise_factor is not None:  # B may be as small as the whitened thermal noise.
            energies = (energies + 1) * torch.view_as_real(ensemble.noise_factor.detach()).square().sum((2, 3, 4))
        stiff = energies.sum(1) > SINGLE_PRECISION_LIMIT
    return backward_passes.PeerCombiners.apply(
        channel, channel.new_empty(0, 0, 0, 0, 0) if noise is None else noise, *lists, stiff
    )


def _hashed(fading: Fading, paths: Tensor, backend: str) -> Tensor:
    drawn = tensor_calls.draw_fading(fading.keys, fading.start, fading.samples, fading.paired, paths.flatten(1))
    return drawn.unflatten(2, paths.shape[1:])


def _steer(
    directions: Tensor, power: Tensor, positions: Tensor, orientations: Tensor, pattern: Pattern, backend: str
) -> Tensor:
    if directions.requires_grad:
        return NotImplemented
    if pattern is cosine:
        return backward_passes.Steer.apply(directions, power.sqrt(), positions, orientations, True)
    if pattern is isotropic:
        return backward_passes.Steer.apply(directions, power.sqrt(), positions, orientations, False)
    gains = response.path_gains(to_frame(directions, rotation_matrix(orientations)), power, pattern)
    return backward_passes.Steer.apply(directions, gains, positions, orientations, False)


def _moments(ensemble: Ensemble, fading: Draw) -> Tensor:
    if _needs_gradient(ensemble.response) or not _covered(fading, ensemble):
        return NotImplemented
    return tensor_calls.local_moments(ensemble.response, samples_of(ensemble, fading))


def _own_moments(ensemble: Ensemble, fading: Draw) -> Tensor:
    if _needs_gradient(ensemble.response) or not _covered(fading, ensemble):
        return NotImplemented
    return tensor_calls.own_moments(ensemble.response, samples_of(ensemble, fading))


def _chain_moments(ensemble: Ensemble, ap: int, factor: Tensor, fading: Draw) -> Tensor:
    if _needs_gradient(ensemble.response, factor) or not _covered(fading, ensemble):
        return NotImplemented
    return tensor_calls.local_moments(ensemble.response, samples_of(ensemble, fading), ap, factor)[:, 0]


def _estimate(pilots: Pilots, true: Ensemble, assigned: Tensor, amplitudes: Tensor | None, errors: bool) -> Ensemble:
    if not RECEIVER_KERNELS.covers(pilots, true):
        return NotImplemented
    one = torch.ones(1, dtype=torch.float64)
    arguments = (
        one if amplitudes is None else amplitudes.double().clamp_min(1e-30),
        assigned,
        one,
        pilots.energy,
        errors,
    )
    response, noise, each = backward_passes.Estimate.apply(true.response, *arguments)
    true = replace(true, errors=each.contiguous() if errors else None)
    return replace(true, response=response, streams=assigned, noise_factor=noise, prelog=pilots.prelog)


def _terms(receiver: Receiver, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> Terms:
    inputs = None if _needs_gradient(ensemble.response, weights) else _inputs(receiver, ensemble, weights, fading)
    return NotImplemented if inputs is None else Terms(*tensor_calls.sinr_terms(*inputs))


def _bound_moments(receiver: Receiver, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> Tensor:
    inputs = None if _needs_gradient(ensemble.response, weights) else _inputs(receiver, ensemble, weights, fading)
    return NotImplemented if inputs is None else tensor_calls.bound_moments(*inputs)


def _mean_rates(receiver: Receiver, ensemble: Ensemble, weights: Tensor | None, fading: Draw) -> Tensor:
    inputs = _inputs(receiver, ensemble, weights, fading)
    return NotImplemented if inputs is None else backward_passes.ErgodicRates.apply(*inputs)


def _weighted_rate(
    receiver: Receiver, ensemble: Ensemble, weights: Tensor | None, fading: Draw, priorities: Tensor
) -> tuple[Tensor, Tensor]:
    one_pass = sample_count(fading) <= ensemble.max_samples and not _needs_gradient(priorities)
    if not one_pass or (inputs := _inputs(receiver, ensemble, weights, fading)) is None:
        return NotImplemented
    value, rates = backward_passes.WeightedRate.apply(*inputs, ensemble.prelog * priorities)
    return value, ensemble.prelog * rates


def _sampler(problem: Problem, solver: Solver, variables: Variables, steps: range) -> sampler.Sampler:
    if sampler.step_gaps(DIRECT_STEP, problem, solver):
        return NotImplemented
    return DirectSampler(problem, solver, variables, steps)


# The kernels' counterparts of the numbers in `torch6dma.solver.memory`:
RESPONSE_COPIES = 6
ESTIMATE_COPIES = 8
CHANNEL_COPIES = 5
GAIN_COPIES = 3
MOST_LANES = 16  # with AVX-512
USER_BYTES = 200  # A kernel returns just each user's terms for a sample.
PASS_SAMPLES = 512  # So a pass can be long.


def _working_memory(size: memory.DropSize, system: System) -> memory.Memory:
    antennas = system.panel.antennas
    response = size.links * size.paths * (memory.PATH_BYTES + antennas * size.complex_bytes * RESPONSE_COPIES)
    clustered = system.clusters.rule != "all"
    if not KERNEL_MEMORY.covers(system) or (clustered and not system.receiver.distributed):
        return memory.formula_memory(size, system)._replace(drop=response, estimate_copies=ESTIMATE_COPIES)

    # Count the complex numbers that a thread holds in each of its lanes.
    if clustered or isinstance(system.receiver, MaximumRatio):
        paths = antennas if system.pilots.count else size.paths
        numbers = size.links * (antennas + paths)
    else:
        keeps_each_aps_gains = isinstance(system.receiver, Serial) or size.users <= 2 * antennas
        gains = (size.aps if keeps_each_aps_gains else GAIN_COPIES) * size.users**2
        numbers = size.links * (CHANNEL_COPIES * antennas + size.paths) + size.aps * antennas**2 + gains
    of_threads = THREADS * MOST_LANES * memory.DOUBLE * numbers
    return memory.Memory(of_threads, response, size.users * USER_BYTES, PASS_SAMPLES, ESTIMATE_COPIES)


KERNELS: dict[Callable[..., Any], Callable[..., Any]] = {
    Fading.hashed: _hashed,
    response.steer: _steer,
    local.sampled_moments: _moments,
    serial.chain_moments: _chain_moments,
    served.filter_moments: _filter_moments,
    ap_moments.precoder_moments: _precoder_moments,
    centralized.peer_mmse: _peer_mmse,
    precoding.Precoding.rates: _downlink_rates,
    local.sampled_own_moments: _own_moments,
    Pilots.estimate: _estimate,
    Receiver.terms: _terms,
    Receiver.bound_moments: _bound_moments,
    Receiver.mean_rates: _mean_rates,
    Receiver.weighted_rate: _weighted_rate,
    sampler.sampler_for: _sampler,
    memory.working_memory: _working_memory,
    surrogate_rate.climb: policy_layout.climb,
}
