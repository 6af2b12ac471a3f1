"""A whole call: check the problem, solve its instances in chunks that fit the memory, and join the answers."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch6dma.backends import using
from torch6dma.errors import check_choice, warn_all
from torch6dma.version import code_name

from .advice import advice
from .answers import Answers, answers
from .backend import backend_for, tried
from .baselines import alternating_search, particle_swarm, random_search, run_baseline, searched_and_tuned
from .checks import checked
from .effort import Effort, check_effort, effort_for
from .finish import Finished, usual_cost
from .inputs import Request, given_values, problem_of
from .problem import ONE_BATCH, Problem, Values, take_rows
from .reporting import Reporter
from .rounds import evaluations, search_in_rounds
from .search import LEVELS, Population, Search
from .solution import Solution
from .starts import starting_values
from .stationarity import why_no_newton

METHODS: dict[str, Callable[[Search, Population, Effort], Finished]] = {
    "cssca": search_in_rounds,
    "swarm": partial(run_baseline, particle_swarm),
    "alternating": partial(run_baseline, alternating_search),
    "random": partial(run_baseline, random_search),
}
NUMBER_BYTES = 64  # A scan holds each number of a candidate in about eight copies, in double precision.
PAIR_BYTES = 128  # The spacing holds about sixteen numbers for each pair of antennas.
Curve = list[tuple[int, Tensor]]  # the evaluations spent, and each instance's best value then


@torch.inference_mode(False)
@torch.enable_grad()
def solve(request: Request) -> Solution:
    began = time.perf_counter()
    check_effort(request.effort)
    check_choice("method", request.method, METHODS)
    problem = problem_of(request)
    start = {name: each for name, each in (request.start or {}).items() if name not in problem.fixed}
    given = given_values("start", start, problem.kinds, problem.instances, problem.like)
    with using("reference"):
        problem, trial = checked(problem, needs_gradient=_stepped(problem, request.method))
    effort = effort_for(request.effort, problem)

    parts = []
    curves = []
    usual = evaluations(problem, effort) + usual_cost(problem, problem.continuous, effort)
    backend = backend_for(request.backend, problem, problem.instances * usual)
    backend = tried(backend, problem, trial, _stepped(problem, request.method))
    with Reporter(problem.instances, max(1, usual), request.progress, request.observer) as reporter, using(backend):
        first = 0
        while first < problem.instances:
            chunk = slice(first, min(first + _chunk_size(problem, effort), problem.instances))
            report = partial(reporter.point, range(chunk.start, chunk.stop))
            try:
                part, curve = _solve_chunk(problem.take(chunk), request.method, take_rows(given, chunk), effort, report)
            except torch.OutOfMemoryError:
                if problem.most_rows == 1 and chunk.stop == first + 1:
                    raise
            else:
                parts.append(part)
                curves.append(curve)
                first = chunk.stop
                continue
            # Outside the handler, whose traceback would keep the failed attempt's tensors alive.
            torch.cuda.empty_cache()
            warn_all(["The GPU ran out of memory, so chunks are halved. A lower memory_gb avoids that."])
            problem = _halved(problem, effort, chunk)
    found: Answers = _joined(parts)
    spent = torch.tensor([[count for count, _ in curve] for curve in curves]).amax(0)

    stepped = _stepped(problem, request.method)
    no_newton = why_no_newton(problem, stepped)
    finish = "newton" if no_newton is None else "l-bfgs"
    solution = Solution(
        x={name: found.x[name] for name in request.variables},
        value=found.value,
        violation=found.violation,
        curve=torch.cat([torch.stack([values for _, values in curve], 1) for curve in curves]),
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
        fixed=tuple(problem.fixed),
        seed=problem.seed,
        effort=effort,
        finish=finish if stepped and effort.polish else "none",
        backend=backend,
    )
    warn_all(advice(problem, solution, found, no_newton))
    return solution


def _stepped(problem: Problem, method: str) -> list[str]:
    """Name the variables that this method moves by their gradients."""
    return problem.continuous if method == "cssca" else searched_and_tuned(problem)[1]


def _chunk_size(problem: Problem, effort: Effort) -> int:
    """Return how many instances' candidates fit. A scan holds a copy for each seat, and spacing needs all pairs."""
    numbers = problem.term_count + problem.constraint_count + problem.coordinate_count(list(problem.kinds))
    seats = max([len(LEVELS), *(kind.seats for kind in problem.kinds.values() if kind.items)])
    pairs = sum(kind.items * getattr(kind, "count", 1) for kind in problem.kinds.values())
    return max(1, int(problem.memory_bytes / (effort.starts * (NUMBER_BYTES * seats * numbers + PAIR_BYTES * pairs))))


def _halved(problem: Problem, effort: Effort, failed: slice) -> Problem:
    """Halve the memory until a chunk has at most half of the instances of the one that failed, or only one."""
    problem = problem.with_half_the_memory()
    while _chunk_size(problem, effort) > max(1, (failed.stop - failed.start) // 2):
        problem = problem.with_half_the_memory()
    return problem


def _solve_chunk(
    problem: Problem, method: str, given: Values, effort: Effort, report: Callable[[int, Tensor], None]
) -> tuple[Answers, Curve]:
    curve: Curve = []

    def add_point(spent: int, value: Tensor, feasible: Tensor) -> None:
        curve.append((spent, torch.where(feasible, value, torch.nan)))
        report(*curve[-1])

    def add_best(search: Search) -> None:
        assert search.best is not None
        outcome = search.best.outcome
        add_point(search.spent, problem.reported(outcome.value), (outcome.constraints <= 0).all(1))

    search = Search(problem, add_best)
    if problem.kinds:
        starts = search.begin(starting_values(search, effort.starts, given))
        finished = METHODS[method](search, starts, effort)
    else:
        everywhere = torch.ones(problem.instances, dtype=torch.bool, device=problem.like.device)
        finished = Finished(Population.of({}, problem.evaluate({}, ONE_BATCH)), everywhere, ~everywhere)
    found = answers(search, finished)
    add_point(search.spent, found.value, found.violation <= 0)
    return found, curve


def _joined(parts: Sequence[Any]) -> Any:
    """Join the chunks' tensors, which may lie in dictionaries and named tuples."""
    first = parts[0]
    if isinstance(first, Tensor):
        return torch.cat(list(parts))
    if isinstance(first, dict):
        return {name: _joined([part[name] for part in parts]) for name in first}
    return type(first)(*map(_joined, zip(*parts, strict=True)))
