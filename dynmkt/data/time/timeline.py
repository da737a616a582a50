"""Finding the columns that put a table's rows in order, and reading each row's period from them."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dynmkt.data import languages
from dynmkt.data.table import Table
from dynmkt.data.text import fold, split_names
from dynmkt.data.time import dates, fiscal
from dynmkt.data.time.dates import Dates
from dynmkt.errors import InputError, counted, listing

_CYCLES = (4, 7, 12, 13, 52, 53, 365, 366)  # the counts at which numbers of periods start again
_CODE = re.compile(r"(?i)^(?!.*(dat|week|month|day|period|time))(.*[\W_])?(id|sku|key|code|zip)$")
_NEXT_YEAR = r"(?:(?<=\d{4})[-–/](?:\d\d){1,2})?"  # the end of a fiscal year such as 2019/20
_TIMELIKE = re.compile(r"date|week|month|year|period|day|^wk$|^t$|^time$")


def parts(table: Table, date: str) -> list[str]:
    """The columns that a date's name stands for. "year,week" is two, unless one is so named."""
    return [date] if table.has(date) else list(split_names(date, table.names))


def has_date(table: Table, date: str) -> bool:
    return all(map(table.has, parts(table, date)))


def format_for(table: Table, date: str, date_format: str | None) -> str | None:
    """The main table's date format holds for other tables too, unless they use ISO dates."""
    if date_format is None or table.column(date).astype(str).str.match(r"\d{4}-\d\d-\d\d").all():
        return None
    return date_format


def assemble(table: Table, date: str) -> None:
    """If a date is spread over several columns, add their text to the table as one column."""
    if len(names := parts(table, date)) > 1:
        table.frame = table.frame.assign(**{date: _joined([table.column(name) for name in names])})
        table.assembled.add(date)


def _joined(columns: list[pd.Series]) -> np.ndarray:
    """Each row's parts as one text that starts with the year, such as "2024 W13" or "2024 3 31"."""
    codes, rows = pd.MultiIndex.from_arrays(
        [np.where(c.isna(), "", c.astype(object)) for c in columns]
    ).factorize()
    cells = [[str(row[i]).strip().removesuffix(".0") for row in rows] for i in range(len(columns))]
    units = [_unit(str(column.name), texts) for column, texts in zip(columns, cells, strict=True)]
    if "y" not in units:  # the columns are taken in the order given
        chosen = list(range(len(columns)))
    else:
        chosen = sorted(range(len(columns)), key=lambda i: "yqm?wd".index(units[i]))
        if len(chosen) == 3 and (units[chosen[1]] == "q" or "w" in units) and "d" not in units:
            del chosen[1]  # beside a month or a week, the quarter or month adds nothing
    marks = {"w": "W", "q": "Q"}
    texts = [
        " ".join(marks.get(units[i], "") * cells[i][row].isdigit() + cells[i][row] for i in chosen)
        if all(cells[i][row] for i in chosen)
        else None
        for row in range(len(rows))
    ]
    return np.array(texts, object)[codes]


def _unit(name: str, cells: list[str]) -> str:
    """What one column of a date holds: y, q, m, w or d, or "?" if only its numbers can tell."""
    if 2 * sum(
        bool(re.fullmatch(rf"(?i)([cf]y ?)?(19|20)\d\d{_NEXT_YEAR}|[cf]y ?\d\d", c)) for c in cells
    ) > len(cells):
        return "y"
    most = max((int(cell) for cell in cells if cell.isdecimal()), default=0)
    unit = languages.time_unit(name)
    if not unit or most > {"q": 4, "m": 12}.get(unit, most):
        return "?" if most > 12 else "m"
    return unit


