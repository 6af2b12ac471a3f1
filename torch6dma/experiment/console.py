"""What the commands show in a terminal. Users' text is never read as markup."""

import sys
import time
from collections.abc import Sequence
from types import TracebackType
from typing import Self

from rich import box, progress
from rich.console import Console
from rich.table import Table

LOG_SECONDS = 10.0
LOG_WIDTH = 160


def show_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(name, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else LOG_WIDTH).print(table)


class Progress:
    """A bar in a terminal, and a line every few seconds in a log."""

    def __init__(self, total: float) -> None:
        self.console = Console(stderr=True)
        text = progress.TextColumn("{task.description}", markup=False)
        columns = progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn(), text
        self.bar = progress.Progress(
            *columns, console=self.console, transient=True, disable=not self.console.is_terminal
        )
        self.task, self.total, self.logged = self.bar.add_task("", total=total), total, -LOG_SECONDS

    def update(self, done: float, label: str) -> None:
        self.bar.update(self.task, completed=done, description=label)
        if not self.console.is_terminal and time.monotonic() - self.logged >= LOG_SECONDS:
            self.logged = time.monotonic()
            print(f"{done / self.total:4.0%} {label}", file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        self.bar.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self.console.is_terminal:
            self.bar.stop()
