"""Who was treated when, and with how much money, from what the user says of an experiment."""

import math
from collections import defaultdict
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dynmkt.errors import InputError, counted, listing, require_integer, suggestion
from dynmkt.experiments.counterfactual import LEAST_HISTORY
from dynmkt.experiments.placebos import Regions
from dynmkt.workflow.analysis import spans
from dynmkt.workflow.geo.regions import RegionPanel

ALL = "all"  # the name of the whole experiment, and of its cell if it has only one


class Treatment(NamedTuple):
    """Regions of one cell, treated in the periods [start, end) and counted until `stop`.

    `planned` is the number of periods that the user gave, which the data may cut short.
    """

    cell: str
    regions: Regions
    start: int
    end: int
    stop: int
    planned: int


def read(panel: RegionPanel, treated: Any, start: Any, end: Any, cooldown: int) -> list[Treatment]:
    require_integer("cooldown", cooldown, 0)
    cells, length = _cells(panel, treated), len(panel.ticks)
    starts, ends = (_by_region(panel, cells, *given) for given in ((start, "start"), (end, "end")))
    alike = defaultdict(list)
    for cell, regions in cells.items():
        for region in regions:
            if starts.get(region) is None:
                raise InputError(f"There is no start for '{panel.names[region]}'. Give its date.")
            first, moment = _start(panel, starts[region]), ends.get(region)
            last = length - cooldown if moment is None else _end(panel, moment)
            if last <= first:
                cause = f"A cool-down of {cooldown}" if moment is None else f"The end, {moment},"
                raise InputError(
                    f"{cause} leaves no {panel.calendar.period} of test after the start on "
                    f"{panel.dates[first]}. The data end on {panel.dates[-1]}."
                )
            alike[cell, first, last].append(region)
    if (beyond := max(last for *_, last in alike) + cooldown - length) > 0:
        panel.note(
            f"The data end on {panel.dates[-1]}, {counted(beyond, panel.calendar.period)} before "
            f"the {'cool-down' if cooldown else 'test'} does, so only the lift so far is counted."
        )
    treatments = [
        Treatment(
            c, np.array(r), first, min(last, length), min(last + cooldown, length), last - first
        )
        for (c, first, last), r in alike.items()
    ]
    for treatment in treatments:
        _check_history(panel, treatment, min(t.start for t in treatments))
    return treatments


def _cells(panel: RegionPanel, treated: Any) -> dict[str, Regions]:
    given = treated if isinstance(treated, Mapping) else {ALL: treated}
    cells = {str(cell): panel.find(regions, "treated") for cell, regions in given.items()}
    if not (cells and all(map(len, cells.values()))):
        raise InputError("treated must name at least one region, in each cell if there are cells.")
    if ALL in cells and len(cells) > 1:
        raise InputError(f"'{ALL}' names the whole experiment. Give the cell another name.")
    if (twice := np.flatnonzero(np.bincount(np.concatenate(list(cells.values()))) > 1)).size:
        raise InputError(f"{listing(panel.named(twice))} is in more than one cell. Keep it in one.")
    return cells


def _by_region(panel: RegionPanel, cells: dict[str, Regions], given: Any, option: str) -> Any:
    """Each treated region's entry. One for a region overrules its cell's, and that one for "*"."""
    entries = given if isinstance(given, Mapping) else {"*": given}
    treated = np.concatenate(list(cells.values()))
    general = dict.fromkeys(treated, entries["*"]) if "*" in entries else {}
    particular = {}
    for name, value in entries.items():
        if str(name) in cells:
            general |= dict.fromkeys(cells[str(name)], value)
        elif name != "*":
            if (region := panel.place(name)) is None or region not in treated:
                hint = suggestion(str(name), [*cells, *panel.named(treated)])
                raise InputError(
                    f"{option} has '{name}', which is no treated region or cell.{hint}"
                )
            particular[region] = value
    return general | particular


def _start(panel: RegionPanel, moment: Any) -> int:
    dates, day = panel.dates, spans.read(panel.calendar, (moment, None), "start").first
    if not dates[0] <= day <= dates[-1]:
        raise InputError(
            f"The start, {day}, is outside the data, which run from {dates[0]} to {dates[-1]}."
        )
    first = int(np.searchsorted(dates, day))
    text = (
        f"No {panel.calendar.period} is dated {day}, so the test is taken to start with that of "
        f"{dates[first]}. If the one before was partly treated, give its date as the start."
    )
    if dates[first] != day and panel.calendar.per_year > 1:
        panel.note(text)
    return first


