"""The one way to follow a search while it works."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torch6dma.hardware import Design

from .budget import Budget
from .problem import Problem
from .search import Search

Observer = Callable[[int, Search], None]  # what `optimize` takes from a user
LazyDesign = Callable[[], Design]


class Moment(NamedTuple):
    """Where a search stands.

    Attributes:
        spent, total: The work so far and in all, in steps. The samples that score the scouts count as steps too.
        best: Makes the best design so far.
        search: The main search, or None before it has begun.
        sum_rate: That of the best design, if this is a point of a convergence curve.
    """

    spent: int
    total: int
    best: LazyDesign
    search: Search | None = None
    sum_rate: float | None = None


class Watcher:
    """Is told of all the work of a search. This one ignores it, and a subclass redefines what it needs."""

    def begin(self, problem: Problem, budget: Budget, start: Design) -> None:
        """Nothing is spent yet, and ``start`` is the best design."""

    def reached(self, moment: Moment) -> None:
        """More work is done, by the scouts or by any start."""

    def __call__(self, step: int, search: Search) -> None:
        """The leading start of the main search has taken this many steps. So a watcher is an `Observer` too."""

    def end(self, unimproved: Tensor) -> None:
        """The search has ended. ``unimproved`` marks the drops for which it returns its start."""


class _Observing(Watcher):
    def __init__(self, observer: Observer) -> None:
        self.observer = observer

    def begin(self, problem: Problem, budget: Budget, start: Design) -> None:
        if budget.solver.scouting_rounds():  # The main search does not exist yet, so one of no steps shows the start.
            self.observer(0, Search(problem, budget.solver, start, 0))

    def __call__(self, step: int, search: Search) -> None:
        self.observer(step, search)


class _Counting(Watcher):
    def __init__(self, on_step: Callable[[int], None]) -> None:
        self.on_step = on_step

    def reached(self, moment: Moment) -> None:
        self.on_step(moment.spent)


def as_watcher(observer: Observer | None = None, on_step: Callable[[int], None] | None = None) -> Watcher:
    """Return the watcher that calls the ``observer`` of `optimize`, or the ``on_step`` of `optimize_shared`."""
    if isinstance(observer, Watcher):
        return observer
    if observer is not None:
        return _Observing(observer)
    return Watcher() if on_step is None else _Counting(on_step)
