"""Reading delimited text as people save it, with errors that name the file, line and column."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from torch6dma.errors import InputError
from torch6dma.files import PathLike, unescape_cell

MAX_BYTES = 512 * 2**20
MAX_ROWS = 5_000_000
HEADER_SEARCH_LINES = 200
DELIMITERS = (",", ";", "\t", "|", " ")
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
NUMBER_SIGNS = str.maketrans({"−": "-", "–": "-", ",": ".", "∞": "inf", "°": None, "'": None})
# The five bytes that Windows-1252 leaves undefined stay as they are, so that any code page gives distinct labels.
WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)}
UNITS = ("", "m", "deg", "degree", "degrees", "db", "unit", "units")  # a row of these may follow the header
INVISIBLE = "\ufeff\u200b\x1a"
WHOLE_NUMBER = re.compile(r"\d+[.,]\d+e[+-]\d+|\d+[.,]0+", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """The wanted columns of a file as text, and each row's line number."""

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]
    open_end: str | None = None  # the last column, if no line break follows its last cell

    def refuse(self, row: int, message: str) -> NoReturn:
        raise InputError(f"{self.path} line {self.lines[row]}: {message}")

    def labels(self, name: str) -> tuple[tuple[str, ...], np.ndarray]:
        """Return a column's distinct labels in order of first appearance, and each row's index among them."""
        cells, labels = self.columns[name], dict[str, int]()
        codes = {cell: labels.setdefault(clean_label(cell), len(labels)) for cell in dict.fromkeys(cells)}
        index = np.fromiter(map(codes.__getitem__, cells), np.int64, len(cells))
        for missing in ("", "NaN", "nan", "#N/A"):
            if missing in labels:
                self.refuse(
                    int(np.argmax(index == labels[missing])), f"{name} is {missing or 'empty'}, expected a label."
                )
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
        return np.fromiter(map(_number, cells), float, len(cells))


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        try:
            return float(unicodedata.normalize("NFKC", cell).strip(INVISIBLE).translate(NUMBER_SIGNS))
        except ValueError:
            return np.nan


def clean_label(cell: str) -> str:
    """Trim and normalise a label. A whole number saved as a float, such as 1.0, is that number."""
    label = unescape_cell(unicodedata.normalize("NFC", cell.strip(INVISIBLE).strip()))
    if WHOLE_NUMBER.fullmatch(label) and (value := _number(label)).is_integer():
        return str(int(value))
    return label


def _column_name(cell: str) -> str:
    """Map spellings such as "Gain (dB)" to gain_db."""
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", cell).casefold().replace("°", " deg ")))


