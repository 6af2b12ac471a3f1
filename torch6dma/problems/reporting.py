"""What a running search shows: the points of its curve, and its progress."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack

from torch import Tensor

from torch6dma.presentation.console import Progress

QUIET_SECONDS = 10.0
Observer = Callable[[int, Tensor, range], None]


class Reporter(ExitStack):
    """Passes the curve's points to the observer, and shows progress. An instance takes about ``evaluations``."""

    def __init__(self, instances: int, evaluations: int, progress: bool | None, observer: Observer | None) -> None:
        super().__init__()
        self.instances = instances
        self.evaluations = evaluations
        self.observer = observer
        self.shown_from = time.monotonic() + {True: 0, None: QUIET_SECONDS, False: math.inf}[progress]
        self.bar: Progress | None = None

    def point(self, chunk: range, spent: int, values: Tensor) -> None:
        if self.observer is not None:
            self.observer(spent, values.clone(), chunk)
        if time.monotonic() >= self.shown_from:
            self.bar = self.bar or self.enter_context(Progress(self.instances))
            done = chunk.start + len(chunk) * min(spent / self.evaluations, 1)
            self.bar.update(done, f"instances {chunk.start} to {chunk.stop - 1}")
