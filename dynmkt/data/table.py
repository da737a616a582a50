"""A user's frame, with columns found by name and faults reported by place."""

import fnmatch
import os
import re
from collections.abc import Iterable
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from dynmkt.data.formats.conversion import mark_remark, shrunk_thousands
from dynmkt.data.formats.files import read
from dynmkt.data.numbers import Column, holds_text, names_money, usual_mark
from dynmkt.data.text import fold
from dynmkt.errors import InputError, NoRowsError, counted, listing, suggestion

INDEX = "(index)"  # the name of dates that come in an index with no name
# From pandas 3, a frame copies a column before writing to it, so a view of the column is safe.
_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


class Origin(NamedTuple):
    """Where a column's numbers came from: the table, the column, and the label of each row."""

    source: str
    column: str
    rows: Any


class Table:
    """`notes` gathers what was repaired or assumed in the table as a whole."""

    def __init__(self, data: Any, source: str = "the data", with_index: bool = True) -> None:
        if isinstance(data, str | os.PathLike):
            data = read(data)
        elif type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
            data = data.lazy().collect().to_pandas()
        if not isinstance(data, pd.DataFrame):
            raise InputError(f"The data must be a DataFrame or a path, not {type(data).__name__}.")
        self.attrs, self.source = data.attrs, data.attrs.get("source", source)
        self.notes: list[str] = []
        self.origins: dict[str, Origin] = {}
        self.assembled: set[str] = set()  # the dates that were joined from several columns
        self._read: set[str] = set()
        self.money = set(data.attrs.get("money", ()))
        self.frame = data.copy(deep=False)
        for i, name in enumerate(data.index.names if with_index else ()):
            level = data.index.get_level_values(i)
            dated = isinstance(level, pd.DatetimeIndex | pd.PeriodIndex)
            dated |= holds_text(level)  # it may hold dates, and is harmless if not
            if (name is not None or dated) and (name or INDEX) not in self.frame.columns:
                self.frame[name or INDEX] = level
        if len(data) == 0:
            raise NoRowsError(f"There are 0 rows in {self.source}.")

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.frame.columns]

    def warn(self, note: str) -> None:
        if (note := f"In {self.source}, {note}") not in self.notes:
            self.notes.append(note)

    def origin(self, name: str) -> Origin:
        header = str(self.column(name).name)
        return self.origins.get(header) or Origin(self.source, header, self.frame.index)

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def expand(self, patterns: Iterable[str], without: Iterable[str] = ()) -> tuple[str, ...]:
        """Column names. An exact name wins; otherwise * and ? match any column not in `without`."""
        names, without = [], set(map(fold, without))
        for pattern in patterns:
            if self.has(pattern) or not re.search(r"[*?]", pattern):
                names.append(pattern)
                continue
            wild = fold(pattern).replace("[", "[[]")
            matches = [
                n
                for n in self.names
                if n != INDEX and fnmatch.fnmatchcase(fold(n), wild) and fold(n) not in without
            ]
            if not matches:
                raise InputError(f"No column of {self.source} matches '{pattern}'. {self._menu()}")
            names += [name for name in matches if name not in names]
        return tuple(names)

    def column(self, name: str) -> pd.Series:
        matches = self._matches(name)
        if not matches:
            hint = suggestion(name, self.names)
            raise InputError(f"There is no column '{name}' in {self.source}.{hint} {self._menu()}")
        if len(matches) > 1:
            raise InputError(f"Several columns of {self.source} are named '{name}'. Rename them.")
        self._read.add(self.names[matches[0]])
        return self.frame.iloc[:, matches[0]]

    def unread(self) -> list[str]:
        """The columns that hold something and that nothing has asked for by name.

        A first column with no name is the row labels that pandas and R write, and does not count.
        """
        ignored = (*self._read, INDEX, "column 1", "Unnamed: 0")
        return [
            name
            for name, (_, column) in zip(self.names, self.frame.items(), strict=True)
            if name not in ignored and column.notna().any()
        ]

    def decimal_marks(self, cells: Column) -> tuple[str | None, str | None]:
        """The decimal mark that the user gave, and the one that the other columns suggest."""
        decimal, default = self.attrs.get("decimal"), self.attrs.get("usual_decimal", ".")
        if decimal or cells.shown_mark or cells.implied_mark or not cells.is_doubtful:
            return decimal, default
        texts = (column for _, column in self.frame.items() if holds_text(column))
        others = [Column(column.iloc[:1000], must_be_numbers=True) for column in texts]
        guides = [other for other in others if other.is_money]
        return decimal, usual_mark(cells, guides, default)

    def numbers(self, name: str, dash_is_zero: bool = False) -> np.ndarray:
        """A column as floats, with NaN for a blank.

        A dash is zero among amounts in an accounting format, or if the caller says so.
        """
        column = self.column(name)
        if pd.api.types.is_numeric_dtype(column) and column.dtype.kind != "c":
            values = column.to_numpy(float, na_value=np.nan, copy=not _COPIES_ON_WRITE)
        else:
            cells = Column(column, must_be_numbers=True)
            if (dash_is_zero or cells.is_accounting) and (dashes := cells.zero_dashes()).any():
                self.warn(
                    f"a dash in '{name}' is read as zero ({counted(int(dashes.sum()), 'row')}, "
                    f"first {self.row(int(dashes.argmax()))}). If it means unknown, leave it empty."
                )
            decimal, default = self.decimal_marks(cells)
            values, problems = cells.numbers(decimal, default)
            for problem, rows in problems.items():
                self.check(name, rows, problem)
            if decimal is None and (note := mark_remark(name, cells, values, default)):
                self.warn(note)
            self.money |= {str(column.name)} if cells.is_money else set()
        self.check(name, np.isinf(values), "is not a finite number. Correct it or leave it empty")
        if (shrunk := shrunk_thousands(values[:2000])).any():
            row = int(shrunk.argmax())
            self.warn(
                f"'{name}' has small numbers with decimals, such as {values[row]:g} in "
                f"{self.row(row)}, among large whole ones. If a program took thousands separators "
                "for decimal marks, give the original file, or correct those cells."
            )
        return values

    def spend(self, name: str) -> np.ndarray:
        values = self.numbers(name, dash_is_zero=True)
        self.check(
            name,
            values < 0,
            "is negative, and spend cannot be. Correct it, or use the column as a control",
        )
        return values

    def is_money(self, name: str) -> bool:
        """Whether a column's name or cells show a currency."""
        header = str(self.column(name).name)
        return header in self.money or names_money(header)

    def check(self, name: str, faulty: np.ndarray, problem: str) -> None:
        """Refuse the first faulty row of a column, if there is one."""
        if faulty.any():
            others = int(faulty.sum()) - 1
            more = f" ({others:,} more like it)" if others else ""
            self.refuse(name, int(faulty.argmax()), problem + more)

    def refuse(self, name: str, row: int, problem: str) -> NoReturn:
        value = self.column(name).iloc[row]
        text = str(value).removesuffix(".0").removesuffix(" 00:00:00")[:60]
        shown = "an empty cell" if pd.isna(value) else f"'{text}'"
        raise InputError(f"In {self.source}, column '{name}', {self.row(row)}: {shown} {problem}.")

    def row(self, position: int) -> str:
        return f"row {self.frame.index[position]}"

    def _matches(self, name: str) -> list[int]:
        exact = [i for i, known in enumerate(self.names) if known == name]
        return exact or [i for i, known in enumerate(self.names) if fold(known) == fold(name)]

    def _menu(self) -> str:
        return f"Its columns are {listing(self.names, 40)}."
