"""A search's progress, and its convergence curve."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from torch import Tensor

from torch6dma.backends import SET_UP
from torch6dma.channel import StatisticalCSI, Stream
from torch6dma.hardware import Design
from torch6dma.solver.budget import Budget
from torch6dma.solver.problem import Problem
from torch6dma.solver.watching import Moment, Watcher

from .chunk import MeasuredCurve
from .comparison import Comparison


def marks(budget: Budget, points: int) -> list[int]:
    """Return the steps at which a curve is measured. At least half of them lie in the main search."""
    points = min(points, budget.steps)
    if not (points and budget.solver.iterations):
        return []
    early_points = min(int(np.ceil(points * budget.lead_in / budget.steps)), points // 2)
    early = np.linspace(0, budget.lead_in, early_points + 1)
    late = np.linspace(budget.lead_in if early_points else 0, budget.steps, points - early_points + 1)
    return np.unique(np.concatenate([early, late]).round().astype(int)).tolist()


class Curve(Watcher):
    """Measures the sum rate of the best design so far: the only place where a solver waits for the device.

    The first and the last point are evaluated as the table's rates are. The points between them all meet the same few
    samples, so they share most of their sampling error. That error is known at both ends, and is taken off.

    Args:
        known, truth: The drops that the scheme designs for, and those that it is scored on.
        evaluated: Returns the table's sum rate of each drop for a design.
        watcher: Is told of the search's progress, and of each point of the curve.
    """

    def __init__(
        self,
        comparison: Comparison,
        known: StatisticalCSI,
        truth: StatisticalCSI,
        evaluated: Callable[[Design], np.ndarray],
        watcher: Watcher,
    ) -> None:
        self.comparison = comparison
        self.known = known
        self.truth = truth
        self.evaluated = evaluated
        self.watcher = watcher
        self.marks: list[int] = []
        self.unimproved: Tensor | None = None
        self.seconds = 0.0

    def begin(self, problem: Problem, budget: Budget, start: Design) -> None:
        self.problem = replace(problem, csi=self.truth)
        self.budget = budget
        self.marks = marks(budget, self.comparison.curve_points) if problem.csi is self.known else []
        self.sampled: list[np.ndarray] = []
        self.latest = Moment(0, budget.steps, lambda: start)

    def reached(self, moment: Moment) -> None:
        self.watcher.reached(moment)
        while len(self.sampled) < len(self.marks) - 1 and (mark := self.marks[len(self.sampled)]) <= moment.spent:
            # Work that ends after a mark has not yet changed the design there.
            self._measure(moment if mark == moment.spent else self.latest._replace(spent=mark))
        self.latest = moment

    def end(self, unimproved: Tensor) -> None:
        self.unimproved = unimproved if len(unimproved) == len(self.truth) else None

    def _measure(self, moment: Moment) -> None:
        start = SET_UP.working_time(self.problem.device)
        design = moment.best().map(Tensor.detach)
        self.sampled.append(self._sample(design))
        if moment.spent == 0:
            self.first_error = self.sampled[0] - self.evaluated(design)
        self.watcher.reached(moment._replace(sum_rate=float((self.sampled[-1] - self.first_error).mean())))
        self.seconds += SET_UP.working_time(self.problem.device) - start

    def _sample(self, design: Design) -> np.ndarray:
        return self.problem.rates(design, Stream.MONITOR, self.comparison.curve_samples).sum(-1).cpu().numpy()

    def finished(self, design: Design, sum_rates: np.ndarray) -> MeasuredCurve | None:
        """Return what a chunk stores, given the scheme's final design and its sum rates in the table."""
        if not self.marks:
            return None
        self.watcher.reached(self.latest._replace(spent=self.marks[-1], sum_rate=float(sum_rates.mean())))
        sampled = np.stack([*self.sampled, self._sample(design)], 1)
        # From the scouts' pose on, a design is more like the last one than like the first.
        share = (np.array(self.marks) / (self.budget.lead_in or self.budget.steps)).clip(max=1)
        error = np.outer(self.first_error, 1 - share) + np.outer(sampled[:, -1] - sum_rates, share)
        return MeasuredCurve(sampled - error, np.array(self.marks), self.budget.lead_in)
