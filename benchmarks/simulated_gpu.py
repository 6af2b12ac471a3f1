"""A simulated GPU: python -m benchmarks.simulated_gpu SCRIPT [ARGUMENTS].

Tensors stay in the CPU's memory, and those that were put on ``cuda`` carry a mark. Marked tensors report ``cuda:0``,
and an operation that CUDA would refuse raises an error. Operations, their bytes and waits for the device are counted.
It has no C compiler, and it refuses a sum whose order would change from run to run.
It needs no GPU and no compiler. It cannot time anything, nor show that CUDA lacks a kernel or rounds differently.
"""

import runpy
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch6dma.backends import devices

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
CARD = SimpleNamespace(name="simulated GPU", total_memory=24 * 10**9, major=8, minor=6)
ANSWERS = {"device": GPU, "is_cuda": True, "is_cpu": False}
# These need a number from the device: a value, an error code, or the size of their result.
READ_BACK = frozenset(
    """_local_scalar_dense equal allclose is_nonzero nonzero masked_select _unique2 unique_dim bincount cholesky_solve
    repeat_interleave _linalg_check_errors _linalg_eigh linalg_eig _linalg_svd""".split()  # noqa: SIM905
)
NO_KERNEL = frozenset(("_unsafe_view", "lift_fresh", "_local_scalar_dense", "_linalg_check_errors"))
PRODUCTS = frozenset(("mm", "bmm", "addmm", "baddbmm", "mv", "addmv", "dot"))
SOLVES = frozenset(
    ("_linalg_solve_ex", "linalg_inv_ex", "linalg_lu_factor_ex", "linalg_lu_solve", "linalg_cholesky_ex")
)
BY_LU = SOLVES - {"linalg_lu_solve", "linalg_cholesky_ex"}
INDEXED = frozenset(("index", "index_put", "index_put_", "_index_put_impl_"))


@dataclass
class Counts:
    """An operation that is not a view is one kernel, and moves each of its tensors once. Waits are by source line."""

    operations: int = 0
    moved: int = 0
    products: int = 0  # these three count each matrix of a batch
    solves: int = 0
    double_solves: int = 0
    waits: Counter[str] = field(default_factory=Counter)

    def wait(self) -> None:
        frame: Any = sys._getframe()
        while frame.f_back and not frame.f_globals.get("__name__", "").startswith("torch6dma."):
            frame = frame.f_back
        self.waits[f"{frame.f_globals.get('__name__')}:{frame.f_lineno}"] += 1

    def __str__(self) -> str:
        matrices = f"{self.products:,} products, {self.solves:,} solves ({self.double_solves:,} in double precision)"
        return f"{self.operations:,} operations, {self.moved / 1e9:.3g} GB, {self.waits.total()} waits, {matrices}"

    def add_matrices(self, name: str, inputs: list[Tensor]) -> None:
        if name in ("bmm", "baddbmm"):
            self.products += len(inputs[-1])
        if name in SOLVES:
            count, size = inputs[0].shape[:-2].numel(), inputs[0].shape[-1]
            self.solves += count
            self.double_solves += count if inputs[0].dtype.to_real() == torch.float64 else 0
            if name in BY_LU and not (count == 1 or size <= 16 or (size <= 128 and count <= 16)):
                self.wait()  # PyTorch's rule for MAGMA


def _marked(value: Any) -> bool:
    return isinstance(value, Tensor) and hasattr(value.untyped_storage(), "on_gpu")


