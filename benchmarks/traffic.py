"""The kernels that a step launches, and the bytes that they read and write. Both are counts, not timings."""

from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import torch
from torch._inductor.scheduler import NopKernelSchedulerNode, Scheduler
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class _Counter(TorchDispatchMode):
    """Each operation that is not a view counts as one kernel, which touches each of its tensors once."""

    kernels = moved = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        if not function.is_view and not any(word in str(function) for word in ("empty", "_unsafe_view", "profiler")):
            tensors = [x for x in tree_leaves((args, kwargs, result)) if isinstance(x, torch.Tensor)]
            self.kernels += 1
            self.moved += sum(min(x.nbytes, x.untyped_storage().nbytes()) for x in tensors)
        return result


def of_eager(step: Callable[[], object]) -> tuple[int, int]:
    step()
    with _Counter() as counter:
        step()
    return counter.kernels, counter.moved


def of_compiled(step: Callable[[], object]) -> tuple[int, int]:
    """Compile afresh, and count the compiler's fused loops with its own estimate of their traffic."""
    sizes: list[int] = []
    generate = Scheduler.codegen

    def counting(scheduler: Scheduler) -> None:
        nodes = [node for node in scheduler.nodes if not isinstance(node, NopKernelSchedulerNode)]
        sizes.extend(node.get_read_write_buffers_sizes() for node in nodes)
        generate(scheduler)

    with torch._inductor.config.patch(force_disable_caches=True), patch.object(Scheduler, "codegen", counting):
        step()
    return len(sizes), sum(sizes)
