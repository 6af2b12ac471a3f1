"""Tables, a methods paragraph and its references, for a paper. Users' text stays text."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from torch6dma.files import write_text

from .methods_schemes import Sentence

FOLDER, BIBLIOGRAPHY = "latex", Path(__file__).parents[1] / "data" / "references.bib"
COLUMN_LETTERS = 72  # A table with longer rows takes both columns of the page.
SIGNS = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # After a line's end, LaTeX would read them as options.
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "\n": " ", "\r": " ", "\t": " "},
    **{
        "±": r"$\pm$",
        "×": r"$\times$",
        "°": r"$^\circ$",
        "−": "$-$",
        "λ": r"$\lambda$",
        "η": r"$\eta$",
        "τ": r"$\tau$",
        "…": r"\dots{}",
    },
}
HEADING = "% Needs \\usepackage{booktabs}. Labels in a script other than Latin need XeLaTeX or LuaLaTeX.\n"


class Table(NamedTuple):
    """A line break in a heading of ``header`` stays one. ``notes`` stand under the table."""

    name: str
    caption: str
    header: Sequence[object]
    rows: Sequence[Sequence[object]]
    notes: Sequence[str] = ()


def escaped(value: object) -> str:
    text = re.sub(r"(?<![\w-])-(?=\d)", "−", str(value))
    return re.sub(r"([-!?`'])(?=[-`'])", r"\1{}", "".join(SIGNS.get(letter, letter) for letter in text))


def table_tex(table: Table) -> str:
    heads = [str(head).split("\n") for head in table.header]
    widths = (max(map(len, [*head, *(str(row[i]) for row in table.rows)])) for i, head in enumerate(heads))
    kind, between = "table*" if sum(widths) > COLUMN_LETTERS else "table", r"\\"
    stacked = (
        rf"\shortstack[{'r' if i else 'l'}]{{{between.join(map(escaped, head))}}}" for i, head in enumerate(heads)
    )
    lines = [
        rf"\begin{{{kind}}}[t]",
        rf"\caption{{{escaped(table.caption)}}}",
        rf"\label{{tab:{re.sub('[^A-Za-z0-9]+', '-', table.name)}}}",
        r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"\begin{{tabular}}{{@{{}}l{'r' * (len(heads) - 1)}@{{}}}}",
        r"\toprule",
        " & ".join(stacked) + r" \\",
        r"\midrule",
        *(" & ".join(map(escaped, row)) + r" \\" for row in table.rows),
        r"\bottomrule",
        r"\end{tabular}",
        *([r"\par\smallskip\raggedright", *map(escaped, table.notes)] if table.notes else []),
        rf"\end{{{kind}}}",
    ]
    return "\n".join(lines) + "\n"


def bibliography(keys: Iterable[str]) -> str:
    """Return the package's BibTeX entries with these keys."""
    entries = re.findall(r"^(@\w+\{(\w+),.*?^\}\n)", BIBLIOGRAPHY.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    known = {key: entry for entry, key in entries}
    return "\n".join(known[key] for key in dict.fromkeys(keys))


def write_latex(folder: Path, tables: Iterable[Table], paragraphs: Sequence[Sequence[Sentence]]) -> list[str]:
    """Write the three files, and return their paths within the folder."""

    def cited(sentence: Sentence) -> str:
        return escaped(sentence.text) + rf"~\cite{{{','.join(sentence.cites)}}}" * bool(sentence.cites) + "."

    files = {
        "table.tex": HEADING + "\n".join(map(table_tex, tables)),
        "methods.tex": "\n\n".join("\n".join(map(cited, each)) for each in paragraphs) + "\n",
        "references.bib": bibliography(key for each in paragraphs for sentence in each for key in sentence.cites),
    }
    for name, text in files.items():
        write_text(folder / FOLDER / name, text)
    return [f"{FOLDER}/{name}" for name in files]
