"""What is typed, made fit for Hydra's grammar, and what is printed, made fit for a shell."""

import os
import shlex
import subprocess
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

PATHS = (
    "scenario.aps",
    "scenario.paths",
    "scenario.users",
    "scenario.file",
    "policy.weights",
    "design",
    "study_file",
    "hydra.run.dir",
    "hydra.sweep.dir",
)


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def for_hydra(override: str, sweeping: bool = False) -> str:
    """Quote a path, or a label in any script, that Hydra would refuse or read as something else."""
    key, equals, value = override.partition("=")
    if not equals or key.startswith("-"):
        return override
    if key.startswith(("array.per_ap", "channel.", "objective.")):  # Hydra wants a user's own keys marked as new.
        key = f"++{key}"
        override = f"++{override}"
    is_path = key.lstrip("+") in PATHS or key.endswith(".pattern")
    try:
        parsed = OverridesParser.create().parse_override(override)
        as_meant = sweeping if parsed.is_sweep_override() else isinstance(parsed.value(), str | None)
        if not is_path or (as_meant and not (value != "null" and os.path.exists(value))):
            return override
    except HydraException:
        if not is_path and value.isascii():
            return override  # Hydra's own message says what is wrong.
    if not is_path and value[:1] + value[-1:] == "[]":
        return f"{key}=[{','.join(_quoted(entry.strip()) for entry in value[1:-1].split(','))}]"
    several = sweeping and not key.startswith("hydra.") and not os.path.exists(value)
    return f"{key}={','.join(map(_quoted, value.split(',') if several else [value]))}"


def rejoined(arguments: list[str]) -> list[str]:
    """Put a list together again that the shell has split at its spaces, as in ``schemes=[fpa, 6dma]``."""
    found: list[str] = []
    for argument in arguments:
        if found and "=[" in found[-1] and found[-1].count("[") > found[-1].count("]") and "=" not in argument:
            found[-1] += f" {argument}"
        else:
            found.append(argument)
    return found


def prepared(arguments: list[str]) -> list[str]:
    """Return a command line for Hydra. It would take ``--config-path`` as relative to this package."""
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    flags = ("-cp", "--config-path", "-cd", "--config-dir")
    return [
        str(Path(argument).absolute()) if before in flags and Path(argument).is_dir() else for_hydra(argument, sweeping)
        for before, argument in zip(["", *arguments], arguments, strict=False)
    ]


def trimmed(error: Exception) -> str:
    """Return one of Hydra's errors as a line, without its search path and its advice to add a plus."""
    text, advice, _ = str(error).split("Config search path")[0].partition("To append to your config")
    text += " There is no such setting, or not with these groups." if advice else ""
    cause = "" if error.__cause__ is None or "Could not" in text else f" {error.__cause__}"
    return " ".join((text + cause).split())


def for_shell(*words: object) -> str:
    texts = [*map(str, words)]
    return subprocess.list2cmdline(texts) if os.name == "nt" else shlex.join(texts)
