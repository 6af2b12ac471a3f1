"""What the backends share to give a formula of `torch6dma.problems` a gradient that is written out."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class WrittenOut(NamedTuple):
    """A formula on some tensors, with its faster passes.

    Attributes:
        formula: Returns the results in plain PyTorch, as a tuple.
        forward: Returns the same results, and then whatever else ``backward`` needs.
        backward: Gets the results' gradients, the inputs, those further tensors, and which inputs want a
            gradient. It returns one for each input, or None.
        results: How many the formula has.
    """

    formula: Callable[..., Sequence[Tensor]]
    forward: Callable[..., Sequence[Tensor]]
    backward: Callable[[Sequence[Tensor], Sequence[Tensor], Sequence[Tensor], Sequence[bool]], Sequence[Tensor | None]]
    results: int = 1


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, passes: WrittenOut, *inputs: Tensor) -> Any:
        found = passes.forward(*inputs)
        ctx.passes = passes
        ctx.kept = found[passes.results :]  # A user may change a result in place, so none of these is one.
        ctx.save_for_backward(*inputs)
        return tuple(found[: passes.results])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        inputs = ctx.saved_tensors
        wanted = ctx.needs_input_grad[1:]
        if not torch.is_grad_enabled():
            return None, *ctx.passes.backward(gradients, inputs, ctx.kept, wanted)
        # A user's function asks for a gradient that has a gradient itself, which only the formula can give.
        chosen = [each for each, is_wanted in zip(inputs, wanted, strict=True) if is_wanted]
        found = iter(torch.autograd.grad(ctx.passes.formula(*inputs), chosen, gradients, create_graph=True))
        return None, *(next(found) if is_wanted else None for is_wanted in wanted)


def applied(passes: WrittenOut, *inputs: Tensor) -> Sequence[Tensor]:
    """Return the formula's results. Under ``torch.func``, as in ``vmap``, the formula itself runs."""
    if torch._C._are_functorch_transforms_active():
        return passes.formula(*inputs)
    if torch.is_grad_enabled() and any(each.requires_grad for each in inputs):
        return _Function.apply(passes, *inputs)
    return passes.forward(*inputs)[: passes.results]


def with_one_batch(*pairs: tuple[Tensor, int]) -> list[Tensor]:
    """Broadcast the leading axes of each tensor, which has so many axes after them."""
    batches = [tuple(tensor.shape[: tensor.ndim - axes]) for tensor, axes in pairs]
    if all(each == batches[0] for each in batches):
        return [tensor for tensor, _ in pairs]
    batch = np.broadcast_shapes(*batches)  # PyTorch's own takes ten times as long.
    return [tensor.expand(*batch, *tensor.shape[tensor.ndim - axes :]) for tensor, axes in pairs]


def plainly(formula: Callable[..., Any], *constants: Any) -> Callable[..., Sequence[Tensor]]:
    """Return a formula's plain version, as a function from its tensors to a list of results."""

    def results(*tensors: Tensor) -> Sequence[Tensor]:
        found = formula(*tensors, *constants, "reference")
        return [found] if isinstance(found, Tensor) else found

    return results
