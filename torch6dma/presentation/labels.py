"""Users' labels in figures: short enough to fit, still distinct, and in a font that has their letters."""

import unicodedata
from collections.abc import Sequence
from functools import cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

BASE_FONTS = ("STIXGeneral", "DejaVu Sans")  # Matplotlib brings both. The first is like the Times of IEEE papers.


def shortened(labels: Sequence[str], width: int = 18) -> list[str]:
    """Cut the middle out of long labels. They stay longer than ``width`` if that is needed to tell them apart."""
    for length in range(width, max(map(len, labels), default=0)):
        for tail in sorted(range(length - 3), key=lambda tail: abs(tail - length // 2)):
            head = length - 1 - tail
            cut = [text if len(text) <= length else f"{text[:head]}…{text[len(text) - tail :]}" for text in labels]
            if len(set(cut)) == len(set(labels)):
                return cut
    return list(labels)


@cache
def fonts_for(letters: frozenset[str]) -> tuple[tuple[str, ...], frozenset[str]]:
    """Return installed font families that cover these letters, and the letters that none has."""
    families = []
    missing = {letter for letter in letters if not letter.isascii() and letter.isprintable()}
    installed = {font.name: font for font in font_manager.fontManager.ttflist if "Last Resort" not in font.name}
    for name in sorted(installed, key=lambda name: (name not in BASE_FONTS, "Sans" not in name, len(name), name)):
        if not missing:
            break
        try:
            face = FT2Font(installed[name].fname)
        except (OSError, RuntimeError):
            continue
        if covered := {letter for letter in missing if face.get_char_index(ord(letter))}:
            families.append(name)
            missing -= covered
    return tuple(dict.fromkeys([*BASE_FONTS, *families])), frozenset(missing)


def missing_font_note(text: str) -> str | None:
    """Name the scripts that figures with this text cannot show."""
    if not (missing := sorted(fonts_for(frozenset(text))[1])):
        return None
    scripts = ", ".join(dict.fromkeys(unicodedata.name(letter, "unnamed").split()[0] for letter in missing))
    return (
        f"Matplotlib knows no font for the letters {''.join(missing[:8])} ({scripts}), so figures show boxes for them. "
        "Install a Noto font for that script, delete Matplotlib's font cache, and draw the figures again."
    )
