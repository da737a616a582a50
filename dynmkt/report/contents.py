"""All that a report holds, from which its page and its workbook are made."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from dynmkt.report import text, workbook
from dynmkt.report.findings import Findings
from dynmkt.report.front import exhibits, opening
from dynmkt.report.front.exhibits import Exhibit
from dynmkt.report.front.movement import Movement
from dynmkt.report.front.review import Review
from dynmkt.runtime.progress import doing

_EXAMPLES = 3


def featured(ok: np.ndarray, sizes: np.ndarray) -> list[int]:
    """The series that get a section each: all of a few, or the largest of many."""
    fitted = np.flatnonzero(ok)
    largest = fitted[np.argsort(-sizes[fitted], kind="stable")[:_EXAMPLES]]
    return (fitted if len(ok) <= text.IN_FULL else largest).tolist()


@dataclass(frozen=True)
class Contents:
    """`tables` are behind the plots of the `shown` series. Only a model with media has a review."""

    findings: Findings
    tables: Mapping[str, pd.DataFrame]
    shown: list[int]
    review: Review | None
    moved: Movement | None = None

    def refreshed(self, moved: Movement, tables: Mapping[str, pd.DataFrame]) -> "Contents":
        return replace(self, moved=moved, tables={**self.tables, **tables})

    @cached_property
    def _front(self) -> list[Exhibit]:
        return list(exhibits.of(self.review, self.moved))

    @property
    def review_tables(self) -> dict[str, pd.DataFrame]:
        """The tables of the page's front, by the stems of their files' names."""
        return {f"review_{exhibit.name}": exhibit.table for exhibit in self._front}

    @cached_property
    @doing("Drawing the report")
    def page(self) -> bytes:
        from dynmkt.report import page  # loads matplotlib

        return page.render(self.findings, self.tables, self.shown, self.review, self._front)

    @cached_property
    def workbook(self) -> bytes:
        findings, review, tables = self.findings, self.review, self.review_tables
        summary = opening.of(findings, review).sentences if review else [text.heading(findings)]
        if review is not None and (plan := review.plan) is not None:
            summary += [*plan.sentences, *plan.notes]
            others = (
                name for name in plan.tables if name not in ("channels", "scenarios", "curve")
            )
            tables |= {f"plan_{name}": plan.tables[name] for name in others}
        names = ("verdicts", "checks", "notes", "params", "derived", "accuracy")
        tables |= {name: getattr(findings, name) for name in names}
        return workbook.build(tables | dict(self.tables), summary)
