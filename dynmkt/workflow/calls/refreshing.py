"""`dm.refresh`."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from dynmkt.errors import InputError, warn
from dynmkt.report import sheets
from dynmkt.report.front import movement as words
from dynmkt.workflow.analysis import export, notes, spans
from dynmkt.workflow.calls.estimating import opened, shown
from dynmkt.workflow.jobs import fitting, manifest
from dynmkt.workflow.jobs.running import Runner
from dynmkt.workflow.results.analysing import analyse
from dynmkt.workflow.results.base import Result
from dynmkt.workflow.results.tabled import Tabled
from dynmkt.workflow.review import movement


class Refresh(Tabled):
    """What `dm.refresh` gives: the new fit, and what moved since the earlier one.

    The two fits are compared over the earlier one's periods, and over all series together. In
    `returns` and `contributions`, `earlier` and `now` come with 95% intervals. `by_chance` is the
    largest move that new data would be expected to cause, and `beyond_chance` marks a larger one.

    Attributes:
        fit, earlier: The new fit or posterior, and the one that it follows.
        added: The number of periods that are new.
        restated: The cells whose values changed, by series, date and column.
        returns: Each channel's ROI under both fits.
        contributions: Each driver's contribution to the outcome under both fits.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> data = dm.demo_data()
        >>> fit = dm.fit(model, data[data["week"] < "2013-01-01"], by="province")
        >>> dm.refresh(fit, data).added
        12
    """

    _KIND = "refresh"

    def __init__(self, fit: Result, earlier: Result) -> None:
        old, new, naming = earlier._analysis, fit._analysis, fit._naming
        self.fit, self.earlier = fit, earlier
        before, after = (spans.timeline(a.panel, a.fitted()) for a in (old, new))
        self.added, self._span = len(set(after) - set(before)), spans.of(before).name
        self._named = movement.restated(old, new), *movement.moved(old, new, naming)
        self.restated, self.returns, self.contributions = map(naming.table, self._named)

    def summary(self) -> str:
        """What is new in the data, and what moved, in words and tables."""
        return words.summary(self._movement)

    def to_dict(self) -> dict[str, Any]:
        """The new fit's JSON, with what moved under `refresh`."""
        restated, returns, contributions = self._named
        moved = {
            "added": self.added,
            "restated": export.rows(dict(sheets.flatten(restated).items())),
            "returns": export.nested(returns, 1, ("channel",))[0] if len(returns) else [],
            "contributions": export.nested(contributions, 1, ("driver",))[0],
            "beyond_chance": self._movement.is_beyond_chance,
        }
        return self.fit.to_dict() | {"refresh": moved}

    def write(self, folder: str | os.PathLike[str]) -> Path:
        """Write what the new fit would, with what moved in its report and in three more tables."""
        return self.fit._write(folder, self._contents)

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write the tables of that report as one formatted workbook."""
        manifest.write_workbook(path, self._contents.workbook)

    @property
    def _contents(self) -> Any:
        return self.fit._contents.refreshed(self._movement, self._tables())

    @property
    def _movement(self) -> words.Movement:
        verdicts = [list(result.verdicts["verdict"]) for result in (self.earlier, self.fit)]
        period = self.fit._analysis.panel.calendar.period
        tables = self.restated, self.returns, self.contributions
        return words.Movement(period, self._span, self.added, *tables, *verdicts)

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {name: getattr(self, name) for name in ("returns", "contributions", "restated")}
        return {f"refresh_{name}": table for name, table in tables.items() if len(table.columns)}


def refresh(
    fit: Result | str | os.PathLike[str],
    data: Any,
    *,
    spend_table: Any = None,
    progress: bool | None = None,
    executor: Any = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Refresh:
    """Fit again on newer data, with the same model and options, and say what moved.

    Args:
        fit: A fit, a posterior, or the path of a saved one.
        data: The newer table or file: the whole history, or only its new and restated rows. A row
            replaces the earlier one of its series and date, and the other earlier rows are kept.
        spend_table, progress, executor, chunk_size, checkpoint: As for `fit`.

    Returns:
        A `Refresh`, with the new fit and the moves in returns and contributions.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> data = dm.demo_data()
        >>> fit = dm.fit(model, data[data["week"] < "2013-01-01"], by="province")
        >>> list(dm.refresh(fit, data).returns.index)
        ['radio', 'calls', 'All media']
    """
    earlier = opened(fit)
    earlier._analysis.fitted()
    runner = Runner(progress, executor, chunk_size, checkpoint)
    analysis = analyse(fitting.refresh(earlier._analysis, data, spend_table, runner))
    if not (analysis.ok & earlier._analysis.ok).any():
        reason = analysis.reason[earlier._analysis.fitted()[0]]
        raise InputError(f"No series of the earlier fit can be fitted to the newer data. {reason}")
    for text in notes.warnings(analysis):
        warn(earlier._naming.text(text))
    return Refresh(shown(analysis, earlier._naming), earlier)
