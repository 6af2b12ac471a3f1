"""The kernels as torch operations. The kernels check no bounds, so every shape is checked here."""

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from . import batch, random, steering
from .lanes import WIDTH

# Rounding H Hᴴ in float32 changes the noise level by about 1e-7·‖H‖². Past this ‖H‖² a drop runs in float64.
SINGLE_PRECISION_LIMIT = 2e4
_launch_lock = threading.Lock()  # Numba's fallback thread pool aborts on concurrent calls


class Samples(NamedTuple):
    """Fading for the kernels: drawn from ``keys`` and ``streams``, or ``given`` as [drops, samples, APs, users, paths]."""

    keys: Tensor
    streams: Tensor
    start: int
    count: int  # type: ignore[assignment]
    given: Tensor | None = None


def _launch(kernel: Callable[..., None], *args: Any) -> None:
    """Run a kernel on as many threads as torch uses."""
    threads = torch.get_num_threads()
    with _launch_lock:
        previous = numba.get_num_threads()
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
        try:
            kernel(*(arg.detach().numpy() if isinstance(arg, Tensor) else arg for arg in args))
        finally:
            numba.set_num_threads(previous)
    if torch.get_num_threads() != threads:  # Numba's first launch resets an OpenMP runtime that it shares with torch.
        torch.set_num_threads(threads)


