"""The labels and groups that a user gives to channels and controls."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from dynmkt.errors import InputError, listing, suggestion
from dynmkt.models.declarations.columns import is_collection, matching, names

# The parts of an outcome that are not inputs. They share tables with the inputs.
PARTS = {
    "baseline": "Underlying demand",
    "starting_stock": "Spend before the data",
    "season": "Season",
    "holidays": "Holiday calendar",
    "inseparable": "Inputs that move together",
    "unexplained": "Unexplained",
}
_LEVELS = ("channel", "driver", "column", "parameter", "quantity", "state")
_SENTENCES = ("text", "message")


@dataclass(frozen=True)
class Naming:
    """By column, its label and the name of its group. Most columns have neither."""

    labels: Mapping[str, str] = field(default_factory=dict)
    groups: Mapping[str, str] = field(default_factory=dict)

    def updated(self, columns: Sequence[str], labels: Any, groups: Any) -> "Naming":
        """This naming with a user's `labels` and `groups`, where those are not None."""
        naming = Naming(
            self.labels if labels is None else _by_column("labels", labels, columns),
            self.groups if groups is None else _by_column("groups", groups, columns),
        )
        shown = Counter(map(naming.label, columns))
        for column, label in naming.labels.items():
            if shown[label] > 1 or (label != column and label in (*columns, *PARTS)):
                raise InputError(
                    f"The label '{label}' of '{column}' is also the name of something else. Give "
                    "each column a label of its own, and use groups to put columns together."
                )
        for group in dict.fromkeys(naming.groups.values()):
            outside = (c for c in columns if naming.groups.get(c) != group)
            if group in PARTS or any(group in (c, naming.label(c)) for c in outside):
                raise InputError(
                    f"The group '{group}' has the name of something outside it. Rename the group."
                )
        return naming

    def label(self, column: str) -> str:
        return self.labels.get(column, column)

    def members(self, group: str, columns: Sequence[str]) -> list[str]:
        return [column for column in columns if self.groups.get(column) == group]

    def name(self, name: Any) -> Any:
        """A column's label, or a name such as roi[tv] with the label in its brackets."""
        if not isinstance(name, str) or name in self.labels:
            return self.labels.get(name, name)
        head, bracket, inner = name.partition("[")
        if not (bracket and inner.endswith("]")):
            return name
        columns = [inner[:-1]] if inner[:-1] in self.labels else inner[:-1].split(",")
        return f"{head}[{','.join(map(self.label, columns))}]"

    def text(self, text: str) -> str:
        """A message with labels in place of the columns that it quotes or brackets."""
        if not self.labels:
            return text
        columns = "|".join(map(re.escape, self.labels))
        return re.sub(rf"(?<=['\[])({columns})(?=['\]])", lambda m: self.labels[m[1]], text)

    def table(self, table: pd.DataFrame, wide: bool = False) -> pd.DataFrame:
        """A table with labels in its index and messages, and in its header if it is `wide`."""
        if not self.labels:
            return table
        table = table.rename(columns=self._renaming(table.columns)) if wide else table.copy()
        for level in self._levels(table):
            renaming = self._renaming(table.index.unique(level))
            table = table.rename(index=renaming, level=level if table.index.nlevels > 1 else None)
        for name in () if wide else table.columns.intersection(_SENTENCES):
            table[name] = [self.text(text) for text in table[name]]
        if "columns" in table and not wide:
            table["columns"] = [", ".join(map(self.label, c.split(", "))) for c in table["columns"]]
        if "could_be_zero" in table.attrs:
            table.attrs["could_be_zero"] = list(map(self.name, table.attrs["could_be_zero"]))
        return table

    def _levels(self, table: pd.DataFrame) -> list[str]:
        """A level that gave way to a key column of the same name ends in an underscore."""
        present = table.index.names
        return [f"{n}_" if f"{n}_" in present else n for n in _LEVELS if n in present]

    def _renaming(self, index: pd.Index) -> dict[Any, Any]:
        """A column whose name the model has taken is listed as effect[name]."""
        return {name: self.name(name) for name in index if f"effect[{name}]" not in index}


def _by_column(option: str, given: Any, columns: Sequence[str]) -> dict[str, str]:
    """Texts by column. A group may also be given as its name and a list of its columns."""
    if not isinstance(given, Mapping):
        raise InputError(f"{option} is {given!r}; give a dictionary, such as {{'tv': 'TV'}}.")
    texts = {}
    for key, value in given.items():
        is_list = option == "groups" and is_collection(value)
        patterns, text = (names(value), key) if is_list else ([str(key)], value)
        if not (isinstance(text, str) and text.strip()):
            raise InputError(f"In {option}, '{patterns[0]}' is given {text!r}; give some text.")
        for pattern in patterns:
            if not (matches := matching(pattern, tuple(columns))):
                raise InputError(
                    f"{option} names '{pattern}', which is no channel or control."
                    f"{suggestion(pattern, columns)} They are {listing(columns)}."
                )
            texts |= dict.fromkeys(matches, " ".join(text.split()))
    return texts
