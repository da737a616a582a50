"""Lift tests, as a posterior reads them."""

from typing import Any, NamedTuple


class LiftTests(NamedTuple):
    """Each field has an entry for each test of one series.

    Attributes:
        channel: The channel's place among the media.
        without, during: The series' spend in each period, without the test and with it.
        periods: How long the test ran.
        lift, error: The whole test's result, and its standard error.
        start: The time of its first period, or NaN if it has no dates.
        share: The share of this series' market that it covered.
        members: The number of series that it covered, or 0 if this is not one of them.
    """

    channel: Any
    without: Any
    during: Any
    periods: Any
    lift: Any
    error: Any
    start: Any
    share: Any
    members: Any
