"""A file as a table, and what was left unread."""

import re
import warnings
from pathlib import Path

import numpy as np

from torch6dma.errors import InputError

from . import PathLike
from .columns import LABELS, Columns
from .table import InputTable
from .text_table import decoded, read_text
from .workbook import Workbook

MAX_BYTES = 512 * 2**20
OF_A_PATH = re.compile(r"path|ray|mpc|tap|bounce|order|los|type|inter|cluster|refl|diffr|depth|rank|kind|valid")


class TableFile:
    """Delimited text, or a workbook."""

    def __init__(self, path: PathLike, encoding: str | None = None) -> None:
        self.path = Path(path).expanduser()
        self.encoding = encoding
        try:
            if (size := self.path.stat().st_size) > MAX_BYTES:
                raise InputError(f"{path} has {size >> 20} MiB, over the limit of {MAX_BYTES >> 20}. Split it by drop.")
            self.data = self.path.read_bytes()
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        if self.data.startswith((b"\xd0\xcf\x11\xe0", b"MATLAB ", b"\x1f\x8b")):
            raise InputError(f"{path} is an old workbook or another binary file. Save the table as CSV or .xlsx.")
        self.workbook = Workbook(self.path, self.data) if self.data.startswith(b"PK\x03\x04") else None

    def also_holds(self, columns: Columns) -> bool:
        return self.workbook is not None and self.workbook.has(columns)

    def text(self) -> str:
        return decoded(self.path, self.data, self.encoding)

    def table(self, columns: Columns, text: str | None = None) -> InputTable:
        """Read the table. ``text`` takes the place of a text file's own."""
        book = self.workbook
        table = read_text(self.path, text or self.text(), columns) if book is None else book.table(columns)
        if table.ignored:
            suspects = [
                name for name in [*table.ignored][:200] if "drop" in columns.optional and _separates_drops(table, name)
            ]
            doubt = f" {' and '.join(suspects)} looks like it separates drops, and those are now merged into one."
            advice = f"{doubt} If so, name it drop." if suspects else ""
            warnings.warn(f"{table.path}: ignoring the columns {', '.join(table.ignored)[:500]}.{advice}", stacklevel=2)
        return table


def _codes(*columns: list[str]) -> np.ndarray:
    seen: dict[tuple[str, ...], int] = {}
    return np.array([seen.setdefault(key, len(seen)) for key in zip(*columns, strict=False)])


def _separates_drops(table: InputTable, name: str) -> bool:
    """A column of drops has few values, and under each either the same links return or a block of users stands."""
    cells = table.ignored[name]
    labels = {key: table.columns[key][: len(cells)] for key in LABELS if key in table.columns}
    values = _codes(cells)
    links = _codes(*labels.values())
    pairs = _codes(cells, *labels.values())
    count, link_count, pair_count = (codes.max() + 1 for codes in (values, links, pairs))
    if OF_A_PATH.search(name) or count < 2 or (count > len(cells) / 2 and link_count > 1):
        return False
    blocks = np.count_nonzero(np.diff(values)) + 1 == count
    if pair_count > link_count:
        return bool(pair_count >= 1.5 * link_count and (blocks or pair_count >= 0.5 * count * link_count))
    users = _codes(labels["user"]).max() + 1
    return bool(blocks and "drop" not in labels and _codes(cells, labels["user"]).max() + 1 == users >= 2 * count)
