"""Trial calls of a user's functions on a few rows."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.errors import InputError

from .problem import UserProblem, Values, take_rows

ROWS = 7  # of a trial call. Few arrays have such a length by chance, so one that lacks the rows' axis shows.
SAME = 1e-3  # the share by which a row's result may differ between two calls
SAME_AT_ANOTHER_SIZE = 0.05  # A batch of another size may round differently.
WITNESSES = 3  # instances for each array of the data, at most, whose rows are mixed with the first instance's
FAR = 0.1  # A witness speaks for a number if it differs by this share of the most that any instance does.
NUMBERS_COMPARED = 1024  # of each instance's array


class TrialCall(NamedTuple):
    """The arguments of `UserProblem.call`."""

    x: Values
    owners: Tensor


def trial_of(problem: UserProblem, starts: Values, picks: list[int]) -> TrialCall:
    """Return rows that pair these starts with these instances."""
    rows = torch.tensor(picks, device=problem.like.device)
    return TrialCall(take_rows(starts, rows), rows % problem.instances)


@torch.no_grad()
def check_independence(
    problem: UserProblem, starts: Values, picks: list[int], results: Callable[[TrialCall], dict[str, Tensor]]
) -> None:
    """A row's results, ``[rows, any]`` by name, must stay the same in a second call, and when other rows change."""

    def numbers(trial: TrialCall) -> Values | None:
        try:
            return {name: each.double().nan_to_num(0.0, 0.0, 0.0) for name, each in results(trial).items()}
        except torch.linalg.LinAlgError:  # Another instance may be singular at these starts.
            return None

    def require_same(trial: TrialCall, other: TrialCall, rows: int | slice, tolerance: float = SAME) -> None:
        if name := _differing(numbers(trial), numbers(other), rows, tolerance):
            raise InputError(
                f"{name} lets rows affect each other. Compute each row from that row alone: give every sum, mean, "
                "norm and maximum its axes, leave out axis 0, and take no value from one row, as [0].item() does."
            )

    whole = trial_of(problem, starts, picks)
    if name := _differing(numbers(whole), numbers(whole), slice(None), SAME):
        raise InputError(f"{name} gives other numbers at each call. Pass samples, and draw them with fading(…).")
    require_same(whole, trial_of(problem, starts, [picks[0]] * ROWS), 0)
    require_same(whole, trial_of(problem, starts, [picks[-1]] * ROWS), -1)
    require_same(whole, trial_of(problem, starts, picks[:3]), 0, SAME_AT_ANOTHER_SIZE)
    is_even = torch.arange(ROWS, device=whole.owners.device) % 2 == 0
    for witness in _unlike_the_first(problem):
        for outer, inner in [(0, witness), (witness, 0)]:
            alone = TrialCall(whole.x, torch.full_like(whole.owners, inner))
            require_same(alone, TrialCall(whole.x, torch.where(is_even, outer, alone.owners)), slice(1, None, 2))


def _differing(first: Values | None, second: Values | None, rows: int | slice, tolerance: float) -> str | None:
    """Name a result that differs in these rows, by more than a share of its largest value in any row."""
    if first is None or second is None:
        return None
    for name, values in first.items():
        if ((values[rows] - second[name][rows]).abs() > tolerance * values.abs().amax(0)).any():
            return name
    return None


def _unlike_the_first(problem: UserProblem) -> list[int]:
    """Return a few instances, among which nearly every number of the data is far from the first instance's."""
    found = set()
    for values in (*problem.data.values(), *problem.fixed.values()):
        flat = values.reshape(len(values), -1)[:, :NUMBERS_COMPARED]
        flat = flat if flat.is_complex() else flat.double()
        gaps = (flat - flat[:1]).abs().nan_to_num(0.0, 0.0)
        shares = (gaps / gaps.amax(0)).nan_to_num(0.0)
        for _ in range(WITNESSES):
            if not shares.any():
                break
            witness = int(shares.sum(1).argmax())
            found.add(witness)
            shares = shares * (shares[witness] < FAR)
    return sorted(found)
