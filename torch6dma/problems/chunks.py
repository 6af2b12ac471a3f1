"""A whole call: check the problem, solve its instances in chunks that fit the memory, and join the answers."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch6dma.backends import using
from torch6dma.errors import check_choice, warn_all
from torch6dma.version import code_name

from .advice import advice
from .answers import Answers, answers, evaluated
from .antennas import Antennas
from .backend import backend_for, tried
from .baselines import alternating_search, particle_swarm, random_search, run_baseline, searched_and_tuned
from .checks import checked
from .effort import Effort, check_effort, effort_for
from .fingerprint import fingerprint
from .finish import Finished, usual_cost
from .inputs import Request, problem_of, starts_of
from .problem import ONE_BATCH, UserProblem, Values, take_rows
from .reporting import Reporter
from .rounds import evaluations, search_in_rounds
from .search import LEVELS, Population, SearchState
from .solution import Solution
from .starts import starting_values
from .stationarity import why_no_newton
from .store import AnswerStore, SolvedChunk, check_store
from .trajectory import Trajectory

METHODS: dict[str, Callable[[SearchState, Population, Effort], Finished]] = {
    "cssca": search_in_rounds,
    "swarm": partial(run_baseline, particle_swarm),
    "alternating": partial(run_baseline, alternating_search),
    "random": partial(run_baseline, random_search),
}
NUMBER_BYTES = 64  # A scan holds each number of a candidate in about eight copies, in double precision.
PAIR_BYTES = 128  # The spacing holds about sixteen numbers for each pair of antennas.
SAME_VALUE = 1e-4  # the share by which a stored value may differ from today's, as on another processor


@dataclass(frozen=True)
class PlannedSearch:
    """A checked problem, and how it is to be searched. ``starts`` has a row for each instance."""

    problem: UserProblem
    method: str
    effort: Effort
    starts: Values
    backend: str
    store: AnswerStore | None


@torch.inference_mode(False)
@torch.enable_grad()
def solve(request: Request) -> Solution:
    began = time.perf_counter()
    planned = _planned(request)
    usual = max(1, _usual_evaluations(planned.problem, planned.effort))
    with (
        Reporter(planned.problem.instances, usual, request.progress, request.observer) as reporter,
        using(planned.backend),
    ):
        chunks, were_stored = zip(*_chunks(planned, reporter), strict=True)
    found: Answers = _joined([chunk.answers for chunk in chunks])
    spent = torch.stack([chunk.evaluations for chunk in chunks]).amax(0)

    stepped = _stepped(planned.problem, planned.method)
    no_newton = why_no_newton(planned.problem, stepped)
    finish = "newton" if no_newton is None else "l-bfgs"
    regions = {name: kind for name, kind in request.variables.items() if isinstance(kind, Antennas | Trajectory)}
    solution = Solution(
        x={name: found.x[name] for name in request.variables},
        value=found.value,
        violation=found.violation,
        curve=torch.cat([chunk.curve for chunk in chunks]),
        curve_evaluations=spent,
        method=request.method,
        evaluations=int(spent[-1]),
        seconds=time.perf_counter() - began,
        code=code_name(),
        converged=found.converged,
        violated=found.violated,
        multipliers=found.multipliers,
        equality_violated=found.equality_violated,
        equality_multipliers=found.equality_multipliers,
        term_multipliers=found.term_multipliers,
        goal=request.goal,
        fixed=tuple(planned.problem.fixed),
        seed=planned.problem.seed,
        effort=planned.effort,
        finish=finish if stepped and planned.effort.polish else "none",
        backend=planned.backend,
        reused=sum(len(chunk.curve) for chunk, was_stored in zip(chunks, were_stored, strict=True) if was_stored),
        regions={name: tuple(kind.sides.tolist()) for name, kind in regions.items()},
        trajectories=tuple(name for name, kind in regions.items() if isinstance(kind, Trajectory)),
    )
    warn_all(advice(planned.problem, solution, found, no_newton))
    return solution


def _planned(request: Request) -> PlannedSearch:
    check_effort(request.effort)
    check_choice("method", request.method, METHODS)
    if request.store is not None:
        check_store(request.store)
    problem = problem_of(request)
    starts = starts_of(request, problem)
    with using("reference"):
        problem, trial = checked(problem, needs_gradient=_stepped(problem, request.method))
    effort = effort_for(request.effort, problem)
    backend = backend_for(request.backend, problem, problem.instances * _usual_evaluations(problem, effort))
    backend = tried(backend, problem, trial, _stepped(problem, request.method))
    store = None
    if request.store is not None:
        store = AnswerStore(
            request.store, fingerprint(request, problem, trial, starts, [effort, backend]), problem.like.device
        )
    return PlannedSearch(problem, request.method, effort, starts, backend, store)


def _usual_evaluations(problem: UserProblem, effort: Effort) -> int:
    return evaluations(problem, effort) + usual_cost(problem, problem.continuous, effort)


def _stepped(problem: UserProblem, method: str) -> list[str]:
    """Name the variables that this method moves by their gradients."""
    return problem.continuous if method == "cssca" else searched_and_tuned(problem)[1]


def _chunks(planned: PlannedSearch, reporter: Reporter) -> Iterator[tuple[SolvedChunk, bool]]:
    """Yield each chunk in turn, and whether it was found in the store."""
    first = 0
    count = planned.problem.instances
    while first < count:
        if (stored := _stored(planned, first)) is not None:
            yield stored, True
            first += len(stored.curve)
            continue
        last = count if planned.store is None else planned.store.next_after(first, count)
        span = range(first, min(first + _chunk_size(planned.problem, planned.effort), last))
        if (chunk := _unless_out_of_memory(planned, span, reporter)) is None:
            torch.cuda.empty_cache()
            warn_all(["The GPU ran out of memory, so chunks are halved. A lower memory_gb avoids that."])
            planned = replace(planned, problem=_halved(planned.problem, planned.effort, len(span)))
            continue
        if planned.store is not None:
            planned.store.put(span, chunk)
        yield chunk, False
        first = span.stop


def _stored(planned: PlannedSearch, first: int) -> SolvedChunk | None:
    """Return the stored chunk from this instance on, if today's functions give its answers the stored values."""
    if planned.store is None or (chunk := planned.store.get(first)) is None:
        return None
    problem = planned.problem.take(slice(first, first + len(chunk.curve)))
    outcome, _ = evaluated(problem, chunk.answers.x)
    stored = torch.cat([chunk.answers.value[:, None], chunk.answers.constraints], 1)
    today = torch.cat([problem.reported(outcome.value)[:, None], outcome.constraints], 1)
    allowed = SAME_VALUE * torch.cat([stored[:, :1].abs(), chunk.answers.constraint_scales], 1)
    return chunk if ((today - stored).abs() <= allowed).logical_or(today == stored).all() else None


