"""A user's frame, with columns found by name and faults reported by place."""

import fnmatch
import re
from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from dynmkt.errors import InputError, listing, suggestion

_BLANKS = ("", "na", "n/a", "nan", "null")


class Table:
    def __init__(self, frame: Any) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"The data must be a DataFrame, not {type(frame).__name__}.")
        self.frame = frame
        self.source = frame.attrs.get("source", "the data")
        self.names = [str(name) for name in frame.columns]
        if len(frame) == 0:
            raise InputError(f"There are 0 rows in {self.source}.")

    def __len__(self) -> int:
        return len(self.frame)

    def expand(self, patterns: Iterable[str], without: Iterable[str] = ()) -> tuple[str, ...]:
        """Column names. An exact name wins; otherwise * and ? match any column not in `without`."""
        found, without = [], set(without)
        for pattern in patterns:
            if pattern in self.names or not re.search(r"[*?]", pattern):
                found.append(pattern)
                continue
            wild = pattern.replace("[", "[[]")
            matches = [n for n in self.names if fnmatch.fnmatchcase(n, wild) and n not in without]
            if not matches:
                raise InputError(f"No column of {self.source} matches '{pattern}'. {self._menu()}")
            found += [name for name in matches if name not in found]
        return tuple(found)

    def column(self, name: str) -> pd.Series:
        if name not in self.names:
            hint = suggestion(name, self.names)
            raise InputError(f"There is no column '{name}' in {self.source}.{hint} {self._menu()}")
        if self.names.count(name) > 1:
            raise InputError(f"Several columns of {self.source} are named '{name}'. Rename them.")
        return self.frame.iloc[:, self.names.index(name)]

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats, with NaN for a blank."""
        column = self.column(name)
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(float, na_value=np.nan)
        else:
            text = column.astype("string").fillna("").str.strip()
            blank = text.str.lower().isin(_BLANKS).to_numpy()
            values = pd.Series(pd.to_numeric(text, errors="coerce")).to_numpy(
                float, na_value=np.nan
            )
            self.check(
                name, np.isnan(values) & ~blank, "is not a number. Correct it or leave it empty"
            )
        self.check(name, np.isinf(values), "is not a finite number. Correct it or leave it empty")
        return values

    def check(self, name: str, faulty: np.ndarray, problem: str) -> None:
        """Refuse the first faulty row of a column, if there is one."""
        if faulty.any():
            others = int(faulty.sum()) - 1
            self.refuse(
                name,
                int(faulty.argmax()),
                problem + (f" ({others} more like it)" if others else ""),
            )

    def refuse(self, name: str, row: int, problem: str) -> NoReturn:
        value = self.column(name).iloc[row]
        shown = "an empty cell" if pd.isna(value) else f"'{str(value).removesuffix('.0')[:60]}'"
        raise InputError(f"In {self.source}, column '{name}', {self.row(row)}: {shown} {problem}.")

    def row(self, position: int) -> str:
        return f"row {self.frame.index[position]}"

    def _menu(self) -> str:
        return f"Its columns are {listing(self.names, 40)}."
