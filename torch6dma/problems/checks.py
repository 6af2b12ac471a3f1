"""A few calls of a user's functions before the search, so that their faults are named at once."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch6dma.errors import InputError, warn_all

from .following import Follower
from .idioms import with_levels, with_mirrored
from .kinds import Precoder
from .problem import ONE_BATCH, Function, Problem, Values, in_precision, take_rows
from .search import Search
from .starts import starting_values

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


class Trial(NamedTuple):
    """The arguments of `Problem.call`."""

    x: Values
    owners: Tensor


def _trial(problem: Problem, starts: Values, picks: list[int]) -> Trial:
    """Return rows that pair these starts with these instances."""
    rows = torch.tensor(picks, device=problem.like.device)
    return Trial(take_rows(starts, rows), rows % problem.instances)


def checked(problem: Problem, needs_gradient: list[str]) -> Problem:
    """Return the problem with all that its functions show of it, and with its followers. Or refuse it."""
    starts = Search(problem.take(slice(1))).draw(STARTS)
    picks = _first_that_runs(problem, starts)
    trial = _trial(problem, starts, picks)
    problem = _with_sizes(problem, trial)
    _check_values(problem, starts)
    _check_rows(problem, starts, picks)
    if needs_gradient:
        _check_gradients(problem, trial, needs_gradient)
    problem = with_levels(with_mirrored(problem, *trial), *trial)
    problem = _with_followers(problem, starts, picks)
    if problem.followers:
        trial = _trial(problem, starting_values(Search(problem.take(slice(1))), STARTS, {}), picks)
        problem = _with_sizes(problem, trial)
    if problem.continuous and not problem.samples:
        problem = replace(problem, double_fault=_double_fault(problem, trial))
    return problem


def _first_that_runs(problem: Problem, starts: Values) -> list[int]:
    """Return `ROWS` starts at which no matrix is singular, some of them twice if need be."""
    sound = []
    failure = None
    for start in range(STARTS):
        try:
            with torch.no_grad():
                problem.call(*_trial(problem, starts, [start] * ROWS))
            sound.append(start)
        except torch.linalg.LinAlgError as error:
            failure = error
        except RuntimeError as error:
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
def _with_sizes(problem: Problem, trial: Trial) -> Problem:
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
        most_rows=max(1, int(call_bytes / row_bytes)),
        term_count=terms.shape[1],
        inequality_count=inequality_count,
        equality_count=(constraints.shape[1] - inequality_count) // 2,
    )


def _check_values(problem: Problem, starts: Values) -> None:
    """Every instance needs a start whose objective and constraints are numbers."""
    failed = torch.ones(problem.instances, dtype=torch.bool, device=problem.like.device)
    for start in range(STARTS):
        x = {name: each[start].expand(problem.instances, *each.shape[1:]).clone() for name, each in starts.items()}
        failed &= problem.evaluate(x, ONE_BATCH).value.isnan()
        if not failed.any():
            return
    instance = int(failed.nonzero()[0])
    culprits = [f"data[{name!r}]" for name, each in problem.data.items() if not each[instance].isfinite().all()]
    cause = f"{', '.join(culprits)} holds such a value" if culprits else "Look for log 0, 0/0 or a singular matrix"
    what = "The objective or a constraint" if problem.constraint_count else "The objective"
    raise InputError(f"{what} is NaN or infinite for instance {instance}, at each of {STARTS} random starts. {cause}.")


def _check_rows(problem: Problem, starts: Values, picks: list[int]) -> None:
    def results(trial: Trial) -> dict[str, Tensor]:
        terms, constraints = problem.call(*trial)
        inequalities, equalities = constraints.tensor_split([problem.inequality_count], 1)
        return {"The objective": terms, "constraints": inequalities, "equalities": equalities}

    _check_independence(problem, starts, picks, results)


@torch.no_grad()
def _check_independence(
    problem: Problem, starts: Values, picks: list[int], results: Callable[[Trial], dict[str, Tensor]]
) -> None:
    """A row's results, ``[rows, any]`` by name, must stay the same in a second call, and when other rows change."""

    def numbers(chosen: list[int]) -> dict[str, Tensor]:
        found = results(_trial(problem, starts, chosen))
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