def _unless_out_of_memory(planned: PlannedSearch, span: range, reporter: Reporter) -> SolvedChunk | None:
    """Return None if a smaller chunk may fit. The failed attempt's tensors are free once this has returned."""
    rows = slice(span.start, span.stop)
    try:
        report = partial(reporter.point, span)
        return _solve_chunk(
            planned.problem.take(rows), planned.method, take_rows(planned.starts, rows), planned.effort, report
        )
    except torch.OutOfMemoryError:
        if planned.problem.most_rows == 1 and len(span) == 1:
            raise
        return None


def _chunk_size(problem: UserProblem, effort: Effort) -> int:
    """Return how many instances' candidates fit. A scan holds a copy for each seat, and spacing needs all pairs."""
    numbers = problem.term_count + problem.constraint_count + problem.coordinate_count(list(problem.kinds))
    seats = max([len(LEVELS), *(kind.seats for kind in problem.kinds.values() if kind.items)])
    pairs = sum(kind.items * kind.count for kind in problem.kinds.values() if isinstance(kind, Antennas))
    return max(1, int(problem.memory_bytes / (effort.starts * (NUMBER_BYTES * seats * numbers + PAIR_BYTES * pairs))))


def _halved(problem: UserProblem, effort: Effort, failed: int) -> UserProblem:
    """Halve the memory until a chunk has at most half of the instances of the one that failed, or only one."""
    problem = problem.with_half_the_memory()
    while _chunk_size(problem, effort) > max(1, failed // 2):
        problem = problem.with_half_the_memory()
    return problem


def _solve_chunk(
    problem: UserProblem, method: str, given: Values, effort: Effort, report: Callable[[int, Tensor], None]
) -> SolvedChunk:
    curve = []
    spent = []

    def add_point(evaluations: int, value: Tensor, feasible: Tensor) -> None:
        curve.append(torch.where(feasible, value, torch.nan))
        spent.append(evaluations)
        report(evaluations, curve[-1])

    def add_best(search: SearchState) -> None:
        assert search.best is not None
        outcome = search.best.outcome
        add_point(search.spent, problem.reported(outcome.value), (outcome.constraints <= 0).all(1))

    search = SearchState(problem, add_best)
    if problem.kinds:
        starts = search.begin(starting_values(search, effort.starts, given))
        finished = METHODS[method](search, starts, effort)
    else:
        everywhere = torch.ones(problem.instances, dtype=torch.bool, device=problem.like.device)
        finished = Finished(Population.of({}, problem.evaluate({}, ONE_BATCH)), everywhere, ~everywhere)
    found = answers(search, finished)
    add_point(search.spent, found.value, found.violation <= 0)
    return SolvedChunk(found, torch.stack(curve, 1), torch.tensor(spent))


def _joined(parts: Sequence[Any]) -> Any:
    """Join the chunks' tensors, which may lie in dictionaries and named tuples."""
    first = parts[0]
    if isinstance(first, Tensor):
        return torch.cat(list(parts))
    if isinstance(first, dict):
        return {name: _joined([part[name] for part in parts]) for name in first}
    return type(first)(*map(_joined, zip(*parts, strict=True)))
