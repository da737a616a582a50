"""Every series on one padded time axis, with its gaps filled from its training periods."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from dynmkt.data.records import Records, describe
from dynmkt.data.spill import Gathered
from dynmkt.data.time.calendar import Calendar
from dynmkt.errors import InputError, counted
from dynmkt.models import Inputs, Model
from dynmkt.models.base.model import response_scale
from dynmkt.models.base.scale import takes_logs
from dynmkt.models.media.response import fixed_curve
from dynmkt.runtime import memory
from dynmkt.runtime.batch_map import join, take

_ARRAYS = ("start", "extent", "length", "train", "y", "inputs")
_ROWS = 2**19  # laid out at once, which bounds the working memory


class Note(NamedTuple):
    """Something that a reader of one series' results should know."""

    series: int
    kind: str
    text: str


@dataclass(frozen=True)
class Panel:
    """Arrays with a leading axis of series. Each series starts at its first observed outcome.

    Attributes:
        start: The tick of each series' period 0.
        extent: Its periods up to its last row. The rest is padding.
        length: Its periods up to its last observed outcome.
        train: How many of those are for estimation. The others are the holdout.
        y: Outcomes as (series, time, outcome), with NaN where there is none. They are
            logarithms if the model takes them.
        inputs: Media and controls, from `model.lag` periods before period 0.
    """

    keys: pd.DataFrame
    calendar: Calendar
    start: np.ndarray
    extent: np.ndarray
    length: np.ndarray
    train: np.ndarray
    y: np.ndarray
    inputs: Inputs
    notes: list[Note]

    def __len__(self) -> int:
        return len(self.keys)

    def before(self, end: np.ndarray) -> np.ndarray:
        """A (series, time) mask of each series' first `end` periods."""
        return np.arange(self.y.shape[1]) < end[:, None]

    def ticks(self, series: Any, time: Any) -> Any:
        """The calendar's ticks of some series' periods."""
        return self.start[series] + time * self.calendar.step

    def dates(self, series: Any, time: Any) -> np.ndarray:
        return self.calendar.dates(self.ticks(series, time))

    def subset(self, indices: np.ndarray) -> "Panel":
        """Some series, without their notes."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        keys = self.keys.iloc[indices].reset_index(drop=True)
        return replace(self, keys=keys, notes=[], **take(arrays, indices))

    def continued(self, end: np.ndarray, periods: int, levels: Mapping[str, Any]) -> "Panel":
        """A copy with room for more periods after `end`, in which inputs hold steady.

        They are at `levels`, or else at their training means.
        """
        width = max(padded(int(end.max()) + periods), self.y.shape[1])
        more = width - self.y.shape[1]

        def column(name: str, values: np.ndarray) -> np.ndarray:
            past = np.arange(self.y.shape[1] - values.shape[1], width) < end[:, None]
            level = np.zeros(len(self)) + levels.get(name, self.inputs.means[name])
            return np.where(past, np.pad(values, ((0, 0), (0, more))), level[:, None])

        columns = {name: column(name, values) for name, values in self.inputs.columns.items()}
        inputs = replace(
            self.inputs, time=self.inputs.time[:, :1] + np.arange(width), columns=columns
        )
        y = np.pad(self.y, ((0, 0), (0, more), (0, 0)), constant_values=np.nan)
        return replace(self, y=y, inputs=inputs)

    def require_room(self, periods: int, setting: str, most: int) -> None:
        """Refuse a horizon that is too long for this panel, as `check_ahead` does."""
        check_ahead(periods, setting, most, len(self), len(self.inputs.columns))

    def opening(self, i: int, periods: int) -> tuple[np.ndarray, Inputs]:
        """One series' first periods. Asked for none, it gives one that is blank."""
        inputs, end = jax.tree.map(lambda leaf: leaf[i], self.inputs), max(periods, 1)
        cut = end - self.y.shape[1] or None
        columns = {name: values[:cut] for name, values in inputs.columns.items()}
        y = self.y[i, :end] if periods else self.y[i, :end] + np.nan
        return y, replace(inputs, time=inputs.time[:end], columns=columns)

    @property
    def training_y(self) -> np.ndarray:
        return np.where(self.before(self.train)[..., None], self.y, np.nan)


def check_ahead(periods: int, setting: str, most: int, series: int, inputs: int) -> None:
    """Refuse a horizon of `periods` that cannot fit in memory or exceeds `most`.

    `setting` is the option's name. Each period holds its `inputs` and a forecast's interval.
    """
    work = f"With {setting} = {periods:,}, the work on {series:,} series"
    advice = f"Lower {setting}. The limit is {most:,} on any machine."
    memory.require(series * int(periods) * (2 * inputs + 12), work, advice)
    if periods > most:
        raise InputError(f"{setting} is {periods:,}; the limit is {most:,} periods.")


