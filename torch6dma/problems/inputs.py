"""The arguments of `maximize`, as tensors on one device."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch6dma.errors import InputError, warn_all
from torch6dma.numerics.arrays import as_tensor, like_precision

from .chance import Random
from .kinds import VariableKind
from .problem import Values
from .search import is_continuous


def device_and_precision(data: Mapping[str, Any], device: torch.device | str | None, dtype: torch.dtype) -> Tensor:
    """Return an empty real tensor that has both. The device is by default that of the data."""
    if not isinstance(dtype, torch.dtype) or dtype not in (
        torch.float32,
        torch.float64,
        torch.complex64,
        torch.complex128,
    ):
        raise InputError(f"dtype is {dtype}, expected torch.float32 or torch.float64.")
    devices = [each.device for each in data.values() if isinstance(each, Tensor) and not each.is_cpu]
    try:
        return torch.empty(0, dtype=dtype.to_real(), device=device or next(iter(devices), "cpu"))
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"device={device} cannot be used: {str(error).splitlines()[0]}") from None


def _converted(name: str, values: Any, like: Tensor) -> Tensor:
    given = as_tensor(name, values).detach().resolve_conj()
    if not is_continuous(given):
        return given.to(like.device, copy=True)
    tensor = like_precision(given, like).clone()
    largest = given[given.isfinite()].abs().max().item() if given.isfinite().any() else 0
    if largest and not torch.finfo(like.dtype).tiny < largest < torch.finfo(like.dtype).max:
        raise InputError(f"{name} goes up to {largest:.3g}, which {like.dtype} cannot hold. Pass dtype=torch.float64.")
    return tensor


def checked_data(data: Mapping[str, Any], like: Tensor) -> tuple[Values, int]:
    """Return the data and the number of instances. Without data there is one."""
    found = {name: _converted(f"data[{name!r}]", values, like) for name, values in data.items()}
    lengths = {tuple(each.shape[:1]) for each in found.values()} or {(1,)}
    if len(lengths) > 1 or lengths & {(), (0,)}:
        shapes = ", ".join(f"{name} {list(each.shape)}" for name, each in found.items())
        raise InputError(
            f"The data have the shapes {shapes}. The first axis of each must be the instance. "
            "Leave what all instances share out of data, and use it in the function directly."
        )
    return found, lengths.pop()[0]


def one_start(name: str, kind: object, like: Tensor) -> Tensor:
    """Return a row of a variable, which shows its shape and its type."""
    if not isinstance(kind, VariableKind):
        raise InputError(f"variables[{name!r}] is a {type(kind).__name__}, expected a kind such as Antennas or Box.")
    drawn = kind.draw(Random(torch.Generator().manual_seed(0), 3, 1, like.device))
    if not isinstance(drawn, Tensor) or drawn.shape[:1] != (3,):
        raise InputError(f"{type(kind).__name__}.draw must return a row for each start, as random.uniform(…) does.")
    drawn = like_precision(drawn, like) if is_continuous(drawn) else drawn
    if not isinstance(start := kind.project(drawn), Tensor) or (start.shape, start.dtype) != (drawn.shape, drawn.dtype):
        raise InputError(f"{type(kind).__name__}.project must keep the shape and the dtype of its argument.")
    return start[0]


def given_values(
    argument: str, values: Mapping[str, Any], kinds: Mapping[str, VariableKind], instances: int, like: Tensor
) -> Values:
    """Return ``fixed`` or ``start`` with a row for each instance."""
    found = {}
    for name, value in values.items():
        place = f"{argument}[{name!r}]"
        if name not in kinds:
            raise InputError(f"{place} is not among the free variables {', '.join(kinds)}.")
        model, value = one_start(name, kinds[name], like), _converted(place, value, like)
        if value.shape not in (model.shape, (instances, *model.shape)):
            each = [instances, *model.shape]
            raise InputError(
                f"{place} has shape {list(value.shape)}, expected {each[1:]}, or {each} for each instance."
            )
        loses = (value.is_complex() and not model.is_complex()) or (not is_continuous(model) and (value % 1 != 0).any())
        if loses or not value.isfinite().all():
            raise InputError(f"{place} must hold finite numbers that fit the variable's {model.dtype}.")
        found[name] = value = value.to(model.dtype).expand(instances, *model.shape)
        if ((kinds[name].project(value) - value).abs() > 0.02 * kinds[name].step(value)).any():
            fate = "It is used as it is" if argument == "fixed" else "It is moved inside"
            warn_all([f"{place} lies outside the variable's limits. {fate}. Regions are centred on 0."])
    return found
