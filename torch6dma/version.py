"""Which code this is."""

import hashlib
import subprocess
from functools import cache
from pathlib import Path

__version__ = "0.5.0"
PACKAGE = Path(__file__).resolve().parent
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"  # in a wheel, or in a checkout
GALLERY = PACKAGE / "gallery" if (PACKAGE / "gallery").is_dir() else PACKAGE.parent / "examples" / "papers"


@cache
def source_digest() -> str:
    """Return a checksum of the package's code and data. Any edit changes it, and a wheel has that of its checkout."""
    digest = hashlib.sha256()
    code = [file for file in PACKAGE.rglob("*.py") if file.parent != GALLERY]
    files = [*code, *filter(Path.is_file, (PACKAGE / "data").rglob("*"))]
    for name, file in sorted((file.relative_to(PACKAGE).as_posix(), file) for file in files):
        digest.update(name.encode() + file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


@cache
def commit() -> str | None:
    """Return the commit of a git checkout, with "+edits" if the package differs from it. Elsewhere it is None."""

    def git(*arguments: str) -> str:
        line = ["git", "--no-optional-locks", *arguments]
        return subprocess.run(line, cwd=PACKAGE, capture_output=True, text=True, check=True, timeout=10).stdout.strip()

    if not (PACKAGE.parent / ".git").exists():
        return None
    try:
        return git("rev-parse", "--short", "HEAD") + ("+edits" if git("status", "--porcelain", ".") else "")
    except (OSError, subprocess.SubprocessError):
        return None


def code_name() -> str:
    """Return the version with the checksum, as chunks of results store it."""
    return f"{__version__} (source {source_digest()})"
