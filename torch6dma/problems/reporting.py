"""What a running search shows: the points of its curve, and its progress."""

import math
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torch import Tensor

from torch6dma.files import PathLike, check_writable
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
        if progress is None and threading.current_thread() is not threading.main_thread():
            progress = False  # The bars of several threads would overwrite each other.
        self.shown_from = time.monotonic() + {True: 0, None: QUIET_SECONDS, False: math.inf}[progress]
        self.bar: Progress | None = None

    def point(self, chunk: range, spent: int, values: Tensor) -> None:
        if self.observer is not None:
            self.observer(spent, values.clone(), chunk)
        if time.monotonic() >= self.shown_from:
            self.bar = self.bar or self.enter_context(Progress(self.instances))
            done = chunk.start + len(chunk) * min(spent / self.evaluations, 1)
            self.bar.update(done, f"instances {chunk.start} to {chunk.stop - 1}")


def tensorboard(folder: PathLike) -> Observer:
    """Return an observer that logs a search's curve in this folder, for ``tensorboard --logdir``.

    ``value/from_N`` is the mean over the chunk of instances that begins at N, once each has a feasible candidate, and
    ``feasible/from_N`` the share that have one. Give each search a folder of its own.
    """
    check_writable(Path(folder) / "events")
    writers: list[Any] = []

    def observer(evaluations: int, values: Tensor, instances: range) -> None:
        if not writers:  # It is made here, so that the observer can be sent to another process.
            from torch.utils.tensorboard import SummaryWriter

            writers.append(SummaryWriter(str(Path(folder).expanduser())))
            weakref.finalize(writers[0], writers[0].file_writer.close)
        is_feasible = values.isfinite()
        writers[0].add_scalar(f"feasible/from_{instances.start}", is_feasible.double().mean(), evaluations)
        if is_feasible.all():
            writers[0].add_scalar(f"value/from_{instances.start}", values.mean(), evaluations)
        writers[0].flush()

    return observer
