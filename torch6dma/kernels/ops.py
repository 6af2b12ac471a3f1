"""The kernels as torch operations. The kernels check no bounds, so every shape is checked here."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .centralized import centralized_task
from .lanes import WIDTH
from .launch import Task, launch
from .local import local_task, moments_task
from .random import draw_task
from .steering import adjoint_task, steer_task

# Rounding H Hᴴ in float32 changes the noise level by about 1e-7·‖H‖². Past this ‖H‖² a drop runs in float64.
SINGLE_PRECISION_LIMIT = 2e4
Arrays = list[np.ndarray]


class Samples(NamedTuple):
    """Fading drawn from ``keys`` and ``streams``, or ``given`` as [drops, samples, APs, users, paths]."""

    keys: Tensor
    streams: Tensor
    start: int
    size: int
    paired: bool = False
    given: Tensor | None = None


def _dense(tensor: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    return tensor.detach().to(dtype).expand(shape).resolve_conj().resolve_neg().contiguous()


def blocks(samples: int) -> int:
    return -(-samples // WIDTH)


def _from_lanes(lanes: Tensor, samples: int) -> Tensor:
    """Turn real [drops, blocks, ..., 16] into [drops, samples, ...]."""
    return lanes.movedim(-1, 2).flatten(1, 2)[:, :samples]


def draw_fading(keys: Tensor, start: int, samples: int, paired: bool, paths: Tensor) -> Tensor:
    """Return complex64 [drops, samples, paths] for the path numbers ``paths`` [drops, paths]."""
    drops, count = paths.shape
    out = torch.empty(drops, blocks(samples), count, 2, WIDTH, dtype=torch.float32)
    launch(
        draw_task,
        drops,
        out,
        _dense(keys, (drops, 2), torch.int32),
        start,
        int(paired),
        _dense(paths, paths.shape, torch.int32),
    )
    return torch.view_as_complex(_from_lanes(out, samples).contiguous())


def _run(task: Task, response: Tensor, samples: Samples, inputs: list[Tensor], outputs: list[Tensor]) -> None:
    drops, aps, users, _, paths = response.shape
    given = torch.empty(drops, 0, aps, users, paths, 2, WIDTH, dtype=response.dtype.to_real())
    if samples.given is not None:
        fading = _dense(samples.given, (drops, samples.size, aps, users, paths), response.dtype)
        padded = torch.cat([fading, fading.new_zeros(drops, -samples.size % WIDTH, aps, users, paths)], 1)
        given = torch.view_as_real(padded).unflatten(1, (-1, WIDTH)).movedim(2, -1).contiguous()
    keys, streams = _dense(samples.keys, (drops, 2), torch.int32), _dense(samples.streams, (drops, users), torch.int32)
    dense = [_dense(response, response.shape, response.dtype), keys, streams, given]
    source, read, written = ([tensor.numpy() for tensor in group] for group in (dense, inputs, outputs))
    run_with_fallback(task, source, (samples.start, samples.size, int(samples.paired)), read, written)


def run_with_fallback(task: Task, source: Arrays, span: tuple[int, int, int], inputs: Arrays, outputs: Arrays) -> None:
    """Run a task that takes a `Source`, and again in double precision for the drops that need it.

    ``source`` holds its four leading arrays, and ``span`` its ``start``, ``samples`` and ``paired``.
    """
    drops = len(source[0])
    skipped = np.empty(drops, bool)
    limit = SINGLE_PRECISION_LIMIT if source[0].dtype == np.complex64 else math.inf
    launch(task, drops, *source, *span, limit, skipped, *inputs, *outputs)
    if not skipped.any():
        return

    def promote(arrays: Arrays) -> Arrays:
        rows = (array[skipped] if len(array) else array for array in arrays)
        return [array if array.dtype.kind == "i" else array.astype(np.result_type(array, np.float64)) for array in rows]

    results = promote([np.zeros_like(output) for output in outputs])
    launch(task, int(skipped.sum()), *promote(source), *span, math.inf, skipped[skipped], *promote(inputs), *results)
    for output, result in zip(outputs, results, strict=True):
        if len(output):
            output[skipped] = result


def local_moments(response: Tensor, samples: Samples) -> Tensor:
    """Return the mean of Hᴴ G in complex128, [drops, APs, users, users]. Not differentiable."""
    drops, aps, users = response.shape[:3]
    total = torch.zeros(drops, aps, users, users, dtype=torch.complex128)
    _run(moments_task, response, samples, [], [total])
    return (total + total.tril(-1).mH) / samples.size


def _receive(
    response: Tensor, weights: Tensor | None, samples: Samples, priorities: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return the SINR terms in lanes and, given priorities, the gradients of Σ priority·rate."""
    drops, aps, users = response.shape[:3]
    real = response.dtype.to_real()
    if priorities is None:
        scaled = torch.empty(0, users, dtype=real)
    else:
        scaled = _dense(priorities, (drops, users), real) / (samples.size * math.log(2))
    terms = torch.empty(drops, blocks(samples.size), 2, users, 2, WIDTH, dtype=real)
    grad_response = response.new_zeros(len(scaled), *response.shape[1:])
    if weights is None:
        _run(centralized_task, response, samples, [scaled], [terms, grad_response])
        return terms, grad_response, None
    grad_weights = response.new_zeros(len(scaled), aps, users, users)
    inputs = [_dense(weights, (drops, aps, users, users), response.dtype), scaled]
    _run(local_task, response, samples, inputs, [terms, grad_response, grad_weights])
    return terms, grad_response, grad_weights


