"""A table's cells as labels and numbers, with errors that name the file, line and column."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from torch6dma.errors import InputError

from . import unescape_cell

NUMBER_SIGNS = str.maketrans({"−": "-", "–": "-", ",": ".", "∞": "inf", "°": None, "'": None})
INVISIBLE = "\0\ufeff\u200b\x1a"
WHOLE_NUMBER = re.compile(r"\d+[.,]\d+e[+-]\d+|\d+[.,]0+", re.IGNORECASE)
SUMMARIES = ("total", "totals", "grand total", "sum", "average", "mean")
NO_VALUE = re.compile(r"|[-+]?nan|n/a|n\.?a\.?|<na>|nat|null|\\N|#(N/A|REF!|VALUE!|NAME\?|NUM!|NULL!|DIV/0!)", re.I)
NO_LABEL = re.compile(rf"{NO_VALUE.pattern}|none|nil|missing|undefined|\(?blank\)?|[-–—?.]+", re.I)


@dataclass(frozen=True)
class InputTable:
    """The wanted columns of a file or sheet as text, each row's line number, and the first rows of other columns."""

    path: str
    columns: dict[str, list[str]]
    lines: list[int]
    ignored: dict[str, list[str]] = field(default_factory=dict)
    open_end: str | None = None  # the last column, if no line break follows its last cell

    def refuse(self, row: int, message: str) -> NoReturn:
        raise InputError(f"{self.path} line {self.lines[row]}: {message}")

    def labels(self, name: str) -> tuple[tuple[str, ...], np.ndarray]:
        """Return a column's distinct labels in order of first appearance, and each row's index among them."""
        cells = self.columns[name]
        labels = dict[str, int]()
        codes = {cell: labels.setdefault(clean_label(cell), len(labels)) for cell in dict.fromkeys(cells)}
        for cell in codes:
            if NO_LABEL.fullmatch(text := cell.strip(INVISIBLE).strip()):
                remedy = f" If that is its label, write '{text}." if text[:1] not in ("", "#") else ""
                self.refuse(cells.index(cell), f"{name} is {text or 'empty'}, expected a label.{remedy}")
        index = np.fromiter(map(codes.__getitem__, cells), np.int64, len(cells))
        if (last := list(labels)[index[-1]]).casefold() in SUMMARIES and (index == index[-1]).sum() == 1:
            self.refuse(-1, f"{name} is {last!r}, which looks like a summary row. Remove it, or use another label.")
        return tuple(labels), index

    def numbers(
        self, name: str, lowest: float, highest: float, hint: str = "", used: np.ndarray | None = None
    ) -> np.ndarray:
        """Return a column as numbers in a range. Rows outside the mask ``used`` may hold anything."""
        values = self.parse(name)
        wrong = ~((values >= lowest) & (values <= highest))
        for row in np.flatnonzero(wrong if used is None else wrong & used)[:1]:
            cell = self.columns[name][row].strip()
            if np.isnan(values[row]):
                self.refuse(row, f"{name} is {repr(cell[:40]) if cell else 'empty'}, expected a number.")
            if np.isinf(values[row]):
                self.refuse(row, f"{name} is {cell[:40]}, expected a finite number.")
            expected = f"at most {highest:g}" if lowest == -np.inf else f"{lowest:g} to {highest:g}"
            self.refuse(row, f"{name} is {cell[:40]}, expected {expected}. {hint}".strip())
        return values

    def parse(self, name: str) -> np.ndarray:
        """Return a column as numbers, with NaN for a cell that is none."""
        cells = self.columns[name]
        try:
            return np.fromiter(map(float, cells), float, len(cells))
        except ValueError:
            pass
        # A comma is a decimal mark, unless other cells use a point: then "1,234" may be a thousand.
        commas = [row for row, cell in enumerate(cells) if "," in cell]
        if commas and any("." in cell for cell in cells):
            self.refuse(
                commas[0],
                f"{name} is {cells[commas[0]]!r}, in a column that also has points. "
                "Use one decimal mark and no thousands separator.",
            )
        return np.fromiter(map(number, cells), float, len(cells))


def number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        try:
            return float(unicodedata.normalize("NFKC", cell).strip(INVISIBLE).translate(NUMBER_SIGNS))
        except ValueError:
            return np.nan


def as_cell(label: str) -> str:
    """Return a label so that it is not read as a missing one."""
    return f"'{label}" if label[:1] not in "#-" and NO_LABEL.fullmatch(label) else label


def clean_label(cell: str) -> str:
    """Trim and normalise a label. A whole number saved as a float, such as 1.0, is that number."""
    label = unescape_cell(unicodedata.normalize("NFC", cell.strip(INVISIBLE).strip()))
    if label[1:] and label[0] == "'" and NO_LABEL.fullmatch(label[1:]):
        return label[1:]
    if WHOLE_NUMBER.fullmatch(label) and (value := number(label)).is_integer():
        return str(int(value))
    return label
