"""A few calls of a user's functions before the search, so that their faults are named at once."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch6dma.errors import InputError, warn_all

from .chance import STEPS, Batches
from .problem import Problem, Values
from .search import Search

ROWS = 7  # of a trial call. Few arrays have such a length by chance, so one that lacks the rows' axis shows.
STARTS = 32
COPIES = 2  # of each intermediate result, for its gradient
CPU_BYTES = 1e8  # Larger calls leave a CPU's caches, and are slower for each row.


class _Meter(TorchFunctionMode):
    """Adds up the bytes of all intermediate results."""

    def __init__(self) -> None:
        super().__init__()
        self.sizes: dict[int, Tensor] = {}

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        for each in result if isinstance(result, tuple) else [result]:
            if isinstance(each, Tensor) and each._base is None:
                self.sizes[id(each)] = each
        return result


def _trial(problem: Problem, starts: Values, picks: list[int]) -> tuple[Values, Tensor]:
    """Return rows that pair these starts with these instances."""
    rows = torch.tensor(picks, device=problem.like.device)
    return {name: each[rows] for name, each in starts.items()}, rows % problem.instances


def checked(problem: Problem, memory_bytes: float, needs_gradient: list[str]) -> Problem:
    """Return the problem with its count of constraints and the rows of a call, or refuse it."""
    starts = Search(problem.take(range(1)), lambda _: None).draw(STARTS)
    rows = _first_that_runs(problem, starts)
    with _Meter() as meter, torch.no_grad():
        count = problem.call(*_trial(problem, starts, rows))[1].shape[1]
    row_bytes = COPIES * sum(each.nbytes for each in meter.sizes.values()) / ROWS
    if row_bytes > memory_bytes:
        raise InputError(f"One row needs about {row_bytes / 1e9:.3g} GB. Raise memory_gb, or lower samples.")
    call_bytes = min(memory_bytes, CPU_BYTES) if problem.like.is_cpu else memory_bytes
    problem = replace(problem, most_rows=max(1, int(call_bytes / row_bytes)), constraint_count=count)
    _check_values(problem, starts)
    _check_rows(problem, starts, rows)
    if needs_gradient:
        _check_gradients(problem, starts, rows, needs_gradient)
    return problem


def _first_that_runs(problem: Problem, starts: Values) -> list[int]:
    """Return `ROWS` starts at which no matrix is singular, some of them twice if need be."""
    sound, failure = [], None
    for start in range(STARTS):
        try:
            with torch.no_grad():
                problem.call(*_trial(problem, starts, [start] * ROWS))
            sound.append(start)
        except torch.linalg.LinAlgError as error:
            failure = error
        except RuntimeError as error:
            error.add_note(f"maximize passed {ROWS} rows. Whatever differs between instances must come from data.")
            raise
        if len(sound) == ROWS:
            break
    if not sound:
        raise InputError(f"The functions fail at each of {STARTS} random starts: {failure}")
    return (sound * ROWS)[:ROWS]


def _check_values(problem: Problem, starts: Values) -> None:
    """Every instance needs a start whose objective and constraints are numbers."""
    failed = torch.ones(problem.instances, dtype=torch.bool, device=problem.like.device)
    for start in range(STARTS):
        x = {name: each[start].expand(problem.instances, *each.shape[1:]).clone() for name, each in starts.items()}
        failed &= problem.evaluate(x, Batches(STEPS)).value.isnan()
        if not failed.any():
            return
    instance = int(failed.nonzero()[0])
    culprits = [f"data[{name!r}]" for name, each in problem.data.items() if not each[instance].isfinite().all()]
    cause = f"{', '.join(culprits)} holds such a value" if culprits else "Look for log 0, 0/0 or a singular matrix"
    what = "The objective or a constraint" if problem.constraint_count else "The objective"
    raise InputError(f"{what} is NaN or infinite for instance {instance}, at each of {STARTS} random starts. {cause}.")


@torch.no_grad()
def _check_rows(problem: Problem, starts: Values, rows: list[int]) -> None:
    """A row's result must stay the same when it is computed again, and when the other rows change."""

    def results(picks: list[int]) -> Tensor:
        value, constraints = problem.call(*_trial(problem, starts, picks))
        return torch.cat([value[:, None], constraints], 1).double().nan_to_num(0.0, 0.0, 0.0)

    def differing(first: Tensor, second: Tensor, tolerance: float) -> str | None:
        apart = (first - second).abs() > tolerance * size
        return None if not apart.any() else "The objective" if apart[..., 0].any() else "constraints"

    whole = results(rows)
    size = whole.abs().amax(0)
    if name := differing(whole, results(rows), 1e-3):
        raise InputError(f"{name} gives other numbers at each call. Pass samples, and draw them with fading(…).")
    cases = [(0, [rows[0]] * ROWS, 1e-3), (-1, [rows[-1]] * ROWS, 1e-3), (0, rows[:3], 0.05)]
    for place, picks, tolerance in cases:
        if name := differing(whole[place], results(picks)[place], tolerance):
            raise InputError(
                f"{name} lets rows affect each other. Compute each row from that row alone: give every sum, mean, "
                "norm and maximum its axes, and leave out axis 0."
            )


@torch.enable_grad()
def _check_gradients(problem: Problem, starts: Values, rows: list[int], names: list[str]) -> None:
    x, owners = _trial(problem, starts, rows)
    inputs = [x[name].requires_grad_() for name in names]
    outputs = [each for each in problem.call(x, owners) if each.requires_grad]
    weights = [
        torch.ones_like(each).cumsum(-1).sqrt() / each.detach().abs().nanmean().nan_to_num(1, 1).clamp_min(1e-30)
        for each in outputs
    ]
    grads = torch.autograd.grad(outputs, inputs, weights, allow_unused=True) if outputs else [None] * len(names)
    for name, grad in zip(names, grads, strict=True):
        if grad is None:
            raise InputError(
                f"The variable {name!r} gets no gradient. Use it in the objective or a constraint, in PyTorch, and "
                "detach nothing. If it is to stay as it is, pass it in fixed."
            )
        if not grad.reshape(ROWS, -1).isfinite().all(1).any():
            raise InputError(f"The gradient in {name!r} is NaN or infinite at each random start, as that of √0 is.")
        if not grad.any():
            warn_all([f"The gradient in {name!r} is 0 at each random start, so steps may not improve it."])
