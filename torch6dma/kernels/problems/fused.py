"""Which formula of `torch6dma.problems` each kernel stands for, and the tensors that it gets."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6dma.kernels.fused.launch import Task, launch
from torch6dma.kernels.fused.problems import following as following_kernels
from torch6dma.kernels.fused.problems import forcing, sinr, steps, waves
from torch6dma.kernels.fused.problems.rows import TASK_ROWS
from torch6dma.kernels.fused.simd.lanes import WIDTH
from torch6dma.problems import channels, following, metrics, precoders, stepper
from torch6dma.problems.coordinates import Coordinates
from torch6dma.problems.kinds import SimpleSet, simple_set
from torch6dma.problems.problem import Values

from .written_out import WrittenOut, applied, plainly, with_one_batch

LARGEST_MATRIX = 24  # antennas or users. The scratch of larger ones leaves the cache, and PyTorch is as fast.


def _rows(tensor: Tensor, axes: int) -> np.ndarray:
    """Return ``[rows, real numbers]``. For a contiguous tensor it shares the memory, so a kernel can fill it."""
    array = np.ascontiguousarray(tensor.detach().resolve_conj().resolve_neg().numpy())
    array = array.reshape(math.prod(tensor.shape[: tensor.ndim - axes]), -1)
    return array.view(array.real.dtype)


def _empty_like(tensor: Tensor) -> Tensor:
    return tensor.new_empty(tensor.shape)


def _launch(task: Task, first: np.ndarray, *others: Any) -> None:
    launch(task, -(-len(first) // TASK_ROWS), first, *others)


def _summed_waves(positions: Tensor, directions: Tensor, gains: Tensor | None, formula: Callable[..., Any]) -> Tensor:
    """Return ``[..., groups, antennas]`` for directions ``[..., groups, paths, d]``."""
    sizes = tuple(directions.shape[-3:])

    def arrays(places: Tensor, ways: Tensor, *amplitudes: Tensor) -> list[np.ndarray]:
        rows = _rows(places, 2)
        return [rows, _rows(ways, 3), _rows(amplitudes[0], 2) if amplitudes else np.empty((len(rows), 0), rows.dtype)]

    def forward(places: Tensor, *others: Tensor) -> list[Tensor]:
        out = places.new_empty(*places.shape[:-2], sizes[0], places.shape[-2], dtype=places.dtype.to_complex())
        _launch(waves.summed_waves, _rows(out, 2), *arrays(places, *others), *sizes)
        return [out]

    def backward(gradients: Sequence[Tensor], inputs: Sequence[Tensor], _: Any, wanted: Sequence[bool]) -> list[Any]:
        given = arrays(*inputs)
        found = [_empty_like(each) if is_wanted else None for each, is_wanted in zip(inputs, wanted, strict=True)]
        targets = [np.empty((len(given[0]), 0), given[0].dtype)] * 3
        for index, (each, axes) in enumerate(zip(found, (2, 3, 2), strict=False)):
            if each is not None:
                targets[index] = _rows(each, axes)
        _launch(waves.summed_waves_backward, *targets, _rows(gradients[0], 2), *given, *sizes)
        return found

    inputs = with_one_batch((positions, 2), (directions, 3), *([] if gains is None else [(gains, 2)]))
    return applied(WrittenOut(formula, forward, backward), *inputs)[0]


def _plane_waves(positions: Tensor, directions: Tensor, _: str) -> Tensor:
    """The formula is symmetric. With the two arguments exchanged, the kernel's result has the right layout."""

    def formula(ways: Tensor, places: Tensor) -> list[Tensor]:
        return [channels.plane_waves(places[..., 0, :], ways, "reference")]

    if not (positions.numel() and directions.numel()):
        return NotImplemented
    return _summed_waves(directions, positions[..., None, :], None, formula)


