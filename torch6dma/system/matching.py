"""A design put into the order of other labels."""

import torch
from torch import Tensor

from torch6dma.hardware.origin import Source
from torch6dma.receivers import RECEIVERS, Receiver


def user_order(made: Source, met: Source, rows: list[int]) -> Tensor | None:
    """Return for each place of ``met``'s drops the same user's place in ``made``'s ``rows``, or −1 for an empty one.

    It is None if some user was not there when the design was made.
    """
    order = []
    for drop, row in enumerate(rows):
        known = {**{label: place for place, label in enumerate(made.users_of(row))}, "": -1}
        if not known.keys() >= set(labels := met.users_of(drop)):
            return None
        order.append([known[label] for label in labels])
    return torch.tensor(order)


def take_users(values: Tensor, order: Tensor, *axes: int) -> Tensor:
    """Reorder these user axes of ``[drops, ...]`` values. Empty places get zeros."""
    for axis in axes:
        shape = [1] * values.ndim
        shape[0], shape[axis] = order.shape
        index = order.to(values.device).view(shape)
        values = values.take_along_dim(index.clamp_min(0), axis) * (index >= 0)
    return values


def with_users(
    weights: Tensor | None, power_db: Tensor | None, receiver: str | None, order: Tensor
) -> tuple[Tensor | None, Tensor | None]:
    """Return the weights and the powers in this order. Weights of unknown layout are dropped."""
    axes = RECEIVERS.get(receiver or "", Receiver).user_axes
    moved = None if weights is None or axes is None else take_users(weights, order, *axes)
    return moved, None if power_db is None else take_users(power_db, order, 1)
