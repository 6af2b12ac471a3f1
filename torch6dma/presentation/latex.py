"""Tables for LaTeX. Users' text stays text."""

import re
from collections.abc import Sequence
from typing import NamedTuple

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
