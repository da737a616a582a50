"""A country's holidays, from the `holidays` package."""

import functools
from collections import defaultdict
from types import ModuleType
from typing import Any

import numpy as np

from dynmkt.errors import InputError, listing, suggestion, warn
from dynmkt.models.declarations.columns import matching
from dynmkt.models.declarations.inputs import Inputs

_NAMED = range(2016, 2027)  # the years whose holidays get an effect
_DATED = range(1950, 2061)


@functools.cache
def dates(place: str) -> dict[str, np.ndarray]:
    """The days of each holiday that recurs, for a country such as "US" or a part such as "DE-BY".

    Days such as Easter, which move sales without closing offices, count where the package has them.
    """
    import holidays  # it is slow to import

    country, _, part = place.upper().partition("-")
    try:
        known = holidays.country_holidays(country, subdiv=part or None)
    except NotImplementedError:
        hint = suggestion(country, holidays.list_supported_countries())
        raise InputError(
            f"There is no calendar of holidays for '{place}'.{hint} Give a country's code, such as "
            "US, or one with a region, such as DE-BY."
        ) from None
    kinds = [kind for kind in ("public", "unofficial") if kind in known.supported_categories]
    terms = {"subdiv": part or None, "observed": False, "language": "en_US"}
    calendar = holidays.country_holidays(country, years=_DATED, categories=kinds, **terms)
    days = defaultdict(list)
    for day in sorted(calendar):
        for name in calendar.get_list(day):
            days[name.removesuffix(" (estimated)")].append(day)
    return {
        name: np.array(found, "datetime64[D]")
        for name, found in days.items()
        if len({day.year for day in found}.intersection(_NAMED)) > len(_NAMED) // 3
    }


def chosen(place: str, patterns: tuple[str, ...], per_year: float) -> tuple[str, ...]:
    """The holidays that some names or wildcards stand for, which by default is all of them."""
    if per_year < 12:
        raise InputError("Holidays need data with dates, by the day, the week or the month.")
    known = tuple(dates(place))
    for pattern in (pattern for pattern in patterns if not matching(pattern, known)):
        raise InputError(
            f"{place} has no holiday '{pattern}'.{suggestion(pattern, known)} It has "
            f"{listing(known, 40)}."
        )
    return tuple(dict.fromkeys(name for p in patterns or "*" for name in matching(p, known)))


def check(place: str | None, patterns: tuple[str, ...]) -> None:
    """Refuse a place that has no calendar, and names of holidays with no place."""
    if place is not None:
        dates(str(place))
    elif patterns:
        raise InputError("holiday_names picks among a country's holidays, so give holidays too.")


def effects(holidays: tuple[str, ...]) -> list[str]:
    """The names of the holidays' effects, in the order of the columns of `indicators`."""
    return [f"{kind}[{name}]" for kind in ("holiday", "before_holiday") for name in holidays]


def periods(place: str, holidays: tuple[str, ...], inputs: Inputs) -> np.ndarray:
    """By holiday, the values of `inputs.time` in which it falls, padded with -∞."""
    days = [dates(place).get(name, np.zeros(0)) for name in holidays]
    table = np.full((len(days), max(map(len, days))), -np.inf)
    for row, these in zip(table, days, strict=True):
        row[: len(these)] = inputs.facts["period_of"](these)
    # Some countries' calendars begin later than the years that are asked for.
    year = min(found[0] for found in dates(place).values()).astype("datetime64[Y]")
    if np.any(inputs.time[:1] < inputs.facts["period_of"](np.array([year]))):
        warn(
            f"The calendar of holidays for '{place}' begins in {year}, so earlier periods count as "
            "having no holiday. Mark those holidays in a control, or leave those periods out."
        )
    return table


def indicators(time: Any, periods: Any, xp: ModuleType) -> Any:
    """Whether each period holds each holiday, and then whether the next period does."""
    marks = [((time + ahead)[:, None, None] == periods[None]).any(axis=2) for ahead in (0, 1)]
    return xp.hstack(marks).astype(time.dtype)