def _decode(path: Path, encoding: str | None) -> str:
    try:
        if (size := path.stat().st_size) > MAX_BYTES:
            raise InputError(f"{path} has {size >> 20} MiB, over the limit of {MAX_BYTES >> 20}. Split it by drop.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB ", b"\x1f\x8b")):
        raise InputError(f"{path} is a workbook or another binary file. Save the table as CSV.")
    marked = next((name for mark, name in BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if marked is None and data[:1000].count(0) > 5:  # UTF-16 without a mark: every other byte of ASCII text is zero
        marked = "utf-16-le" if data[1:1000:2].count(0) > data[:1000:2].count(0) else "utf-16-be"
    # Legacy text is almost never valid UTF-8, so the stated code page only applies to files that are not.
    for name in [marked] if marked else ["utf-8", *filter(None, [encoding])]:
        try:
            return data.decode(name)
        except UnicodeDecodeError as error:
            error_at, line = error.start, data.count(b"\n", 0, error.start) + 1
        except (LookupError, TypeError):
            raise InputError(f"scenario.encoding is {name!r}, expected a codec name such as cp1251.") from None
    if marked or encoding:
        raise InputError(f"{path} line {line}: the text is not {name}. Check scenario.encoding, or save it as UTF-8.")
    text = data.decode("latin-1").translate(WINDOWS_1252)
    word = re.search(r"[^\s,;]{0,20}[^\x00-\x7f][^\s,;]{0,20}", text[max(0, error_at - 20) : error_at + 20])
    warnings.warn(
        f"{path} line {line} is not UTF-8 and was read as Windows-1252, which gives {word and word.group()!r}. Numbers "
        "are not affected. If labels look wrong, set scenario.encoding (cp1251, gbk, shift_jis, …).",
        stacklevel=2,
    )
    return text


def _split(lines: Iterator[str], delimiter: str) -> Any:
    return csv.reader(map(str.strip, lines) if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(path: Path, text: io.StringIO, required: Sequence[Sequence[str]]) -> tuple[int, str, list[str]]:
    """Return the header's line number, the delimiter and the column names, leaving ``text`` after the header."""
    best: tuple[int, int, list[str]] = (0, 0, [])
    for number, line in zip(range(1, HEADER_SEARCH_LINES + 1), text, strict=False):
        for delimiter in DELIMITERS:
            names = [_column_name(cell) for cell in next(_split(iter([line[:50_000]]), delimiter), [])]
            found = sum(any(name in names for name in choices) for choices in required)
            if found == len(required):
                return number, delimiter, names
            if found > best[0]:
                best = (found, number, names)
    expected = ", ".join(choices[0] for choices in required)
    if not best[0]:
        raise InputError(f"{path} has no header row. Expected the columns {expected}.")
    missing = ", ".join(" or ".join(choices) for choices in required if not set(choices) & set(best[2]))
    raise InputError(f"{path} line {best[1]}: no column {missing}. Found {', '.join(filter(None, best[2]))[:300]}.")


def read_table(
    path: PathLike, required: Sequence[Sequence[str]], optional: Sequence[str] = (), encoding: str | None = None
) -> Table:
    """Read the named columns. Each entry of ``required`` lists names of which at least one must be there."""
    path = Path(path)
    content = _decode(path, encoding)
    if max(content.count("\n"), content.count("\r") // 2) > MAX_ROWS + HEADER_SEARCH_LINES:
        raise InputError(f"{path} has more than {MAX_ROWS:,} rows, which is the limit. Split it by drop.")
    text = io.StringIO(content.rstrip(INVISIBLE), newline=None)
    header_line, delimiter, names = _find_header(path, text, required)
    wanted = [name for name in (*(name for choices in required for name in choices), *optional) if name in names]
    for name in wanted:
        if names.count(name) > 1:
            raise InputError(f"{path} line {header_line}: the column {name} appears twice. Remove or rename one.")
    table = _read_rows(path, _split(text, delimiter), header_line, names, {name: names.index(name) for name in wanted})
    return table if content[-1] in "\r\n" else replace(table, open_end=names[-1])


def _read_rows(path: Path, reader: Any, offset: int, names: list[str], places: Mapping[str, int]) -> Table:
    table = Table(path, {name: [] for name in places}, [])
    appends = [(table.columns[name].append, place) for name, place in places.items()]
    first, needed, width = min(places.values()), max(places.values()) + 1, len(names)
    try:
        for row in reader:
            # Whole rows with a plain first cell are the rule; all others get a closer look.
            if (
                len(row) != width
                or not table.lines
                or not row[first].strip()
                or names[first] in row[first].lower()
                or row[0][:1] == "#"
            ):
                filled = [cell for cell in row if cell.strip()]
                if not filled or (len(filled) == 1 and filled[0][0] == "#") or [*map(_column_name, row)] == names:
                    continue
                if not table.lines and all(_column_name(cell) in UNITS for cell in filled):
                    continue
                where = f"{path} line {offset + reader.line_num}"
                if len(row) < needed:
                    column = next(name for name in names[len(row) :] if name in places)
                    raise InputError(f"{where}: the row ends before the column {column}. Is the file cut off?")
                if any(cell.strip() for cell in row[width:]):
                    raise InputError(
                        f"{where}: {len(row)} cells under {width} column names. "
                        "With decimal commas, separate cells by semicolons; quote labels that hold the separator."
                    )
            for append, place in appends:
                append(row[place])
            table.lines.append(offset + reader.line_num)
    except csv.Error as error:
        raise InputError(f"{path} line {offset + reader.line_num}: {error}. Is a quote left open?") from None
    if not table.lines:
        raise InputError(f"{path} has a header and no rows.")
    return table
