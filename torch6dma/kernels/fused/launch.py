"""Running a kernel over drops on several threads.

A task is a function ``task(box, index) -> 1`` whose arguments are ``box[0]``. It is compiled once as a C function, and
one small parallel loop calls it through its address. Putting ``prange`` around each kernel makes LLVM optimise it
three more times, which more than doubles the wait at first use.
"""

import hashlib
import re
import sys
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import njit, prange, types
from numba.core import cgutils, event
from numba.extending import intrinsic
from torch import Tensor

from torch6dma.backends import LOG, SET_UP
from torch6dma.kernels.allocator import keep_freed_memory

from .numba_setup import CACHE, THREADS
from .simd import lanes, vector
from .simd.lanes import INT64, WIDTH, keep_alive

Task = Callable[[Any, int], int]
_compiled: dict[tuple[Any, ...], Any] = {}


@intrinsic
def _box(typing: Any, args: Any) -> Any:
    """Copy ``args`` to the stack and return their address."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.data_model_manager[args].as_data(builder, values[0])
        return builder.ptrtoint(cgutils.alloca_once_value(builder, data), INT64)

    return types.int64(args), emit


@intrinsic
def _call(typing: Any, task: Any, box: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function = builder.inttoptr(values[0], ir.FunctionType(INT64, [cgutils.voidptr_t, INT64]).as_pointer())
        return builder.call(function, [builder.inttoptr(values[1], cgutils.voidptr_t), values[2]])

    return types.int64(types.int64, types.int64, types.int64), emit


@njit(cache=CACHE, parallel=True)
def _in_parallel(task: int, box: int, count: int) -> int:
    done = 0
    for index in prange(count):
        done += _call(task, box, index)
    return done


def _run(task: int, args: tuple[Any, ...], count: int, parallel: bool) -> int:
    box = _box(args)
    done = 0
    if parallel:
        done = _in_parallel(task, box, count)
    else:
        for index in range(count):
            done += _call(task, box, index)
    keep_alive(args)
    return done


class _Announcer(event.Listener):
    """Says so, once a process, when Numba compiles because its cache has no entry."""

    said = False

    def on_start(self, _: Any) -> None:
        if not _Announcer.said:
            _Announcer.said = True
            LOG.warning("Compiling the CPU kernels. This takes up to a minute, and later runs reuse them.")

    def on_end(self, _: Any) -> None:
        pass


def digest(task: Task) -> str:
    """Hash all that is compiled into a task: the modules that it reaches, and the constants that they import."""
    found = {}
    waiting = [task.__module__, __name__, lanes.__name__, vector.__name__]  # The last two overload operators.
    while waiting:
        if (name := waiting.pop()) not in found:
            members = {key: value for key, value in vars(sys.modules[name]).items() if not key.startswith("__")}
            constants = {key: value for key, value in members.items() if isinstance(value, int | float | tuple | list)}
            found[name] = Path(str(sys.modules[name].__file__)).read_bytes(), re.sub("0x[0-9a-f]+", "", repr(constants))
            homes = [str(getattr(value, "__module__", "")) for value in members.values() if callable(value)]
            waiting += [home for home in homes if home.startswith("torch6dma.") and name != __name__]
    return hashlib.sha256(repr(sorted(found.items())).encode()).hexdigest()


def _compile(task: Task, args_type: Any) -> tuple[Any, Any]:
    """Return the task as a C function, and `_run` for its arguments.

    Numba names a cache entry after the function. It checks only that function's own file for changes, and processes
    that add signatures to one entry at once can mix them up. So each source version, signature and CPU gets a name.
    """
    tag = hashlib.sha256(f"{digest(task)} {args_type} {binding.get_host_cpu_name()} {WIDTH}".encode()).hexdigest()[:12]

    def named(function: Any) -> Any:
        copy = FunctionType(function.__code__, function.__globals__)
        copy.__qualname__ = f"{function.__name__}_{tag}"
        return copy

    signature = types.int64(types.CPointer(args_type), types.int64)
    run = njit(cache=CACHE, nogil=True)(named(_run))
    with SET_UP.running(), event.install_listener("numba:compile", _Announcer()):
        compiled = numba.cfunc(signature, cache=CACHE, error_model="numpy")(named(task))
        run.compile((types.int64, args_type, types.int64, types.boolean))
    return compiled, run


def launch(task: Task, count: int, *args: Any) -> None:
    """Run a task for each index below ``count``, on as many threads as torch uses.

    Arguments are contiguous arrays or tensors, integers and floats. Numba cannot load a boolean from a boxed tuple.
    """
    args = tuple([arg.detach().numpy() if isinstance(arg, Tensor) else arg for arg in args])
    key = (task, *[(a.dtype, a.ndim, a.flags.c_contiguous) if type(a) is np.ndarray else type(a) for a in args])
    threads = THREADS.count
    with THREADS.lock:
        if key not in _compiled:
            keep_freed_memory()
            THREADS.start()  # A cached parallel loop cannot load without them.
            _compiled[key] = _compile(task, numba.typeof(args))
        compiled, run = _compiled[key]
        if count == 1 or threads == 1:
            done = run(compiled.address, args, count, False)
        else:
            previous = numba.get_num_threads()
            numba.set_num_threads(threads)
            try:
                done = run(compiled.address, args, count, True)
            finally:
                numba.set_num_threads(previous)
    if done != count:
        raise MemoryError("A fused kernel could not allocate its workspace.")
