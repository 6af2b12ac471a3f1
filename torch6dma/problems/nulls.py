"""How deep the nulls of a precoder are, measured on the user's functions alone.

An error of a share ε of a precoder's amplitude wastes about ε² of its power. If the precoder has nulls, the error also
fills them, and then costs about the SINR times as much. That factor is the depth. Moving an antenna makes such an
error, so a precoder with deep nulls holds the antennas in place, unless it follows the channel.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.numerics.linalg import abs2

from .chance import Random
from .powers import Precoder, Root
from .problem import Values, take_rows
from .search import Population, SearchState

ERROR = 0.01  # ε. It fills nulls of up to 40 dB only partly, and single precision still shows what it costs.
TRIALS = 4  # random errors, each with both signs
RUIN_SHARE = 0.2  # of what an error of ε = 1 costs. It stands for the worth of power where that is less.


class Nulls(NamedTuple):
    """For each instance the ``depth``, and the ``elasticity``: the worth of power over the objective's size.

    The elasticity is about 1 where the objective is a power or an SINR, and far less for a rate.
    """

    depth: Tensor
    elasticity: Tensor


def nulls_of(search: SearchState, best: Population) -> dict[str, Nulls]:
    """Measure each free precoder at the answers.

    For one that follows a channel, the error goes through its residual, and so avoids the nulls that it knows. A large
    depth then shows nulls that it does not know.
    """
    problem = search.problem
    found = {}
    random = Random(torch.Generator().manual_seed(0), TRIALS, problem.instances, problem.like.device)
    x = take_rows(best.x, torch.arange(problem.instances * TRIALS, device=problem.like.device) // TRIALS)
    for name, kind in problem.kinds.items():
        if isinstance(kind, Precoder) and not isinstance(kind, Root):
            error = random.normal_like(x[name]) * (abs2(x[name]).mean((1, 2), keepdim=True) / 2).sqrt()
            found[name] = _measured(search, best, x, name, error, halved={name: x[name] / math.sqrt(2)})
    for follower in problem.followers:
        names = follower.names
        error = random.normal_like(x[names.residual]) / math.sqrt(2 * follower.kind.shape[0])
        halved = {names.level: x[names.level] - math.log(2)}
        found[follower.name] = _measured(search, best, x, names.residual, error, halved)
    return found


def _measured(search: SearchState, best: Population, x: Values, name: str, error: Tensor, halved: Values) -> Nulls:
    """Compare what an ``error`` of this variable costs with what half of the power does, as ``halved`` has it."""

    def functions(changes: Values) -> Tensor:
        outcome = torch.cat(search.evaluate(x | changes, search.problem.scanning), 1)
        return outcome.unflatten(0, (-1, TRIALS)).mean(1)

    def cost(changed: Tensor) -> Tensor:
        return (torch.cat(best.multipliers, 1) * (changed - here).abs()).nansum(1)

    error = error.to(x[name].dtype)
    here = functions({})
    # With both signs of the error, its linear effect cancels.
    of_error = cost((functions({name: x[name] + ERROR * error}) + functions({name: x[name] - ERROR * error})) / 2)
    of_power = cost(functions(halved)) / math.log(2)
    of_ruin = cost(functions({name: (x[name] + error) / math.sqrt(2)}))
    depth = of_error / ERROR**2 / of_power.maximum(RUIN_SHARE * of_ruin)
    return Nulls(depth.nan_to_num(0.0, 0.0), (of_power / best.outcome.value.abs()).nan_to_num(0.0))
