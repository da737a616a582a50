"""Years that do not turn with their months or weeks, such as a fiscal year from July to June.

Sorting by such a year and its month would put January before the July that it follows. Only the
order of the file's rows shows where the year turns.
"""

import re

import numpy as np
import pandas as pd

from dynmkt.data.table import Table
from dynmkt.data.time.dates import Dates

_FISCAL = re.compile(r"(?i)(?<![a-z])fy|fiscal|financial")


def straighten(table: Table, date: str, dates: Dates, is_spread: bool) -> Dates:
    """The dates with each year made the calendar's. `is_spread` if the year has its own column."""
    example = str(table.column(date).iloc[0])
    is_fiscal = bool(_FISCAL.search(f"{date} {example}"))
    if not {"m", "w"} & set(dates.order) or not (is_spread or is_fiscal or "w" in dates.order):
        return dates
    codes, days = pd.factorize(dates.values)  # in the order of the file
    # A label such as 2024-W01 is doubted only if it leaves a hole, as it does for 30 December 2024.
    if not (is_spread or is_fiscal) and np.diff(np.sort(days)).astype(int).max(initial=0) <= 28:
        return dates
    if (straight := _consecutive(days, dates.order)) is None:
        if is_fiscal and re.search(r"[^\W\d]{3}", _FISCAL.sub("", example)) and "m" in dates.order:
            table.warn(
                f"the years in '{date}' are taken to start in January. If they are fiscal years "
                "that start in another month, put the rows in the order of time, or give dates."
            )
        return dates
    row = int(np.argmax(straight[codes] != dates.values))
    table.warn(
        f"the year in '{date}' does not turn when its months or weeks start again, so it is taken "
        f"as a fiscal year, and the rows keep their order. For example, {table.row(row)} is dated "
        f"{np.datetime64(int(straight[codes[row]]), 'D')}."
    )
    return dates._replace(values=straight[codes])


def _consecutive(days: np.ndarray, order: str) -> np.ndarray | None:
    """Days made consecutive, if they are so but for leaps of one year back and forth."""
    is_monthly = "m" in order and "d" not in order
    dated = days.astype("datetime64[D]")
    ticks = dated.astype("datetime64[M]").astype(np.int64) if is_monthly else days
    if len(steps := np.diff(ticks)) < 5:
        return None
    step = int(np.median(steps))
    slips = ticks - step * np.arange(len(ticks))
    low, high = slips.min(), slips.max()
    # A year is 52 or 53 weeks, so its slip may vary by one of them.
    year, slack = (12, 0) if is_monthly else (364, 7)
    is_low, is_high = slips <= low + slack, slips >= high - slack
    if not ((is_low | is_high).all() and abs(high - low - year) <= slack and any(steps * step < 0)):
        return None
    offset = pd.Series(slips).mode().iloc[0]  # most rows keep their year
    straight = offset + step * np.arange(len(ticks))
    if is_monthly:
        return straight.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    return straight