def _summed_paths(positions: Tensor, directions: Tensor, gains: Tensor, _: str) -> Tensor:
    if not (positions.numel() and directions.numel() and gains.numel()):
        return NotImplemented
    return _summed_waves(positions, directions, gains, plainly(channels.summed_paths))


def _signal_ratios(channel: Tensor, precoder: Tensor, noise: Tensor | float, _: str) -> Tensor:
    """A noise that is a tensor may hold a 0, or want a gradient. The formula takes both."""
    users, antennas = channel.shape[-2:]
    sizes = antennas, precoder.shape[-1]
    if max(users, *sizes) > LARGEST_MATRIX or not (channel.numel() and precoder.numel()):
        return NotImplemented
    levels = torch.as_tensor(noise, dtype=channel.dtype.to_real())
    if levels.requires_grad or torch._C._are_functorch_transforms_active() or not levels.numpy().all():
        return NotImplemented

    def arrays(rows: Tensor, columns: Tensor, noises: Tensor) -> list[np.ndarray]:
        return [_rows(rows, 2), _rows(columns, 2), _rows(noises.clone(memory_format=torch.contiguous_format), 1)]

    def forward(*inputs: Tensor) -> list[Tensor]:
        out = _empty_like(inputs[2])
        _launch(sinr.sinr, _rows(out, 1), *arrays(*inputs), *sizes)
        return [out]

    def backward(gradients: Sequence[Tensor], inputs: Sequence[Tensor], *_: Any) -> list[Any]:
        found = [_empty_like(each) for each in inputs[:2]]
        _launch(
            sinr.sinr_backward, *(_rows(each, 2) for each in found), _rows(gradients[0], 1), *arrays(*inputs), *sizes
        )
        return [*found, None]

    passes = WrittenOut(plainly(metrics.signal_ratios), forward, backward)
    levels = levels.expand(*levels.shape[:-1], users)
    return applied(passes, *with_one_batch((channel, 2), (precoder, 2), (levels, 1)))[0]


def _forcing_beams(channel: Tensor, regularization: Tensor | float | None, _: str) -> Tensor:
    users, antennas = channel.shape[-2:]
    alpha = torch.as_tensor(0.0 if regularization is None else regularization, dtype=torch.float64)
    if not users <= antennas <= LARGEST_MATRIX or alpha.requires_grad or not channel.numel():
        return NotImplemented
    numbers = (users, antennas, precoders.LEAST_REGULARIZATION, 0)
    if regularization is None:
        numbers = (users, antennas, users * precoders.RIDGE, 1)

    def formula(rows: Tensor, alphas: Tensor) -> list[Tensor]:
        return [precoders.forcing_beams(rows, None if regularization is None else alphas, "reference")]

    def forward(rows: Tensor, alphas: Tensor) -> list[Tensor]:
        out = _empty_like(rows.mT)
        _launch(forcing.beams, _rows(out, 2), _rows(rows, 2), _rows(alphas, 1), *numbers)
        return [out]

    def backward(gradients: Sequence[Tensor], inputs: Sequence[Tensor], *_: Any) -> list[Any]:
        rows, alphas = inputs
        found = _empty_like(rows)
        _launch(
            forcing.beams_backward, _rows(found, 2), _rows(gradients[0], 2), _rows(rows, 2), _rows(alphas, 1), *numbers
        )
        return [found, None]

    return applied(WrittenOut(formula, forward, backward), *with_one_batch((channel, 2), (torch.atleast_1d(alpha), 1)))[
        0
    ]


