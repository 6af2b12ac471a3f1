"""What is shown in a terminal. Users' text is never read as markup."""

import io
import shutil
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


def _unicode() -> bool:
    return (getattr(sys.stdout, "encoding", None) or "utf-8").lower().startswith("utf")


def table_text(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return a table that fits the terminal, if there is one."""
    table = Table(box=box.SIMPLE_HEAD if _unicode() else box.ASCII2, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(name, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    text, width = io.StringIO(), shutil.get_terminal_size().columns if sys.stdout.isatty() else LOG_WIDTH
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
