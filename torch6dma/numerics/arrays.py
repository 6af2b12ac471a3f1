"""A user's arrays as tensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6dma.errors import InputError


def as_tensor(name: str, values: Any) -> Tensor:
    """Return a tensor as it is, and a copy of an array or of nested lists."""
    if isinstance(values, Tensor):
        return values
    try:
        array = np.asarray(values)
        return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError):
        raise InputError(f"{name} is not a rectangular array of numbers. Pad short rows to one length.") from None


def as_real(name: str, values: Any) -> Tensor:
    """Return single- or double-precision real numbers."""
    tensor = as_tensor(name, values)
    if tensor.is_complex():
        raise InputError(f"{name} is complex, expected real numbers. A path's power is its amplitude's |a|².")
    return tensor if tensor.dtype in (torch.float32, torch.float64) else tensor.float()


def sent(values: Any, like: Tensor) -> Tensor:
    """Return host values in the dtype and on the device of ``like``, without waiting for a GPU."""
    host = torch.as_tensor(values, dtype=like.dtype)
    return (host.contiguous().pin_memory() if like.is_cuda and host.is_cpu else host).to(like.device, non_blocking=True)


def like_precision(values: Tensor, like: Tensor) -> Tensor:
    """Return real or complex values in the precision and on the device of a real tensor."""
    return values.to(like.device, like.dtype.to_complex() if values.is_complex() else like.dtype)


def for_each_drop(values: Tensor, like: Tensor) -> Tensor:
    """The same, with a row for each drop of ``like`` where one row served all."""
    return like_precision(values, like).expand(len(like), *values.shape[1:])


def where(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` for a mask over the leading axes."""
    return torch.where(mask.reshape(*mask.shape, *[1] * (chosen.ndim - mask.ndim)), chosen, other)


def pair_offsets(points: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Return the differences of these rows of ``[..., points, dimensions]``, with a gradient that is repeatable.

    PyTorch adds up the gradient of ``index_select`` in a varying order on CUDA, and that of indexing on a CPU.
    """
    if points.is_cpu:
        return points.index_select(-2, first) - points.index_select(-2, second)
    return points[..., first, :] - points[..., second, :]


def drop_rows(index: Any, count: int) -> list[int]:
    """Return the rows that a number, a slice, a list of numbers or a mask picks."""
    rows = np.arange(count)[index.cpu().numpy() if isinstance(index, Tensor) else index]
    if rows.ndim > 1:
        raise IndexError("Pick drops with one number, slice or list.")
    return np.atleast_1d(rows).tolist()


def check_result(place: str, result: object, shape: Sequence[int | None], axes: str, is_complex: bool = False) -> None:
    """Refuse what a user's method returned unless it is a tensor of this shape and kind. None is any length."""
    if isinstance(result, Tensor) and result.ndim == len(shape):
        fits = all(size in (None, found) for size, found in zip(shape, result.shape, strict=True))
        if fits and (result.is_complex() if is_complex else result.is_floating_point()):
            return
    found = f"{result.dtype} {list(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
    sizes = ", ".join("any" if size is None else str(size) for size in shape)
    raise InputError(f"{place} returned {found}, expected {'complex' if is_complex else 'real'} [{sizes}]: {axes}.")
