"""What a sweep says of how far its solutions can be trusted."""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from ..solution import Solution, instances_in

BEHIND = 1e-3  # of the fixed design's value. A smaller gap may be rounding, or a constraint's margin.


class Checks(NamedTuple):
    """One point of one method. Each is empty where the method gave plain numbers."""

    unconverged: int | str = ""
    violated: str = ""
    multipliers: str = ""


def checks_of(solution: Solution | None) -> Checks:
    if solution is None or solution.converged is None:
        return Checks()
    return Checks(
        unconverged=int((~solution.converged).sum()),
        violated="; ".join(solution.violated_names()),
        multipliers=" ".join(solution.median_multipliers()),
    )


def behind_fixed(solutions: Mapping[str, Solution | None], reference: str | None, place: str) -> list[str]:
    """Return a warning for each method that loses, in some instances, to one that moves fewer of its variables.

    That other method must be the reference, or have variables of the same shapes.
    """
    known = {name: each for name, each in solutions.items() if each is not None and each.fixed is not None}
    messages = []
    for name, movable in known.items():
        for other, fixed in known.items():
            comparable = other == reference or _shapes(fixed) == _shapes(movable)
            same_sense = (fixed.goal == "minimize") == (movable.goal == "minimize")
            if not (comparable and same_sense and _free(fixed) < _free(movable)):
                continue
            behind = _is_behind(movable, fixed)
            if behind.any():
                messages.append(
                    f"{name} at {place} is behind {other} in {int(behind.sum())} of {len(behind)} instances "
                    f"({instances_in(behind)}), though it moves more variables. Unless its limits exclude that design, "
                    "its search ended in a poor local optimum. Let a precoder follow the channel, raise effort, or "
                    "pass the fixed design as start."
                )
    return messages


def _shapes(solution: Solution) -> dict[str, tuple[int, ...]]:
    return {name: tuple(each.shape) for name, each in solution.x.items()}


def _free(solution: Solution) -> set[str]:
    return set(solution.x) - set(solution.fixed or ())


def _is_behind(movable: Solution, fixed: Solution) -> Tensor:
    lead = movable.value.cpu() - fixed.value.cpu()
    if movable.goal == "minimize":
        lead = -lead
    worse = lead < -BEHIND * fixed.value.cpu().abs()
    return fixed.feasible.cpu() & (worse | ~movable.feasible.cpu())