def _end(panel: RegionPanel, moment: Any) -> int:
    """The number of periods up to a date, which may lie beyond the data."""
    calendar, day = panel.calendar, spans.read(panel.calendar, (None, moment), "end").last
    if day <= panel.dates[-1]:
        return int(np.searchsorted(panel.dates, day, "right"))
    tick = calendar.ticks(np.array([day]).astype(np.int64))[0]
    return int((tick - panel.ticks[0]) // calendar.step) + 1


def _check_history(panel: RegionPanel, treatment: Treatment, history: int) -> None:
    """`history` is the number of periods before any region is treated."""
    period, is_seen = panel.calendar.period, ~np.isnan(panel.y)
    for region in treatment.regions:
        name, seen = panel.names[region], int(is_seen[region, :history].sum())
        if seen < LEAST_HISTORY:
            raise InputError(
                f"There is too little history: '{name}' has {counted(seen, period)} with an "
                f"outcome before the start on {panel.dates[history]}, and the counterfactual needs "
                f"at least {LEAST_HISTORY}. Add earlier data."
            )
        if panel.is_flat(slice(history))[region]:
            raise InputError(
                f"Before the test, the outcome of '{name}' never changes or is not positive on "
                "average, so no counterfactual can be fitted for it. Exclude the region."
            )
        if not is_seen[region, treatment.start : treatment.stop].any():
            raise InputError(
                f"'{name}' has no outcome during the test. Add it, or exclude the region."
            )


def by_cell(treatments: list[Treatment], given: Any, option: str) -> dict[str, Any]:
    """An option that is one value for all cells, or has one for each."""
    cells = list(dict.fromkeys(treatment.cell for treatment in treatments))
    if not isinstance(given, Mapping):
        return dict.fromkeys(cells, given)
    if set(map(str, given)) != set(cells):
        raise InputError(f"{option} has {listing(given)}, but the cells are {listing(cells)}.")
    return {str(cell): value for cell, value in given.items()}


def extra_spend(
    panel: RegionPanel, treatments: list[Treatment], controls: Regions, spend: Any
) -> Float[np.ndarray, "treatment time"]:
    """What the test added to spend, or took from it. It is NaN if the user does not say.

    A stated amount is spread evenly over the periods, and over the regions by their size. What goes
    with a blank outcome is left out, as its lift is.
    """
    extra = np.zeros((len(treatments), len(panel.ticks)))
    if spend is None:
        return extra + np.nan
    shares = panel.shares(slice(min(treatment.start for treatment in treatments)))
    amounts = by_cell(treatments, spend, "spend")
    for row, treatment in zip(extra, treatments, strict=True):
        regions, test = treatment.regions, slice(treatment.start, treatment.end)
        if panel.spend is not None:
            added = _above_usual(panel, panel.spend, treatment, controls)
        else:
            amount = amounts[treatment.cell]
            if not (isinstance(amount, Real) and math.isfinite(amount) and amount != 0):
                raise InputError(
                    f"spend is {amount!r}; give the money that the test added in all, as a "
                    "negative number for a cut, or the name of the column of spend."
                )
            sharing = [t for t in treatments if t.cell == treatment.cell or isinstance(spend, Real)]
            whole = sum(shares[t.regions].sum() * t.planned for t in sharing)
            added = float(amount) * shares[regions, None] / whole
        row[test] = np.sum(added * ~np.isnan(panel.y[regions, test]), axis=0)
    if panel.spend is None:
        _note_shares(panel, treatments, spend, extra.sum(axis=1))
    return extra


def _note_shares(panel: RegionPanel, treatments: list[Treatment], spend: Any, parts: Any) -> None:
    """Say if a stated amount has been divided, or is not all counted."""
    amounts = list(spend.values()) if isinstance(spend, Mapping) else [spend]
    if len(treatments) > len(amounts):
        panel.note(
            "The stated spend is shared among the cells and starts by their size and length. If it "
            "was spent otherwise, give an amount for each cell, or the column of spend."
        )
    if (part := np.abs(parts).sum() / np.abs(amounts).sum()) < 0.999:
        panel.note(
            f"Only {part:.1%} of the stated spend counts, as the rest falls in periods that have "
            "no outcome."
        )


def _above_usual(
    panel: RegionPanel, spend: np.ndarray, treatment: Treatment, controls: Regions
) -> Float[np.ndarray, "region test"]:
    """Each region's spend, less its earlier mean moved in proportion to the controls' spend."""
    before, test = slice(treatment.start), slice(treatment.start, treatment.end)
    own, has_outcome = spend[treatment.regions], ~np.isnan(panel.y[treatment.regions])
    if (unknown := np.argwhere(np.isnan(own[:, test]) & has_outcome[:, test])).size:
        region, time = unknown[0]
        raise InputError(
            f"The spend of '{panel.names[treatment.regions[region]]}' is blank on "
            f"{panel.dates[test][time]}, during the test. Fill it in, with 0 if nothing was spent."
        )
    if np.isnan(own[:, before]).all(axis=1).any():
        panel.note("A treated region's spend is all blank before the test, so it is taken as 0.")
    counts = np.maximum((~np.isnan(spend[:, before])).sum(axis=1), 1)
    means = np.nansum(spend[:, before], axis=1) / counts
    usual = means[controls] @ ~np.isnan(spend[controls, test])
    index = np.nansum(spend[controls, test], axis=0) / np.where(usual > 0, usual, np.nan)
    own, usual = (
        np.nan_to_num(own[:, test]),
        means[treatment.regions, None] * np.nan_to_num(index, nan=1),
    )
    return np.where(np.isclose(own, usual, rtol=1e-9, atol=0), 0, own - usual)
