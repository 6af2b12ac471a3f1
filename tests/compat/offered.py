"""Find the names that a checkout offers to its users, and describe each.

A name is offered if a package exports it, the manual names it, or an example, a benchmark or a script imports it.
`python -m tests.compat.offered` records those that no release has offered yet.
"""

import ast
import dataclasses
import importlib
import inspect
import json
import re
from contextlib import suppress
from pathlib import Path

PACKAGE = "torch6dma"
SCRIPT_FOLDERS = ("examples", "benchmarks", "docs", "train")
MISSING = object()
SPECIAL_METHODS = ("__init__", "__len__", "__getitem__")


def exported(root):
    for path in sorted((root / PACKAGE).rglob("__init__.py")):
        package = ".".join(path.parent.relative_to(root).parts)
        for name in getattr(importlib.import_module(package), "__all__", ()):
            yield f"{package}.{name}"


def dotted(node):
    """Return the words of an expression such as ``style.sheet``, or None if it is of another kind."""
    if isinstance(node, ast.Name):
        return [node.id]
    if isinstance(node, ast.Attribute) and (words := dotted(node.value)):
        return [*words, node.attr]
    return None


def used_by(source):
    """Yield what a program imports from the package, and what it takes from the modules that it imported."""
    nodes = list(ast.walk(ast.parse(source)))
    imported = {PACKAGE: PACKAGE}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.level == 0 and node.module.partition(".")[0] == PACKAGE:
            imported |= {each.asname or each.name: f"{node.module}.{each.name}" for each in node.names}
        elif isinstance(node, ast.Import):
            own = [each for each in node.names if each.name.partition(".")[0] == PACKAGE]
            imported |= {each.asname or each.name: each.name for each in own}
    yield from imported.values()
    for words in filter(None, map(dotted, nodes)):
        if words[0] in imported:
            yield ".".join([imported[words[0]], *words[1:]])


def in_scripts(root):
    for folder in SCRIPT_FOLDERS:
        for path in sorted((root / folder).rglob("*.py")):
            yield from used_by(path.read_text())


def in_manual(root):
    """Yield the names in the manual's programs, and those in its text."""
    pages = [root / "README.md", *sorted(root.glob("docs/*.md")), *root.glob("benchmarks/README.md")]
    texts = [page.read_text() for page in pages]
    programs = [block for text in texts for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL)]
    for path in root.glob("docs/*.ipynb"):
        cells = json.loads(path.read_text())["cells"]
        programs += ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    for program in programs:
        with suppress(SyntaxError):  # A fragment, or a notebook's own command.
            yield from used_by(program)
    for paragraph in "\n\n".join(texts).split("\n\n"):
        yield from in_paragraph(paragraph)


def in_paragraph(text):
    """Yield each dotted name in backticks, and each plain one as a member of each module that the text names."""
    quoted = re.findall(r"`@?([\w./]+)[`(]", text)
    paths = [each.removesuffix(".py").strip("/.").replace("/", ".").removeprefix(f"{PACKAGE}.") for each in quoted]
    for path in paths:
        yield f"{PACKAGE}.{path}"
        module = resolved(f"{PACKAGE}.{path}")
        for name in paths if inspect.ismodule(module) else ():
            if name in vars(module) and not inspect.ismodule(vars(module)[name]):
                yield f"{PACKAGE}.{path}.{name}"


def resolved(name):
    """Return the thing with this dotted name, as ``from … import`` finds it, or MISSING."""
    owner, _, member = name.rpartition(".")
    found = resolved(owner) if owner else MISSING
    if hasattr(found, member):
        return getattr(found, member)
    if owner and not inspect.ismodule(found):
        return MISSING
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        return MISSING


def in_a_module(name):
    """Cut a dotted name after the first word that is no module. Return None if there is no such thing."""
    words = name.split(".")
    for count in range(2, len(words) + 1):
        found = ".".join(words[:count])
        if resolved(found) is MISSING:
            return None
        if not inspect.ismodule(resolved(found)):
            return found
    return name


def names(root):
    candidates = {*exported(root), *in_scripts(root), *in_manual(root)} - {PACKAGE}
    return sorted(set(filter(None, map(in_a_module, candidates))))


def parameters(function):
    """Return each parameter's name, kind and default, the last as text if it is a plain value."""

    def default(value):
        if value is inspect.Parameter.empty:
            return None
        return repr(value) if isinstance(value, int | float | str | tuple | None) else "<object>"

    return [[p.name, p.kind.name, default(p.default)] for p in inspect.signature(function).parameters.values()]


def members(kind):
    found = dict.fromkeys(field.name for field in dataclasses.fields(kind)) if dataclasses.is_dataclass(kind) else {}
    for base in reversed([base for base in kind.__mro__ if base.__module__.startswith(PACKAGE)]):
        for name in vars(base):
            if not name.startswith("_") or name in SPECIAL_METHODS:
                value = getattr(kind, name, None)
                found[name] = parameters(value) if inspect.isroutine(value) and callable(value) else None
    return found


def interface(root):
    """Return the parameters of each offered function and method, and None for any other offered name."""
    found = {}
    for name in names(root):
        value = resolved(name)
        is_ours = str(getattr(value, "__module__", "")).startswith(PACKAGE)
        found[name] = parameters(value) if inspect.isfunction(value) and is_ours else None
        if inspect.isclass(value):
            found |= {f"{name}.{member}": entry for member, entry in members(value).items()}
    return found


def write(path, entries):
    path.write_text("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n}\n")


if __name__ == "__main__":
    data = Path(__file__).parents[1] / "data"
    released = {name for path in data.glob("format*/interface.json") for name in json.loads(path.read_text())}
    today = interface(data.parents[1])
    write(data / "unreleased/interface.json", {name: today[name] for name in today if name not in released})
