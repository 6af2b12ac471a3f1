"""`maximize`: from a user's arguments, through chunks of instances, to a solution."""

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch6dma.backends.devices import prepare_cuda
from torch6dma.errors import InputError, check_choice, check_count, check_number, expect, warn_all
from torch6dma.numerics.randomness import MAX_SEED
from torch6dma.presentation.console import Progress
from torch6dma.version import code_name

from .baselines import alternating_search, particle_swarm, random_search, run_baseline, searched_and_tuned
from .chance import EVALUATION
from .checks import checked
from .effort import Effort, as_effort
from .inputs import checked_data, device_and_precision, given_values, one_start
from .kinds import VariableKind
from .problem import Function, Problem, Values
from .rounds import evaluations, search_in_rounds
from .search import Search, is_continuous
from .solution import Solution

METHODS: dict[str, Callable[[Search, Values, Effort], None]] = {
    "cssca": search_in_rounds,
    "swarm": partial(run_baseline, particle_swarm),
    "alternating": partial(run_baseline, alternating_search),
    "random": partial(run_baseline, random_search),
}
EVALUATION_SAMPLES = 4096
QUIET_SECONDS = 10.0
Observer = Callable[[int, Tensor, range], None]


@torch.inference_mode(False)
@torch.enable_grad()
def maximize(
    objective: Function,
    variables: Mapping[str, VariableKind],
    data: Mapping[str, Any] | None = None,
    *,
    constraints: Function | None = None,
    samples: int | None = None,
    fixed: Mapping[str, Any] | None = None,
    method: str = "cssca",
    seed: int = 0,
    start: Mapping[str, Any] | None = None,
    effort: Effort | str = "default",
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float32,
    memory_gb: float = 1.0,
    progress: bool | None = None,
    observer: Observer | None = None,
) -> Solution:
    """Maximise an objective for each instance of a problem.

    The functions get *rows*: instances, repeated or left out as the search needs, each with one candidate for the
    variables. They must compute each row from that row alone. The search is local, from many starts.

    Args:
        objective: ``objective(x, data)`` returns ``[rows]``. Both are dictionaries of tensors ``[rows, ...]``.
        variables: Each variable's kind, by name.
        data: Arrays or tensors whose first axis is the instance. Without any, there is one instance.
        constraints: ``constraints(x, data)`` returns ``[rows, C]``. Each is to be at most 0, in any unit.
        samples: If given, both functions take a third argument. ``fading(*shape)`` returns unit complex Gaussians
            ``[rows, samples, *shape]``, and each function returns its mean over axis 1.
        fixed: Values for some variables, which then stay as they are: one value, or one for each instance.
        method: ``cssca``, or the baselines ``swarm``, ``alternating`` and ``random``, on as many evaluations.
        seed: It fixes the starts and the fading.
        start: Values for some variables, in the form of ``fixed``, which take the place of the first random start.
        effort: ``quick``, ``default``, ``thorough`` or an `Effort`.
        device: By default that of the data.
        dtype: The precision of the real numbers that the functions get. Complex ones match it.
        memory_gb: The working memory, beside the data.
        progress: Whether to show progress. By default it appears after ten seconds.
        observer: ``observer(evaluations, values, instances)`` gets each point of `Solution.curve` as it is found, for
            the range of instances that is in work.

    Returns:
        A `Solution`. A warning says if some instance is not feasible.

    Examples:
        >>> from torch6dma.problems import Antennas, maximize, steering
        >>> def power(x, data):  # of two paths that add at one antenna
        ...     return (steering(x["rx"], data["direction"])[:, 0] * data["gain"]).sum(-1).abs().square()
        >>> data = {"direction": [[[0.3], [-0.6]]], "gain": [[1.0, 2.0j]]}
        >>> maximize(power, {"rx": Antennas(1, size=2)}, data).value.round(decimals=3)
        tensor([9.], dtype=torch.float64)
    """
    began, effort = time.perf_counter(), as_effort(effort)
    check_choice("method", method, METHODS)
    budget = 1e9 * check_number("memory_gb", memory_gb, 1e-6) / 2  # for the calls, and as much for the candidates
    problem = _problem(
        objective, constraints, variables, {} if data is None else data, fixed or {}, samples, seed, device, dtype
    )
    starts = given_values("start", start or {}, problem.kinds, problem.instances, problem.like)
    problem = checked(problem, budget, problem.continuous if method == "cssca" else searched_and_tuned(problem)[1])
    size, parts = _chunk_size(problem, effort, budget), []
    with _Reporter(problem.instances, evaluations(problem, effort), progress, observer) as reporter:
        for first in range(0, problem.instances, size):
            chunk = range(first, min(first + size, problem.instances))
            own_starts = {name: each[first : chunk.stop] for name, each in starts.items()}
            parts.append(_solve(problem.take(chunk), method, own_starts, effort, partial(reporter.point, chunk)))
    x = {name: torch.cat([part.x[name] for part in parts]) for name in variables}
    value, violation, curve = (
        torch.cat([getattr(part, name) for part in parts]) for name in ("value", "violation", "curve")
    )
    if missed := int((violation > 0).sum()):
        warn_all(
            [f"{missed} of {len(value)} instances are not feasible. The largest violation is {violation.max():.3g}."]
        )
    if failed := int(value.isnan().sum()):
        warn_all([f"The objective of {failed} of {len(value)} instances is NaN or infinite at the answer."])
    steps, spent = parts[0].curve_evaluations, parts[0].evaluations
    return Solution(x, value, violation, curve, steps, method, spent, time.perf_counter() - began, code_name())


