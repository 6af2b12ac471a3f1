"""A user's subclasses that a config names under ``_target_``."""

import hashlib
import inspect
import sys
from collections.abc import Collection
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

from torch6dma.backends.coverage import is_ours
from torch6dma.channel import Channel
from torch6dma.comparison import Comparison
from torch6dma.settings import OWN, lookup, recorded
from torch6dma.solver import Objective
from torch6dma.system.system_record import TARGET, named_class


def find_in_working_folder() -> None:
    """Let a module in the folder where the command was typed be named, unless another has its name."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def with_class_defaults(config: dict[str, Any], typed: Collection[str]) -> dict[str, Any]:
    """Return a config with the fields of each named subclass, and with its defaults in the place of the package's."""
    for base in (Channel, Objective):
        if target := lookup(config, f"{base.section}.{TARGET}"):
            values = dict(config[base.section])
            for entry in fields(named_class(base.section, target, base, trusted=True)):
                default = recorded(entry.default if entry.default_factory is MISSING else entry.default_factory())
                inherited = entry.name in base.__dataclass_fields__ and values[entry.name] == getattr(base, entry.name)
                unset = entry.name not in values or (inherited and f"{base.section}.{entry.name}" not in typed)
                if unset and entry.init and OWN not in str(default):
                    values[entry.name] = default
            config = {**config, base.section: values}
    return config


def source_digests(comparisons: list[Comparison]) -> dict[str, str]:
    """Return a digest of the file of each of a user's classes, so that work from before an edit is not mixed in."""
    parts = (part for each in comparisons for part in (each.system.channel, each.system.receiver, each.objective))
    kinds = {kind for part in parts for kind in type(part).__mro__ if not is_ours(kind)}
    files = {kind.__module__: getattr(inspect.getmodule(kind), "__file__", None) for kind in kinds}
    own = {name: file for name, file in files.items() if file and name not in sys.stdlib_module_names}
    return {name: hashlib.sha256(Path(file).read_bytes()).hexdigest()[:16] for name, file in own.items()}
