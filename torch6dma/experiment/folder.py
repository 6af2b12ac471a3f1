"""A run folder: one owner at a time, resumed only with the same settings, never overwritten unasked."""

import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from torch6dma.api.results import stored_record
from torch6dma.errors import InputError
from torch6dma.files import flatten, read_json, write_json, write_yaml

FORMAT = 1
PLACEMENT = ("device", "backend", "memory_gb", "chunk_drops")
SETTINGS = "settings.json"
CONFIG = "config.yaml"
LOCK = ".lock"
CHUNKS = "chunks"


@contextmanager
def claim(
    folder: Path,
    kind: str,
    settings: Mapping[str, Any],
    config: Mapping[str, Any],
    products: Sequence[str],
    code: Mapping[str, str] | None = None,
) -> Iterator[None]:
    """Own a folder for the length of a command.

    Args:
        kind: The command, as messages call it.
        settings: What must not change when the command resumes.
        config: Saved for people. Its ``overwrite`` allows earlier work to be replaced.
        products: What the command writes there. The first is written last, and marks the work as finished.
        code: Digests of the user's own modules, which must not change either.
    """
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another command is working in {folder}. Wait for it, or choose another hydra.run.dir."
        ) from None
    try:
        record = json.loads(json.dumps({"format": FORMAT, "kind": kind, "settings": flatten(settings)}))
        record.update({"code": code} if code else {})
        if config["overwrite"] and (_is_ours(folder) or (kind == "run" and stored_record(folder))):
            _clear(folder, (*products, CHUNKS, CONFIG, SETTINGS))
        _check_reusable(folder, record, products)
        write_json(folder / SETTINGS, record)
        write_yaml(folder / CONFIG, config)
        yield
        if (folder / products[0]).exists():
            _clear(folder, [CHUNKS])
            for leftover in folder.rglob(".*.partial"):  # from a write that was killed
                leftover.unlink()
    finally:
        lock.release()


def first_settings(folder: Path, config: Mapping[str, Any]) -> dict[str, Any]:
    """Return under dotted keys the settings that a folder's work began with, unless it is to be replaced."""
    resumed = not config.get("overwrite") and _is_ours(folder)
    return json.loads((folder / SETTINGS).read_bytes())["settings"] if resumed else {}


def first_placement(folder: Path, config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings of where and in what chunks a folder's work began. Resuming may change them freely."""
    saved = first_settings(folder, config)
    return {
        name: value
        for key, value in saved.items()
        if (name := key.rpartition(".")[2]) in PLACEMENT and key.count(".") < 2
    }


def _is_ours(folder: Path) -> bool:
    try:
        return {"format", "kind", "settings"} <= set(json.loads((folder / SETTINGS).read_bytes()))
    except (OSError, ValueError, TypeError):
        return False


def _clear(folder: Path, names: Sequence[str]) -> None:
    for path in (folder / name for name in names):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def _check_reusable(folder: Path, record: dict[str, Any], products: Sequence[str]) -> None:
    remedy = "Choose another hydra.run.dir, or add overwrite=true to replace it."
    if not _is_ours(folder):
        if stored_record(folder):
            raise InputError(f"{folder} holds results that were saved from Python. {remedy}")
        for name in (*products, CHUNKS, CONFIG, SETTINGS):
            if (folder / name).exists():
                raise InputError(f"{folder} holds {name}, which is not from torch6dma. Choose another hydra.run.dir.")
        return
    saved = read_json(folder / SETTINGS, FORMAT, "settings file")
    if saved.get("kind") != record["kind"]:
        raise InputError(f"{folder} holds a {saved.get('kind')}, not a {record['kind']}. {remedy}")
    old = saved["settings"]
    new = record["settings"]
    changes = [
        f"{key} was {old.get(key)} and is now {new.get(key)}" for key in {**old, **new} if old.get(key) != new.get(key)
    ]
    changes += [
        f"the module {name} has been edited"
        for name, was in saved.get("code", {}).items()
        if record.get("code", {}).get(name, was) != was
    ]
    differences = "; ".join(changes[:8]) + ("; …" if len(changes) > 8 else "")
    if (folder / products[0]).exists():
        raise InputError(
            f"{folder} holds a finished {record['kind']}{f' ({differences})' if changes else ''}. {remedy}"
        )
    if changes:
        raise InputError(f"Cannot resume {folder} with other settings: {differences}. {remedy}")
