"""Timing that a noisy machine disturbs evenly."""

import statistics
import time
from collections.abc import Callable

import torch


def medians(*functions: Callable[[], object], rounds: int = 7, least_seconds: float = 0.2) -> list[float]:
    """Return each function's median seconds a call. The functions take turns, after one call to warm up."""
    for function in functions:
        function()
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(rounds):
        for function, own in zip(functions, times, strict=True):
            start, calls = _now(), 0
            while not calls or time.perf_counter() - start < least_seconds:
                function()
                calls += 1
            own.append((_now() - start) / calls)
    return [statistics.median(own) for own in times]


def _now() -> float:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()