def _shaped_beams(loaded: Tensor, residual: Tensor, _: str) -> Sequence[Tensor]:
    sizes = (*loaded.shape[1:], residual.shape[2])  # users, antennas, streams
    if max(sizes) > LARGEST_MATRIX:
        return NotImplemented

    def forward(rows: Tensor, columns: Tensor) -> list[Tensor]:
        out = _empty_like(columns)
        amplitudes = torch.empty(len(rows), min(sizes[0], sizes[2]), dtype=torch.float64)
        _launch(following_kernels.beams, _rows(out, 2), _rows(amplitudes, 1), _rows(rows, 2), _rows(columns, 2), *sizes)
        return [out, amplitudes]

    def backward(gradients: Sequence[Tensor], inputs: Sequence[Tensor], *_: Any) -> list[Tensor]:
        found = [_empty_like(each) for each in inputs]
        given = [_rows(gradients[0], 2), _rows(gradients[1], 1), *(_rows(each, 2) for each in inputs)]
        _launch(following_kernels.beams_backward, *(_rows(each, 2) for each in found), *given, *sizes)
        return found

    passes = WrittenOut(plainly(following.shaped_beams), forward, backward, results=2)
    return applied(passes, loaded, residual)


class FusedStepper(stepper.Stepper):
    """`Stepper` for variables that each lie in a `SimpleSet`."""

    def __init__(self, coordinates: Coordinates, sets: list[SimpleSet], like: Tensor) -> None:
        self.coordinates = coordinates
        self.taken = 0
        start = coordinates.point(coordinates.x) * coordinates.units
        self.rows = start.to(like.dtype)
        self.state = [_in_lanes(start), _in_lanes(coordinates.units)]
        self.state += [np.zeros_like(self.state[0]), np.zeros_like(self.state[0])]
        self.sets = _described(sets, coordinates.sizes)

    def values(self) -> Values:
        return self.coordinates.x | self.coordinates.variables_of(self.rows)

    def step(self, gradients: Values, gamma: float) -> None:
        self.taken += 1
        gradient = np.concatenate([_rows(each, each.ndim - 1) for each in gradients.values()], 1)
        self.rows = torch.empty_like(self.rows)
        debias = math.sqrt(1 - stepper.BETA**self.taken)
        _launch(steps.step, self.rows.numpy(), gradient, *self.state, *self.sets, float(gamma), debias)


def _in_lanes(values: Tensor) -> np.ndarray:
    """Turn ``[rows, numbers]`` into ``[blocks, numbers, WIDTH]``. Ones fill the last block."""
    padded = torch.nn.functional.pad(values, (0, 0, 0, -len(values) % WIDTH), value=1.0)
    return padded.unflatten(0, (-1, WIDTH)).mT.contiguous().numpy()


def _described(sets: list[SimpleSet], sizes: list[int]) -> list[np.ndarray]:
    """Return the ``bounds``, the ``balls`` and the ``arrays`` of the kernel."""
    bounds = []
    balls = []
    arrays = []
    first = 0
    for each, size in zip(sets, sizes, strict=True):
        bounds.append(np.stack([np.broadcast_to(np.ravel(bound), size) for bound in (each.lower, each.upper)]))
        if each.power is not None:
            length = size // each.parts
            balls += [[start, start + length - 1, each.power] for start in range(first, first + size, length)]
        if each.spacing is not None:
            count, axes, gap = each.spacing
            arrays += [[start, count, axes, gap] for start in range(first, first + size, count * axes)]
        first += size
    tables = np.concatenate(bounds, 1), np.reshape(balls, (-1, 3)), np.reshape(arrays, (-1, 4))
    return [np.ascontiguousarray(each, float) for each in tables]


def _stepper_for(coordinates: Coordinates, like: Tensor, _: str) -> stepper.Stepper:
    sets = [simple_set(coordinates.kinds[name]) for name in coordinates.names]
    known = [each for each in sets if each is not None]
    return FusedStepper(coordinates, known, like) if len(known) == len(sets) else NotImplemented


KERNELS: dict[Callable[..., Any], Callable[..., Any]] = {
    channels.plane_waves: _plane_waves,
    channels.summed_paths: _summed_paths,
    metrics.signal_ratios: _signal_ratios,
    precoders.forcing_beams: _forcing_beams,
    following.shaped_beams: _shaped_beams,
    stepper.stepper_for: _stepper_for,
}
