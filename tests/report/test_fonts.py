"""Names in other scripts are drawn with an installed font. matplotlib warns of every box."""

import io
import warnings

import matplotlib as mpl
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

from dynmkt.models import NerloveArrow
from dynmkt.report import fonts
from tests.markets import fit, market

NAMES = {"sales": "売上", "tv": "テレビ", "radio": "라디오"}


def write_font(path, letters):
    """A font that draws each of the letters as a triangle."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((500, 800))
    pen.lineTo((1000, 0))
    pen.closePath()
    glyphs = dict.fromkeys([".notdef", "triangle"], pen.glyph())
    builder = FontBuilder(1000)
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap(dict.fromkeys(map(ord, letters), "triangle"))
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": path.stem, "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)


@pytest.fixture
def system_fonts(tmp_path, monkeypatch):
    """The folder of the system's fonts, which was empty when matplotlib made its list."""
    listed = font_manager.fontManager.ttflist
    bundled = [font for font in listed if font.fname.startswith(mpl.get_data_path())]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", bundled)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: map(str, tmp_path.iterdir()))
    monkeypatch.setattr(fonts, "_families", fonts._families.__wrapped__)
    return tmp_path


def boxes(figure):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure.savefig(io.BytesIO(), format="png", dpi=20)
    return {str(warning.message) for warning in caught if "Glyph" in str(warning.message)}


@pytest.mark.core
def test_each_letter_comes_from_a_font_that_has_it(system_fonts):
    model = NerloveArrow(y="売上", media=["テレビ", "라디오"], controls=["price"])
    result = fit(market().rename(columns=NAMES), model)
    assert len(boxes(result.plot("returns"))) == len("".join(NAMES.values()))

    write_font(system_fonts / "Japanese.ttf", "売上テレビ")
    write_font(system_fonts / "Korean.ttf", "라디오")
    (system_fonts / "Damaged.ttf").write_text("This is no font.")
    for kind in ("returns", "contributions"):
        assert not boxes(result.plot(kind))
