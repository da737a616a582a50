"""A country's holidays, from the `holidays` package."""

import functools
from collections import defaultdict

import numpy as np

from dynmkt.errors import InputError, listing, suggestion
from dynmkt.models.declarations.columns import matching

_NAMED = range(2016, 2027)  # the years whose holidays get an effect
_DATED = range(1990, 2061)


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
