"""The gallery's examples, which a wheel holds too: to list, to run, or to copy and change."""

import ast
import runpy
import sys
from pathlib import Path

from torch6dma.errors import InputError, check_choice
from torch6dma.files import atomic
from torch6dma.version import GALLERY


def examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(GALLERY.glob("*.py"))}


def listing() -> str:
    """Return a line for each example, with the first line of its description."""
    width = max(map(len, examples()))
    lines = []
    for name, path in examples().items():
        description = ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))) or name
        lines.append(f"{name:{width}}  {description.splitlines()[0]}")
    return "\n".join(lines)


def _source(name: str) -> Path:
    check_choice("The example", name, examples())
    return examples()[name]


def run_example(name: str, arguments: list[str]) -> None:
    source = _source(name)
    if arguments and "import hydra" not in source.read_text(encoding="utf-8"):
        raise InputError(f"{name} takes no arguments. Copy it with --copy, and change it.")
    sys.argv[1:] = arguments
    runpy.run_path(str(source), run_name="__main__")


def copy_example(name: str) -> list[Path]:
    """Copy an example with its data into the working folder, and return the copies. No file is replaced."""
    sources = [_source(name)]
    text = sources[0].read_text(encoding="utf-8")
    if data := [path for path in sorted((GALLERY / "data").iterdir()) if f"data/{path.name}" in text]:
        sources += [*data, GALLERY / "data" / "README.md"]  # That file gives the data's credit.
    copies = {source.relative_to(GALLERY): source.read_bytes() for source in sources}
    for copy, content in copies.items():
        if copy.exists() and copy.read_bytes() != content:
            raise InputError(f"Another {copy} exists already. Move it away, or work in another folder.")
    for copy, content in copies.items():
        with atomic(copy) as file:
            file.write(content)
    return list(copies)
