"""How every result shows itself."""

import abc
import html

import pandas as pd

from dynmkt.report import sheets
from dynmkt.report.formats import columns
from dynmkt.report.text import Text


class Shown(abc.ABC):
    """A result that a prompt or a notebook shows as its summary."""

    @abc.abstractmethod
    def summary(self) -> str:
        """The result in words and tables."""

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"


def titled(title: str, table: pd.DataFrame) -> Text:
    """A summary that is one table."""
    return Text(f"{title}\n{columns(*sheets.shown(table))}")
