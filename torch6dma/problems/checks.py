"""A few calls of a user's functions before the search, so that their faults are named at once."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch6dma.errors import InputError, warn_all

from .followed_channels import with_followers
from .idioms import with_levels, with_mirrored
from .pooling import with_pooling
from .problem import ONE_BATCH, Outcome, UserProblem, Values, in_precision, take_rows
from .search import SearchState
from .solution import instances_in
from .starts import starting_values
from .trials import ROWS, TrialCall, check_independence, trial_of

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


def checked(problem: UserProblem, needs_gradient: list[str]) -> tuple[UserProblem, TrialCall]:
    """Return the problem with its followers and all that its functions show of it, and rows that run. Or refuse it."""
    starts = SearchState(problem.take(slice(1))).draw(STARTS)
    picks = _first_that_runs(problem, starts)
    trial = trial_of(problem, starts, picks)
    problem = _with_sizes(problem, trial)
    _check_values(problem, starts)
    _check_rows(problem, starts, picks)
    if needs_gradient:
        _check_gradients(problem, trial, needs_gradient)
        _check_each_gradient(problem, starts, needs_gradient)
    if problem.samples:
        problem = with_pooling(problem, trial)
    if len(needs_gradient) < len(problem.continuous):
        problem = replace(problem, differentiable=_is_differentiable(problem, trial))
    problem = with_levels(with_mirrored(problem, *trial), *trial)
    problem = with_followers(problem, starts, picks)
    if problem.followers:
        starts = starting_values(SearchState(problem.take(slice(1))), STARTS, {})
        trial = trial_of(problem, starts, picks)
        problem = _with_sizes(problem, trial)
        _check_values(problem, starts)
    names = problem.continuous
    if not problem.differentiable:
        names = [name for name in names if name in needs_gradient or name in problem.hidden]
    if names and not problem.samples:
        problem = replace(problem, double_fault=_double_fault(problem, trial, names))
    return problem, trial


def _first_that_runs(problem: UserProblem, starts: Values) -> list[int]:
    """Return `ROWS` starts at which no matrix is singular, some of them twice if need be."""
    sound = []
    failure = None
    for start in range(STARTS):
        try:
            with torch.no_grad():
                problem.call(*trial_of(problem, starts, [start] * ROWS))
            sound.append(start)
        except torch.linalg.LinAlgError as error:
            failure = error
        except RuntimeError as error:
            if not problem.like.is_cpu and "cpu" in str(error).lower() and "cuda" in str(error):
                raise InputError(
                    f"A function mixes tensors of the GPU with one of the CPU ({str(error).splitlines()[0]}). Pass "
                    "such a constant in shared=, and read it from data. Make a new one with device=x[…].device."
                ) from error
            error.add_note(
                f"{problem.goal} passed {ROWS} rows. Whatever differs between instances must come from data."
            )
            raise
        if len(sound) == ROWS:
            break
    if not sound:
        raise InputError(f"The functions fail at each of {STARTS} random starts: {failure}")
    return (sound * ROWS)[:ROWS]


@torch.no_grad()
def _with_sizes(problem: UserProblem, trial: TrialCall) -> UserProblem:
    """Return the problem with the widths of its results, and with the rows that one call may have."""
    with _Meter() as meter:
        terms, constraints = problem.call(*trial)
    if not terms.shape[1]:
        raise InputError("The objective returned no terms, so there is no least one.")
    row_bytes = COPIES * sum(each.nbytes for each in meter.sizes.values()) / ROWS
    if row_bytes > problem.memory_bytes:
        raise InputError(f"One row needs about {row_bytes / 1e9:.3g} GB. Raise memory_gb, or lower samples.")
    call_bytes = min(problem.memory_bytes, CPU_BYTES) if problem.like.is_cpu else problem.memory_bytes
    inequality_count = constraints.shape[1]
    if problem.equalities is not None:
        inequality_count = replace(problem, equalities=None).call(*trial).constraints.shape[1]
    return replace(
        problem,
        most_rows=max(1, int(call_bytes / max(row_bytes, 1))),
        most_batches=max(1, int(problem.memory_bytes / max(row_bytes, 1))),
        term_count=terms.shape[1],
        inequality_count=inequality_count,
        equality_count=(constraints.shape[1] - inequality_count) // 2,
    )


def _failing_everywhere(problem: UserProblem, starts: Values, fails: Callable[[Values, Tensor], Tensor]) -> Tensor:
    """Mark the instances for which ``fails(x, owners)`` is true at each of the starts."""
    failed = torch.ones(problem.instances, dtype=torch.bool, device=problem.like.device)
    for start in range(STARTS):
        owners = failed.nonzero()[:, 0]
        if not len(owners):
            break
        failed[owners] = fails(take_rows(starts, torch.full_like(owners, start)), owners)
    return failed


def _culprits(problem: UserProblem, failed: Tensor) -> str | None:
    """Say which data of these instances are not finite, if any."""
    held = {f"data[{name!r}]": each[failed] for name, each in problem.data.items()}
    held |= {f"shared[{name!r}]": each for name, each in problem.shared.items()}
    names = [name for name, each in held.items() if not each.isfinite().all()]
    return f"{', '.join(names)} holds such a value" if names else None


def _check_values(problem: UserProblem, starts: Values) -> None:
    """Every instance needs a start whose objective and constraints are numbers."""
    failed = _failing_everywhere(problem, starts, lambda x, rows: problem.evaluate(x, ONE_BATCH, rows).value.isnan())
    if failed.any():
        cause = _culprits(problem, failed) or "Look for log 0, 0/0 or a singular matrix"
        what = "The objective or a constraint" if problem.constraint_count else "The objective"
        raise InputError(
            f"{what} is NaN or infinite for {instances_in(failed)}, at each of {STARTS} random starts. {cause}."
        )


def _uneven_weights(outcome: Outcome) -> Outcome:
    """Return weights on the terms and the constraints under which no two gradients cancel."""
    weights = []
    for values in outcome:
        size = values.detach().abs().nanmean(1, keepdim=True).nan_to_num(1, 1)
        weights.append(torch.ones_like(values).cumsum(1).sqrt() / torch.where(size > 1e-30, size, 1.0))
    return Outcome(*weights)


def _check_each_gradient(problem: UserProblem, starts: Values, names: list[str]) -> None:
    """Every instance needs a start from which steps can move."""

    def gradients(x: Values, owners: Tensor) -> Values:
        return problem.with_gradient(x, ONE_BATCH, names, lambda outcome, _: _uneven_weights(outcome), owners)[1]

    def gradient(x: Values, owners: Tensor) -> Tensor:
        return torch.cat([each.abs().reshape(len(owners), -1) for each in gradients(x, owners).values()], 1)

    failed = _failing_everywhere(problem, starts, lambda *rows: ~gradient(*rows).isfinite().all(1))
    if failed.any():
        cause = "Look for √0, or for a branch of torch.where that is NaN where it is not taken"
        if culprits := _culprits(problem, failed):
            cause = f"{culprits}. torch.where hides it from the value but not from the gradient, so pad with zeros"
        owners = failed.nonzero()[:, 0]
        grads = gradients(take_rows(starts, torch.zeros_like(owners)), owners)
        name = next(name for name, each in grads.items() if not each.isfinite().all())
        raise InputError(
            f"The gradient in {name!r} is NaN or infinite for {instances_in(failed)}, "
            f"at each of {STARTS} random starts. {cause}."
        )
    flat = _failing_everywhere(problem, starts, lambda *rows: ~gradient(*rows).any(1))
    if flat.any():
        where = "" if flat.all() else f" of {instances_in(flat)}"
        warn_all([f"The gradient is 0 at each random start{where}, so steps may not improve the answer."])


def _check_rows(problem: UserProblem, starts: Values, picks: list[int]) -> None:
    def results(trial: TrialCall) -> dict[str, Tensor]:
        terms, constraints = problem.call(*trial)
        inequalities, equalities = constraints.tensor_split([problem.inequality_count], 1)
        return {"The objective": terms, "constraints": inequalities, "equalities": equalities}

    check_independence(problem, starts, picks, results)


@torch.enable_grad()
def _check_gradients(problem: UserProblem, trial: TrialCall, names: list[str]) -> None:
    inputs = {name: trial.x[name].clone().requires_grad_() for name in names}
    outcome = problem.call(trial.x | inputs, trial.owners)
    outputs = [each for each in outcome if each.requires_grad]
    weights = [weight for weight, each in zip(_uneven_weights(outcome), outcome, strict=True) if each.requires_grad]
    grads: Any = [None] * len(names)
    if outputs:
        grads = torch.autograd.grad(outputs, list(inputs.values()), weights, allow_unused=True)
    for name, grad in zip(names, grads, strict=True):
        if grad is None:
            raise InputError(
                f"The variable {name!r} gets no gradient. Use it in the objective or a constraint, in PyTorch, and "
                "detach nothing. If it is to stay as it is, pass it in fixed."
            )
        if not grad.any() and any(other is not None and other.any() for other in grads):
            warn_all([f"The gradient in {name!r} is 0 at each random start, so steps may not improve it."])


@torch.enable_grad()
def _is_differentiable(problem: UserProblem, trial: TrialCall) -> bool:
    inputs = {name: trial.x[name].clone().requires_grad_() for name in problem.continuous}
    try:
        torch.autograd.grad(torch.cat(problem.call(trial.x | inputs, trial.owners), 1).sum(), list(inputs.values()))
    except RuntimeError:  # A variable is unused or detached, or goes through NumPy.
        return False
    return True


class _SingleSpotter(TorchFunctionMode):
    """Notices a result in less than double precision that depends on a variable."""

    def __init__(self) -> None:
        super().__init__()
        self.found = False

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.requires_grad and result.dtype.to_real() != torch.float64:
            self.found = True
        return result


@torch.enable_grad()
def _double_fault(problem: UserProblem, trial: TrialCall, names: list[str]) -> str | None:
    """Return why the functions cannot run in double precision, or None if they can."""
    double = problem.in_double()
    x = in_precision(trial.x, double.like)
    inputs = {name: x[name].clone().requires_grad_() for name in names}
    try:
        with _SingleSpotter() as spotter:
            outcome = torch.cat(double.call(x | inputs, trial.owners), 1)
        torch.autograd.grad(outcome.sum(), list(inputs.values()), allow_unused=True)
    except Exception as error:  # They have just run in the problem's precision, so the precision is the cause.
        first_line = str(error).partition("\n")[0]
        return f"the functions fail in double precision ({first_line or type(error).__name__})"
    return "the functions round to single precision on the way" if spotter.found else None
