"""Trial calls of a user's functions on a few rows."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.errors import InputError

from .problem import Problem, Values, take_rows

ROWS = 7  # of a trial call. Few arrays have such a length by chance, so one that lacks the rows' axis shows.


class Trial(NamedTuple):
    """The arguments of `Problem.call`."""

    x: Values
    owners: Tensor


def trial_of(problem: Problem, starts: Values, picks: list[int]) -> Trial:
    """Return rows that pair these starts with these instances."""
    rows = torch.tensor(picks, device=problem.like.device)
    return Trial(take_rows(starts, rows), rows % problem.instances)


@torch.no_grad()
def check_independence(
    problem: Problem, starts: Values, picks: list[int], results: Callable[[Trial], dict[str, Tensor]]
) -> None:
    """A row's results, ``[rows, any]`` by name, must stay the same in a second call, and when other rows change."""

    def numbers(chosen: list[int]) -> dict[str, Tensor]:
        found = results(trial_of(problem, starts, chosen))
        return {name: each.double().nan_to_num(0.0, 0.0, 0.0) for name, each in found.items()}

    def differing(others: dict[str, Tensor], rows: int | slice, tolerance: float) -> str | None:
        for name, first in whole.items():
            if ((first[rows] - others[name][rows]).abs() > tolerance * first.abs().amax(0)).any():
                return name
        return None

    whole = numbers(picks)
    if name := differing(numbers(picks), slice(None), 1e-3):
        raise InputError(f"{name} gives other numbers at each call. Pass samples, and draw them with fading(…).")
    # A batch of another size may round differently, so it has a wider tolerance.
    cases = [(0, [picks[0]] * ROWS, 1e-3), (-1, [picks[-1]] * ROWS, 1e-3), (0, picks[:3], 0.05)]
    for row, others, tolerance in cases:
        if name := differing(numbers(others), row, tolerance):
            raise InputError(
                f"{name} lets rows affect each other. Compute each row from that row alone: give every sum, mean, "
                "norm and maximum its axes, and leave out axis 0."
            )
