"""Write settings.md from the settings' declarations: python -m docs.build."""

import re
from collections.abc import Sequence
from pathlib import Path

from torch6dma.experiment.help import COMMANDS, sections
from torch6dma.files import write_text

PAGE = Path(__file__).with_name("settings.md")
INTRO = """Each row shows a setting with its default value, and `null` means not set. A command's `--help` also gives
each number's range, and `make docs` writes this page from the source. `scenario=book`
[brings other defaults](receivers.md#the-books-scenario) for the array, the radio, the pilots and the clusters."""
EXCLUSIONS = """## Settings that exclude each other

Any two settings work together, or the run stops at once and names both. These have most such limits:

- `pilots.count` needs Gaussian fading, and `channel.fading=traced` needs paths with phases and delays.
- The downlink excludes `robust.*` and `pose.shared`, and clusters exclude `receiver=serial`.
- `pose.shared` and `best_fixed` exclude minimum rates, power control and several starts.
- `sounding.poses` and `instantaneous` need the uplink with perfect CSI, random fading, and users who stand still.
- Links of more than 32 paths need Gaussian fading, flat waves, no polarisation, and users who stand still.
- Your own `Channel.mix` excludes pilots, `serial` and soundings.
- Your own `System.sample_rates` excludes clusters and `link=both`."""
RANGE = re.compile(r" \(-?[\d.]+ (or more|to -?[\d.]+)\)")


def _table(header: tuple[str, ...], rows: Sequence[tuple[str, ...]]) -> str:
    lines = [header, ("---",) * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)


def settings() -> str:
    """A row that the run's tables have is not repeated for the other commands."""
    parts, shown = ["# Settings", INTRO], set[tuple[str, str]]()
    for command, about in COMMANDS.items():
        parts += [f"## train/{command}.py", f"{about.purpose} {about.shares_run}".strip()]
        for heading, entries in sections(command).items():
            rows = [(f"`{override}`", RANGE.sub("", text)) for override, text in entries]
            parts.append(_table((heading, "Meaning"), [row for row in rows if row not in shown]))
            shown.update(rows)
        if command == "policy":
            parts.append("It also takes a run's `device`, `backend`, `overwrite` and most `array.*` settings.")
    return "\n\n".join([*parts, EXCLUSIONS]) + "\n"


if __name__ == "__main__":
    write_text(PAGE, settings())