def _problem(
    objective: Function,
    constraints: Function | None,
    variables: Mapping[str, VariableKind],
    data: Mapping[str, Any],
    fixed: Mapping[str, Any],
    samples: int | None,
    seed: int,
    device: torch.device | str | None,
    dtype: torch.dtype,
) -> Problem:
    for name, value in {"variables": variables, "data": data, "fixed": fixed}.items():
        expect(name, value, Mapping)
    if not variables or not all(isinstance(name, str) for name in (*variables, *data)):
        raise InputError("variables needs at least one entry, and the names of variables and data must be text.")
    if not (callable(objective) and (constraints is None or callable(constraints))):
        raise InputError("objective and constraints must each be one function of (x, data).")
    like = device_and_precision(data, device, dtype)
    if like.is_cuda:
        prepare_cuda()
    tensors, instances = checked_data(data, like)
    stepped = [name for name, kind in variables.items() if is_continuous(one_start(name, kind, like))]
    return Problem(
        objective,
        constraints,
        kinds={name: kind for name, kind in variables.items() if name not in fixed},
        continuous=[name for name in stepped if name not in fixed],
        fixed=given_values("fixed", fixed, variables, instances, like),
        data=tensors,
        instances=instances,
        samples=None if samples is None else check_count("samples", samples),
        seed=check_count("seed", seed, 0, MAX_SEED),
        like=like,
    )


def _chunk_size(problem: Problem, effort: Effort, budget: float) -> int:
    """Return how many instances' candidates fit. A scan holds copies of each seat, and spacing needs all pairs."""
    numbers = problem.constraint_count + sum(
        one_start(name, kind, problem.like).numel() for name, kind in problem.kinds.items()
    )
    seats = max((kind.seats for kind in problem.kinds.values() if kind.items), default=8)
    pairs = sum(kind.items * getattr(kind, "count", 1) for kind in problem.kinds.values())
    return max(1, int(budget / (effort.starts * (64 * seats * (numbers + 2) + 128 * pairs))))


def _solve(
    problem: Problem, method: str, start: Values, effort: Effort, report: Callable[[int, Tensor], None]
) -> Solution:
    points: dict[int, Tensor] = {}

    def add_point(spent: int, value: Tensor, constraints: Tensor) -> None:
        points[spent] = torch.where((constraints <= 0).all(1), value, torch.nan)
        report(spent, points[spent])

    search = Search(problem, lambda search: add_point(search.spent, *search.best.outcome) if search.best else None)
    x: Values = {}
    if problem.kinds:
        starts = search.draw(effort.starts)
        for name, value in search.allowed(start).items():
            starts[name][:: effort.starts] = value
        METHODS[method](search, starts, effort)
        assert search.best is not None
        x = search.best.x
    value, constraints = problem.evaluate(x, problem.batches(EVALUATION, EVALUATION_SAMPLES))
    add_point(search.spent, value, constraints)
    violation = torch.nn.functional.pad(constraints, (1, 0)).amax(1)
    curve, steps = torch.stack(list(points.values()), 1), torch.tensor(list(points))
    return Solution(x | problem.fixed, value, violation, curve, steps, method, search.spent, 0.0, "")


class _Reporter(ExitStack):
    """Passes the curve's points to the observer, and shows progress."""

    def __init__(self, instances: int, evaluations: int, progress: bool | None, observer: Observer | None) -> None:
        super().__init__()
        self.instances, self.evaluations, self.observer = instances, evaluations, observer
        self.shown_from = time.monotonic() + {True: 0, None: QUIET_SECONDS, False: torch.inf}[progress]
        self.bar: Progress | None = None

    def point(self, chunk: range, spent: int, values: Tensor) -> None:
        if self.observer is not None:
            self.observer(spent, values.clone(), chunk)
        if time.monotonic() >= self.shown_from:
            self.bar = self.bar or self.enter_context(Progress(self.instances))
            done = chunk.start + len(chunk) * min(spent / self.evaluations, 1)
            self.bar.update(done, f"instances {chunk.start} to {chunk.stop - 1}")
