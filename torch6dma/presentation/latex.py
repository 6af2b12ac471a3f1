"""Tables for LaTeX, which fit an IEEE page. Users' text stays text, unless they mark it as `Math`."""

import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

COLUMN_POINTS = 252  # of IEEEtran
PAGE_POINTS = 516
FONT_POINTS = 8  # its \footnotesize
GAP_POINTS = 6  # between two columns of a table
LEAST_GAP_POINTS = 4  # where only that makes it fit
WIDEST_NAME = 40  # letters. A longer cell is broken into lines.
# An upper bound on the width of each letter in Times, in units of the font's size. Any other letter counts as 1.
LETTER_WIDTHS = {
    ".,": 0.25,
    " ": 0.35,  # IEEEtran widens it.
    "ijlt:;/": 0.28,
    "frI()[]-!'": 0.34,
    "sJ": 0.39,
    "acez": 0.45,
    "bdghknopquvxy0123456789*°": 0.5,
    "EFLPSTZ+=_λητ": 0.62,
    "ABCDGHKNOQRUVXYw": 0.73,
    "m&": 0.78,
    "%±×−": 0.84,
}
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
FORMULA = re.compile(r"(\$[^$]+\$)")


class Math(str):
    r"""A label in which all between two dollar signs is mathematics, as in ``Math(r"$P_\max$ (dBm)")``.

    Figures and LaTeX tables then set it as a formula. In any other text, a dollar sign is just that.
    """


def formatted(template: str, text: str) -> str:
    """Put a text in the place of ``{}``. The result is `Math` if the text is."""
    return Math(template.format(text)) if isinstance(text, Math) else template.format(text)


class Table(NamedTuple):
    """A line break in a heading of ``header`` stays one. ``notes`` stand under the table."""

    name: str
    caption: str
    header: Sequence[object]
    rows: Sequence[Sequence[object]]
    notes: Sequence[str] = ()


def _with_minus(text: str) -> str:
    return re.sub(r"(?<![\w-])-(?=\d)", "−", text)


def escaped(value: object) -> str:
    if isinstance(value, Math):
        return "".join(part if FORMULA.fullmatch(part) else escaped(str(part)) for part in FORMULA.split(str(value)))
    letters = "".join(SIGNS.get(letter, letter) for letter in _with_minus(str(value)))
    return re.sub(r"([-!?`'])(?=[-`'])", r"\1{}", letters)


def _points(text: str) -> float:
    """Return an upper bound on a line's width. In a formula, a command counts as one wide letter."""
    if isinstance(text, Math):
        text = re.sub(r"[${}^_]", "", re.sub(r"\\(?!max|min|log)[A-Za-z]+", "W", text))
    widths = {letter: width for letters, width in LETTER_WIDTHS.items() for letter in letters}
    return FONT_POINTS * sum(widths.get(letter, 1.0) for letter in _with_minus(text))


def _lines(cell: object, letters: int) -> list[str]:
    """Break a cell at its own line breaks, and between words beyond this many letters. `Math` keeps its lines."""
    if isinstance(cell, Math):
        return [Math(line) for line in cell.split("\n")]
    lines = []
    for line in str(cell).split("\n"):
        for part in textwrap.wrap(line, letters, break_long_words=False, break_on_hyphens=False) or [""]:
            lines += textwrap.wrap(part, WIDEST_NAME) or [""]
    return lines


class _Column(NamedTuple):
    """The lines of each cell, with the heading first."""

    cells: list[list[str]]

    @property
    def points(self) -> float:
        return max(_points(line) for cell in self.cells for line in cell)


def _on_one_line(cell: object) -> str:
    return cell if isinstance(cell, Math) else " ".join(str(cell).split())


def _columns(table: Table, narrow: bool) -> list[_Column]:
    """If they are to be ``narrow``, a heading is broken so as to be no wider than the cells below it."""
    columns = []
    for index, heading in enumerate(table.header):
        body = [_lines(_on_one_line(row[index]), WIDEST_NAME) for row in table.rows]
        letters = max([1, *(len(line) for cell in body for line in cell)]) if narrow else WIDEST_NAME
        columns.append(_Column([_lines(heading, letters), *body]))
    return columns


def _width(columns: Sequence[_Column], gap: float = LEAST_GAP_POINTS) -> float:
    return sum(each.points for each in columns) + gap * (len(columns) - 1)


def _blocks(columns: list[_Column]) -> list[list[_Column]]:
    """Split a table that is wider than the page into as few as fit, of about equal size. Each has the first column."""
    first, *others = columns
    for count in range(1, len(others)):
        size = -(-len(others) // count)
        blocks = [[first, *others[start : start + size]] for start in range(0, len(others), size)]
        if all(_width(block) <= PAGE_POINTS for block in blocks):
            return blocks
    return [[first, each] for each in others] or [columns]


def _tabular(columns: Sequence[_Column]) -> list[str]:
    def cell(lines: list[str], side: str) -> str:
        text = r"\\".join(map(escaped, lines))
        return text if len(lines) == 1 else rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{text}\end{{tabular}}"

    sides = "l" + "r" * (len(columns) - 1)
    rows = [" & ".join(map(cell, row, sides)) + r" \\" for row in zip(*(each.cells for each in columns), strict=True)]
    opening = rf"\begin{{tabular}}{{@{{}}{sides}@{{}}}}"
    return [opening, r"\toprule", rows[0], r"\midrule", *rows[1:], r"\bottomrule", r"\end{tabular}"]


def table_tex(table: Table) -> str:
    """Return a float for one column of the page if the table fits there, and otherwise for both."""
    layouts = [_columns(table, narrow=False), _columns(table, narrow=True)]
    fitting = [each for room in (COLUMN_POINTS, PAGE_POINTS) for each in layouts if _width(each) <= room]
    columns = fitting[0] if fitting else layouts[-1]
    kind = "table" if _width(columns) <= COLUMN_POINTS else "table*"
    blocks = _blocks(columns)
    room = COLUMN_POINTS if kind == "table" else PAGE_POINTS
    gap = GAP_POINTS if all(_width(block, GAP_POINTS) <= room for block in blocks) else LEAST_GAP_POINTS
    lines = [
        rf"\begin{{{kind}}}[t]",
        rf"\caption{{{escaped(table.caption)}}}",
        rf"\label{{tab:{re.sub('[^A-Za-z0-9]+', '-', table.name)}}}",
        rf"\centering\footnotesize\setlength{{\tabcolsep}}{{{gap // 2}pt}}",
    ]
    for index, block in enumerate(blocks):
        if index:
            lines.append(r"\par\medskip")
        lines += _tabular(block)
    if table.notes:
        lines += [r"\par\smallskip\raggedright", *map(escaped, table.notes)]
    return "\n".join([*lines, rf"\end{{{kind}}}"]) + "\n"
