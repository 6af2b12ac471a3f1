"""The device and the memory of a search."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch6dma.backends.devices import automatic_device, check_gpu, prepare_cuda, usable_gpu_bytes
from torch6dma.errors import InputError, check_number

from .kinds import VariableKind

CPU_MEMORY_GB = 1.0
DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def device_and_precision(data: Mapping[str, Any], device: torch.device | str | None, dtype: torch.dtype) -> Tensor:
    """Return an empty real tensor that has both. The device is by default that of the data."""
    if not isinstance(dtype, torch.dtype) or dtype not in DTYPES:
        raise InputError(f"dtype is {dtype}, expected torch.float32 or torch.float64.")
    if device is None:
        elsewhere = [each.device for each in data.values() if isinstance(each, Tensor) and not each.is_cpu]
        device = elsewhere[0] if elsewhere else "cpu"
    place = automatic_device() if device == "auto" else _named_device(device)
    if place.type == "cuda":
        prepare_cuda()
    return torch.empty(0, dtype=dtype.to_real(), device=place)


def _named_device(name: torch.device | str) -> torch.device:
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        reason = " Apple's mps has no double precision, which the search needs." if "mps" in str(name) else ""
        raise InputError(f"device={name} cannot be used, expected auto, cpu, cuda or cuda:N.{reason}")
    if device.type == "cuda":
        check_gpu(device)
    return device


def working_bytes(memory_gb: float | None, device: torch.device) -> float:
    """A GPU pays for each launch of a kernel, so by default it takes as many instances at once as it can hold."""
    if memory_gb is not None:
        return 1e9 * check_number("memory_gb", memory_gb, 1e-6)
    return usable_gpu_bytes(device) if device.type == "cuda" else 1e9 * CPU_MEMORY_GB


def kind_on(kind: VariableKind, device: torch.device) -> VariableKind:
    """Return the kind, or a copy of it whose tensors are on the device."""
    attributes: dict[str, Any] = {}
    for owner in (*reversed(type(kind).__mro__), kind):
        attributes |= {name: each for name, each in getattr(owner, "__dict__", {}).items() if name[:2] != "__"}
    moved = {name: _on(each, device) for name, each in attributes.items()}
    changed = {name: each for name, each in moved.items() if each is not attributes[name]}
    if not changed:
        return kind
    twin = copy.copy(kind)
    for name, each in changed.items():
        object.__setattr__(twin, name, each)  # The kind may be a frozen dataclass.
    return twin


def _on(value: Any, device: torch.device) -> Any:
    """Move the tensors in plain lists, tuples and dictionaries. What needs no move is returned as it is."""
    if isinstance(value, Tensor):
        return value if value.device == device else value.to(device)
    if type(value) not in (list, tuple, dict):
        return value
    before = list(value.values() if isinstance(value, dict) else value)
    after = [_on(each, device) for each in before]
    if all(new is old for new, old in zip(after, before, strict=True)):
        return value
    return dict(zip(value, after, strict=True)) if isinstance(value, dict) else type(value)(after)
