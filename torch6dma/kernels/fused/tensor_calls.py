"""The kernels as torch operations. The kernels check no bounds, so every shape is checked here."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch6dma.channel.ensemble import SINGLE_PRECISION_LIMIT
from torch6dma.channel.polarization import Field

from .centralized_mmse import centralized_task
from .cluster_mmse import cluster_task
from .diagonal_mmse import diagonal_task
from .gaussian_fading import draw_task
from .launch import Task, launch
from .local_mmse import local_task, moments_task
from .serial_mmse import serial_task
from .served_mmse import served_moments_adjoint_task, served_moments_task, served_task
from .simd.lanes import WIDTH
from .sinr_terms import uatf_task

Arrays = list[np.ndarray]


class KernelFading(NamedTuple):
    """Fading drawn from ``keys`` and ``streams``, or ``given`` as [drops, samples, APs, users, paths]."""

    keys: Tensor
    streams: Tensor
    start: int
    size: int
    paired: bool = False
    given: Tensor | None = None
    steady: Tensor | None = None


class Kernel(NamedTuple):
    """A receiver's task. ``weights`` gives its weights' shape for (APs, users), and ``chain`` the APs' order.

    ``tables`` are further inputs that have no gradient.
    """

    task: Task
    weights: Callable[[int, int], tuple[int, ...]] | None = None
    chain: list[int] | None = None
    tables: tuple[Tensor, ...] = ()

    @property
    def trains(self) -> bool:
        return self.weights is not None and self.chain is None


CENTRALIZED = Kernel(centralized_task)
DIAGONAL = Kernel(diagonal_task, lambda aps, users: (aps, users))
LOCAL = Kernel(local_task, lambda aps, users: (aps, users, users))


def serial(chain: list[int]) -> Kernel:
    return Kernel(serial_task, LOCAL.weights, chain)


def served(antennas: int, slots: Tensor, rules: Tensor) -> Kernel:
    return Kernel(served_task, lambda aps, users: (aps, users + antennas**2), tables=(slots.contiguous(), rules))


def served_moments(kernel: Kernel, response: Tensor, rows: Tensor, samples: KernelFading, whole: bool = True) -> Tensor:
    """See `torch6dma.receivers.served.filter_moments`. Unless ``whole``, ‖g‖² takes the place of g gᴴ."""
    drops, aps, users, antennas, _ = response.shape
    width = 2 * users + (antennas**2 if whole else 1)
    total = torch.zeros(drops, aps, kernel.tables[0].shape[2], width, dtype=torch.complex128)
    _run(served_moments_task, response, samples, [dense(rows, rows.shape, response.dtype), *kernel.tables], [total])
    torch.view_as_real(total).div_(samples.size)
    return total


def served_moments_adjoint(
    kernel: Kernel, response: Tensor, rows: Tensor, samples: KernelFading, grad: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gradients in the response and the rows, from that in `served_moments`."""
    (drops, aps, users, antennas, paths) = response.shape
    dtype = response.dtype
    inputs = [dense(rows, rows.shape, dtype), *kernel.tables, dense(grad, grad.shape, dtype) * (1 / samples.size)]
    grads = [response.new_empty(drops, aps, antennas, users * paths), response.new_empty(rows.shape)]
    _run(served_moments_adjoint_task, response, samples, inputs, grads, True)
    return by_user(grads[0], users), grads[1]


def launch_in_two_precisions(task: Task, stiff: Tensor, *args: object) -> None:
    """Run a task for each entry of ``stiff``: in double precision where it is marked, and elsewhere in single.

    The task's first two arguments are the entries that it is to compute, and an empty array of its real dtype.
    """
    for chosen, real in ((stiff, np.float64), (~stiff, np.float32)):
        if chosen.any():
            launch(task, chosen.numel(), chosen.flatten().to(torch.int8), np.empty(0, real), *args)


