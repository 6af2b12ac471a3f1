"""The stages from a start to a design: scouts, rounds of search, and the safeguard."""

from dataclasses import replace
from functools import partial

import torch

from torch6dma.hardware import Design
from torch6dma.system.formula import check_finite

from .model_check import check_model
from .problem import Problem
from .repair import repair
from .scouting import scout
from .search import Search
from .search_plan import SearchPlan, has_weights
from .settings import START_FIT_SAMPLES, Solver
from .starts import scattered_starts
from .variables import POSE, Variables
from .watching import LazyDesign, Moment, Watcher

BACK_OFF = (1 / 128, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)  # shares of the way from a result to its start
CONSTRAINED_CHECKS = 4  # times the validation samples: the lowest of several rates is noisier than their sum


class Stages:
    """Runs searches one after another, and tells a watcher how much of the ``total`` work they have taken.

    Attributes:
        kind: The class that takes the steps.
        spent: The work so far, in steps.
        held: The result of the last search that has finished.
    """

    def __init__(self, kind: type[Search] = Search, watcher: Watcher | None = None, total: int = 0) -> None:
        self.kind = kind
        self.watcher = watcher or Watcher()
        self.total = total
        self.spent = 0
        self.held: Design | None = None

    def solve(self, problem: Problem, solver: Solver, start: Design, is_main: bool = False) -> Design:
        """Return the design of one search with its scouts. The watcher gets each step of the main one."""
        start = with_weights(problem, start)
        check_model(problem, start)
        plan = SearchPlan(problem.system, solver)
        others = scattered_starts(problem, start, plan.other_starts)
        candidates = [start, *(_fitted(problem, other) for other in others)]
        if plan.plain_search is not None:
            start = self.solve(problem, plan.plain_search, start)
        if solver.scouting_rounds():
            candidates[0] = self._scouted(problem, solver, candidates[0])
        result = self._rounds(problem, solver, candidates, is_main)
        self.held = safeguarded(problem, solver, start, result)
        return self.held

    def _scouted(self, problem: Problem, solver: Solver, start: Design) -> Design:
        def report(samples: int, pose: LazyDesign) -> None:
            self._report(problem, solver, self.spent + samples // solver.samples, lambda: _fitted(problem, pose()))

        found = _fitted(problem, scout(problem, solver, start, report))
        self.spent += solver.scouting_samples // solver.samples
        return found

    def _rounds(self, problem: Problem, solver: Solver, candidates: list[Design], is_main: bool) -> Design:
        """Search from each candidate, keep the better half, and repeat until one is left."""
        done = 0  # the steps that each remaining candidate has taken
        for index, (count, steps) in enumerate(solver.rounds()):
            first, *others = best_designs(problem, solver, candidates, count)
            leader = self._search(problem, solver, first, steps, done)
            if index == 0:
                self._report_leader(leader, is_main)
                if is_main and not solver.scouting_rounds():
                    self.watcher(0, leader)
            candidates = [self._run(leader, leader, done, is_main)]
            for other in others:
                candidates.append(self._run(self._search(problem, solver, other, steps, done), leader, done, is_main))
            done += steps
        return candidates[0]

    def _search(self, problem: Problem, solver: Solver, start: Design, steps: int, done: int) -> Search:
        return self.kind(problem, solver, start, steps, done, self.spent - done)

    def _run(self, search: Search, leader: Search, done: int, is_main: bool) -> Design:
        """Take all steps of one candidate's round. The watcher is always shown the round's ``leader``."""
        for step in range(1, search.steps + 1):
            search.step()
            self.spent += 1
            self._report_leader(leader, is_main)
            if is_main and search is leader:
                self.watcher(done + step, search)
        return search.design().map(torch.Tensor.detach)

    def _report_leader(self, leader: Search, is_main: bool) -> None:
        self._report(leader.problem, leader.solver, self.spent, leader.design, leader if is_main else None)

    def _report(
        self, problem: Problem, solver: Solver, spent: int, current: LazyDesign, main: Search | None = None
    ) -> None:
        best = current
        if self.held is not None:
            best = partial(_better, problem, solver, self.held, current)
        self.watcher.reached(Moment(spent, self.total, best, main))


def _better(problem: Problem, solver: Solver, held: Design, current: LazyDesign) -> Design:
    return best_designs(problem, solver, [held, current()], 1)[0]


def _fitted(problem: Problem, pose: Design) -> Design:
    return problem.system.fit(problem.csi, pose, problem.seed, START_FIT_SAMPLES)


def with_weights(problem: Problem, start: Design) -> Design:
    """Return a start with the closed form, unless it has weights that the system can use."""
    system = problem.system
    usable = start.weights is not None and system.accepts(start) and has_weights(system)
    return start if usable else system.fit(problem.csi, start, problem.seed)


def safeguarded(problem: Problem, solver: Solver, start: Design, result: Design) -> Design:
    """Return a search's result with fresh weights where it needs them or, with a safeguard, whatever does best."""
    if problem.own_model:  # The safeguard would hide the fault.
        check_finite(result)
    if problem.constraints is not None:
        solver = _with_more_checks(solver)
    planned = SearchPlan(problem.system, solver).finalists
    found = []
    if "refitted" in planned:
        found.append(problem.system.fit(problem.csi, result, problem.seed))
    if "result" in planned:
        found.append(result)
    mended = [] if problem.constraints is None else [repaired(problem, solver, start, each) for each in found]
    if "start" not in planned:  # Nothing is compared.
        return (mended or found)[0]

    finalists = [start, *found, *mended]
    if problem.constrained and "value" in problem.own:
        finalists += [_backed_off(problem, start, result, share) for share in BACK_OFF]
        solver = _with_more_checks(solver)
    return best_designs(problem, solver, finalists, 1)[0]


def _with_more_checks(solver: Solver) -> Solver:
    return replace(solver, validation_samples=CONSTRAINED_CHECKS * solver.validation_samples)


def repaired(problem: Problem, solver: Solver, start: Design, design: Design) -> Design:
    variables = Variables(problem, replace(solver, diagonal=False), design)
    for name, box in zip(POSE, problem.bounds(start), strict=True):  # ``within`` counts from the start.
        if name in variables.bounds:
            variables.bounds[name] = box
    repair(variables, lambda: [(problem, variables.design())], solver.validation_samples)
    return variables.design().map(torch.Tensor.detach)


def _backed_off(problem: Problem, start: Design, result: Design, share: float) -> Design:
    """Return the result with its powers and extra variables, or else its pose, moved part of the way to the start.

    An objective that saves power ends on the minimum rate, and may miss it by a little. The start would then win.
    """
    values = {name: result.named()[name].lerp(start.named()[name], share) for name in problem.free or POSE}
    design = result.with_values(values)
    pose = problem.system.panel.clip(design.positions, design.orientations)
    return problem.system.fit(problem.csi, design.with_values(dict(zip(POSE, pose, strict=True))), problem.seed)


def best_designs(problem: Problem, solver: Solver, designs: list[Design], count: int) -> list[Design]:
    """Return each drop's ``count`` best designs on validation fading, best first. A tie goes to the earlier one."""
    if len(designs) == count:
        return designs
    scores = torch.stack([problem.score(design, solver.validation_samples) for design in designs])
    order = scores.argsort(dim=0, descending=True, stable=True)[:count]
    drops = torch.arange(order.shape[1], device=order.device)
    stacked = designs[0].map(lambda *values: torch.stack(values)[order, drops], *designs[1:])
    return [stacked.map(lambda values, rank=rank: values[rank]) for rank in range(count)]
