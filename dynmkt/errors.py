"""What dynmkt raises and warns with."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable
from typing import Any

_PASSED_THROUGH = ("dynmkt", "contextlib", "functools")


class InputError(ValueError):
    """The error raised when the data or the options cannot be used.

    It is a `ValueError`. Its message says where the fault is, and what to do about it.

    Example:
        >>> try:
        ...     dm.read("sales.csv", decimal=";")
        ... except dm.InputError as error:
        ...     print(error)
        The decimal mark is ';'; it must be . or a comma.
    """


class NoRowsError(InputError):
    """A table has no rows. A caller that knows how many it needs can add that to the message."""


class NothingToFitError(InputError):
    """No series can be fitted. `series` has columns of their keys, statuses and reasons."""

    series: dict[str, Any]


class DataWarning(UserWarning):
    """The warning that the data were used, after a repair or an assumption.

    It is a `UserWarning`. Its message describes what was repaired or assumed.

    Example:
        >>> import pathlib, warnings
        >>> _ = pathlib.Path("export.csv").write_text("My report\\nweek,sales\\n1,120\\n2,135\\n")
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", dm.DataWarning)
        ...     table = dm.read("export.csv")
        >>> print(caught[0].message)
        export.csv: the header is row 2, so the 1 line above it is not data.
    """


def warn(message: str) -> None:
    """Give a `DataWarning`, which points to the line of the user's program that led to it."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_THROUGH:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, DataWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 12) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [f"'{name}'" for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    folded = {option.casefold(): option for option in known}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean '{folded[nearest[0]]}'?" if nearest else ""


def counted(count: int, noun: str) -> str:
    """A count with its noun, in the plural unless the count is one."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def require_integer(name: str, value: object, least: int) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; it must be a whole number, at least {least}.")


def require_positive(name: str, value: object) -> None:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise InputError(f"{name} is {value!r}; it must be a positive number.")


def one_of(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} is {value!r}; choose from {listing(choices)}.")
