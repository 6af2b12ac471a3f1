"""Searches need gradients, whatever mode their caller is in."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

from torch6dma.channel import StatisticalCSI
from torch6dma.hardware import Design

P = ParamSpec("P")
R = TypeVar("R")


def with_gradients(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function outside ``torch.inference_mode``, on copies of the drops and designs that were made inside it."""

    @wraps(function)
    def outside(*args: P.args, **kwargs: P.kwargs) -> R:
        with torch.inference_mode(False), torch.enable_grad():
            values: Any = [_ordinary(value) for value in args]
            named: Any = {name: _ordinary(value) for name, value in kwargs.items()}
            return function(*values, **named)

    return outside


def _ordinary(value: Any) -> Any:
    if isinstance(value, StatisticalCSI) and (value.power.is_inference() or value.directions.is_inference()):
        return value[list(range(len(value)))]  # Picking by a list copies.
    if isinstance(value, Design) and any(tensor.is_inference() for tensor in value.named().values()):
        return value.with_values({name: tensor.clone() for name, tensor in value.named().items()})
    return [_ordinary(each) for each in value] if isinstance(value, list) else value
