"""A table's header, and the rows under it. Text files and sheets share this."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from torch6dma.errors import InputError

from .table import NO_LABEL, InputTable

MAX_ROWS = 5_000_000
MAX_COLUMNS = 16_384  # as in a spreadsheet
HEADER_SEARCH_LINES = 200
SAMPLED_ROWS = 100_000  # of columns that are ignored
SAMPLED_CELLS = 1_000_000  # of all those columns together
LABELS = ("drop", "ap", "user")
NUMBERED = r"(_?(id|idx|index|no|nr|num|number|label|name))?"
ALIASES = {
    "drop": re.compile(r"(drop|snapshot|reali[sz]ation|trial|setup|instance|time_?step|frame)s?" + NUMBERED),
    "ap": re.compile(r"(ap|access_point)" + NUMBERED),
    "user": re.compile(r"(user|ue)" + NUMBERED),
}
UNITS = {"m": ("m",), "deg": ("deg", "degree", "degrees"), "db": ("db",), "ns": ("ns",)}
OTHER_UNITS = ("dbm", "dbw", "mw", "w", "rad", "radian", "radians", "km", "cm", "mm", "ft", "s", "sec", "us")
MARKS = ("#", "%")
DIGITS = frozenset("-0123456789")


@dataclass(frozen=True)
class Columns:
    """What a kind of table needs. Each entry of ``required`` lists names of which one must be there."""

    kind: str
    required: Sequence[Sequence[str]]
    optional: Sequence[str] = ()

    @property
    def known(self) -> list[str]:
        return [*(name for choices in self.required for name in choices), *self.optional]

    def names(self, cells: Iterable[str]) -> list[str]:
        """Return a header's column names, with the usual other names for drop, ap and user replaced."""
        names = [*map(column_name, cells)]
        for name in set(ALIASES) & set(self.known) - set(names):
            names = [name if ALIASES[name].fullmatch(found) else found for found in names]
        return names

    def wanted(self, names: Sequence[str]) -> list[str]:
        """Return those of a header's names that are read."""
        return [name for name in self.known if name in names]

    def found(self, names: Sequence[str]) -> int:
        return sum(any(name in names for name in choices) for choices in self.required)

    def missing(self, place: str, line: int, names: Sequence[str]) -> InputError:
        """Return the error for the line that came closest to being the header."""
        if not self.found(names):
            return InputError(
                f"{place} has no header row. Expected the columns {', '.join(c[0] for c in self.required)}."
            )
        missing = ", ".join(" or ".join(choices) for choices in self.required if not set(choices) & set(names))
        hint = " gain_db is a received power minus the transmit power." if any(n.endswith("dbm") for n in names) else ""
        return InputError(
            f"{place} line {line}: no column {missing}. Found {', '.join(filter(None, names))[:300]}.{hint}"
        )


@lru_cache(MAX_COLUMNS)
def column_name(cell: str) -> str:
    """Map spellings such as "Gain (dB)" to gain_db."""
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", cell).casefold().replace("°", " deg ")))


def is_comment(text: str) -> bool:
    text = text.lstrip()
    return text.startswith(MARKS) and not NO_LABEL.fullmatch(re.split(r"[,;|\s]", text, maxsplit=1)[0])


def read_rows(
    place: str, columns: Columns, header: int, names: list[str], rows: Iterator[tuple[int, list[str]]]
) -> InputTable:
    """Collect numbered rows under the column names on line ``header``."""
    counts = Counter(names)
    places = {name: index for index, name in enumerate(names)}
    for name in columns.wanted(names):
        if counts[name] > 1:
            raise InputError(f"{place} line {header}: the column {name} appears twice. Remove or rename one.")
    wanted = {name: places[name] for name in columns.wanted(names)}
    others = {name or f"column {i + 1}": i for i, name in enumerate(names) if name not in wanted}
    table = InputTable(place, {name: [] for name in wanted}, [], {name: [] for name in others})
    appends = [(table.columns[name].append, index) for name, index in wanted.items()]
    first = min(wanted.values())
    needed = max(wanted.values()) + 1
    width = len(names)
    lines = table.lines
    last_is_label = names[-1] in LABELS
    sampled = min(SAMPLED_ROWS, SAMPLED_CELLS // max(len(others), 1))
    is_heading = lru_cache(100_000)(lambda cell: cell[:1] not in DIGITS and columns.names([cell]) == [names[first]])
    for line, row in rows:
        if len(row) > width and not "".join(row[width:]).strip():
            row = row[:width]
        # Whole rows with a plain first and last cell are the rule; all others get a closer look.
        plain = len(row) == width and lines and row[first].strip() and "#" not in row[-1] and "%" not in row[-1]
        if not plain or is_heading(row[first]):
            if not "".join(row).strip():
                continue
            row = _without_comment(row, width, last_is_label)
            filled = [cell for cell in row if cell.strip()]
            if (
                not filled
                or (len(filled) == 1 and (is_comment(filled[0]) or filled[0] == "```"))
                or (is_heading(row[min(first, len(row) - 1)]) and columns.names(row) == names)
            ):
                continue
            if not lines and _is_unit_row(f"{place} line {line}", names, row):
                continue
            if len(row) < needed:
                column = next(name for name in names[len(row) :] if name in wanted)
                raise InputError(f"{place} line {line}: the row ends before the column {column}. Is the file cut off?")
            if any(cell.strip() for cell in row[width:]):
                raise InputError(
                    f"{place} line {line}: {len(row)} cells under {width} column names. "
                    "With decimal commas, separate cells by semicolons; quote labels that hold the separator."
                )
        for append, index in appends:
            append(row[index])
        if others and len(lines) < sampled:
            for name, index in others.items():
                table.ignored[name].append(row[index].strip() if index < len(row) else "")
        lines.append(line)
        if len(lines) > MAX_ROWS:
            raise too_long(place)
    if not lines:
        raise InputError(
            f"{place} has a header and no rows. A row that starts with # or % is a comment, unless quoted."
        )
    for name in [name for name, cells in table.ignored.items() if not any(cells)]:
        del table.ignored[name]
    return table


def too_wide(place: object) -> InputError:
    return InputError(f"{place}: more than {MAX_COLUMNS:,} columns, which is the limit. Are the line breaks missing?")


def too_long(place: object) -> InputError:
    return InputError(f"{place} has more than {MAX_ROWS:,} rows, which is the limit. Split it by drop.")


def _without_comment(row: list[str], width: int, last_is_label: bool) -> list[str]:
    """Cut a comment that follows the last value. In a label such as "AP #1" the mark is text."""
    for index in range(width - 1, len(row)):
        if index >= width:
            pattern = r"[#%]"
        elif last_is_label:
            pattern = r"\s[#%](\s|$)"
        else:
            pattern = r"(?<=\S)(\s*#|\s+%)"
        if mark := re.search(pattern, row[index]):
            return [*row[:index], row[index][: mark.start()]]
    return row


def _is_unit_row(place: str, names: list[str], row: list[str]) -> bool:
    units = [*map(column_name, row)]
    known = [unit for group in UNITS.values() for unit in group]
    if not all(unit in ("", "unit", "units", *known, *OTHER_UNITS) for unit in units):
        return False
    for name, unit, cell in zip(names, units, row, strict=False):
        if unit in OTHER_UNITS and (expected := name.rpartition("_")[2]) in UNITS and "_" in name:
            advice = "Subtract the transmit power." if unit.startswith("db") else f"Convert them to {expected}."
            raise InputError(f"{place}: the values of {name} are marked as {cell.strip()}. {advice}")
    return True
