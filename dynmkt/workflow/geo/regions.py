"""A table as outcomes by region and period, and the regions that a user names in it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from dynmkt.data import intake, keys
from dynmkt.data.table import Table
from dynmkt.data.text import fold, is_total, split_names
from dynmkt.data.tidy import Layout
from dynmkt.data.time.calendar import Calendar
from dynmkt.errors import InputError, counted, listing, suggestion, warn
from dynmkt.experiments.market import Market
from dynmkt.experiments.placebos import Regions
from dynmkt.models import Level, Structural
from dynmkt.models.declarations.columns import is_collection, names

_LEAST_SEEN = 0.5  # of a control's periods, in each part of the data


@dataclass(frozen=True)
class RegionPanel:
    """Every region on one time axis, with NaN for a blank. `notes` gathers what is assumed."""

    names: list[str]
    outcome: str
    by: str
    source: str
    calendar: Calendar
    ticks: np.ndarray
    y: Float[np.ndarray, "region time"]
    spend: Float[np.ndarray, "region time"] | None
    notes: list[str] = field(default_factory=list)

    @property
    def dates(self) -> np.ndarray:
        return self.calendar.dates(self.ticks)

    @property
    def about(self) -> dict[str, Any]:
        """What every result says of its data."""
        period, notes = self.calendar.period, self.notes
        return {"source": self.source, "outcome": self.outcome, "period": period, "notes": notes}

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            warn(text)

    def named(self, regions: Iterable[Any]) -> list[str]:
        return [self.names[i] for i in regions]

    def find(self, given: Any, option: str) -> Regions:
        """The places of one region or several. Text may list them with commas or semicolons."""
        if isinstance(given, str):
            given = self._split(given)
        listed = [] if given is None else list(given) if is_collection(given) else [given]
        places = [self.place(name) for name in listed]
        if None in places:
            name = str(listed[places.index(None)])
            hint = suggestion(name, self.names) or f" They are {listing(self.names)}."
            raise InputError(f"{option} has '{name}', which is no region in '{self.by}'.{hint}")
        return np.unique(np.array(places, int))

    def _split(self, text: str) -> list[str]:
        if self.place(text) is not None:
            return [text]
        if ";" in text:
            return [name.strip() for name in text.split(";") if name.strip()]
        pieces = list(split_names(text, self.names))
        # A misspelt name with a comma in it is best quoted whole.
        is_lost = all(self.place(piece) is None for piece in pieces)
        return [text] if pieces and is_lost and any("," in name for name in self.names) else pieces

    def place(self, name: Any) -> int | None:
        """Letter case matters only if it tells two regions apart."""
        exact = keys.match(pd.DataFrame({"": self.names}), pd.DataFrame({"": [name]}))[0]
        alike = [i for i, known in enumerate(self.names) if fold(known) == fold(str(name))]
        return int(exact) if exact >= 0 else alike[0] if len(alike) == 1 else None

    def usable(self, regions: Regions, parts: Iterable[slice]) -> Regions:
        """Those of some regions that can be controls. The first of the `parts` is the history."""
        history, *_ = parts = list(parts)
        is_blank: Any = np.isnan(self.y)
        is_dated = ~is_blank[regions].all(axis=0)  # A period that all regions lack counts for none.
        lacking = [
            (~is_blank[:, part]).sum(axis=1) < max(_LEAST_SEEN * is_dated[part].sum(), 1)
            for part in parts
        ]
        faults = {
            "it looks like a total": np.array([is_total(n, plainly=True) for n in self.names]),
            "most of its outcomes are missing": np.any(lacking, axis=0),
            "its outcome never changes, or is not positive on average": self.is_flat(history),
        }
        for reason, is_faulty in faults.items():
            if len(lost := regions[is_faulty[regions]]):
                subject = f"{'Each of ' * (len(lost) > 1)}{listing(self.named(lost), 5)}"
                self.note(f"{subject} is left out, because {reason}.")
                regions = regions[~is_faulty[regions]]
        return regions

    def is_flat(self, history: slice) -> Bool[np.ndarray, " region"]:
        y = self.y[:, history]
        is_constant = ~(np.fmax.reduce(y, axis=1) > np.fmin.reduce(y, axis=1))
        return is_constant | (np.nansum(y, axis=1) <= 0)

    def shares(self, periods: slice) -> Float[np.ndarray, " region"]:
        """Each region's share of the outcome in some periods."""
        y = self.y[:, periods]
        means = np.nansum(y, axis=1) / np.maximum((~np.isnan(y)).sum(axis=1), 1)
        means = np.where([is_total(n, plainly=True) for n in self.names], 0, np.maximum(means, 0))
        return means / (means.sum() or 1)

    def market(self, regions: Regions, controls: int, history: int, stop: int) -> Market:
        """Some regions up to period `stop`. The first so many of them are the `controls`."""
        cycle = self.calendar.season if self.calendar.per_year > 100 else 0
        return Market(self.y[regions, :stop], history, np.arange(controls), cycle or 0)


def read(data: Any, y: str, by: Any, spend: str | None, **layout: Any) -> RegionPanel:
    """Read a table as `dm.fit` does. `spend` may name a column, and `layout` has its options."""
    if not (by := names(by)):
        raise InputError("A geo experiment needs by, the column that names the regions.")
    if not isinstance(y, str):
        raise InputError(f"y is {y!r}; give the name of one column, such as 'sales'.")
    if is_collection(layout["date"]):
        layout["date"] = ",".join(layout["date"])
    reader = Structural(y, media=[] if spend is None else [spend], blocks=[Level()])
    records, reader, _ = intake.gather(Table(data), reader, Layout(by=by, **layout))
    calendar, first = records.calendar, records.ticks.min()
    regions = [" / ".join(map(str, key)) for key in records.keys.itertuples(index=False)]
    period, offset = np.divmod(records.ticks - first, calendar.step)
    if offset.any():
        row = int(np.argmax(offset > 0))
        raise InputError(
            f"'{regions[records.series[row]]}' has the date {calendar.label(records.ticks[row])}, "
            f"which is not a whole number of {calendar.period}s after {calendar.label(first)}. "
            "Give every region the same dates."
        )
    if (length := int(period.max()) + 1) > 1000 + 10 * np.bincount(records.series).max():
        raise InputError(
            f"The regions' dates run from {calendar.label(first)} to "
            f"{calendar.label(records.ticks.max())}, which is {counted(length, calendar.period)}, "
            "and no region has nearly so many rows. Check the dates."
        )
    grids = np.full((1 + len(reader.media), len(regions), length), np.nan)
    grids[:, records.series, period] = [records.values[c] for c in (y, *reader.media)]
    if not len(seen := np.flatnonzero(~np.isnan(grids[0]).all(axis=0))):
        raise InputError(f"'{y}' has no number in {records.source}.")
    grids, kept = grids[..., seen[0] : seen[-1] + 1], np.arange(seen[0], seen[-1] + 1)
    outlay = grids[1:].sum(axis=0) if reader.media else None
    about = regions, y, ",".join(by), records.source, calendar, first + calendar.step * kept
    panel = RegionPanel(*about, grids[0], outlay)
    for text in records.notes:
        panel.note(text.removesuffix(" It is fitted as a series."))
    return panel