def padded(periods: int) -> int:
    """Round a length up to one of four sizes per doubling, so that similar data share a program."""
    step = max(2 ** (int(periods).bit_length() - 3), 16)
    return max(-(-int(periods) // step), 1) * step


def build(
    records: Records,
    model: Model,
    gaps: str,
    holdout: int = 0,
    train: np.ndarray | None = None,
    facts: Mapping[str, np.ndarray] | None = None,
    width: int = 0,
) -> Panel:
    """Lay records out in time.

    Only the training periods inform a fill or a scale. They are all but each series' last
    `holdout`, unless `train` gives their number. The model's `facts` are found, unless given.
    The time axis is padded to at least `width`, so that the panel can share another's programs.
    """
    blocks = records.blocks(_ROWS)
    spans = functools.lru_cache(1)(lambda i: _Span.of(blocks[i][1](), model))
    extent, longest = np.max(
        [(spans(i).extent.max(), spans(i).length.max()) for i in range(len(blocks))], axis=0
    )
    if model.lag >= (width := max(padded(extent), width)):
        raise InputError(f"The lag of {model.lag} is longer than the data's {longest} periods.")

    gathered, notes = Gathered(len(records.keys)), []
    for i, (index, load) in enumerate(blocks):
        known = (
            np.maximum(spans(i).length - min(holdout, width), 0) if train is None else train[index]
        )
        part = _laid_out(load(), model, gaps, spans(i), known, width)
        gathered.add(index, {name: getattr(part, name) for name in _ARRAYS})
        notes += [note._replace(series=note.series + index.start) for note in part.notes]
    panel = Panel(records.keys, records.calendar, notes=notes, **gathered.joined())
    known = _facts(model, panel) if facts is None else facts
    return replace(panel, inputs=panel.inputs.knowing(known))


class _Span(NamedTuple):
    """Where each series lies in time. The first four have an entry for each row."""

    outcomes: np.ndarray
    has_outcome: np.ndarray
    usable: np.ndarray
    period: np.ndarray
    start: np.ndarray
    length: np.ndarray
    extent: np.ndarray

    @classmethod
    def of(cls, records: Records, model: Model) -> "_Span":
        count, series = len(records.keys), records.series
        outcomes = np.stack([records.values[name] for name in model.outcomes], axis=1)
        outcomes = np.log(outcomes) if takes_logs(model) else outcomes
        has_outcome = np.asarray(~np.isnan(outcomes).all(axis=1))
        usable: np.ndarray = has_outcome.copy()
        for name in _needed(model):
            usable &= ~np.isnan(records.values[name])
        if (exposure := model.column_roles.exposure) is not None:
            usable &= records.values[exposure] > 0  # a count of nothing says nothing

        start = np.full(count, records.ticks.max())
        opens = (
            usable & (outcomes != 0).any(axis=1)
            if model.data_needs.launches and not model.log
            else usable
        )
        usable &= np.bincount(series[opens], minlength=count).astype(bool)[series]
        np.minimum.at(start, series[opens], records.ticks[opens])
        period = (records.ticks - start[series]) // records.calendar.step
        length, extent = np.zeros((2, count), int)
        np.maximum.at(length, series[usable], period[usable] + 1)
        np.maximum.at(extent, series, (period + 1) * (length > 0)[series])
        return cls(outcomes, has_outcome, usable, period, start, length, extent)


def _needed(model: Model) -> list[str]:
    """The controls without which an outcome cannot be used."""
    roles = model.column_roles
    return [name for name in model.controls if name not in roles.constants + roles.modifiers]


def _laid_out(
    records: Records, model: Model, gaps: str, span: _Span, train: np.ndarray, width: int
) -> Panel:
    count, lag, step = len(records.keys), model.lag, records.calendar.step
    outcomes, has_outcome, usable, period, start, length, extent = span
    in_span = (period >= -lag) & (period < extent[records.series])
    cells = (records.series.astype(int) * (lag + width) + period + lag)[in_span]

    def laid_out(values: np.ndarray) -> np.ndarray:
        array = np.full((count * (lag + width), *values.shape[1:]), np.nan)
        array[cells] = values[in_span]
        return array.reshape(count, lag + width, *values.shape[1:])

    times: np.ndarray = np.arange(-lag, width)
    training = np.asarray(times < train[:, None])
    y = laid_out(np.where(usable[:, None], outcomes, np.nan))[:, lag:]
    scales, means, fills, columns = {}, {}, {}, {}
    raw = {name: laid_out(records.values[name]) for name in model.media + model.controls}
    for i, name in enumerate(model.outcomes):
        means[name], scales[name] = _summary(model, y[..., i], raw, training[:, lag:])
    unpriced = {}
    # A blank cost is taken as what its exposure usually costs.
    for name, cost in model.column_roles.costs.items():
        priced = training & ~np.isnan(raw[name] + raw[cost])
        price = _mean(raw[cost], priced) / _positive(_mean(raw[name], priced))
        unpriced[cost] = np.isnan(raw[cost]) & (raw[name] > 0) & training
        raw[cost] = np.where(np.isnan(raw[cost]), price[:, None] * raw[name], raw[cost])
    for name, values in raw.items():
        means[name] = fills[name] = _mean(values, training)
        scales[name] = _positive(_mean(np.abs(values), training & (values != 0)))
        if name in model.column_roles.modifiers:
            means[name] = fills[name] = scales[name]
        if name in model.media:
            scale = np.zeros(count) + response_scale(model, scales[name])
            typical = _mean(fixed_curve(model.response).apply(values, scale[:, None], np), training)
            fills[name] = fixed_curve(model.response).invert(typical, scale, np) * (gaps != "zero")
            # Flights take the median, since a mean would put an idle channel on air.
            if model.media_terms.flighted and gaps != "zero":
                known = np.sort(np.where(training, values, np.nan), axis=1)
                middle = (~np.isnan(known)).sum(axis=1) // 2
                fills[name] = np.nan_to_num(known[np.arange(count), middle])
        columns[name] = np.where(np.isnan(values), fills[name][:, None], values)

    # The first observation fixes the state, so spend that would act on it is never read.
    present = ~np.isnan(laid_out(np.zeros(len(period))))
    inside, read = (
        (times >= 0) & (times < extent[:, None]),
        (times >= min(1 - lag, 0)) & (times < extent[:, None] - lag),
    )
    stand_in = (
        "zero"
        if gaps == "zero"
        else f"its training {'median' if model.media_terms.flighted else 'mean'}"
    )
    finder = _Finder(records, start - lag * step)
    absent = inside & ~present
    clock = model.column_roles.clock
    if clock is not None and absent.any():
        raise InputError(
            f"This model takes its time from '{clock}', so its rows must be consecutive. "
            "Put them in order, and give no date."
        )
    for name in model.media if clock is not None else ():
        if (instant := (raw[name] > 0) & (raw[str(clock)] == 0) & (times > 0)).any():
            which = describe(records.keys, instant.any(1).argmax())
            raise InputError(
                f"'{name}' has spend in a row that covers no time for {which}: '{clock}' is zero "
                "in that row. Move the spend to a row in which it is above zero."
            )
    if gaps == "error":
        for name in model.media:
            finder.refuse(np.isnan(raw[name]) & read & (present | inside), name)
    spend = f", and spend is taken as {stand_in}" if model.media else ""
    notes = finder.notes(
        "absent", absent, f"No row for {{}}: the outcome is treated as missing{spend}."
    )
    blank = inside & present & np.isnan(laid_out(outcomes)).any(axis=-1)
    notes += finder.notes("blank_outcome", blank, "The outcome is blank in {}.")
    for name in model.media:
        blank = np.isnan(raw[name]) & read & ~absent
        text = "is blank in {}" + f" and taken as {stand_in}."
        text += " If blank means none, set gaps to zero: --gaps zero." * (gaps != "zero")
        notes += finder.notes("blank_spend", blank, text, name)
    for name, blank in unpriced.items():
        notes += finder.notes(
            "blank_cost",
            blank,
            "is blank in {}, so the cost there is worked out at the channel's usual price.",
            name,
        )
    for name in _needed(model):
        lost = has_outcome & np.isnan(records.values[name])
        text = "is blank in {}, where the outcome is therefore left out."
        notes += finder.row_notes(
            "blank_control", records.series[lost], records.ticks[lost], text, name
        )
    unused = ~in_span & ~has_outcome
    text = "Left out, as the series starts at its first outcome: {}."
    notes += finder.row_notes("unused", records.series[unused], records.ticks[unused], text)

    early = ~in_span & has_outcome & usable & (length > 0)[records.series]
    text = "Left out, as the launch is taken to be the first sale: {}."
    notes += finder.row_notes("before_launch", records.series[early], records.ticks[early], text)

    time = (start[:, None] // step + np.arange(width)).astype(float)
    inputs = Inputs(time, columns, scales, means)
    return Panel(records.keys, records.calendar, start, extent, length, train, y, inputs, notes)


def _summary(
    model: Model, y: np.ndarray, raw: Mapping[str, np.ndarray], training: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An outcome's mean and standard deviation in training. A count's are those of its signal."""
    centre = None
    if (family := model.data_needs.counts) is not None:
        column, seen = model.column_roles.exposure, training & ~np.isnan(y)
        exposure = raw[column][:, model.lag :] if column else np.ones_like(y)
        totals = (np.where(seen, values, 0).sum(axis=1) for values in (y, exposure))
        centre, y = family.rough_signal(*totals), family.rough_signal(y, exposure)
    mean = _mean(y, training)
    spread = _positive(_mean((y - mean[:, None]) ** 2, training) ** 0.5)
    return mean if centre is None else centre, spread


def _facts(model: Model, panel: Panel) -> dict[str, np.ndarray]:
    facts = _facts_by_series(model, panel)
    if (of_batch := model.data_needs.batch_facts) is None:
        return facts
    known = replace(panel, inputs=panel.inputs.knowing(facts))
    blocks = np.array_split(np.arange(len(panel)), -(-panel.y.size // _ROWS))
    parts = (known.subset(block) for block in blocks if len(block))
    return facts | join([of_batch(part.training_y, part.inputs) for part in parts])


def _facts_by_series(model: Model, panel: Panel) -> dict[str, np.ndarray]:
    calendar, facts = panel.calendar, model.data_needs.facts

    def of(i: int) -> dict[str, float]:
        def period_of(dates: np.ndarray) -> np.ndarray:
            ticks = calendar.ticks(dates.astype("datetime64[D]").astype(np.int64))
            return panel.inputs.time[i, 0] + (ticks - panel.start[i]) // calendar.step

        y, inputs = panel.opening(i, panel.train[i])
        known = {"per_year": calendar.per_year, "period_of": period_of}
        return facts(y, inputs.knowing(known))

    with jax.enable_x64(True):
        if not (first := of(0)):
            return {}
        by_series = [first, *map(of, range(1, len(panel)))]
    return {name: _stacked([facts[name] for facts in by_series]) for name in first}


def _stacked(arrays: list[Any]) -> np.ndarray:
    """Arrays on a new first axis, each padded with zeros to the largest shape."""
    if len(shapes := set(map(np.shape, arrays))) > 1:
        shape = np.max(list(shapes), axis=0)
        arrays = [np.pad(a, [(0, more) for more in shape - a.shape]) for a in arrays]
    return np.array(arrays, float)


class _Finder(NamedTuple):
    """Puts dates to the marked cells of a (series, time) mask whose first column is at `origin`."""

    records: Records
    origin: np.ndarray

    def notes(
        self, kind: str, mask: np.ndarray, text: str, column: str | None = None
    ) -> list[Note]:
        series, time = np.nonzero(mask)
        ticks = self.origin[series] + time * self.records.calendar.step
        return self.row_notes(kind, series, ticks, text, column)

    def row_notes(
        self, kind: str, series: np.ndarray, ticks: np.ndarray, text: str, column: str | None = None
    ) -> list[Note]:
        calendar, order = self.records.calendar, np.lexsort((ticks, series))
        dates, prefix = calendar.dates(ticks[order]), "" if column is None else f"'{column}' "
        notes = []
        for owner, first, count in zip(*np.unique(series[order], True, False, True), strict=True):
            shown = ", ".join(map(str, dates[first : first + min(count, 3)]))
            periods = f"{counted(count, calendar.period)} ({shown}{', ...' * int(count > 3)})"
            notes.append(Note(int(owner), kind, prefix + text.format(periods)))
        return notes

    def refuse(self, mask: np.ndarray, column: str) -> None:
        for series, _, periods in self.notes("", mask, "{}")[:1]:
            raise InputError(
                f"Spend on '{column}' is unknown for {describe(self.records.keys, series)} in "
                f"{periods}. Fill it in, or use --gaps mean or --gaps zero."
            )


def _mean(values: np.ndarray, over: Any) -> np.ndarray:
    """Each series' mean over the marked cells that are not blank, or zero if there are none."""
    over = over & ~np.isnan(values)
    return np.where(over, values, 0).sum(axis=1) / np.maximum(over.sum(axis=1), 1)


def _positive(scale: np.ndarray) -> np.ndarray:
    return np.where(scale > 0, scale, 1.0)
