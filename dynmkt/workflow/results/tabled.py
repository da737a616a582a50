"""What the answers to an analyst's questions have in common."""

import abc
import os
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from dynmkt.report import sheets, workbook
from dynmkt.workflow.jobs import manifest
from dynmkt.workflow.results.shown import Shown


class Tabled(Shown):
    """A result that is a few tables, which it writes as CSV or as a workbook."""

    _KIND: ClassVar[str]

    @abc.abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON values, which is what `--json` prints."""

    @abc.abstractmethod
    def _tables(self) -> dict[str, pd.DataFrame]:
        """By the stem of its file's name, each table."""

    def _pages(self) -> dict[str, bytes]:
        return {}

    def _sentences(self) -> list[str]:
        """What the first sheet of the workbook says."""
        return []

    def write(self, folder: str | os.PathLike[str]) -> Path:
        """Write each table as CSV, and any chart as a page. Returns the first file's path."""
        tables = {f"{name}.csv": sheets.to_csv(table) for name, table in self._tables().items()}
        return next(iter(manifest.publish(folder, self._pages() | tables, self._KIND).values()))

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write the tables as one formatted workbook, such as review.xlsx."""
        manifest.write_workbook(path, workbook.build(self._tables(), self._sentences()))
