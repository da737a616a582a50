"""Every option, and every column of a side table, is either used or named to the user.

An option that asks for a different answer, such as `expected_size`, is refused if the call cannot
honour it. An option that only sets the effort, such as `warmup`, cannot make the answer wrong by
going unused, so the call goes on with a warning that names it.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from dynmkt.data.table import Table
from dynmkt.data.text import fold
from dynmkt.errors import InputError, listing, warn


class Need(NamedTuple):
    """What an option needs in order to have an effect.

    Attributes:
        met: Whether the call at hand meets the need.
        reason: The end of the sentence "The option has no effect, because ...".
        harmless: The option only sets the effort, so the answer is right without it.
    """

    met: Callable[[Any], Any]
    reason: str
    harmless: bool = False


ALWAYS = Need(lambda call: True, "")


def changed(*settings: Any) -> list[str]:
    """The fields of some dataclasses whose values are not their defaults."""
    return [
        field.name
        for values in settings
        for field in fields(values)
        if _differs(getattr(values, field.name), getattr(type(values)(), field.name))
    ]


def _differs(value: Any, default: Any) -> bool:
    return value is not None if default is None else value != default


def check_options(given: Iterable[str], needs: Mapping[str, Need], call: Any) -> None:
    """Refuse, or warn of, each given option whose need the call does not meet.

    Every option must have an entry in `needs`, so that none can be added without saying when it is
    used.
    """
    for name in given:
        if not (need := needs[name]).met(call):
            flag = "--" + name.replace("_", "-")
            message = f"The option {name} ({flag}) has no effect, because {need.reason}."
            if not need.harmless:
                raise InputError(f"{message} Leave it out.")
            warn(message)


def refuse_unread(table: Table, known: Iterable[str]) -> None:
    """Refuse a side table in which any column could change the meaning of a row.

    Call this once the table has been read. `known` lists the columns that it may have.
    """
    if unread := table.unread():
        raise InputError(
            f"In {table.source}, {listing(unread)} is not read, so it would have no effect. Rename "
            f"it or remove it. The columns that are read are {listing(known)}."
        )


def warn_unread(table: Table, known: Iterable[str] = ()) -> None:
    """Name the unread columns of a side table that is often a slice of a wider one.

    A table of future inputs, for example, may be cut from the data with all its columns. `known`
    lists those that need no mention, such as the outcome.
    """
    expected = set(map(fold, known))
    if unread := [name for name in table.unread() if fold(name) not in expected]:
        message = f"In {table.source}, nothing is read from {listing(unread)}."
        warn(message)


def warn_overruled(option: str, entries: Iterable[Any]) -> None:
    """Name the entries of an option by channel that later entries overrule for every channel."""
    if named := listing(entries):
        message = f"{option} has {named}, which has no effect, because a later entry overrules it."
        warn(f"{message} Put the general entry first.")
