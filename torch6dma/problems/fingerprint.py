"""A checksum of all that decides a search's answers, under which a store keeps them.

A user's function is covered twice. Its code is read, with the constants and the functions that it names. And one call
is recorded, with each number and each tensor that reaches PyTorch, wherever that came from.
"""

import dis
import functools
import hashlib
import sys
import sysconfig
from collections.abc import Iterable, Mapping
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch6dma.backends import using
from torch6dma.version import code_name

from .inputs import Request
from .problem import UserProblem, Values
from .trials import TrialCall

PLAIN = (bool, int, float, complex, str, bytes, type(None), slice, range, torch.dtype, np.generic, type(...))
LIBRARIES = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), sysconfig.get_path("platlib"))
CACHES = ("_default_step", "_boxes")  # attributes of our kinds that a search fills


class _Digest:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.seen: dict[int, tuple[int, Any]] = {}  # Each object is kept, so that no other takes its identity.

    def text(self, *words: object) -> None:
        self.hash.update(repr(words).encode())

    def is_new(self, value: Any) -> bool:
        """An object that was met before counts by its number."""
        if id(value) in self.seen:
            self.text("again", self.seen[id(value)][0])
            return False
        self.seen[id(value)] = len(self.seen), value
        return True

    def add_all(self, values: Iterable[Any]) -> None:
        self.text("(")
        for each in values:
            self.add(each)
        self.text(")")

    def add_named(self, values: Mapping[str, Any]) -> None:
        self.add_all(values.items())

    def add(self, value: Any) -> None:
        """Lists and dictionaries are left to the recorded call, since a function may log its calls in them."""
        if isinstance(value, PLAIN):
            self.text(value)
        elif isinstance(value, tuple):
            self.add_all(value)
        elif not self.is_new(value):
            return
        elif isinstance(value, Tensor):
            self.add(value.detach().resolve_conj().resolve_neg().cpu().to_dense().numpy().copy())
        elif isinstance(value, np.ndarray) and value.dtype != object:
            self.text(value.dtype, value.shape)
            self.hash.update(value.tobytes())
        elif isinstance(value, FunctionType):
            self._add_function(value)
        elif isinstance(value, MethodType):
            self.add_all([value.__func__, value.__self__])
        elif isinstance(value, functools.partial):
            self.add_all([value.func, value.args, tuple(value.keywords.items())])
        elif isinstance(value, CodeType):
            constants = [
                tuple(sorted(map(repr, each))) if isinstance(each, frozenset) else each for each in value.co_consts
            ]
            self.add_all([value.co_code, value.co_names, *constants])
        else:
            self.text(type(value).__name__)
            if callable(value) and not isinstance(value, type):
                self._add_methods(type(value))

    def _add_methods(self, kind: type) -> None:
        for base in kind.__mro__:
            self.add_all(each for each in vars(base).values() if isinstance(each, FunctionType))

    def add_kind(self, kind: object) -> None:
        self._add_methods(type(kind))
        for owner in (*[base for base in type(kind).__mro__ if not _is_a_librarys(base)], kind):
            attributes = getattr(owner, "__dict__", {}).items()
            self.add_named({name: each for name, each in attributes if name not in CACHES and name[:2] != "__"})

    def _add_function(self, function: FunctionType) -> None:
        if _is_a_librarys(function):
            self.text(function.__module__, function.__qualname__)
            self.add(getattr(function, "__wrapped__", None))
            return
        code = function.__code__
        self.add_all([code, function.__defaults__, tuple((function.__kwdefaults__ or {}).items())])
        read, written = _names(code)
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        for name in sorted(read - written):  # What a function assigns to, such as a counter, is no constant of it.
            try:
                self.add(cells[name].cell_contents if name in cells else function.__globals__.get(name))
            except ValueError:  # The cell is still empty.
                self.text("empty")


def _is_a_librarys(defined: FunctionType | type) -> bool:
    if str(defined.__module__).partition(".")[0] == "torch6dma":
        return True
    file = getattr(sys.modules.get(defined.__module__), "__file__", None)
    return defined.__module__ == "builtins" or (file is not None and file.startswith(LIBRARIES))


def _names(code: CodeType) -> tuple[set[str], set[str]]:
    """Return the outer names that some code reads, and those that it assigns to."""
    instructions = list(dis.get_instructions(code))
    read = {each.argval for each in instructions if each.opname == "LOAD_GLOBAL"} | set(code.co_freevars)
    written = {each.argval for each in instructions if each.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            inner_read, inner_written = _names(inner)
            read |= inner_read
            written |= inner_written
    return read, written


class _Recorder(TorchFunctionMode):
    """Adds each call of PyTorch to a digest. A tensor that an earlier call made counts by its number."""

    def __init__(self, digest: _Digest) -> None:
        super().__init__()
        self.digest = digest

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.digest.text(getattr(function, "__name__", ""))
        self.digest.add(_as_tuples([args, kwargs or {}]))
        result = function(*args, **(kwargs or {}))
        for each in result if isinstance(result, tuple | list) else [result]:
            if isinstance(each, Tensor):
                self.digest.is_new(each)
        return result


def _as_tuples(value: Any) -> Any:
    if isinstance(value, Mapping):
        return _as_tuples(list(value.items()))
    return tuple(map(_as_tuples, value)) if isinstance(value, list | tuple) else value


def fingerprint(
    request: Request, problem: UserProblem, trial: TrialCall, starts: Values, options: Iterable[Any]
) -> str:
    """``options`` are those that the request leaves open, such as the effort's numbers."""
    digest = _Digest()
    digest.text(code_name(), torch.__version__, problem.like.dtype, problem.like.device.type)
    digest.text(request.goal, request.method, problem.samples, problem.seed, *options)
    for values in (problem.data, problem.shared, problem.fixed, starts, trial.x):
        digest.add_named(values)
    digest.add_all([request.objective, request.constraints, request.equalities])
    for name, kind in request.variables.items():
        digest.text(name)
        digest.add_kind(kind)
    with torch.no_grad(), using("reference"), _Recorder(digest):
        problem.call(*trial)
    return digest.hash.hexdigest()[:24]
