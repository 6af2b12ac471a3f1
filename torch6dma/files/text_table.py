"""Delimited text as people save it."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch6dma.errors import InputError

from . import columns as limits
from .columns import HEADER_SEARCH_LINES, Columns, is_comment, read_rows, too_long, too_wide
from .table import INVISIBLE, InputTable

MAX_LINE = 2_000_000  # characters
DELIMITERS = (",", ";", "\t", "|", " ")
LINE_BREAK = re.compile("[\r\n]")
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The five bytes that Windows-1252 leaves undefined stay as they are, so that any code page gives distinct labels.
WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)}


def decoded(path: Path, data: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if marked is None and data[:1000].count(0) > 5:  # UTF-16 without a mark: every other byte of ASCII text is zero
        marked = "utf-16-le" if data[1:1000:2].count(0) > data[:1000:2].count(0) else "utf-16-be"
    # Legacy text is almost never valid UTF-8, so the stated code page only applies to files that are not.
    for name in [marked] if marked else ["utf-8", *filter(None, [encoding])]:
        try:
            return data.decode(name)
        except UnicodeDecodeError as error:
            error_at = error.start
            line = data.count(b"\n", 0, error.start) + 1
        except (LookupError, TypeError):
            raise InputError(f"scenario.encoding is {name!r}, expected a codec name such as cp1251.") from None
    if marked or encoding:
        raise InputError(f"{path} line {line}: the text is not {name}. Check scenario.encoding, or save it as UTF-8.")
    text = data.decode("latin-1").translate(WINDOWS_1252)
    word = re.search(r"[^\s,;]{0,20}[^\x00-\x7f][^\s,;]{0,20}", text[max(0, error_at - 20) : error_at + 20])
    warnings.warn(
        f"{path} line {line} is not UTF-8 and was read as Windows-1252, which gives {word and word.group()!r}. Numbers "
        "are not affected. If labels look wrong, use UTF-8 or set scenario.encoding (cp1251, gbk, shift_jis, …).",
        stacklevel=2,
    )
    return text


def _split(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(map(str.strip, lines) if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(_split([line], delimiter), [])
    except csv.Error:  # With the wrong delimiter, a long line is one cell that is too long.
        return []


def _find_header(path: Path, lines: list[str], columns: Columns) -> tuple[int, str, list[str]]:
    """Return the header's line number, the delimiter and the column names.

    A header may be a comment, as NumPy and MATLAB write it, if no plain one follows.
    """
    best: tuple[int, int, list[str]] = (0, 0, [])
    commented = None
    for number, line in enumerate(lines, 1):
        comment = is_comment(line) and not re.match(r"\s*#[,;|\t]", line)  # "#" alone names a column of row numbers
        for delimiter in DELIMITERS:
            names = columns.names(_cells(line.lstrip("#% \t") if comment else line, delimiter))
            if (found := columns.found(names)) == len(columns.required):
                if not comment:
                    return number, delimiter, names
                commented = number, delimiter, names
                break
            if found > best[0]:
                best = (found, number, names)
    if commented is None:
        raise columns.missing(str(path), *best[1:])
    number, delimiter, names = commented
    # np.savetxt takes the header as free text, so the rows may have another delimiter.
    row = next((line for line in lines[number:] if line.strip() and not is_comment(line)), "")
    fitting = (
        each for each in (delimiter, *DELIMITERS) if len(_cells(re.split(r"\s[#%]", row)[0], each)) == len(names)
    )
    return number, next(fitting, delimiter), names


def _check_width(path: Path, content: str) -> None:
    """Refuse a line with too many cells before any is split off. Only long lines are looked at."""
    stride = limits.MAX_COLUMNS // 2
    start = 0
    while start < len(content):
        end = start + stride
        if end <= len(content) and not LINE_BREAK.search(content, start, end):
            start = max(content.rfind(mark, max(0, start - stride), start) for mark in "\r\n") + 1
            found = LINE_BREAK.search(content, end, start + MAX_LINE)
            line = content[start : (end := found.start() if found else start + MAX_LINE)]
            cells = max(len(line.split()), *(line.count(mark) + 1 for mark in DELIMITERS[:-1]))
            if cells > limits.MAX_COLUMNS or len(line) == MAX_LINE:
                place = f"{path} line {content.count(chr(10), 0, start) + 1}"
                if cells > limits.MAX_COLUMNS:
                    raise too_wide(place)
                raise InputError(f"{place}: more than {MAX_LINE:,} characters, which is the limit.")
        start = end


def read_text(path: Path, content: str, columns: Columns) -> InputTable:
    _check_width(path, content)
    if max(content.count("\n"), content.count("\r") // 2) > limits.MAX_ROWS + HEADER_SEARCH_LINES:
        raise too_long(path)
    text = io.StringIO(content.rstrip(INVISIBLE), newline=None)
    start = list(itertools.islice(text, HEADER_SEARCH_LINES))
    header, delimiter, names = _find_header(path, start, columns)
    lines: Iterable[str] = itertools.chain(start[header:], text)
    if "#" in content or "%" in content:  # Comments go before the reader, which would follow a quote in one.
        lines = ("" if is_comment(line) else line for line in lines)
    reader = _split(lines, delimiter)

    def rows() -> Iterator[tuple[int, list[str]]]:
        try:
            for row in reader:
                yield header + reader.line_num, row
        except csv.Error as error:
            raise InputError(f"{path} line {header + reader.line_num}: {error}. Is a quote left open?") from None

    table = read_rows(str(path), columns, header, names, rows())
    return table if content[-1] in "\r\n" else replace(table, open_end=names[-1])