def _tensors(*values: Any) -> list[Tensor]:
    """Return the tensors among these arguments. PyTorch's `tree_leaves` would take a third of a test's time."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += _tensors(*value)
        elif isinstance(value, dict):
            found += _tensors(*value.values())
    return found


def _outer_products_in_triton() -> bool:
    native = getattr(torch.backends, "python_native", None)
    return native is not None and not native.is_operation_disabled("bmm")


def _order_matters(name: str, target: Tensor, dim: int, index: Tensor, values: Tensor) -> bool:
    terms = getattr(torch, name.rstrip("_"))((target != 0).long(), dim, index, (values != 0).long())
    return (target.is_floating_point() or target.is_complex()) and bool((terms > 2).any())


class _Operations(TorchDispatchMode):
    """Sees each ATen operation. ``place`` is where the call that led to it makes new tensors."""

    def __init__(self) -> None:
        super().__init__()
        self.counts, self.place, self.crossing = Counts(), CPU, False

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = function.overloadpacket.__name__, kwargs or {}
        inputs = _tensors(args, kwargs)
        placed = self.crossing or not inputs or name == "lift_fresh" or name.startswith("new_") or "_like" in name
        on_gpu = self.place == GPU if placed else any(map(_marked, inputs))
        if on_gpu and name == "lift_fresh" and inputs[0].ndim:  # a Python list, from memory that is not pinned
            self.counts.wait()
        if on_gpu and kwargs.get("generator") is not None:
            raise RuntimeError(f"{name} on cuda:0 was given a generator of the CPU.")
        if on_gpu and not placed:
            self._check(function, name, args, inputs)
        result = function(*args, **kwargs)
        if on_gpu and not (function._schema.is_mutable and "out" not in kwargs):
            for tensor in _tensors(result):
                tensor.untyped_storage().on_gpu = True  # type: ignore[attr-defined]
        if (on_gpu or self.crossing) and not (function.is_view or "empty" in name or name in NO_KERNEL):
            self.counts.operations += 1
            self.counts.moved += sum(min(x.nbytes, x.untyped_storage().nbytes()) for x in inputs + _tensors(result))
        return result

    def _check(self, function: Any, name: str, args: Any, inputs: list[Tensor]) -> None:
        strays = [x for x in inputs if not _marked(x) and x.ndim]
        if name in INDEXED:
            indices = _tensors(args[1])
            strays = [x for x in strays if not any(x is index for index in indices)]
            if any(index.dtype == torch.bool or not _marked(index) for index in indices):
                self.counts.wait()
        elif name == "copy_":
            if (strays or not _marked(args[0])) and not (len(args) > 2 and args[2]):
                self.counts.wait()
            return
        elif function._schema.is_mutable and not _marked(inputs[0]):
            strays = inputs[:1]
        if strays:
            raise RuntimeError(f"{name} got tensors on cuda:0 and one of shape {list(strays[0].shape)} on the CPU.")
        if name in PRODUCTS and not (inputs[-1].is_floating_point() or inputs[-1].is_complex()):
            raise RuntimeError(f"CUDA has no {name} for {inputs[-1].dtype}.")
        if name == "bmm" and inputs[0].shape[2] == 1 and inputs[0].is_floating_point() and _outer_products_in_triton():
            raise RuntimeError("A real bmm with an inner dimension of 1 goes to Triton, which finds no C compiler.")
        if name.rstrip("_") in ("scatter_add", "index_add") and _order_matters(name, *args[:4]):
            raise RuntimeError(f"{name} adds three or more terms in one place, in an order that varies on CUDA.")
        if name in READ_BACK:
            self.counts.wait()
        self.counts.add_matrices(name, inputs)

    @contextmanager
    def placing(self, place: torch.device, crossing: bool = False) -> Iterator[None]:
        before, (self.place, self.crossing) = (self.place, self.crossing), (place, crossing)
        try:
            yield
        finally:
            self.place, self.crossing = before


class _Transfer(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor, operations: _Operations, place: torch.device) -> Tensor:
        ctx.back = operations, CPU if place == GPU else GPU
        with operations.placing(place, crossing=True):
            return tensor.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        with torch._C.DisableTorchFunction():
            return _Transfer.apply(grad, *ctx.back), None, None


class _Calls(TorchFunctionMode):
    """Sees each call from Python. It answers questions about devices, and hands PyTorch the CPU for ``cuda``."""

    def __init__(self, operations: _Operations) -> None:
        super().__init__()
        self.operations = operations

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = function.__name__, dict(kwargs or {})
        first: Any = args[0] if args else None
        if name in ("__get__", "device", "_parse_to"):
            asked = getattr(getattr(function, "__self__", None), "__name__", None)
            return ANSWERS[asked] if asked in ANSWERS and _marked(first) else function(*args, **kwargs)
        if name in ("to", "cuda", "cpu"):
            return self._to(first, *((name,) if name != "to" else args[1:]), **kwargs)
        if name == "pin_memory":
            if _marked(first):
                raise RuntimeError("Only a tensor on the CPU can be pinned.")
            return torch.empty_strided(first.shape, first.stride(), dtype=first.dtype).copy_(first)
        if _marked(first) and name in ("numpy", "__array__", "tolist"):
            if name != "tolist" and not kwargs.get("force"):
                raise TypeError("A tensor on cuda:0 cannot become a NumPy array. Use Tensor.cpu first.")
            return function(self._to(first, CPU), *args[1:], **kwargs)
        inputs = _tensors(args, kwargs)
        place = GPU if any(map(_marked, inputs)) else CPU
        if kwargs.get("device") is not None:
            place = GPU if torch.device(kwargs["device"]).type == "cuda" else CPU
            kwargs["device"] = CPU if place == GPU else kwargs["device"]
            if name in ("as_tensor", "tensor") and isinstance(first, Tensor):
                args = (self._to(first, place), *args[1:])
        with self.operations.placing(place):
            return function(*args, **kwargs)

    def _to(self, tensor: Any, *args: Any, copy: bool = False, **kwargs: Any) -> Tensor:
        device, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **kwargs)
        if args and isinstance(args[0], Tensor):
            device = GPU if _marked(args[0]) else args[0].device
        if device is not None and device.type == "meta":
            return tensor.to(device, dtype)
        crosses = device is not None and (device.type == "cuda") != _marked(tensor)
        tensor = tensor.to(dtype or tensor.dtype, copy=copy)
        if not crosses:
            return tensor
        if _marked(tensor) or not non_blocking:
            self.operations.counts.wait()
        return _Transfer.apply(tensor, self.operations, CPU if _marked(tensor) else GPU)


class SimulatedGPU(ExitStack):
    """While it is entered, PyTorch finds one GPU with ``free_gb`` of free memory."""

    def __init__(self, free_gb: float = 20.0) -> None:
        super().__init__()
        self.free_gb, self.operations = free_gb, _Operations()

    def __enter__(self) -> "SimulatedGPU":
        calls, backward = _Calls(self.operations), torch.autograd._engine_run_backward

        def backward_on_the_gpu(*args: Any, **kwargs: Any) -> Any:
            with calls:
                return backward(*args, **kwargs)

        facts = dict.fromkeys(("_lazy_init", "synchronize", "empty_cache"))
        facts |= {"is_available": True, "device_count": 1, "current_device": 0, "is_current_stream_capturing": False}
        facts |= {"get_device_name": CARD.name, "get_device_properties": CARD, "memory_reserved": 0}
        facts |= {"mem_get_info": (int(self.free_gb * 1e9), CARD.total_memory), "memory_allocated": 0}
        for name, fact in facts.items():
            self.enter_context(patch.object(torch.cuda, name, lambda *_, fact=fact, **__: fact))
        self.enter_context(patch.object(torch.autograd, "_engine_run_backward", backward_on_the_gpu))
        self.enter_context(patch.object(devices, "can_build_c", lambda: False))
        devices.prepare_cuda.cache_clear()
        if (native := getattr(torch.backends, "python_native", None)) is not None:
            self.callback(native.enable_operations, "bmm")
        self.enter_context(calls)
        self.enter_context(self.operations)
        return self

    def count(self) -> Counts:
        """Return new counts, which grow from now until the next call."""
        self.operations.counts = Counts()
        return self.operations.counts


if __name__ == "__main__":
    sys.argv = sys.argv[1:] or sys.exit(__doc__)
    with SimulatedGPU() as gpu:
        counts = gpu.count()
        runpy.run_path(sys.argv[0], run_name="__main__")
    print(counts, *(f"{count:6} at {place}" for place, count in counts.waits.most_common(8)), sep="\n")
