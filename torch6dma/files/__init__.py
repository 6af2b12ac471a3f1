"""Atomic writes, and pickle-free array files that carry a format version."""

import csv
import errno
import io
import json
import os
import tempfile
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import yaml

from torch6dma.errors import InputError

PathLike = str | os.PathLike[str]
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file that replaces ``path`` whole when the block ends, or not at all."""
    path = Path(path).expanduser()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with open(partial, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def check_writable(path: PathLike) -> None:
    """Refuse a path at which no file can be written, before the work that would fill it."""
    path = Path(path).expanduser()
    try:
        if path.is_dir():
            raise IsADirectoryError(errno.EISDIR, "it is a folder")
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, prefix=f".{path.name}.", suffix=".partial"):
            pass
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot write {path}: {getattr(error, 'strerror', error)}.") from None


@contextmanager
def staged(folder: Path, last: str) -> Iterator[Path]:
    """Yield an empty folder whose files move into ``folder`` when the block ends, the one named ``last`` last.

    If the block fails, as on a full disk, ``folder`` keeps all that it had.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".saving-") as name:
        yield (draft := Path(name))
        for file in sorted(filter(Path.is_file, draft.rglob("*")), key=lambda file: file == draft / last):
            target = folder / file.relative_to(draft)
            target.parent.mkdir(exist_ok=True, parents=True)
            os.replace(file, target)


def write_text(path: PathLike, text: str, encoding: str = "utf-8") -> None:
    with atomic(path) as file:
        file.write(text.encode(encoding))


def write_json(path: PathLike, content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def write_yaml(path: PathLike, content: Mapping[str, Any]) -> None:
    write_text(path, yaml.safe_dump(dict(content), sort_keys=False, allow_unicode=True))


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn nested settings into one level with dotted keys."""
    flat = {}
    for key, value in values.items():
        flat.update(flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value})
    return flat


def write_csv(
    path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]], escape: tuple[str, ...] = ()
) -> None:
    """Write a table that a spreadsheet opens as data.

    Text that looks like a formula, or starts with one of ``escape``, gets a leading apostrophe.
    """
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for table in ([header], rows):
        writer.writerows(
            ["'" + cell if _starts(cell, FORMULA_STARTS + escape) else cell for cell in row] for row in table
        )
    content = text.getvalue()
    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better off without.
    write_text(path, content, "utf-8" if content.isascii() else "utf-8-sig")


def unescape_cell(cell: str) -> str:
    """Remove the apostrophe that `write_csv` adds."""
    return cell[1:] if cell.startswith("'") and _starts(cell, (*FORMULA_STARTS, "#", "%")) else cell


def _starts(cell: object, starts: tuple[str, ...]) -> bool:
    return isinstance(cell, str) and cell.lstrip("'").startswith(starts)


def write_arrays(path: PathLike, version: int, arrays: Mapping[str, Any]) -> None:
    with atomic(path) as file:
        np.savez(file, allow_pickle=False, format=version, **arrays)


def read_arrays(path: PathLike, version: int, kind: str) -> dict[str, np.ndarray]:
    """Read a file of `write_arrays`. ``kind`` says in messages what it should hold."""
    try:
        with open(Path(path).expanduser(), "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = dict(archive)
    except OSError as error:
        raise InputError(f"Cannot read the {kind} {path}: {error.strerror or error}.") from None
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged or is not a {kind} ({error}).") from None
    check_format(path, arrays.pop("format", np.array(None)).tolist(), version, kind)
    return arrays


def read_json(path: PathLike, version: int, kind: str) -> dict[str, Any]:
    """Read a JSON object whose ``format`` is ``version``."""
    try:
        content = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read the {kind} {path}: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged or is not a {kind} ({error}).") from None
    check_format(path, content.get("format") if isinstance(content, dict) else None, version, kind)
    return content


def check_format(path: PathLike, found: object, version: int, kind: str) -> None:
    if not isinstance(found, int):
        raise InputError(f"{path} is not a torch6dma {kind}: it has no format version.")
    if not 1 <= found <= version:
        raise InputError(
            f"{path} has {kind} format {found}, and this release reads up to {version}. Upgrade torch6dma."
        )
