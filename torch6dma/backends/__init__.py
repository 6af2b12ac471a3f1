"""The one place that chooses between a formula and a faster kernel for it.

The model is written once, in plain PyTorch. A function of it that is marked `replaceable` may have a kernel in a
backend's module, whose ``KERNELS`` maps formulas to functions of the same arguments. For a case that
`coverage` does not list, a kernel returns ``NotImplemented`` and the formula runs. The backend
``reference`` has no kernel, and all others are tested against it.
"""

import inspect
import logging
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, wraps
from importlib import import_module
from typing import Any, ParamSpec, TypeVar

import torch

from torch6dma.errors import InputError, check_choice

from .devices import automatic_device, check_gpu, prepare_cuda

P = ParamSpec("P")
R = TypeVar("R")
LOG = logging.getLogger("torch6dma")


@dataclass(frozen=True)
class Backend:
    """``module`` holds the kernels. ``auto`` takes the backend on the device type ``preferred_on``.

    It does so only for a job of at least ``repaid_after`` solver steps. ``least_torch`` is the oldest PyTorch for it.
    ``for_problems`` holds its kernels for `torch6dma.problems`, which load without the cell-free model.
    """

    module: str | None = None
    preferred_on: str | None = None
    cpu_only: bool = False
    repaid_after: int = 0
    least_torch: str = "0"
    for_problems: str | None = None


EAGER_PROBLEMS = "torch6dma.kernels.problems.eager"
BACKENDS = {
    "auto": Backend("torch6dma.kernels.eager", for_problems=EAGER_PROBLEMS),
    "torch": Backend("torch6dma.kernels.eager", for_problems=EAGER_PROBLEMS),
    "fused": Backend(
        "torch6dma.kernels.fused", preferred_on="cpu", cpu_only=True, for_problems="torch6dma.kernels.problems.fused"
    ),
    "compiled": Backend("torch6dma.kernels.compiled", least_torch="2.7"),
    "reference": Backend(),
}


_IN_USE = ContextVar("backend", default="auto")


@contextmanager
def using(backend: str) -> Iterator[None]:
    """Let ``auto`` mean this backend, so that a user's own formulas need not pass it on."""
    token = _IN_USE.set(backend)
    try:
        yield
    finally:
        _IN_USE.reset(token)


def in_use() -> str:
    """Return the backend of the search that is running. Outside one, formulas run as they are written."""
    backend = _IN_USE.get()
    return "reference" if backend == "auto" else backend


def resolve(backend: str, device: torch.device, steps: int = 0) -> str:
    """Return the backend that a name means on a device, for a job of this many solver steps.

    Where no backend is preferred, ``auto`` stays as it is and computes as ``torch`` does.
    """
    check_choice("backend", backend, BACKENDS)
    if device.type == "cuda":
        prepare_cuda()
    if backend == "auto" and (backend := _IN_USE.get()) == "auto":
        suited = (name for name, b in BACKENDS.items() if b.preferred_on == device.type and steps >= b.repaid_after)
        return next(suited, "auto")
    if BACKENDS[backend].cpu_only and device.type != "cpu":
        raise InputError(f"backend={backend} runs on the CPU, not on {device}. Use backend=auto or device=cpu.")
    if too_old(backend):
        raise InputError(
            f"backend={backend} needs PyTorch {BACKENDS[backend].least_torch} or later, and this is "
            f"{torch.__version__}. Use backend=auto."
        )
    return backend


def takes_shortcuts(backend: str, device: torch.device) -> bool:
    """Say whether anything but the formulas and autograd may run."""
    return BACKENDS[resolve(backend, device)].module is not None


def too_old(backend: str) -> bool:
    """Say whether the installed PyTorch is too old for a backend."""
    return _older(str(torch.__version__), BACKENDS[backend].least_torch)


@cache
def _older(version: str, least: str) -> bool:
    return [int(part) for part in version.split(".")[:2]] < [int(part) for part in least.split(".")]


def choose_device(name: object, backend: str, elsewhere: bool = False) -> torch.device:
    """Resolve ``auto``, ``cpu``, ``cuda`` or ``cuda:N``. ``elsewhere`` plans for a GPU on another machine."""
    if not re.fullmatch(r"auto|cpu|cuda(:(0|[1-9]\d?))?", str(name)):
        raise InputError(f"device is {name!r}, expected auto, cpu, cuda or cuda:N.")
    check_choice("backend", backend, BACKENDS)
    if name == "auto":
        if BACKENDS[backend].cpu_only:
            return torch.device("cpu")
        device = torch.device("cuda") if elsewhere else automatic_device()
    elif (device := torch.device(str(name))).type == "cuda" and not elsewhere:
        check_gpu(device)
    resolve(backend, device)
    return device


def replaceable(formula: Callable[P, R]) -> Callable[P, R]:
    """Let a backend compute this function.

    The backend is the function's ``backend`` argument, or else the ``backend`` of its first argument that has one.
    The device is that of its first argument that has one.
    """
    signature = inspect.signature(formula)
    names = list(signature.parameters)
    skipped = int(names[0] == "self")  # a user's receiver may have fields of any name
    is_of_problems = formula.__module__.startswith("torch6dma.problems")

    @wraps(formula)
    def chosen(*args: P.args, **kwargs: P.kwargs) -> R:
        values: tuple[Any, ...] = args
        if len(args) != len(names):
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            values = bound.args
        backend = values[names.index("backend")] if "backend" in names else _first("backend", values[skipped:])
        if backend == "reference":
            return formula(*args, **kwargs)
        entry = BACKENDS[resolve(backend, _first("device", values[skipped:]))]
        kernel = _kernels(entry.for_problems if is_of_problems else entry.module).get(chosen)
        result = NotImplemented if kernel is None else kernel(*values)
        return formula(*args, **kwargs) if result is NotImplemented else result

    return chosen


def _first(attribute: str, values: tuple[Any, ...]) -> Any:
    return next(getattr(value, attribute) for value in values if hasattr(value, attribute))


@cache
def _kernels(module: str | None) -> Mapping[Callable[..., Any], Callable[..., Any]]:
    if module is None:
        return {}
    with SET_UP.running():
        return import_module(module).KERNELS


class SetUpClock:
    """The time that this process has spent on loading and compiling kernels, which reported times leave out."""

    def __init__(self) -> None:
        self.seconds = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        before = self.seconds
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds = before + time.perf_counter() - start

    def working_time(self, device: torch.device) -> float:
        """Read a clock that stands still during set-up, once the device has finished its work."""
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter() - self.seconds


SET_UP = SetUpClock()
