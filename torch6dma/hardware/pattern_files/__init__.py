"""Measured element patterns from files: a table of gains, a simulator's export, or a vendor's two cuts."""

import re
import warnings
from functools import lru_cache
from pathlib import Path

from torch6dma.errors import InputError, naming
from torch6dma.files import PathLike
from torch6dma.files.table_file import TableFile
from torch6dma.hardware.measured_pattern import MeasuredPattern
from torch6dma.hardware.patterns import PATTERNS

from . import feko, gain_tables, msi

NEC = re.compile(r"NUMERICAL ELECTROMAGNETICS? CODE|-[- ]* RADIATION PATTERNS [- ]*-")


def pattern_file(name: PathLike, folder: Path = Path()) -> str:
    """Return the absolute name of a pattern's file."""
    path = (folder / Path(name).expanduser()).absolute()
    if len(str(path)) > 4000 or len(path.name) > 250 or not path.is_file():
        raise InputError(
            f"pattern is {str(name)[:200]!r}, expected one of {', '.join(PATTERNS)}, or a file that exists."
        )
    return str(path)


def load_pattern(path: PathLike, boresight: str = "+x") -> MeasuredPattern:
    """Read an MSI/Planet file, a far-field export of CST, HFSS or FEKO, or a table of angles and gains.

    ``boresight`` is the file's axis along which the element looks; see `MeasuredPattern.facing`.
    """
    status = Path(name := pattern_file(path)).stat()
    return _read(name, status.st_mtime_ns, status.st_size).facing(boresight)


@lru_cache(32)
def _read(name: str, *_version: int) -> MeasuredPattern:
    file = TableFile(name)
    if file.path.suffix.casefold() in (".ffd", ".ffs"):
        raise InputError(f"{name} holds fields, not gains. Export the gain in dBi over theta and phi as text or CSV.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A pattern has no labels, so its code page does not matter.
        text = "" if file.workbook else re.sub(r"\r\n?", "\n", file.text())
    if NEC.search(text):
        raise InputError(f"{name} is NEC's output, which is not read. Save its theta, phi and total gain as a table.")
    if feko.MARK.search(text) or file.path.suffix.casefold() == ".ffe":
        with naming(name):
            text = feko.as_export(text)
    if two_cuts := bool(msi.CUT.search(text)) or file.path.suffix.casefold() in (".msi", ".pln"):
        with naming(name):
            grid = msi.grid(text, name)
    else:
        grid = gain_tables.grid(file, text)
    with naming(name):
        pattern = MeasuredPattern(*grid)
    pattern.name = file.path.name
    pattern.from_cuts = two_cuts
    return pattern
