"""Whether the settings on a command line exist, and what was probably meant if they do not."""

from collections.abc import Mapping

from torch6dma.errors import InputError, did_you_mean

from .catalog import Entry

OPEN_SECTIONS = ("hydra", "channel", "objective", "receiver", "study")  # These may hold keys of a user's own.
OWN_CONFIG = ("-c", "--config-", "--experimental")  # Hydra's flags for other config files
DEFAULT_CHOICES = {"scenario": "uniform", "receiver": "local"}


def check_typed(command: str, arguments: list[str], commands: Mapping[str, Entry]) -> None:
    if any(argument.startswith(OWN_CONFIG) for argument in arguments):
        return
    typed = dict(argument.split("=", 1) for argument in arguments if "=" in argument and argument[0].isalpha())
    entry = commands[command]
    for key in typed:
        if key in entry.keys:
            if command != "study":  # A study chooses its own scenarios.
                _check_choice(key, typed, entry)
        elif not _is_known(key, entry):
            _refuse(key, command, commands)


def _is_known(key: str, entry: Entry) -> bool:
    """A whole section may be set at once, and a setting may hold keys of its own."""
    section = key.partition(".")[0]
    if "@" in key or key in entry.choices or ("." in key and section in OPEN_SECTIONS) or key.startswith("hydra/"):
        return True
    return any(known.startswith(f"{key}.") or key.startswith(f"{known}.") for known in entry.keys)


def _check_choice(key: str, typed: Mapping[str, str], entry: Entry) -> None:
    group = key.partition(".")[0]
    having = entry.keys[key]
    chosen = typed.get(group, DEFAULT_CHOICES.get(group))
    if having and chosen in entry.choices[group] and chosen not in having:
        raise InputError(f"{key} needs {' or '.join(f'{group}={name}' for name in having)}.")


def _refuse(key: str, command: str, commands: Mapping[str, Entry]) -> None:
    for name, other in commands.items():
        if key in other.keys or key in other.choices:
            program = "torch6dma" if name == "run" else f"torch6dma-{name}"
            raise InputError(f"{key} is a setting of another command. Use {program}, or python train/{name}.py.")
    known = [*commands[command].keys, *commands[command].choices]
    raise InputError(f"{key} is not a setting.{did_you_mean(key, known)} --help lists them all.")
