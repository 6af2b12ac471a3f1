"""What a caller may be told while `optimize` works."""

from collections.abc import Callable

from torch import Tensor

from torch6dma.errors import warn_all
from torch6dma.hardware import Design

from .budget import Budget
from .journal import noted
from .problem import Problem
from .search import Search

Observer = Callable[[int, Search], None]
LazyDesign = Callable[[], Design]


class Monitor:
    """An observer that follows all of the work, the scouts' included. This one at most warns of a failed search."""

    def __init__(self, warns: bool = False) -> None:
        self.warns = warns

    def __call__(self, step: int, search: Search) -> None:
        """A step of the main search, as for any observer."""

    def begin(self, problem: Problem, budget: Budget, start: Design) -> None:
        """Nothing is spent yet, and ``start`` is the best design."""

    def reached(self, spent: int, best: LazyDesign, search: Search | None) -> None:
        """``spent`` of `Budget.steps` are done. ``best`` makes the best design so far. ``search`` is the main one."""

    def end(self, unimproved: Tensor) -> None:
        """``unimproved`` marks the drops for which the start is returned."""
        if self.warns and noted() is None and not unimproved.is_meta and (count := int(unimproved.sum())):
            drops = f"{count} of {len(unimproved)} drops"
            warn_all([f"The search found nothing better than its start in {drops}, and returns the start there."])
