"""The text, figures and exhibits of a geo result, which the terminal and the page share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from dynmkt.report.formats import MISSING, bullets, columns, wrap
from dynmkt.report.front.exhibits import Exhibit
from dynmkt.report.text import Text

FEW_CONTROLS = 8

Facts = Mapping[str, Any]
Tables = Mapping[str, pd.DataFrame]


class Story(NamedTuple):
    """`lead` gives the answer, `doubts` what weakens it, and `remarks` what it assumes.

    Attributes:
        tone: The colour of the answer, as a verdict.
        cards: The headline figures, each with a title before it and a line after it.
        printed: The names of the exhibits whose tables the terminal shows.
    """

    title: str
    about: str
    tone: str
    lead: Sequence[str]
    doubts: Sequence[str]
    cards: Sequence[tuple[str, str, str]]
    remarks: Sequence[str]
    notes: Sequence[str]
    exhibits: Sequence[Exhibit]
    printed: Sequence[str]

    @property
    def sentences(self) -> list[str]:
        return [self.about, *self.lead, *self.doubts, *self.remarks, *self.notes]

    def text(self) -> Text:
        parts = [*map(wrap, self.lead), bullets(self.doubts)]
        parts += [
            f"{exhibit.title}\n{columns(*exhibit.sheet)}"
            for exhibit in self.exhibits
            if exhibit.sheet and exhibit.name in self.printed
        ]
        parts += [wrap(" ".join(self.remarks)), bullets(self.notes)]
        return Text("\n\n".join(filter(None, parts)))

    def page(self) -> bytes:
        from dynmkt.report import page  # loads matplotlib

        return page.filled("geo.html", self.exhibits, {}, None, title=self.title, story=self)


def change(share: float) -> str:
    """A relative change with its sign, such as +5.4%."""
    return MISSING if math.isnan(share) else f"{share:+.1%}"


def places(regions: str, most: int) -> str:
    """A cell that lists regions as words, cut short after so many."""
    *others, last = names = regions.split("; ")
    mark = "; " if "," in regions else ", "
    if len(names) > most:
        return f"{mark.join(names[: most - 1])} and {len(names) - most + 1} more"
    return f"{mark.join(others)} and {last}" if others else last
