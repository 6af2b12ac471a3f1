"""What is shown in a terminal. Users' text is never read as markup."""

import io
import math
import shutil
import sys
import time
from collections.abc import Sequence
from types import TracebackType
from typing import Self

from rich import box, progress
from rich.console import Console
from rich.table import Table

from torch6dma.backends import SET_UP

LOG_SECONDS = 10.0
LOG_WIDTH = 160
UNITS = ((3600, "h"), (60, "min"), (1, "s"))


def _unicode() -> bool:
    return (getattr(sys.stdout, "encoding", None) or "utf-8").lower().startswith("utf")


def table_text(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return a table that fits the terminal, if there is one."""
    table = Table(box=box.SIMPLE_HEAD if _unicode() else box.ASCII2, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(name, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    text = io.StringIO()
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else LOG_WIDTH
    Console(file=text, width=width, markup=False, emoji=False, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines() if line.strip())


class Progress:
    """A bar in a terminal, and a line every few seconds in a log."""

    def __init__(self, total: float) -> None:
        self.console = Console(stderr=True, force_jupyter=False)
        text = progress.TextColumn("{task.description}", markup=False)
        columns = progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn(), text
        self.bar = progress.Progress(
            *columns, console=self.console, transient=True, disable=not self.console.is_terminal
        )
        self.task = self.bar.add_task("", total=total)
        self.total = total
        self.logged = -math.inf
        self.first: tuple[float, float] | None = None

    def update(self, done: float, label: str) -> None:
        self.bar.update(self.task, completed=done, description=label)
        if not self.console.is_terminal and time.monotonic() - self.logged >= LOG_SECONDS:
            self.logged = time.monotonic()
            print(f"{done / self.total:4.0%} {label}{self._left(done)}", file=sys.stderr, flush=True)

    def _left(self, done: float) -> str:
        """Estimate from the pace since the first update, without the time that compiling took."""
        now = time.monotonic() - SET_UP.seconds
        self.first = self.first or (done, now)
        if done <= self.first[0]:
            return ""
        seconds = (self.total - done) * (now - self.first[1]) / (done - self.first[0])
        amount, unit = next((seconds / size, unit) for size, unit in UNITS if seconds >= 2 * size or size == 1)
        return f"; about {math.ceil(amount)} {unit} left"

    def __enter__(self) -> Self:
        self.bar.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self.console.is_terminal:
            self.bar.stop()
