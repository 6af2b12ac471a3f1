"""Tables, a methods paragraph and its references, for a paper. Users' text stays text."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from torch6dma.files import write_text
from torch6dma.presentation.latex import HEADING, Table, escaped, table_tex

from .methods_schemes import Sentence

FOLDER = "latex"
BIBLIOGRAPHY = Path(__file__).parents[1] / "data" / "references.bib"


def bibliography(keys: Iterable[str]) -> str:
    """Return the package's BibTeX entries with these keys."""
    entries = re.findall(r"^(@\w+\{(\w+),.*?^\}\n)", BIBLIOGRAPHY.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    known = {key: entry for entry, key in entries}
    return "\n".join(known[key] for key in dict.fromkeys(keys))


def sentence_tex(sentence: Sentence) -> str:
    if sentence.is_reminder:
        return f"% {' '.join(sentence.text.split())}."
    text = escaped(sentence.text)
    for plain, tex in sentence.formulas:
        text = text.replace(escaped(plain), tex)
    if sentence.cites:
        text += rf"~\cite{{{','.join(sentence.cites)}}}"
    return f"{text}."


def write_latex(folder: Path, tables: Iterable[Table], paragraphs: Sequence[Sequence[Sentence]]) -> list[str]:
    """Write the three files, and return their paths within the folder."""

    files = {
        "table.tex": HEADING + "\n".join(map(table_tex, tables)),
        "methods.tex": "\n\n".join("\n".join(map(sentence_tex, each)) for each in paragraphs) + "\n",
        "references.bib": bibliography(key for each in paragraphs for sentence in each for key in sentence.cites),
    }
    for name, text in files.items():
        write_text(folder / FOLDER / name, text)
    return [f"{FOLDER}/{name}" for name in files]