def _dense(tensor: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    return tensor.detach().to(dtype).expand(shape).resolve_conj().resolve_neg().contiguous()


def _blocks(samples: int) -> int:
    return -(-samples // WIDTH)


def _from_lanes(lanes: Tensor, samples: int) -> Tensor:
    """Turn real [drops, blocks, ..., 16] into [drops, samples, ...]."""
    return lanes.movedim(-1, 2).flatten(1, 2)[:, :samples]


def draw_fading(keys: Tensor, start: int, samples: int, paths: Tensor) -> Tensor:
    """Return complex64 [drops, samples, paths] for the path numbers ``paths`` [drops, paths]."""
    drops, count = paths.shape
    out = torch.empty(drops, _blocks(samples), count, 2, WIDTH, dtype=torch.float32)
    _launch(random.draw, out, _dense(keys, (drops, 2), torch.int32), start, _dense(paths, paths.shape, torch.int32))
    return torch.view_as_complex(_from_lanes(out, samples).contiguous())


def _run(
    kernel: Callable[..., None], response: Tensor, samples: Samples, inputs: list[Tensor], outputs: list[Tensor]
) -> None:
    """Run a `batch` kernel, and again in double precision for the drops that need it."""
    drops, aps, users, _, paths = response.shape
    given = torch.empty(drops, 0, aps, users, paths, 2, WIDTH, dtype=response.dtype.to_real())
    if samples.given is not None:
        fading = _dense(samples.given, (drops, samples.count, aps, users, paths), response.dtype)
        padded = torch.cat([fading, fading.new_zeros(drops, -samples.count % WIDTH, aps, users, paths)], 1)
        given = torch.view_as_real(padded).unflatten(1, (-1, WIDTH)).movedim(2, -1).contiguous()
    keys, streams = _dense(samples.keys, (drops, 2), torch.int32), _dense(samples.streams, (drops, users), torch.int32)
    source = [_dense(response, response.shape, response.dtype), keys, streams, given]
    limit = SINGLE_PRECISION_LIMIT if response.dtype == torch.complex64 else math.inf
    skipped = torch.empty(drops, dtype=torch.bool)
    _launch(kernel, *source, samples.start, samples.count, limit, skipped, *inputs, *outputs)
    if skipped.any():
        wider = {torch.float32: torch.float64, torch.complex64: torch.complex128}

        def promote(tensors: list[Tensor]) -> list[Tensor]:
            return [(t[skipped] if len(t) else t).to(wider.get(t.dtype, t.dtype)) for t in tensors]

        results = promote(outputs)
        settings = (samples.start, samples.count, math.inf, skipped[skipped])
        _launch(kernel, *promote(source), *settings, *promote(inputs), *results)
        for output, result in zip(outputs, results, strict=True):
            if len(output):
                output[skipped] = result.to(output.dtype)


def local_moments(response: Tensor, samples: Samples) -> Tensor:
    """Return the mean of Hᴴ G in complex128, [drops, APs, users, users]. Not differentiable."""
    drops, aps, users = response.shape[:3]
    total = torch.zeros(drops, aps, users, users, dtype=torch.complex128)
    _run(batch.moments, response, samples, [], [total])
    return (total + total.tril(-1).mH) / samples.count


def _receive(
    response: Tensor, weights: Tensor | None, samples: Samples, priorities: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return the SINR terms in lanes and, given priorities, the gradients of Σ priority·rate."""
    drops, aps, users = response.shape[:3]
    real = response.dtype.to_real()
    if priorities is None:
        scaled = torch.empty(0, users, dtype=real)
    else:
        scaled = _dense(priorities, (drops, users), real) / (samples.count * math.log(2))
    terms = torch.empty(drops, _blocks(samples.count), 2, users, 2, WIDTH, dtype=real)
    grad_response = response.new_zeros(len(scaled), *response.shape[1:])
    if weights is None:
        _run(batch.centralized, response, samples, [scaled], [terms, grad_response])
        return terms, grad_response, None
    grad_weights = response.new_zeros(len(scaled), aps, users, users)
    inputs = [_dense(weights, (drops, aps, users, users), response.dtype), scaled]
    _run(batch.local, response, samples, inputs, [terms, grad_response, grad_weights])
    return terms, grad_response, grad_weights


def sinr_terms(response: Tensor, weights: Tensor | None, samples: Samples) -> tuple[Tensor, Tensor]:
    """Return w_kᴴh_k and the disturbance, [drops, samples, users]. Not differentiable.

    ``weights`` is c of the local receiver, or None for the centralized one.
    """
    terms = _from_lanes(_receive(response, weights, samples, None)[0], samples.count)
    return torch.complex(terms[:, :, 0, :, 0], terms[:, :, 0, :, 1]), terms[:, :, 1, :, 0]


def _mean_rates(terms: Tensor, samples: int) -> Tensor:
    sinr = (terms[:, :, 0, :, 0].square() + terms[:, :, 0, :, 1].square()) / terms[:, :, 1, :, 0]
    sinr[:, -1, :, (samples - 1) % WIDTH + 1 :] = 0
    return sinr.log1p_().sum(-1).sum(1) / (samples * math.log(2))


class ErgodicRates(torch.autograd.Function):
    """Mean rates [drops, users]. The backward pass draws the fading again, so nothing is kept for each sample."""

    @staticmethod
    def forward(ctx: Any, response: Tensor, weights: Tensor | None, samples: Samples) -> Tensor:
        ctx.save_for_backward(response, weights)
        ctx.samples = samples
        return _mean_rates(_receive(response, weights, samples, None)[0], samples.count)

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
        rates = _mean_rates(terms, samples.count)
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
            _dense(directions.movedim(-1, 2), (drops, aps, 3, users, paths), real).view(drops * aps, 3, -1),
            _dense(gains, gains.shape, real).view(drops * aps, -1),
            _dense(positions, (drops, aps, antennas, 3), real).flatten(0, 1),
            _dense(orientations, (drops, aps, 3), real).flatten(0, 1),
        )
        out = torch.empty(drops, aps, users, antennas, paths, dtype=real.to_complex())
        _launch(steering.steer, torch.view_as_real(out).flatten(0, 1), *inputs, cosine)
        ctx.save_for_backward(*inputs)
        ctx.cosine = cosine
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        drops, aps, users, antennas, paths = grad.shape
        gains, positions, orientations = grads = [torch.empty_like(t) for t in ctx.saved_tensors[1:]]
        pairs = torch.view_as_real(_dense(grad, grad.shape, grad.dtype)).flatten(0, 1)
        _launch(steering.steer_adjoint, pairs, *ctx.saved_tensors, ctx.cosine, *grads)
        shaped = gains.view(drops, aps, users, paths), positions.view(drops, aps, antennas, 3)
        return None, *shaped, orientations.view(drops, aps, 3), None
