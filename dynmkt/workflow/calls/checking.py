"""`dm.check`."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.data.panel import Panel, build
from dynmkt.data.records import Records, describe
from dynmkt.errors import counted
from dynmkt.models import Model
from dynmkt.report.formats import bullets, wrap
from dynmkt.report.naming import Naming
from dynmkt.report.text import Text
from dynmkt.runtime.progress import doing
from dynmkt.workflow.analysis import export, spans, tables
from dynmkt.workflow.inference.check import Check
from dynmkt.workflow.results.tabled import Tabled
from dynmkt.workflow.review import data_checks
from dynmkt.workflow.spec import specify
from dynmkt.workflow.spec.options import Options

_HEADINGS = {"fail": "Fix these before you fit", "warn": "Look at these"}


class DataCheck(Tabled):
    """What `dm.check` gives: the findings on the data, each with what to do about it.

    Attributes:
        checks: By series and check, the `status` (pass, warn or fail), the `columns` that it
            concerns, and a `message`. A check has a row for each of its findings.
        status: The worst status of any.

    Example:
        >>> mix = dm.models.MarketingMix("sales", media="*_spend", controls="price")
        >>> dm.check(mix, dm.demo_mix_data()).checks.loc["gaps", "status"]
        'pass'
    """

    _KIND = "check"

    def __init__(
        self, records: Records, panel: Panel, naming: Naming, by_series: list[list[Check]]
    ) -> None:
        self._records, self._panel, self._naming, self._by_series = (
            records,
            panel,
            naming,
            by_series,
        )
        self.checks = naming.table(tables.of_checks(panel.keys, by_series))
        self.status = next((s for s in _HEADINGS if (self.checks["status"] == s).any()), "pass")

    def summary(self) -> str:
        """The findings, worst first. One that many series share is given once."""
        panel, merged = self._panel, self._merged()
        dates = spans.timeline(panel, np.arange(len(panel)))
        size = counted(len(dates), panel.calendar.period) + (
            f" from {spans.of(dates).name}" if len(dates) else ""
        )
        series = f"{len(panel):,} series and " * (len(panel) > 1)
        parts = [wrap(f"The check of {self._records.source} covers {series}{size}.")]
        for status, heading in _HEADINGS.items():
            if texts := [self._naming.text(c.message) for c in merged if c.status == status]:
                parts.append(f"{heading}\n{bullets(texts)}")
        if self._records.notes:
            parts.append(f"How the table was read\n{bullets(self._records.notes)}")
        if passed := [c.name.replace("_", " ") for c in merged if c.status == "pass"]:
            parts.append(wrap(f"These checks pass: {', '.join(passed)}."))
        return Text("\n\n".join(parts))

    def to_dict(self) -> dict[str, Any]:
        series = [
            {"key": key, "checks": list(map(export.check_entry, checks))}
            for key, checks in zip(export.key_rows(self._panel.keys), self._by_series, strict=True)
        ]
        return {
            "schema_version": export.SCHEMA_VERSION,
            "source": self._records.source,
            "period": self._panel.calendar.period,
            "notes": list(self._records.notes),
            "status": self.status,
            "checks": list(map(export.check_entry, self._merged())),
            **export.naming(self._naming),
            "series": series,
        }

    def _merged(self) -> list[Check]:
        """Each kind of finding once, with its first series. A check passes if it does in all."""
        if len(self._panel) == 1:
            return self._by_series[0]
        alike = defaultdict(list)
        for check in (check for checks in self._by_series for check in checks):
            alike[check[1:4]].append(check)
        doubted, merged = {name for name, status, _ in alike if status != "pass"}, []
        for first, *others in alike.values():
            if first.status != "pass":
                more = len({check.series for check in others} - {first.series})
                where = describe(
                    self._panel.keys, first.series
                ) + f" and {more:,} more series" * bool(more)
                texts = (c.message for c in (first, *others) if c.series == first.series)
                merged.append(first._replace(message=f"For {where}: {' '.join(texts)}"))
            elif first.name not in doubted:
                merged.append(first)
        return merged

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"data_checks": self.checks}


@doing("Checking the data")
def check(model: Model, data: Any, **options: Any) -> DataCheck:
    """Look for faults in the data that would spoil a model's returns, without fitting it.

    It finds gaps, outlying cells, channels that are tiny, constant, collinear or tied to the
    calendar, a cost per unit that jumps, and too few periods. It compiles nothing, and so takes
    seconds.

    Args:
        model: The model that you mean to fit, which names the outcome, the media and the controls.
        data: A DataFrame, or the path of a file.
        **options: The options of `dm.fit` that describe the data, such as `by`, `money`, `holdout`
            and `labels`.

    Returns:
        A `DataCheck`, whose findings each say what to do.

    Example:
        >>> mix = dm.models.MarketingMix("sales", media="*_spend")
        >>> dm.check(mix, dm.demo_mix_data().assign(radio_spend=5000)).status
        'fail'
    """
    spend_table, labels, groups = (
        options.pop(n, None) for n in ("spend_table", "labels", "groups")
    )
    records, model, settings = specify.read(model, data, spend_table, Options.of(**options))
    naming = Naming().updated(model.drivers, labels, groups)
    panel = build(records, model, settings.gaps, settings.holdout)
    return DataCheck(records, panel, naming, data_checks.run(model, records, panel, settings))
