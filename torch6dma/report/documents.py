"""What the reports of a run and of a study share."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch6dma.files import flatten, write_text

from .latex import Table, write_latex
from .methods_schemes import Sentence
from .page import Page

CAPTION = "Rates in bit/s/Hz, with 95% intervals"
INTERVALS = "Rates are in bit/s/Hz on fading that no solver saw. Bands and ± values are 95% intervals over drops."


def finish_page(
    page: Page, settings: Mapping[str, Mapping[str, Any]], versions: Mapping[str, str], folder: Path
) -> None:
    page.section("Settings")
    columns = {name: flatten(values) for name, values in settings.items()}
    keys = dict.fromkeys(key for values in columns.values() for key in values)
    page.table(["Setting", *columns], [[key, *(values.get(key, "") for values in columns.values())] for key in keys])
    page.text("Versions: " + ", ".join(f"{name} {version}" for name, version in versions.items()))
    write_text(folder / "report.html", page.html())


def for_a_paper(page: Page, folder: Path, found: Sequence[Table], paragraphs: Sequence[Sequence[Sentence]]) -> None:
    page.section("For a paper")
    for sentences in paragraphs:
        printed = [each for each in sentences if not each.is_reminder]
        page.text(" ".join(each.text + (" [cited]" if each.cites else "") + "." for each in printed))
        for reminder in (each for each in sentences if each.is_reminder):
            page.text(f"Not in the text: {reminder.text}.")
    page.links({"LaTeX": write_latex(folder, found, paragraphs)})
