"""The columns of an AP table that give APs panels of their own. An empty cell keeps the run's setting."""

import math
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from torch6dma.errors import InputError
from torch6dma.files.table import NO_VALUE, InputTable, number
from torch6dma.hardware.measured_pattern import AXES
from torch6dma.hardware.pattern_files import pattern_file
from torch6dma.hardware.patterns import PATTERNS

SWITCH = {
    **dict.fromkeys(("true", "yes", "y", "1", "1.0", "x", "wahr", "vrai"), True),
    **dict.fromkeys(("false", "no", "n", "0", "0.0", "falsch", "faux"), False),
}
REGIONS = ("squares", "shared")


def _size(cell: str) -> float:
    if not 0 <= (value := number(cell)) < math.inf:
        raise ValueError("a number of at least 0")
    return value


def _count(cell: str) -> int:
    if not (value := number(cell)).is_integer() or value < 1:
        raise ValueError("a whole number of at least 1")
    return int(value)


def _limits(cell: str) -> float | list[float]:
    words = re.split(r"[\s;/]+|,\s+" if cell.count(",") != 2 else r"\s*,\s*", cell.strip("[]() ").lstrip("±"))
    values = [*map(number, words)]
    if len(values) not in (1, 3) or not all(0 <= value <= 180 for value in values):
        raise ValueError("one limit from 0 to 180, or pitch, roll and yaw with spaces between them")
    return values if len(values) == 3 else values[0]


def _word(choices: Mapping[str, Any], expected: str) -> Callable[[str], Any]:
    def read(cell: str) -> Any:
        if cell.casefold() not in choices:
            raise ValueError(expected)
        return choices[cell.casefold()]

    return read


READERS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(("rows", "columns"), _count),
    **dict.fromkeys(("spacing_wavelengths", "region_wavelengths", "width_wavelengths", "height_wavelengths"), _size),
    "rotation_deg": _limits,
    "region": _word({name: name for name in REGIONS}, "squares or shared"),
    "fixed": _word(SWITCH, "true or false"),
    "pattern": str,
    "pattern_boresight": _word(
        {text: axis for axis in AXES for text in (axis, f"'{axis}", axis.lstrip("+"))}, "an axis, such as +z"
    ),
}


def own_panels(table: InputTable, labels: tuple[str, ...], folder: Path) -> dict[str, dict[str, Any]]:
    """Return the settings of each AP that has any. Pattern files are looked for from ``folder``."""
    panels: dict[str, dict[str, Any]] = {}
    for name in (name for name in READERS if name in table.columns):
        cells = [cell.strip() for cell in table.columns[name]]
        if name == "region" and any(cells) and not any(cell.casefold() in REGIONS for cell in cells):
            warnings.warn(
                f"{table.path}: ignoring the column region, which says neither squares nor shared.", stacklevel=2
            )
            continue
        for row, cell in enumerate(cells):
            if NO_VALUE.fullmatch(cell) and not cell.startswith("#"):
                continue
            try:
                value = READERS[name](cell)
                if name == "pattern":
                    value = cell.casefold() if cell.casefold() in PATTERNS else pattern_file(cell, folder)
            except InputError as error:
                table.refuse(row, str(error))
            except ValueError as error:
                table.refuse(row, f"{name} is {cell[:40]!r}, expected {error}.")
            panels.setdefault(labels[row], {})[name] = value
    return {label: panels[label] for label in labels if label in panels}


def panel_cells(panels: Mapping[str, Mapping[str, Any]], labels: tuple[str, ...]) -> dict[str, list[Any]]:
    """Return the columns that `own_panels` reads back."""

    def cell(value: Any) -> Any:
        if callable(value):
            raise InputError("A table of APs cannot hold a pattern made in Python. Name a pattern's file.")
        return " ".join(map(str, value)) if isinstance(value, list | tuple) else value

    used = [name for name in READERS if any(name in own for own in panels.values())]
    return {name: [cell(panels.get(label, {}).get(name, "")) for label in labels] for name in used}
