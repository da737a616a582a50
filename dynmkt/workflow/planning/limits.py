"""Limits on a plan's totals of money: relative to the reference or absolute, and by period."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import scipy

from dynmkt.data.text import fold
from dynmkt.errors import InputError, listing
from dynmkt.report.naming import Naming
from dynmkt.workflow.analysis import spans
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.planning.problem import Limits, PlanningProblem, by_channel, read_range

Range = tuple[float, float]
Sum = tuple[int, ...]  # the places of the channels whose money is added up
ALL = "all"


def fraction(value: Any, what: str) -> float:
    """A change such as "+20%" or 0.2. Text of 1 or more needs its % sign."""
    text = str(value).strip().replace("−", "-")
    try:
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = np.nan
    is_plain = isinstance(value, Real) or text.endswith("%") or abs(share) < 1
    if not (is_plain and -1 <= share < np.inf):
        raise InputError(
            f"{what} is {value!r}; give a change of -100% or more, such as -30% or +30%. In Python "
            "that may also be a fraction, such as 0.3."
        )
    return share


def changes(analysis: Analysis, naming: Naming, change: Any) -> dict[Sum, Range]:
    """`change` as the least and the most multiple of the reference, by channel or group."""
    given = change if isinstance(change, Mapping | None) else {"*": change}
    multiples = {}
    for channels, (name, value) in sums(analysis, naming, "change", given or {}).items():
        ends = value.split(":") if isinstance(value, str) else value
        ends = list(ends) if isinstance(ends, list | tuple) else [ends]
        if len(ends) not in (1, 2):
            raise InputError(f"The change of '{name}' is {value!r}; give one such as -30%:+30%.")
        least, most = (
            default if end in (None, "") else fraction(end, f"The change of '{name}'")
            for end, default in ((ends[0], -1), (ends[-1], np.inf))
        )
        if least > most:
            raise InputError(f"The change of '{name}' is {value!r}; give the lower end first.")
        multiples[channels] = 1 + least, 1 + most
    return multiples


def rises(analysis: Analysis, multiples: Mapping[Sum, Range], keep_pattern: bool) -> np.ndarray:
    """By channel, the most multiple of the reference that a limit allows, or NaN if none does."""
    most = np.full(len(analysis.model.media), np.nan)
    for channels, (_, multiple) in sorted(multiples.items(), key=lambda item: -len(item[0])):
        if multiple < np.inf:
            most[list(channels)] = max(multiple, 2.0 * (len(channels) > 1))
    return np.where(np.isnan(most) & keep_pattern, 2.0, most)


def build(
    analysis: Analysis,
    problem: PlanningProblem,
    naming: Naming,
    multiples: Mapping[Sum, Range],
    totals: Any,
    keep_pattern: bool,
) -> Limits:
    """The limits on totals. A change holds in each series, and a total over all together."""
    cells = np.arange(problem.current.size).reshape(problem.current.shape)
    money, rows = problem.money(problem.current).ravel(), []
    for channels, (least, most) in multiples.items():
        for members in cells[:, :, channels].reshape(len(cells), -1):
            reference = money[members].sum()
            rows.append((members, least * reference, most * reference if most < np.inf else most))
    _check_unpriced(analysis, problem, multiples)
    rows += _absolute(analysis, problem, naming, totals, cells)
    members = [np.zeros(0, int), *(row[0] for row in rows)]
    matrix = scipy.sparse.csr_array(
        (np.ones(sum(map(len, members))), np.concatenate(members), np.cumsum([*map(len, members)])),
        shape=(len(rows), cells.size),
    )
    least, most = (np.array([row[k] for row in rows], float) for k in (1, 2))
    is_relative = np.arange(len(rows)) < len(multiples) * len(cells)
    return Limits(matrix, least, most, is_relative, keep_pattern, _statement(analysis, multiples))


def _check_unpriced(
    analysis: Analysis, problem: PlanningProblem, multiples: Mapping[Sum, Range]
) -> None:
    """Refuse or note a change on a channel with no cost, since a change limits money."""
    idle = [sum_ for sum_ in multiples if not problem.market.cost[..., sum_].any()]
    moved = [i for sum_ in idle for i in sum_ if not multiples[sum_][0] <= 1 <= multiples[sum_][1]]
    named = listing(analysis.model.media[i] for i in moved or (idle[0] if idle else ()))
    text = f"A change limits spend in money, and so does not apply to {named}, which has no cost."
    if idle and len(idle) == len(multiples):
        raise InputError(f"{text} Give its cost per unit, or set its level with a pin.")
    problem.note(bool(moved), text)


def _statement(analysis: Analysis, multiples: Mapping[Sum, Range]) -> str:
    ranges = set(multiples.values())
    if len(ranges) != 1 or set(multiples) != {(i,) for i in range(len(analysis.model.media))}:
        is_partial = len({i for channels in multiples for i in channels}) < len(
            analysis.model.media
        )
        rest = ", and the other channels are free to move" * is_partial
        return f" Totals stay within the changes that you gave{rest}." * bool(ranges)
    least, most = (100 * (end - 1) for end in ranges.pop())
    upper = f"to {most:+.4g}%" if most < np.inf else "or more"
    return f" Each channel's total may change by {least:+.4g}% {upper}."


def _absolute(
    analysis: Analysis, problem: PlanningProblem, naming: Naming, totals: Any, cells: np.ndarray
) -> Iterator[tuple[np.ndarray, float, float]]:
    if not isinstance(totals, Mapping | None):
        raise InputError(f"totals is {totals!r}; give a dictionary, such as {{'tv': (0, 5000)}}.")
    by_span: dict[str, dict[str, Any]] = {}
    for key, value in (totals or {}).items():
        name, at, when = str(key).rpartition("@")
        is_whole = not at or key in (*analysis.model.media, *naming.labels.values())
        by_span.setdefault("" if is_whole else when, {})[key if is_whole else name.strip()] = value
    dates = analysis.panel.dates(*np.nonzero(problem.dated)).reshape(cells.shape[:2])
    for when, given in by_span.items():
        during = spans.read(analysis.panel.calendar, when, "totals").holds(dates)
        if not during.any():
            raise InputError(
                f"totals names {when}, but the plan runs from {dates.min()} to {dates.max()}."
            )
        for channels, (name, value) in sums(analysis, naming, "totals", given).items():
            least, most = read_range(f"The totals of '{name}'", value)
            if not 0 <= least <= most or least == np.inf:
                raise InputError(
                    f"The totals of '{name}' are {value!r}; give a range from zero or more, with "
                    "the lower end first."
                )
            yield cells[during][:, channels].ravel(), least, most


def sums(
    analysis: Analysis, naming: Naming, what: str, given: Mapping[str, Any]
) -> dict[Sum, tuple[str, Any]]:
    """A group, or "all", limits the sum of its channels. A wildcard limits each that it matches."""
    media, added, singles = analysis.model.media, {}, {}
    channels = {fold(name) for c in media for name in (c, naming.label(c))}
    groups = {fold(group): naming.members(group, media) for group in naming.groups.values()}
    for key, value in given.items():
        members = ({ALL: media} | groups).get(fold(str(key)))
        if members and fold(str(key)) not in channels:
            added[tuple(map(media.index, members))] = key, value
        else:
            singles[key] = key, value
    return {(i,): entry for i, entry in by_channel(analysis, what, singles, naming).items()} | added