def sinr_terms(response: Tensor, weights: Tensor | None, samples: Samples) -> tuple[Tensor, Tensor]:
    """Return w_kᴴh_k and the disturbance, [drops, samples, users]. Not differentiable.

    ``weights`` is c of the local receiver, or None for the centralized one.
    """
    terms = _from_lanes(_receive(response, weights, samples, None)[0], samples.size)
    return torch.complex(terms[:, :, 0, :, 0], terms[:, :, 0, :, 1]), terms[:, :, 1, :, 0]


def mean_rates(terms: Tensor, samples: int) -> Tensor:
    sinr = (terms[:, :, 0, :, 0].square() + terms[:, :, 0, :, 1].square()) / terms[:, :, 1, :, 0]
    sinr[:, -1, :, (samples - 1) % WIDTH + 1 :] = 0
    return sinr.log1p_().sum(-1).sum(1) / (samples * math.log(2))


class ErgodicRates(torch.autograd.Function):
    """Mean rates [drops, users]. The backward pass draws the fading again, so nothing is kept for each sample."""

    @staticmethod
    def forward(ctx: Any, response: Tensor, weights: Tensor | None, samples: Samples) -> Tensor:
        ctx.save_for_backward(response, weights)
        ctx.samples = samples
        return mean_rates(_receive(response, weights, samples, None)[0], samples.size)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None, None]:
        response, weights = ctx.saved_tensors
        _, grad_response, grad_weights = _receive(response, weights, ctx.samples, grad)
        return grad_response, grad_weights, None


class WeightedRate(torch.autograd.Function):
    """Σ priority·rate [drops], and the rates as constants. Known priorities let one pass give value and gradient."""

    @staticmethod
    def forward(
        ctx: Any, response: Tensor, weights: Tensor | None, samples: Samples, priorities: Tensor
    ) -> tuple[Tensor, Tensor]:
        terms, grad_response, grad_weights = _receive(response, weights, samples, priorities)
        rates = mean_rates(terms, samples.size)
        ctx.save_for_backward(grad_response, grad_weights)
        ctx.mark_non_differentiable(rates)
        return (priorities * rates).sum(-1), rates

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        grads = ctx.saved_tensors
        if not (grad == 1).all():
            grads = [g if g is None else g * grad.view(-1, *[1] * (g.ndim - 1)) for g in grads]
        return *grads, None, None


class Steer(torch.autograd.Function):
    """The array response [drops, APs, users, antennas, paths]; see `torch6dma.channel.array_response`."""

    @staticmethod
    def forward(
        ctx: Any, directions: Tensor, gains: Tensor, positions: Tensor, orientations: Tensor, cosine: bool
    ) -> Tensor:
        drops, aps, users, paths = gains.shape
        antennas, real = positions.shape[-2], gains.dtype
        inputs = (
            _dense(directions.movedim(-1, 2), (drops, aps, 3, users, paths), real).flatten(3),
            _dense(gains, gains.shape, real).flatten(2),
            _dense(positions, (drops, aps, antennas, 3), real),
            _dense(orientations, (drops, aps, 3), real),
        )
        out = torch.empty(drops, aps, users, antennas, paths, dtype=real.to_complex())
        launch(steer_task, drops, torch.view_as_real(out), *inputs, int(cosine))
        ctx.save_for_backward(*inputs)
        ctx.cosine = int(cosine)
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        drops, aps, users, _, paths = grad.shape
        gains, positions, orientations = grads = [torch.empty_like(t) for t in ctx.saved_tensors[1:]]
        pairs = torch.view_as_real(_dense(grad, grad.shape, grad.dtype))
        launch(adjoint_task, drops, pairs, *ctx.saved_tensors, ctx.cosine, *grads)
        return None, gains.view(drops, aps, users, paths), positions, orientations, None