def find(table: Table, taken: Sequence[str], by: Sequence[str] = ()) -> str | None:
    """The date's column or columns, for a user who named none. Their content decides."""
    series = _series(table, by)
    free = {
        name: column
        for name, (_, column) in zip(table.names, table.frame.items(), strict=True)
        if fold(name) not in map(fold, taken)
        and (column.dtype.kind not in "iu" or not _CODE.search(name))
    }
    dated = {
        n: days for n, column in free.items() if (days := dates.probe(column, series)) is not None
    }
    numbers = {name: _whole_numbers(column) for name, column in free.items() if name not in dated}
    years = [name for name, values in numbers.items() if _are_years(values, series, name)]
    if not any(_tells_rows_apart(days, series) for days in dated.values()):
        dated |= _spread_dates(free, years, series)
    if dated:
        return _finest(table, dated)

    # A year alone orders yearly rows. A counter is needed only if the rows are not in its order.
    counters = {
        name: values
        for name, values in numbers.items()
        if values is not None
        and _tells_rows_apart(values, series)
        and dates.is_regular(values, series, (1,))
    }
    for name, values in counters.items():
        if name in years:
            return name
        if np.any(_steps(values, series) < 0) and _wrap(values, series) is None:
            is_named = _TIMELIKE.search(fold(name)) or languages.time_unit(name)
            if is_named or _period_label(free[name]):
                return name
    return None


def timelike(table: Table, taken: Sequence[str]) -> list[str]:
    """The columns, other than those taken, whose names suggest that they tell the time."""
    free = [name for name in table.names if fold(name) not in map(fold, taken)]
    return [name for name in free if _TIMELIKE.search(fold(name))]


def warn_of_assumed_order(table: Table, taken: Sequence[str], clock: str | None) -> None:
    """Say that the rows were taken as they come. A model's `clock` is its column of time gaps."""
    if clock is not None:
        table.warn(f"the rows are taken oldest first, with '{clock}' as the time between them.")
        return
    column = next((f"'{name}'" for name in timelike(table, taken)), "a column")
    table.warn(
        "no column of dates was found, so the order is assumed: rows are taken as consecutive "
        f"periods, oldest first. If {column} orders them, give it as --date."
    )


def _series(table: Table, by: Sequence[str]) -> np.ndarray:
    """A number for each row's series."""
    series = np.zeros(len(table), np.int64)
    for name in filter(table.has, by):
        codes, distinct = pd.factorize(table.column(name))
        series = series * (len(distinct) + 1) + codes
    return series


def _whole_numbers(column: pd.Series) -> np.ndarray | None:
    """A column of small whole numbers, which may be labelled as in "FY2024", or else None."""
    head = [str(cell).removesuffix(".0") for cell in column.dropna().iloc[:20]]
    form = re.compile(
        rf"(?i)(?:[cf]y|{re.escape(_period_label(column))})? ?(\d{{1,4}}){_NEXT_YEAR}"
    )
    if 3 * sum(bool(form.fullmatch(cell)) for cell in head) <= 2 * len(head):
        return None
    codes, distinct = pd.factorize(column)
    matches = [form.fullmatch(str(cell).removesuffix(".0")) for cell in distinct]
    return np.array([*(int(match[1]) if match else np.nan for match in matches), np.nan])[codes]


def _period_label(column: pd.Series) -> str:
    """The word before a column's numbers if it names a period, as in "Week 13", or else nothing."""
    first = re.fullmatch(r"([^\W\d]+\.?) ?\d{1,4}", str(next(iter(column.iloc[:20].dropna()), "")))
    is_period = first and (first[1] in "Ww" or languages.time_unit(first[1]))
    return first[1] if first and is_period else ""


def _are_years(values: np.ndarray | None, series: np.ndarray, name: str) -> bool:
    if values is None:
        return False
    distinct = np.unique(values[~np.isnan(values)])
    if distinct[0] < 1900 or distinct[-1] > 2100:
        return distinct[-1] < 100 and languages.time_unit(name, ["en"]) == "y"
    return bool(np.all(np.diff(distinct) == 1)) or dates.is_regular(values, series, (1,))


