"""The kernels that have a hand-written backward pass, as autograd functions."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from torch6dma.channel.ensemble import SINGLE_PRECISION_LIMIT

from . import tensor_calls
from .launch import launch
from .pilot_estimation import estimation_task
from .simd.lanes import WIDTH
from .steering import adjoint_task, steer_task
from .tensor_calls import (
    Kernel,
    KernelFading,
    blocks,
    by_antenna,
    by_user,
    dense,
    field_arrays,
    launch_in_two_precisions,
    mean_rates,
    receive,
)


class ErgodicRates(torch.autograd.Function):
    """Mean rates [drops, users]. The backward pass draws the fading again, so nothing is kept for each sample."""

    @staticmethod
    def forward(ctx: Any, kernel: Kernel, response: Tensor, weights: Tensor | None, samples: KernelFading) -> Tensor:
        ctx.save_for_backward(response, weights)
        ctx.kernel = kernel
        ctx.samples = samples
        return mean_rates(receive(kernel, response, weights, samples, None)[0], samples.size)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        response, weights = ctx.saved_tensors
        _, grad_response, grad_weights = receive(ctx.kernel, response, weights, ctx.samples, grad)
        return None, grad_response, grad_weights, None


class WeightedRate(torch.autograd.Function):
    """Σ priority·rate [drops], and the rates as constants. Known priorities let one pass give value and gradient."""

    @staticmethod
    def forward(
        ctx: Any, kernel: Kernel, response: Tensor, weights: Tensor | None, samples: KernelFading, priorities: Tensor
    ) -> tuple[Tensor, Tensor]:
        terms, grad_response, grad_weights = receive(kernel, response, weights, samples, priorities)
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
        return None, *grads, None, None


class PrecoderMoments(torch.autograd.Function):
    """See `torch6dma.receivers.ap_moments.precoder_moments`. The backward pass draws the fading again."""

    @staticmethod
    def forward(
        ctx: Any, kernel: Kernel, response: Tensor, rows: Tensor, samples: KernelFading, whole: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        ctx.save_for_backward(response, rows)
        ctx.kernel = kernel
        ctx.samples = samples
        users = response.shape[2]
        means, squares, spread = tensor_calls.served_moments(kernel, response, rows, samples, whole).tensor_split(
            [users, 2 * users], 3
        )
        return means.contiguous(), squares.real.contiguous(), spread.to(response.dtype).contiguous()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        response, rows = ctx.saved_tensors
        grad = torch.cat([each.to(response.dtype) for each in grads], 3)
        return None, *tensor_calls.served_moments_adjoint(ctx.kernel, response, rows, ctx.samples, grad), None, None


class PeerCombiners(torch.autograd.Function):
    """See `torch6dma.receivers.centralized.peer_mmse`."""

    @staticmethod
    def forward(ctx: Any, channel: Tensor, noise: Tensor, aps: Tensor, peers: Tensor, stiff: Tensor) -> Tensor:
        channel = dense(channel, channel.shape, channel.dtype)
        ctx.save_for_backward(channel, noise, aps, peers, stiff)
        return tensor_calls.peer_combiners(channel, noise, aps, peers, stiff, None)[0]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        channel, noise, aps, peers, stiff = ctx.saved_tensors
        return *tensor_calls.peer_combiners(channel, noise, aps, peers, stiff, grad), None, None, None


class Steer(torch.autograd.Function):
    """The array response [drops, APs, users, antennas, paths]; see `torch6dma.channel.array_response`."""

    @staticmethod
    def forward(
        ctx: Any, directions: Tensor, gains: Tensor, positions: Tensor, orientations: Tensor, cosine: bool
    ) -> Tensor:
        drops, aps, users, paths = gains.shape
        antennas = positions.shape[-2]
        real = gains.dtype
        inputs = (
            dense(directions.movedim(-1, 2), (drops, aps, 3, users, paths), real).flatten(3),
            dense(gains, gains.shape, real).flatten(2),
            dense(positions, (drops, aps, antennas, 3), real),
            dense(orientations, (drops, aps, 3), real),
        )
        out = torch.empty(drops, aps, antennas, users * paths, dtype=real.to_complex())
        launch(steer_task, drops, out, *inputs, int(cosine), *field_arrays(None, real))
        ctx.save_for_backward(*inputs)
        ctx.cosine = int(cosine)
        return by_user(out, users)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        drops, aps, users, _, paths = grad.shape
        gains, positions, orientations = grads = [torch.empty_like(t) for t in ctx.saved_tensors[1:]]
        launch(
            adjoint_task,
            drops,
            by_antenna(grad),
            *ctx.saved_tensors,
            ctx.cosine,
            *field_arrays(None, gains.dtype),
            *grads,
        )
        return None, gains.view(drops, aps, users, paths), positions, orientations, None


class Estimate(torch.autograd.Function):
    """The whitened estimates' response, the noise factor and, if asked for, each user's whitened error covariance."""

    @staticmethod
    def forward(
        ctx: Any, response: Tensor, amplitudes: Tensor, pilots: Tensor, counted: Tensor, energy: float, errors: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        drops, aps, users, antennas, _ = response.shape
        ctx.inputs = (
            by_antenna(response),
            dense(pilots, (drops, users), torch.int64),
            dense(amplitudes, (drops, users), torch.float64),
            dense(counted, (drops, aps, users), torch.float64),
            float(energy),
        )
        known, each = (response.new_empty(count, aps, antennas, users * antennas) for count in (drops, drops * errors))
        noise = response.new_empty(drops, aps, antennas, antennas)
        ctx.stiff = torch.ones(drops, blocks(aps), dtype=torch.bool)
        if any(ctx.needs_input_grad) and response.dtype == torch.complex64:  # Reported rates keep double precision.
            received = energy * torch.linalg.vector_norm(torch.view_as_real(ctx.inputs[0]).flatten(2), dim=2).square()
            ctx.stiff = pad(received, (0, -aps % WIDTH)).view(drops, -1, WIDTH).amax(2) > SINGLE_PRECISION_LIMIT
        outputs = known, noise, each, 0, known, torch.empty(0, 0, 0).double()
        launch_in_two_precisions(estimation_task, ctx.stiff, *ctx.inputs, *outputs)
        return by_user(known, users), noise, by_user(each, users)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, known: Tensor, noise: Tensor, each: Tensor) -> tuple[Tensor | None, ...]:
        drops, aps, users = known.shape[:3]
        grads = by_antenna(known), dense(noise, noise.shape, noise.dtype), by_antenna(each)
        response = torch.empty_like(ctx.inputs[0])
        amplitudes = torch.empty(drops, blocks(aps), users, dtype=torch.float64)
        launch_in_two_precisions(estimation_task, ctx.stiff, *ctx.inputs, *grads, 1, response, amplitudes)
        return by_user(response, users), amplitudes.sum(1), None, None, None, None
