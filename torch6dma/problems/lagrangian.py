"""The augmented Lagrangian, by which first-order steps meet constraints and raise the least of several terms.

All that is here works on scaled functions, which a step changes by about 1.
"""

import torch
from torch import Tensor


def constraint_weights(multipliers: Tensor, constraints: Tensor, stiffness: Tensor | float) -> Tensor:
    """Return max(0, λ + stiffness·c): each constraint's weight in the gradient, and its next multiplier."""
    return (multipliers + stiffness * constraints).clamp_min(0)


def term_weights(multipliers: Tensor, terms: Tensor, stiffness: Tensor | float) -> Tensor:
    """Return the same for terms ``[rows, T]`` that must each stay above a common level, which is to be maximised.

    At the best level the weights add up to 1. So they are the projection of λ − stiffness·terms onto the simplex.
    """
    if terms.shape[1] == 1:
        return multipliers
    above = (terms - terms.amin(1, keepdim=True)).nan_to_num(0.0, 1e30)
    wanted = multipliers - stiffness * above
    counts = torch.arange(1, terms.shape[1] + 1, device=terms.device)
    level = ((wanted.sort(descending=True).values.cumsum(1) - 1) / counts).amax(1, keepdim=True)
    return (wanted - level).clamp_min(0)
