"""The arguments of the formulas, which may be tensors, NumPy arrays, lists or numbers, as tensors that fit together."""

import functools
import math
import sys
from collections.abc import Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch6dma.errors import InputError, warn_all
from torch6dma.numerics.arrays import as_tensor

Array = Tensor | ArrayLike
SEARCH_MODULE = "torch6dma.problems.chunks"


def together(axes: int, **arrays: Array) -> list[Tensor]:
    """Return the arrays on one device and in one precision. Each needs at least this many axes.

    The precision is the highest of the arrays', and the device is a GPU if one of them is there.
    """
    tensors = [as_tensor(name, each) for name, each in arrays.items()]
    for name, tensor in zip(arrays, tensors, strict=True):
        if tensor.ndim < axes:
            raise InputError(f"{name} has shape {list(tensor.shape)}, expected at least {axes} axes.")
    dtype = functools.reduce(torch.promote_types, [each.dtype for each in tensors], torch.float32)
    real = dtype.to_real()
    device = next((each.device for each in tensors if not each.is_cpu), tensors[0].device)
    return [each.to(device, real.to_complex() if each.is_complex() else real) for each in tensors]


def as_complex(tensor: Tensor) -> Tensor:
    return tensor.to(tensor.dtype.to_complex())


def matrices(**arrays: Array) -> list[Tensor]:
    """Return complex matrices, `together`."""
    return [as_complex(each) for each in together(2, **arrays)]


def require_real(**tensors: Tensor) -> None:
    for name, tensor in tensors.items():
        if tensor.is_complex():
            raise InputError(f"{name} is complex, expected real numbers.")


def powers(name: str, value: Array, like: Tensor) -> Tensor | float:
    """Return a number as it is, and anything else in the precision and on the device of ``like``.

    A negative power is refused. In a tensor it becomes NaN, since it may come from a variable, and lie on a GPU.
    """
    if isinstance(value, Tensor):
        require_real(**{name: value})
        tensor = value.to(like.device, like.dtype.to_real())
        return tensor.masked_fill(tensor < 0, torch.nan)
    if isinstance(value, int | float) and 0 <= value < math.inf:
        return float(value)
    tensor = as_tensor(name, value)
    require_real(**{name: tensor})
    if not ((tensor >= 0) & tensor.isfinite()).all():
        raise InputError(f"{name} must be finite and not negative. It is a linear power, and not in decibels.")
    return tensor.item() if tensor.ndim == 0 else tensor.to(like.device, like.dtype.to_real())


def for_each_matrix(name: str, value: Array, like: Tensor, axes: int = 2) -> Tensor | float:
    """Return `powers` ``[...]`` with ``axes`` more axes, for a ``like`` that has as many after its leading ones."""
    found = powers(name, value, like)
    if not isinstance(found, Tensor):
        return found
    leading = like.shape[: like.ndim - axes]
    _check_shape(name, found.shape, leading, f"one number, or one for each of the leading axes {list(leading)}")
    return found.reshape(*found.shape, *[1] * axes)


def for_each_user(name: str, value: Array, channel: Tensor) -> Tensor | float:
    """Return `powers` ``[..., users]`` for a channel ``[..., users, antennas]``."""
    found = powers(name, value, channel)
    if isinstance(found, Tensor):
        shape = channel.shape[:-1]
        _check_shape(name, found.shape, shape, f"one number, or [..., users] that fits {list(shape)}")
    return found


def _fits(shape: Sequence[int], target: Sequence[int]) -> bool:
    return all(1 in (size, other) or size == other for size, other in zip(shape[::-1], target[::-1], strict=False))


def _check_shape(name: str, shape: Sequence[int], target: Sequence[int], expected: str) -> None:
    """Broadcasting matches the last axes. Warn where a user may as well have meant the first, which is the instance."""
    if math.prod(shape) == 1:
        return
    missing = len(target) - len(shape)
    from_first = f"{name}[{', '.join(['...'] + ['None'] * missing)}]"
    fits_first = missing > 0 and all(size in (1, other) for size, other in zip(shape, target, strict=False))
    if not _fits(shape, target):
        remedy = f" If its first axis is the instance, pass {from_first}." if fits_first else ""
        raise InputError(f"{name} has shape {list(shape)}, expected {expected}.{remedy}")
    if fits_first and shape[0] > 1 and not _is_in_a_search():
        text = f"{name} has shape {list(shape)}, which fits both the first and the last axes of {list(target)}."
        warn_all([f"{text} It is matched with the last. Pass {from_first} for the first, or {name}[None] as it is."])


def _is_in_a_search() -> bool:
    """A search calls a function on several counts of rows, so two axes that agree by chance mislead nobody there."""
    frame: Any = sys._getframe()
    while frame and frame.f_globals.get("__name__") != SEARCH_MODULE:
        frame = frame.f_back
    return frame is not None
