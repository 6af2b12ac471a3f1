"""Tables in an Excel workbook."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch6dma.errors import InputError

from .columns import HEADER_SEARCH_LINES, MAX_COLUMNS, Columns, column_name, is_comment, read_rows
from .table import InputTable

MAX_UNPACKED_BYTES = 2**31
UNCALCULATED = "\0"  # which no cell of a workbook can hold


class Workbook:
    """A table is on the sheet named after it, or else on the only sheet that has its columns."""

    def __init__(self, path: Path, data: bytes) -> None:
        import openpyxl

        self.path = path
        try:
            archive = zipfile.ZipFile(io.BytesIO(data))
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise ValueError("it unpacks to more than 2 GiB")
            # Libraries that write formulas ask for this, and may store 0 in the place of each result.
            self.awaits_calculation = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
                self.sheets, formulas = (
                    openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values).worksheets
                    for values in (True, False)
                )
            self.formulas = {sheet.title: sheet for sheet in formulas}
        except Exception as error:  # openpyxl passes on whatever its parsers raise
            raise self._unreadable(error) from None

    def _unreadable(self, error: Exception) -> InputError:
        return InputError(f"{self.path} is not a readable .xlsx workbook ({error}). Save it as .xlsx or CSV.")

    def _rows(self, sheet: Any) -> Iterator[tuple[int, list[str]]]:
        try:
            written = self.formulas[sheet.title]
            for each in (sheet, written):
                each.reset_dimensions()  # Some writers state a wrong size, which would cut the table short.
            stored = sheet.iter_rows()  # the results of formulas, read only as far as there are any
            taken = 0
            for number, row in enumerate(written.iter_rows(), 1):
                if len(row) > MAX_COLUMNS:
                    raise ValueError(f"row {number} has more than {MAX_COLUMNS:,} columns, which is the limit")
                if any(cell.data_type == "f" for cell in row):
                    results = next(itertools.islice(stored, number - taken - 1, None))
                    taken = number
                    yield number, [*map(self._result, row, results)]
                else:
                    yield number, ["" if cell.value is None else str(cell.value) for cell in row]
        except Exception as error:
            raise self._unreadable(error) from None

    def _result(self, cell: Any, result: Any) -> str:
        """Return a cell's text. That of a formula which was never calculated starts with `UNCALCULATED`."""
        missing = result.value is None and result.data_type != "str"  # Text that is empty has that type.
        if cell.data_type == "f" and (missing or (self.awaits_calculation and result.value == 0)):
            return f"{UNCALCULATED}{cell.coordinate} holds the formula {getattr(cell.value, 'text', cell.value)}"
        return "" if result.value is None else str(result.value)

    def _header(self, sheet: Any, columns: Columns) -> tuple[int, list[str]]:
        """Return the number and the names of the first row that has the most of the columns."""
        rows = ((n, columns.names(row)) for n, row in itertools.islice(self._rows(sheet), HEADER_SEARCH_LINES))
        return max(rows, key=lambda row: columns.found(row[1]), default=(0, []))

    def _candidates(self, columns: Columns) -> list[Any]:
        return [s for s in self.sheets if columns.found(self._header(s, columns)[1]) == len(columns.required)]

    def has(self, columns: Columns) -> bool:
        return bool(self._candidates(columns)) or any(column_name(s.title) == columns.kind for s in self.sheets)

    def table(self, columns: Columns) -> InputTable:
        fitting = self._candidates(columns)
        named = [sheet for sheet in self.sheets if column_name(sheet.title) == columns.kind]
        titles = ", ".join(repr(sheet.title) for sheet in fitting if sheet not in named)
        if len(fitting) > 1 and not named:
            raise InputError(
                f"{self.path}: the sheets {titles} all look like {columns.kind}. Name the right one {columns.kind}, "
                "or join them with a drop column."
            )
        if named and titles:
            warnings.warn(f"{self.path}: only the sheet {named[0].title!r} is read, not {titles}.", stacklevel=2)
        sheet = max(named or fitting or self.sheets, key=lambda each: columns.found(self._header(each, columns)[1]))
        place = f"{self.path} sheet {sheet.title!r}"
        (header, names) = self._header(sheet, columns)
        if columns.found(names) < len(columns.required):
            raise columns.missing(place, header, names)
        read = [names.index(name) for name in columns.wanted(names)]

        def rows() -> Iterator[tuple[int, list[str]]]:
            for number, row in self._rows(sheet):
                row = [*row, *[""] * len(names)][: len(names)]  # Notes may stand to the right of a table.
                if number >= header and not is_comment(next(filter(None, row), "")):
                    for index in range(len(names)) if number == header else read:
                        if row[index].startswith(UNCALCULATED):
                            raise InputError(
                                f"{place} line {number}: {names[index] if number > header else 'a name'} is empty. "
                                f"{row[index][1:100]}, which was never calculated. Open the workbook in a spreadsheet "
                                "program and save it, or write the values."
                            )
                    if number > header:
                        yield number, row

        return read_rows(place, columns, header, names, rows())
