"""Fonts for the letters that matplotlib's own font lacks, such as those of a Japanese name."""

import contextlib
import functools
import re

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

_BOXES = re.compile("last ?resort", re.IGNORECASE)  # These fonts draw every letter as a box.
_SANS_SERIF = re.compile("sans|gothic|hei", re.IGNORECASE)


def with_fallback_fonts(figure: Figure) -> Figure:
    """The figure, whose text falls back on installed fonts for letters that its own font lacks.

    If no font has a letter, matplotlib warns when it draws the box that stands for it.
    """
    texts = figure.findobj(Text)
    letters = frozenset("".join(text.get_text() for text in texts)) - {"\n"}
    default = font_manager.findfont(font_manager.FontProperties())
    if missing := letters - _covered(default, letters):
        families = _families(missing)
        for text in texts:
            text.set_fontfamily([*text.get_fontfamily(), *families])
    return figure


@functools.lru_cache(256)
def _families(letters: frozenset[str]) -> list[str]:
    """A few installed families that have as many of the letters as any do."""
    _register_new_fonts()
    fonts = [
        font
        for font in font_manager.fontManager.ttflist
        if font.style == "normal" and not _BOXES.search(font.name)
    ]
    fonts.sort(key=lambda font: (font.weight != 400, not _SANS_SERIF.search(font.name), font.name))
    covers: dict[str, frozenset[str]] = {}
    for font in fonts:
        if font.name not in covers:
            covers[font.name] = _covered(font.fname, letters)
    families = []
    while covers and covers[best := max(covers, key=lambda name: len(covers[name]))]:
        families.append(best)
        covers = {name: covered - covers[best] for name, covered in covers.items()}
    return families


def _covered(path: str, letters: frozenset[str]) -> frozenset[str]:
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):  # The font was removed or is damaged.
        return frozenset()
    return frozenset(letter for letter in letters if font.get_char_index(ord(letter)))


def _register_new_fonts() -> None:
    """matplotlib lists the system's fonts on its first run only, and misses any added since."""
    known = {font.fname for font in font_manager.fontManager.ttflist}
    for path in sorted(set(font_manager.findSystemFonts()) - known):
        with contextlib.suppress(Exception):  # matplotlib also passes over a font it cannot read.
            font_manager.fontManager.addfont(path)
