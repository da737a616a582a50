"""One check of a series' results, and the verdict that follows from several."""

from collections.abc import Iterable
from typing import NamedTuple

VERDICTS = {"pass": "reliable", "warn": "caution", "fail": "unreliable"}


class Check(NamedTuple):
    """`status` is "pass", "warn" or "fail". `columns` are those in doubt, or none if all are."""

    series: int
    name: str
    status: str
    columns: tuple[str, ...]
    message: str


def verdict(checks: Iterable[Check]) -> str:
    return worst_verdict(check.status for check in checks)


def worst_verdict(statuses: Iterable[str]) -> str:
    """The verdict of the worst status."""
    return VERDICTS[max(statuses, key=list(VERDICTS).index, default="pass")]
