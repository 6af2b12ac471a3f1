"""The gradients of a loss and of its constraints, and their mean over ranks."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .base import real_pairs, working_dtype


def checked_samples(samples: Any) -> tuple[Tensor, Tensor]:
    """Return the loss, and the constraints with one more axis than it."""
    if not isinstance(samples, Sequence) or len(samples) != 2:
        raise TypeError("The closure must return (loss, constraints).")
    loss, constraints = samples
    if not isinstance(constraints, Tensor):
        constraints = torch.stack(list(constraints), -1) if len(constraints) else loss.new_zeros(*loss.shape, 0)
    if constraints.shape[: loss.ndim] != loss.shape:
        if loss.numel() != 1:
            raise ValueError(f"constraints {list(constraints.shape)} do not start with the loss's {list(loss.shape)}.")
        loss = loss.reshape(())
    return loss, constraints.reshape(*loss.shape, -1)


def jacobians(params: list[Tensor], loss: Tensor, constraints: Tensor) -> dict[Tensor, Tensor]:
    """Return ``[batch, 1 + count, coordinates]`` for each parameter that the samples depend on."""
    for param in params if loss.ndim else ():
        if param.shape[: loss.ndim] != loss.shape:
            raise ValueError(
                f"The loss has shape {list(loss.shape)}, a batch of problems, but a parameter has shape "
                f"{list(param.shape)}. Return a scalar loss, or give every parameter the leading batch axes."
            )
    columns = [constraints] if constraints.shape[-1] == 1 else constraints.unbind(-1)
    rows = [
        torch.autograd.grad(
            sample if sample.numel() == 1 else sample.sum(), params, retain_graph=True, allow_unused=True
        )
        if sample.requires_grad and params
        else [None] * len(params)
        for sample in (loss, *columns)
    ]
    found = {}
    for param, grads in zip(params, zip(*rows, strict=True), strict=True):
        if any(grad is not None for grad in grads):
            dense = [real_pairs(torch.zeros_like(param) if grad is None else grad.to_dense()) for grad in grads]
            found[param] = torch.stack(dense).view(len(rows), loss.numel(), -1).transpose(0, 1).to(working_dtype(param))
    return found


def ranks(group: Any) -> int:
    return dist.get_world_size(group) if dist.is_available() and dist.is_initialized() else 1


def mean_over_ranks(
    params: list[Tensor], found: dict[Tensor, Tensor], loss: Tensor, constraints: Tensor, group: Any
) -> tuple[dict[Tensor, Tensor], Tensor, Tensor]:
    """Average everything in one exchange. A parameter that only some ranks use has a zero gradient on the others."""
    batch = loss.numel()
    rows = constraints.shape[-1] + 1
    blocks = [
        found[p] if p in found else p.new_zeros(batch, rows, real_pairs(p).numel() // batch, dtype=working_dtype(p))
        for p in params
    ]
    parts = [loss.detach(), constraints.detach(), blocks[0].new_tensor([p in found for p in params]), *blocks]
    flat = torch.cat([part.flatten().to(blocks[0].device) for part in parts])
    dist.all_reduce(flat, group=group)
    means = (flat / ranks(group)).split([part.numel() for part in parts])
    loss, constraints, used, *means = (mean.view(part.shape) for mean, part in zip(means, parts, strict=True))
    shared = zip(params, means, blocks, used.tolist(), strict=True)
    return {p: mean.to(block) for p, mean, block, share in shared if share}, loss, constraints
