"""Columns as a model names them: lists, wildcards, and the names of their effects."""

import fnmatch
from collections.abc import Iterable, Sequence

REFERENCE = " (reference)"  # it ends the name of the value of a text that has no effect of its own


def names(columns: str | Iterable[str] | None) -> tuple[str, ...]:
    """One column or several, as a tuple."""
    if columns is None:
        return ()
    return tuple(map(str, columns)) if is_collection(columns) else (str(columns),)


def is_collection(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def matching(pattern: str, columns: tuple[str, ...]) -> list[str]:
    """The columns that a name stands for. An exact name wins; otherwise * and ? are wildcards."""
    wild = pattern.casefold().replace("[", "[[]")
    matches = [column for column in columns if fnmatch.fnmatchcase(column.casefold(), wild)]
    return [pattern] if pattern in columns else matches


def spelt_out(pattern: str, columns: tuple[str, ...]) -> list[str]:
    """`matching`, or for a control that is text the columns of its values."""
    return matching(pattern, columns) or matching(f"{pattern}=*", columns)


def resolved(columns: Sequence[str]) -> bool:
    """Whether no wildcard is left. The value of a control that is text may hold one."""
    return not any(set(c.partition("=")[0]) & set("*?") for c in columns)


def including(controls: str | Iterable[str] | None, added: Iterable[str]) -> tuple[str, ...]:
    """The controls, and once each the columns that a model reads in some role of their own."""
    listed = tuple(dict.fromkeys(names(controls)))
    return listed + tuple(c for c in dict.fromkeys(added) if not matching(c, listed))


def effect_name(column: str, taken: object) -> str:
    """A column's effect goes by the column's name, unless the model has taken that."""
    return f"effect[{column}]" if taken else column


def references(controls: tuple[str, ...]) -> tuple[str, ...]:
    """The controls that stand for the reference value of a text."""
    return tuple(c for c in controls if c.endswith(REFERENCE))