@torch.enable_grad()
def _check_gradients(problem: Problem, trial: Trial, names: list[str]) -> None:
    inputs = {name: trial.x[name].clone().requires_grad_() for name in names}
    outputs = [each for each in problem.call(trial.x | inputs, trial.owners) if each.requires_grad]
    # Uneven weights keep the gradients of two constraints from cancelling.
    weights = [
        torch.ones_like(each).cumsum(-1).sqrt() / each.detach().abs().nanmean().nan_to_num(1, 1).clamp_min(1e-30)
        for each in outputs
    ]
    grads: Any = [None] * len(names)
    if outputs:
        grads = torch.autograd.grad(outputs, list(inputs.values()), weights, allow_unused=True)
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
def _double_fault(problem: Problem, trial: Trial) -> str | None:
    """Return why the functions cannot run in double precision, or None if they can."""
    double = problem.in_double()
    x = in_precision(trial.x, double.like)
    inputs = {name: x[name].clone().requires_grad_() for name in problem.continuous}
    try:
        with _SingleSpotter() as spotter:
            outcome = torch.cat(double.call(x | inputs, trial.owners), 1)
        if not outcome.requires_grad:  # Only a baseline gets here with such functions.
            return "the functions have no gradient"
        torch.autograd.grad(outcome.sum(), list(inputs.values()), allow_unused=True)
    except Exception as error:  # They have just run in the problem's precision, so the precision is the cause.
        first_line = str(error).partition("\n")[0]
        return f"the functions fail in double precision ({first_line or type(error).__name__})"
    return "the functions round to single precision on the way" if spotter.found else None


@torch.no_grad()
def _with_followers(problem: Problem, starts: Values, picks: list[int]) -> Problem:
    """Put the variables of a `Follower` in the place of each free precoder that has a channel."""
    following = {name: kind for name, kind in problem.kinds.items() if isinstance(kind, Precoder) and kind.followed}
    kinds = {name: kind for name, kind in problem.kinds.items() if name not in following}
    continuous = [name for name in problem.continuous if name not in following]
    followers = []
    for index, (name, kind) in enumerate(following.items()):
        follower = _follower(problem, name, kind, starts, picks, unseen=list(following)[index:])
        followers.append(follower)
        kinds |= follower.kinds()
        continuous += list(follower.kinds())
    return replace(problem, kinds=kinds, continuous=continuous, followers=followers)


def _follower(
    problem: Problem, name: str, kind: Precoder, starts: Values, picks: list[int], unseen: list[str]
) -> Follower:
    """Check the channel of a precoder, which cannot depend on the ``unseen`` variables."""
    assert kind.followed is not None
    function = _without_fading(problem, kind.followed.channel)
    place = f"The channel of the precoder {name!r}"
    antennas = kind.shape[0]

    def channel(trial: Trial) -> Tensor:
        x = {key: each for key, each in problem.completed(*trial).items() if key not in unseen}
        try:
            found = function(x, problem.data_of(trial.owners))
        except KeyError as error:
            if error.args[0] in unseen:
                raise InputError(
                    f"{place} uses x[{error.args[0]!r}], but must come from the other variables."
                ) from None
            raise
        rows = len(trial.owners)
        if not isinstance(found, Tensor) or found.ndim != 3 or (len(found), found.shape[2]) != (rows, antennas):
            shape = list(found.shape) if isinstance(found, Tensor) else f"a {type(found).__name__}"
            raise InputError(f"{place} returned {shape} for {rows} rows, expected [{rows}, users, {antennas}].")
        return found

    first = channel(_trial(problem, starts, picks))
    users = first.shape[1]
    noise = kind.followed.noise.flatten()
    if len(noise) not in (1, users):
        raise InputError(f"{place} has {users} users, but its noise has {len(noise)} numbers.")
    if not first.isfinite().flatten(1).all(1).any():
        raise InputError(f"{place} is NaN or infinite at each random start.")
    _check_independence(problem, starts, picks, lambda trial: {place: channel(trial).abs().flatten(1)})
    amplitudes = (kind.power / noise[:, None]).sqrt().to(problem.like.device)
    return Follower(name, kind, function, amplitudes, users)


def _without_fading(problem: Problem, channel: Function) -> Function:
    """Return a function of ``x`` and ``data``. One that also needs ``fading`` gets zeros, for the mean channel."""
    try:
        inspect.signature(channel).bind("x", "data")
        return channel
    except ValueError:  # It has no signature.
        return channel
    except TypeError:
        if not problem.samples:
            raise InputError("A precoder's channel must be a function of (x, data).") from None

    def mean_channel(x: Values, data: Values) -> Tensor:
        rows = len(next(iter((x | data).values())))
        dtype = problem.like.dtype.to_complex()
        found = channel(x, data, lambda *shape: problem.like.new_zeros(rows, 1, *shape, dtype=dtype))
        return found[:, 0] if isinstance(found, Tensor) and found.ndim == 4 else found

    return mean_channel