def _steps(values: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The change from each row to its series' next in the table."""
    order = np.argsort(series, kind="stable")
    return np.diff(values[order])[np.diff(series[order]) == 0]


def _tells_rows_apart(values: np.ndarray, series: np.ndarray) -> bool:
    known = ~np.isnan(values)
    repeated = pd.DataFrame({"series": series[known], "value": values[known]}).duplicated()
    return bool(repeated.mean() < 0.1)


def _spread_dates(
    free: dict[str, pd.Series], years: list[str], series: np.ndarray
) -> dict[str, np.ndarray]:
    """Dates made of a year's column and one or two others, with each row's day."""
    if not years:
        return {}
    small = [
        name
        for name, column in free.items()
        if name not in years
        and 1 < len(cells := column.dropna().unique()) <= 366
        and _might_be_parts(cells)
    ][:8]
    dated = {}
    for others in (*itertools.combinations(small, 1), *itertools.combinations(small, 2)):
        names = (years[0], *others)
        days = dates.probe(pd.Series(_joined([free[name] for name in names])), series)
        if days is None or np.isnan(days).mean() >= 0.1:
            continue
        # A year and a month beside weekly rows are labels, and no dates.
        if dates.is_regular(days, series) and _tells_rows_apart(days, series):
            dated[",".join(names)] = days
    most = max((len(pd.unique(days)) for days in dated.values()), default=0)
    return dict(
        [next(item for item in dated.items() if len(pd.unique(item[1])) == most)] if dated else []
    )


def _might_be_parts(cells: np.ndarray) -> bool:
    """Whether some distinct cells could be weeks, months, quarters or days."""
    texts = [str(cell).removesuffix(".0") for cell in cells]
    numbers = [int(text) for text in texts if text.isdecimal()]
    if 2 * len(numbers) > len(texts):
        return 1 <= min(numbers) <= max(numbers) <= 53
    return all(len(text) < 16 and not re.fullmatch(r"[\W\d]*", text) for text in texts)


def _finest(table: Table, dated: dict[str, np.ndarray]) -> str:
    """Of several columns of dates, the one that starts each row's period."""
    counts = {name: len(pd.unique(days[~np.isnan(days)])) for name, days in dated.items()}
    names = [name for name in dated if counts[name] >= 0.9 * max(counts.values())]
    # Shopify sets "Day (previous year)" beside "Day" when it compares two spans.
    names = [n for n in names if not any(n.startswith(f"{other} (") for other in names)]
    names = [name for name in names if not _is_numeric(table, name)] or names
    first = min(names, key=lambda name: np.nanmedian(dated[name] - dated[names[0]]))
    if len(names) > 1:
        step = np.diff(np.unique(dated[first][~np.isnan(dated[first])]))
        lags = [np.nanmedian(dated[name] - dated[first]) for name in names]
        if not len(step) or max(lags) > np.median(step):
            raise InputError(
                f"In {table.source}, {listing(names)} all hold dates. Choose one with --date."
            )
    return first


def _is_numeric(table: Table, name: str) -> bool:
    return not table.has(name) or pd.api.types.is_numeric_dtype(table.column(name))


def _wrap(numbers: np.ndarray, series: np.ndarray) -> int | None:
    """The first row at which numbers start again, as weeks do from 52 to 1, if there is one."""
    order = np.argsort(series, kind="stable")
    before, after = numbers[order][:-1], numbers[order][1:]
    inside, top = np.diff(series[order]) == 0, np.nanmax(numbers)
    steps = (after - before)[inside]
    if top > 53 and top not in _CYCLES:
        return None
    for direction in (1, -1):
        against = direction * steps < 0
        runs = np.mean(direction * steps[~against] == 1) > 0.8 if (~against).any() else False
        if against.any() and runs and (np.abs(steps[against]) > 0.8 * top - 1).all():
            return int(order[1:][inside][against.argmax()])
    return None


def with_year(table: Table, date: str, by: Sequence[str], date_format: str | None) -> str:
    """The date's columns, with the year's added if the one named starts again each year."""
    if date_format is not None or not table.has(date):
        return date
    column = table.column(date)
    if column.dtype.kind == "M" or column.iloc[:5000].nunique() > 366:
        return date
    series, numbers = _series(table, by), _whole_numbers(column)
    if numbers is None and dates.probe(column, series) is not None:
        return date
    if numbers is not None and np.nanmax(numbers) > 53:
        return date
    free = {n: table.frame.iloc[:, i] for i, n in enumerate(table.names) if n not in by}
    years = [
        n for n, c in free.items() if n != column.name and _are_years(_whole_numbers(c), series, n)
    ]
    for year in years:
        days = dates.probe(pd.Series(_joined([free[year], column])), series)
        if days is None or not dates.is_regular(days, series):
            continue
        by_date = np.lexsort((days, series))
        if numbers is None or (_steps(numbers[by_date], series[by_date]) < 0).any():
            table.warn(f"'{date}' starts again each year, so '{year}' is read with it.")
            return f"{year},{date}"
    return date


def read(
    table: Table, date: str, by: Sequence[str], date_format: str | None, hint: str = ""
) -> Dates:
    """Each row's date. Rows that do not cover one whole period are taken out of the table."""
    parsed = dates.parse(table, date, date_format, hint)
    if parsed.order == "#":
        if date_format is None and not hint:
            _check_wrap(table, date, parsed.values, _series(table, by))
        return parsed
    parsed = fiscal.straighten(table, date, parsed, date in table.assembled)
    ends = parsed.ends if parsed.ends is not None else _ends(table, date, parsed)
    totals, partial = _misfits(parsed.values, ends)
    for rows, what in (
        (totals, "of totals over several periods"),
        (partial, "for part of a period"),
    ):
        if rows.any():
            first = table.row(int(rows.argmax()))
            table.warn(f"{counted(int(rows.sum()), 'row')} {what} left out, first {first}.")
    if (keep := ~(totals | partial)).all():
        return parsed
    table.frame = table.frame.loc[keep]
    return parsed.rows(keep)


def _check_wrap(table: Table, date: str, numbers: np.ndarray, series: np.ndarray) -> None:
    if numbers.max() > max(_CYCLES):
        return
    if (row := _wrap(numbers, series)) is not None:
        table.refuse(
            date,
            row,
            "starts the count again, as weeks and months do at New Year, so sorting by it would "
            f"put the rows out of order. Name the year's column too, as in --date 'year,{date}'. "
            "If the numbers never start again, give --date-format number",
        )
    steps = _steps(numbers, series)
    if numbers.max() <= 53 and (steps < 0).any() and (steps > 0).any():
        table.warn(
            f"the rows are put in the order of '{date}'. If its numbers start again each year, "
            f"name the year's column too, as in --date 'year,{date}'."
        )


def _ends(table: Table, date: str, starts: Dates) -> np.ndarray | None:
    """Each row's last day, if another column holds it, as "Reporting ends" does in Meta's files."""
    for name, (_, column) in zip(table.names, table.frame.items(), strict=True):
        if fold(name) == fold(date) or pd.api.types.is_numeric_dtype(column):
            continue
        if not re.search(r"\d+\D+\d+\D+\d", str(column.iloc[-1])):
            continue
        try:
            ends = dates.parse(Table(column.to_frame(name)), name, hint=starts.order).values
        except InputError:
            continue
        if np.mean(np.isin(ends + 1, starts.values) & (ends >= starts.values)) > 0.7:
            table.column(name)  # it counts as read
            return ends
    return None


def _misfits(starts: np.ndarray, ends: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The rows that cover several periods, and those that cover part of the first or the last."""
    days = np.sort(pd.unique(starts))
    gaps, none = np.diff(days), np.zeros(len(starts), bool)
    if len(days) < 5:
        return none, none
    if ends is None:  # an export's range may begin in the middle of a week
        is_clipped = gaps[0] < 7 == np.median(gaps) and not (gaps[1:] % 7).any()
        return none, starts == days[0] if is_clipped else none
    lengths = ends - starts + 1
    total = lengths > 1.9 * np.nanmedian(lengths)
    total &= np.searchsorted(days, ends, "right") - np.searchsorted(days, starts) > 1
    inner = ~total & (starts > days[0]) & (starts < days[-1]) & ~np.isnan(lengths)
    if not inner.any():
        return total, none
    short = lengths < lengths[inner].min()
    first, after = (pd.to_datetime(day, unit="D").day == 1 for day in (starts, ends + 1))
    if (first & after)[inner].all():  # calendar months
        short = ~(first & after) & ~np.isnan(lengths)
    return total, short & ~total
