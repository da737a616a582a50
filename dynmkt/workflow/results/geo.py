"""What `dm.geo.design` and `dm.geo.analyse` return."""

import abc
import os
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from dynmkt.errors import InputError
from dynmkt.report import sheets
from dynmkt.report.geo import design, experiment
from dynmkt.report.geo.story import Story
from dynmkt.workflow.analysis import export
from dynmkt.workflow.inference.check import worst_verdict
from dynmkt.workflow.jobs import geo_codec, manifest, storage
from dynmkt.workflow.jobs.codec import plain
from dynmkt.workflow.results.tabled import Tabled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class GeoResult(Tabled):
    """Some facts and tables, which are all that is saved and all that the report is made from."""

    FILE: ClassVar[str]

    def __init__(self, facts: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> None:
        self._facts = {name: plain(fact) for name, fact in facts.items()}
        self._stored = {name: geo_codec.encode(table) for name, table in tables.items()}
        # Decoding gives a new result the same types as one that is opened again.
        self._frames = {name: geo_codec.decode(table) for name, table in self._stored.items()}
        self.notes: list[str] = self._facts["notes"]

    @abc.abstractmethod
    def _tell(self) -> Story: ...

    @cached_property
    def _story(self) -> Story:
        return self._tell()

    def summary(self) -> str:
        """The result in words and tables."""
        return self._story.text()

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the report, as one HTML page that needs no network."""
        manifest.write_report(path, self._story.page())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the result as one file, which `dm.load` opens."""
        manifest.write_fit(path, self._packed())

    def _packed(self) -> bytes:
        described = {"kind": self._KIND, "facts": self._facts, "tables": self._stored}
        return storage.zipped(storage.GEO_FORMAT, described, {})

    def _pages(self) -> dict[str, bytes]:
        return {manifest.REPORT: self._story.page(), self.FILE: self._packed()}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return self._frames

    def _sentences(self) -> list[str]:
        return self._story.sentences

    def _document(self) -> dict[str, Any]:
        """Each table as rows, in which a figure and its interval are one entry."""
        tables = {
            name: export.interval_rows(dict(sheets.flatten(table).items()), ("se",))
            for name, table in self._frames.items()
        }
        return {"schema_version": export.SCHEMA_VERSION} | self._facts | tables


class Experiment(GeoResult):
    """What `dm.geo.analyse` returns: the lift of a geo experiment, and the checks on it.

    It has `summary`, `report`, `write`, `to_excel` and `save`, as a fit does.

    Attributes:
        totals: For the whole experiment, "all", and for each cell: `lift`, `relative_lift` and
            `iroas`, each with its standard error and the ends of its 95% interval.
        effects: The same by cell and date, with running totals. It includes the fitted periods
            before the test.
        comparison: The lift beside those of plain and synthetic difference in differences.
        placebos: The result of the same test in other regions, and in earlier periods.
        checks: The `status` and `message` of each check.
        verdict: "reliable", "caution" or "unreliable", as the worst check decides.
        notes: What was assumed or left out in reading the data.

    Example:
        >>> cities = dm.geo.demo_data()
        >>> test = dm.geo.analyse(
        ...     cities, y="sales", by="city", treated="Leeds,Bristol,Glasgow", start="2025-03-01"
        ... )
        >>> list(test.to_dict()["lift"])
        ['estimate', 'se', 'lower', 'upper']
    """

    _KIND, FILE = "geo experiment", "experiment.dynmkt"

    def __init__(self, facts: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> None:
        super().__init__(facts, tables)
        names = "totals", "effects", "comparison", "placebos", "checks"
        self.totals, self.effects, self.comparison, self.placebos, self.checks = (
            self._frames[name] for name in names
        )
        self.verdict = worst_verdict(self.checks["status"])

    @property
    def lifts(self) -> pd.DataFrame:
        """The result as lift tests for a marketing mix, which `write` saves as lifts.csv."""
        if "lifts" not in self._frames:
            raise InputError(
                "A lift test needs to say what was spent on which channel. Analyse the experiment "
                "with spend and channel."
            )
        return self._frames["lifts"]

    def plot(self, cell: str = "all") -> "Figure":
        """The outcome beside the counterfactual, the gap, and its running total."""
        from dynmkt.report import plots

        if cell not in self.totals.index:
            raise InputError(f"There is no cell {cell!r}. The cells are {list(self.totals.index)}.")
        table = self.effects.loc[cell].rename(
            columns=lambda n: n.replace("cumulative_lift", "cumulative").replace("lift", "effect")
        )
        return plots.styled(plots.gaps, table[table["phase"] != "before"], table)

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON values, which is what `--json` prints."""
        document = self._document()
        whole = {name: document["totals"][0][name] for name in ("start", "end", "spend")}
        whole |= {name: document["totals"][0][name] for name in ("lift", "relative_lift", "iroas")}
        checks = [{"name": row.pop("check"), "columns": []} | row for row in document["checks"]]
        return whole | {"verdict": self.verdict} | document | {"checks": checks}

    def _tell(self) -> Story:
        return experiment.story(self._facts, self._frames, self.verdict)


class Design(GeoResult):
    """What `dm.geo.design` returns: tests in order of merit, with what each can detect.

    It has `summary`, `report`, `write`, `to_excel` and `save`, as a fit does.

    Attributes:
        designs: By rank: the `regions` and `periods`, the least `detectable_effect`, the
            `spend_needed` for it, and the `false_alarm_rate` in placebos.
        power: By rank, the power at each effect, with the lift and the spend that go with it.
        channels: Given a fit, its channels by the value of testing each. Otherwise it is None.
        feasible: Whether any of the tests can detect the effect within the limits.
        treated: The regions of the first test.
        notes: What was assumed or left out in reading the data.

    Example:
        >>> history = dm.geo.demo_data().query("day < '2025-03-01'")
        >>> dm.geo.design(history, y="sales", by="city", periods=28, treated="York,Hull").treated
        ['Hull', 'York']
    """

    _KIND, FILE = "geo design", "design.dynmkt"

    def __init__(self, facts: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> None:
        super().__init__(facts, tables)
        self.designs, self.power = self._frames["designs"], self._frames["power"]
        self.channels = self._frames.get("channels")
        self.feasible = bool(np.any(self.designs["feasible"]))
        self.treated: list[str] = self.designs["regions"].iloc[0].split("; ")

    def plot(self) -> "Figure":
        """The power curves of the first five tests."""
        from dynmkt.report import plots

        return plots.styled(plots.power_curves, design.curves(self._facts, self._frames))

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON values, which is what `--json` prints."""
        document = self._document()
        document["target_power"], advice = self._facts["power"], self._story.lead[0]
        for row in document["designs"]:
            row["regions"] = row["regions"].split("; ")
        return {"feasible": self.feasible, "treated": self.treated, "advice": advice} | document

    def _tell(self) -> Story:
        return design.story(self._facts, self._frames)


def reopened(stored: Mapping[str, Any]) -> GeoResult:
    kind = {kind._KIND: kind for kind in (Experiment, Design)}[stored["kind"]]
    return kind(stored["facts"], {n: geo_codec.decode(t) for n, t in stored["tables"].items()})
