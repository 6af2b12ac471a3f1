"""``--help``, and the manual's table of settings, from the settings' own declarations."""

import json
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from torch6dma.schemes import SCHEMES
from torch6dma.settings import Auto, Setting
from torch6dma.version import CONF

from .schema import GROUPS, PLAIN, Choice

WIDTH = 118
COLUMN = 40
RUN_DIR = ("hydra.run.dir=FOLDER", "The run folder; a new one under outputs/ by default. Repeat it to resume.")


class Command(NamedTuple):
    purpose: str
    examples: tuple[str, str]
    groups: tuple[str, ...] = ()
    shares_run: str = ""


COMMANDS = {
    "run": Command(
        "Compare fixed and movable antennas on one scenario.",
        (
            "scenario=dense drops=50 'schemes=[fpa,6dma]' array.region_wavelengths=2",
            "scenario=site scenario.aps=aps.csv scenario.paths=paths.csv receiver=serial",
        ),
        ("scenario", "solver", "receiver"),
    ),
    "study": Command(
        "Sweep settings over scenarios and solvers, and write figures and a report.",
        ("study=paper drops=50", "study_file=users.yaml cluster.executor=slurm"),
        ("study",),
        "Any setting of a run that you type applies to every point.",
    ),
    "score": Command(
        "Score a saved design on another site or link budget, or under errors.",
        ("design=RUN/designs/6dma.npz errors.angle_deg=1", "design=RUN/designs/6dma.npz radio.tx_power_dbm=30"),
        (),
        "It also takes a run's scenario, array, radio, receiver and pilots, which by default are the design's.",
    ),
    "policy": Command("Train the learned policy.", ("policy=smoke", "policy.steps=8000 array.columns=4"), ("policy",)),
}


def _studies() -> dict[str, Choice]:
    """A preset's first line is a comment that says what it draws."""
    lines = {path.stem: path.read_text("utf-8").partition("\n")[0] for path in sorted((CONF / "study").glob("*.yaml"))}
    return {name: Choice(line.strip("# ."), {}) for name, line in lines.items()}


def typed(value: Any) -> str:
    """Return a value as it is typed in an override."""
    value = value.name if isinstance(value, Auto) else value
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":")).replace('"', "")


def _line(entry: Setting, default: Any, remark: str = "") -> tuple[str, str]:
    allowed = f" ({entry.allowed})" if entry.allowed and entry.key != "schemes" else ""
    return f"{entry.key}={typed(default)}", entry.rule.help + allowed + remark


def _group_lines(group: str, choices: Mapping[str, Choice]) -> Iterator[tuple[str, str]]:
    """A setting shows its value in the first choice that has it, and names the scenarios that have another."""
    having: dict[str, list[tuple[str, Setting, Any]]] = {}
    for name, choice in choices.items():
        for entry in (entry for entry in choice.settings if entry.key != "scenario.name"):
            value = choice.values.get(entry.key.partition(".")[2], entry.default)
            having.setdefault(entry.key, []).append((name, entry, entry.default if value == entry.default else value))
    for (_, entry, default), *others in having.values():
        differing = (f"{typed(value)} for {name}" for name, _, value in others if value != default)
        yield _line(entry, default, "".join(f"; {each}" for each in differing) * (group == "scenario"))


def sections(command: str) -> dict[str, list[tuple[str, str]]]:
    """Return each heading's overrides, with their defaults, and their lines of help."""
    found = {}
    for group in COMMANDS[command].groups:
        choices = GROUPS.get(group) or _studies()
        presets = [(f"{group}={name}", choice.help) for name, choice in choices.items()]
        found[group.capitalize()] = [*presets, *_group_lines(group, choices)]
    if command == "run":
        found["Schemes"] = [(name, scheme.description) for name, scheme in SCHEMES.items()]
    lines = sorted(
        (_line(entry, entry.default) for entry in PLAIN[command]), key=lambda line: "." in line[0].partition("=")[0]
    )
    return {**found, "Settings": [*lines, RUN_DIR]}


def groups_of(command: str) -> dict[str, dict[str, Choice]]:
    shared = COMMANDS["run"].groups if COMMANDS[command].shares_run else ()
    return {group: GROUPS.get(group) or _studies() for group in (*shared, *COMMANDS[command].groups)}


def keys_of(command: str) -> dict[str, list[str]]:
    """Return every setting that a command takes, with the choices of its group that have it."""
    plain = [*PLAIN[command], *(PLAIN["run"] if COMMANDS[command].shares_run else ())]
    found: dict[str, list[str]] = {entry.key: [] for entry in plain}
    for group, choices in groups_of(command).items():
        for name, choice in choices.items():
            for leaf in choice.values:
                if not any(entry.key == f"{group}.{leaf}" for entry in plain):
                    found.setdefault(f"{group}.{leaf}", []).append(name)
    return found


def help_text(command: str, program: str) -> str:
    about = COMMANDS[command]
    lines = [f"Usage: {program} [--multirun] [KEY=VALUE ...]", "", about.purpose, "", "Examples:"]
    lines += [f"  {program} {example}" for example in about.examples]
    for heading, entries in sections(command).items():
        lines += ["", f"{heading}:"]
        for override, text in entries:
            wrapped = [" " * COLUMN + line for line in textwrap.wrap(text, WIDTH - COLUMN)]
            fits = len(override) < COLUMN - 3
            lines += (
                [f"  {override:{COLUMN - 2}}{wrapped[0].lstrip()}", *wrapped[1:]]
                if fits
                else [f"  {override}", *wrapped]
            )
    closing = [
        about.shares_run,
        "--cfg job prints the values that a command line gives, and --hydra-help Hydra's own flags.",
    ]
    return "\n".join([*lines, "", *filter(None, closing)])
