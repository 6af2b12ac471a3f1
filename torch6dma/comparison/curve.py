"""A search's progress, and its convergence curve."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from torch import Tensor

from torch6dma.backends import SET_UP
from torch6dma.channel import StatisticalCSI, Stream
from torch6dma.hardware import Design
from torch6dma.solver.budget import Budget
from torch6dma.solver.monitor import LazyDesign, Monitor
from torch6dma.solver.problem import Problem
from torch6dma.solver.search import Search

from .chunk_store import Arrays
from .comparison import Comparison


class Watcher:
    """Told of a chunk's progress. This one ignores it."""

    def step(self, done: float) -> None:
        """``done`` is the share of the solver's steps taken."""

    def point(self, iteration: int, sum_rate: float, search: Search | None) -> None:
        """A new point of the convergence curve. ``search`` is None before the main search."""


def marks(budget: Budget, points: int) -> list[int]:
    """Return the steps at which a curve is measured. At least half of them lie in the main search."""
    points = min(points, budget.steps)
    if not (points and budget.solver.iterations):
        return []
    early = min(int(np.ceil(points * budget.lead_in / budget.steps)), points // 2)
    late = np.linspace(budget.lead_in if early else 0, budget.steps, points - early + 1)
    return sorted(
        {*np.linspace(0, budget.lead_in, early + 1).round().astype(int).tolist(), *late.round().astype(int).tolist()}
    )


class Curve(Monitor):
    """Measures the sum rate of the best design so far: the only place where a solver waits for the device.

    The first and the last point are evaluated as the table's rates are. The points between them all meet the same few
    samples, so they share most of their sampling error. That error is known at both ends, and is taken off.

    Args:
        known, truth: The drops that the scheme designs for, and those that it is scored on.
        evaluated: Returns the table's sum rate of each drop for a design.
    """

    def __init__(
        self,
        comparison: Comparison,
        known: StatisticalCSI,
        truth: StatisticalCSI,
        evaluated: Callable[[Design], np.ndarray],
        watcher: Watcher,
    ) -> None:
        super().__init__()
        self.comparison, self.known, self.truth = comparison, known, truth
        self.evaluated, self.watcher = evaluated, watcher
        self.marks: list[int] = []
        self.unimproved: Tensor | None = None
        self.seconds = 0.0

    def begin(self, problem: Problem, budget: Budget, start: Design) -> None:
        self.problem, self.budget = replace(problem, csi=self.truth), budget
        self.marks = marks(budget, self.comparison.curve_points) if problem.csi is self.known else []
        self.sampled: list[np.ndarray] = []
        self.latest: tuple[LazyDesign, Search | None] = (lambda: start), None

    def reached(self, spent: int, best: LazyDesign, search: Search | None) -> None:
        self.watcher.step(spent / max(self.budget.steps, 1))
        while len(self.sampled) < len(self.marks) - 1 and (mark := self.marks[len(self.sampled)]) <= spent:
            # Work that ends after a mark has not yet changed the design there.
            self._measure(mark, *((best, search) if mark == spent else self.latest))
        self.latest = best, search

    def end(self, unimproved: Tensor) -> None:
        self.unimproved = unimproved if len(unimproved) == len(self.truth) else None

    def _measure(self, mark: int, best: LazyDesign, search: Search | None) -> None:
        start = SET_UP.working_time(self.problem.device)
        self.sampled.append(self._sample(design := best().map(Tensor.detach)))
        if mark == 0:
            self.first_error = self.sampled[0] - self.evaluated(design)
        self.watcher.point(mark, float((self.sampled[-1] - self.first_error).mean()), search)
        self.seconds += SET_UP.working_time(self.problem.device) - start

    def _sample(self, design: Design) -> np.ndarray:
        return self.problem.rates(design, Stream.MONITOR, self.comparison.curve_samples).sum(-1).cpu().numpy()

    def finished(self, design: Design, sum_rates: np.ndarray) -> Arrays:
        """Return what a chunk stores, given the scheme's final design and its sum rates in the table."""
        found = {} if self.unimproved is None else {"unimproved": self.unimproved.cpu().numpy()}
        if not self.marks:
            return found
        self.watcher.point(self.marks[-1], float(sum_rates.mean()), self.latest[1])
        sampled = np.stack([*self.sampled, self._sample(design)], 1)
        # From the scouts' pose on, a design is more like the last one than like the first.
        share = (np.array(self.marks) / (self.budget.lead_in or self.budget.steps)).clip(max=1)
        error = np.outer(self.first_error, 1 - share) + np.outer(sampled[:, -1] - sum_rates, share)
        return found | {
            "curve": sampled - error,
            "iterations": np.array(self.marks),
            "main_search": np.array([self.budget.lead_in]),
        }
