"""Each command's help and setting names, kept on disk so that ``--help`` and a mistyped setting need no PyTorch.

The settings are declared beside the code that they steer, which imports PyTorch. So the first command after any change
of the source reads them there, and stores them beside Python's own compiled files.
"""

import json
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from torch6dma.version import CONF, source_digest

STORED = Path(__file__).parent / "__pycache__" / "catalog.json"


class Entry(NamedTuple):
    help: str  # with ``{program}`` for the command's name
    keys: dict[str, list[str]]  # each setting, with the choices of its group that have it, if it is in a group
    choices: dict[str, list[str]]  # of each group


def catalog() -> dict[str, Entry]:
    if "torch6dma.schemes" in sys.modules:  # A user's program may have added schemes or receivers.
        return _declared()
    stamp = [source_digest(), *sorted(f"{path.name} {path.stat().st_mtime}" for path in CONF.glob("study/*.yaml"))]
    with suppress(OSError, ValueError, KeyError, TypeError):
        if (stored := json.loads(STORED.read_bytes()))["stamp"] == stamp:
            return {name: Entry(*entry) for name, entry in stored["commands"].items()}
    found = _declared()
    with suppress(OSError):  # The package's folder may be read-only.
        import_module("torch6dma.files").write_json(STORED, {"stamp": stamp, "commands": found})
    return found


def _declared() -> dict[str, Entry]:
    from .help import COMMANDS, groups_of, help_text, keys_of

    choices = {name: {group: list(each) for group, each in groups_of(name).items()} for name in COMMANDS}
    return {name: Entry(help_text(name, "{program}"), keys_of(name), choices[name]) for name in COMMANDS}