def peer_combiners(
    channel: Tensor, noise: Tensor, aps: Tensor, peers: Tensor, stiff: Tensor, grad: Tensor | None
) -> list[Tensor]:
    """Run `cluster_task`: return W or, given its gradient, those in the channel and the noise."""
    count = blocks(channel.shape[1])
    noise = dense(noise, noise.shape, torch.complex128)
    given = channel[:0] if grad is None else dense(grad, channel.shape, channel.dtype)
    out = torch.empty_like(channel)
    grad_noise = noise.new_zeros(min(len(noise), len(given)) * count, *noise.shape[1:])
    arguments = channel, noise, aps, peers, given, out, grad_noise
    launch_in_two_precisions(cluster_task, stiff.repeat_interleave(count), *arguments)
    return [out, grad_noise if count == 1 else grad_noise.unflatten(0, (len(grad_noise) // count, count)).sum(1)]


def dense(tensor: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    return tensor.detach().to(dtype).expand(shape).resolve_conj().resolve_neg().contiguous()


def by_antenna(values: Tensor) -> Tensor:
    """Turn [drops, APs, users, antennas, paths] into the kernels' [drops, APs, antennas, users × paths]."""
    moved = values.transpose(2, 3)
    return dense(moved, moved.shape, moved.dtype).flatten(3)


def by_user(values: Tensor, users: int) -> Tensor:
    return values.unflatten(3, (users, values.shape[3] // users)).transpose(2, 3)


def field_arrays(field: Field | None, real: torch.dtype) -> tuple[Tensor, Tensor]:
    if field is None:
        return torch.empty(0, 0, 0, 0, dtype=real), torch.empty(0, 0, 0, dtype=real)
    return torch.stack([field.along, field.across, field.between], 2).flatten(3).contiguous(), field.up.contiguous()


def steady_flags(steady: Tensor | None, shape: tuple[int, ...]) -> Tensor:
    return torch.empty(0, 0, 0, 0, dtype=torch.int8) if steady is None else dense(steady, shape, torch.int8)


def blocks(samples: int) -> int:
    return -(-samples // WIDTH)


def _from_lanes(lanes: Tensor, samples: int) -> Tensor:
    """Turn real [drops, blocks, ..., WIDTH] into [drops, samples, ...]."""
    return lanes.movedim(-1, 2).flatten(1, 2)[:, :samples]


def draw_fading(keys: Tensor, start: int, samples: int, paired: bool, paths: Tensor) -> Tensor:
    """Return complex64 [drops, samples, paths] for the path numbers ``paths`` [drops, paths]."""
    drops, count = paths.shape
    out = torch.empty(drops, blocks(samples), count, 2, WIDTH, dtype=torch.float32)
    launch(
        draw_task,
        drops,
        out,
        dense(keys, (drops, 2), torch.int32),
        start,
        int(paired),
        dense(paths, paths.shape, torch.int32),
    )
    return torch.view_as_complex(_from_lanes(out, samples).contiguous())


def _run(
    task: Task,
    response: Tensor,
    samples: KernelFading,
    inputs: list[Tensor],
    outputs: list[Tensor],
    backward: bool = False,
) -> None:
    drops, aps, users, _, paths = response.shape
    given = torch.empty(drops, 0, aps, users, paths, 2, WIDTH, dtype=response.dtype.to_real())
    if samples.given is not None:
        fading = dense(samples.given, (drops, samples.size, aps, users, paths), response.dtype)
        padded = torch.cat([fading, fading.new_zeros(drops, -samples.size % WIDTH, aps, users, paths)], 1)
        given = torch.view_as_real(padded).unflatten(1, (-1, WIDTH)).movedim(2, -1).contiguous()
    keys = dense(samples.keys, (drops, 2), torch.int32)
    streams = dense(samples.streams, (drops, users), torch.int32)
    if samples.given is not None:
        streams = torch.arange(users, dtype=torch.int32).repeat(drops, 1)
    arrays = [by_antenna(response), keys, streams, given, steady_flags(samples.steady, (drops, aps, users, paths))]
    trimmed = not backward and bool((streams == torch.arange(users)).all())
    arrays.append(torch.full((drops * trimmed, aps, users), paths, dtype=torch.int32))
    source, read, written = ([tensor.numpy() for tensor in group] for group in (arrays, inputs, outputs))
    run_with_fallback(task, source, (samples.start, samples.size, int(samples.paired)), read, written)


def run_with_fallback(task: Task, source: Arrays, span: tuple[int, int, int], inputs: Arrays, outputs: Arrays) -> None:
    """Run a task that takes a `Source`, and again in double precision for the drops that need it.

    ``source`` holds its six leading arrays, and ``span`` its ``start``, ``samples`` and ``paired``.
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

    count = int(skipped.sum())
    results = [np.zeros((min(count, len(each)), *each.shape[1:]), np.result_type(each, np.float64)) for each in outputs]
    launch(task, count, *promote(source), *span, math.inf, skipped[skipped], *promote(inputs), *results)
    for output, result in zip(outputs, results, strict=True):
        if len(output):
            output[skipped] = result


def local_moments(
    response: Tensor, samples: KernelFading, ap: int | None = None, mixing: Tensor | None = None
) -> Tensor:
    """Return the mean of Hᴴ G in complex128, [drops, APs, users, users]. Not differentiable.

    With ``ap`` it is of that AP alone, and with ``mixing`` [drops, users, users] of the channel times that.
    For users who are drawn apart, the entries that `Ensemble.coupled` sets to zero are not found.
    """
    drops, aps, users = response.shape[:3]
    total = torch.zeros(drops, aps if ap is None else 1, users, users, dtype=torch.complex128)
    mixing = response.new_empty(0, 0, 0) if mixing is None else dense(mixing, (drops, users, users), response.dtype)
    apart = samples.given is None and bool((samples.streams == torch.arange(users)).all())
    coupled = torch.full((drops,), int(not apart))
    _run(moments_task, response, samples, [torch.full((drops,), ap or 0), mixing, coupled], [total])
    return (total + total.tril(-1).mH) / samples.size


def own_moments(response: Tensor, samples: KernelFading) -> Tensor:
    """Return the diagonal of `local_moments`, [drops, APs, users] in float64."""
    drops, aps, users = response.shape[:3]
    total = torch.zeros(drops, aps, 1, users, dtype=torch.complex128)
    zeros = torch.zeros(drops, dtype=torch.int64)
    _run(moments_task, response, samples, [zeros, response.new_empty(0, 0, 0), zeros], [total])
    return total[:, :, 0].real / samples.size


def receive(
    kernel: Kernel, response: Tensor, weights: Tensor | None, samples: KernelFading, priorities: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return the SINR terms in lanes and, given priorities, the gradients of Σ priority·rate."""
    drops, aps, users, antennas, paths = response.shape
    real = response.dtype.to_real()
    if priorities is None:
        scaled = torch.empty(0, users, dtype=real)
    else:
        scaled = dense(priorities, (drops, users), real) / (samples.size * math.log(2))
    terms = torch.empty(drops, blocks(samples.size), 2, users, 2, WIDTH, dtype=real)
    inputs = []
    grads = [response.new_empty(len(scaled), aps, antennas, users * paths)]
    if kernel.weights is not None and weights is not None:
        inputs.append(dense(weights, (drops, *kernel.weights(aps, users)), response.dtype))
        if kernel.chain is None:
            grads.append(response.new_empty(len(scaled), *kernel.weights(aps, users)))
        else:
            inputs.append(torch.tensor(kernel.chain).repeat(drops, 1))
    _run(kernel.task, response, samples, [*inputs, *kernel.tables, scaled], [terms, *grads], priorities is not None)
    return terms, by_user(grads[0], users), grads[1] if kernel.trains else None


def sinr_terms(
    kernel: Kernel, response: Tensor, weights: Tensor | None, samples: KernelFading
) -> tuple[Tensor, Tensor]:
    """Return w_kᴴh_k and the disturbance, [drops, samples, users]. Not differentiable."""
    terms = _from_lanes(receive(kernel, response, weights, samples, None)[0], samples.size)
    return torch.complex(terms[:, :, 0, :, 0], terms[:, :, 0, :, 1]), terms[:, :, 1, :, 0]


def bound_moments(kernel: Kernel, response: Tensor, weights: Tensor | None, samples: KernelFading) -> Tensor:
    """See `torch6dma.receivers.Receiver.bound_moments`."""
    terms = receive(kernel, response, weights, samples, None)[0]
    sums = torch.empty(len(terms), 4, terms.shape[3], dtype=torch.float64)
    launch(uatf_task, len(terms), terms, samples.size, sums)
    return torch.cat([mean_rates(terms, samples.size).double()[:, None], sums / samples.size], 1)


def mean_rates(terms: Tensor, samples: int) -> Tensor:
    real, imag = terms[:, :, 0].unbind(-2)
    sinr = real.square().addcmul_(imag, imag).div_(terms[:, :, 1, :, 0])
    sinr[:, -1, :, (samples - 1) % WIDTH + 1 :] = 0
    return sinr.log1p_().sum(1).sum(-1) / (samples * math.log(2))
