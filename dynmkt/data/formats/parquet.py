"""Parquet files that are too large for memory, read and written a block of series at a time."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.errors import InputError, listing, suggestion

_BATCH = 2**18  # rows that are decoded at once
_MARK = b"dynmkt"  # in the metadata of the files that `Writer` makes, which it may replace


class Blocks:
    """A file's rows, in blocks of about `rows` that hold whole series.

    It reads the keys once at the start, and refuses a file in which a series' rows lie apart.
    """

    def __init__(self, path: Path, by: Sequence[str], rows: int) -> None:
        self.path = path
        with self._opened() as file:
            names, total = file.schema_arrow.names, file.metadata.num_rows
        for name in (name for name in by if name not in names):
            raise InputError(
                f"There is no column '{name}' in {path.name}.{suggestion(name, names)} Its columns "
                f"are {listing(names, 40)}."
            )
        if not total:
            raise InputError(f"There are 0 rows in {path.name}.")
        starts = np.append(self._starts(by), total)
        even = np.linspace(0, total, -(-total // rows) + 1).round()
        self.series, self._cuts = len(starts) - 1, np.unique(starts[np.searchsorted(starts, even)])

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        import pyarrow.parquet

        try:
            with pyarrow.parquet.ParquetFile(
                self.path, buffer_size=2**20, pre_buffer=False
            ) as file:
                yield file
        except (pyarrow.ArrowException, OSError) as error:
            raise InputError(f"{self.path} cannot be read as a Parquet file ({error}).") from None

    def _batches(self, columns: Sequence[str] | None = None) -> Iterator[pd.DataFrame]:
        with self._opened() as file:
            for batch in file.iter_batches(_BATCH, columns=columns):
                yield batch.to_pandas(ignore_metadata=True)

    def _starts(self, by: Sequence[str]) -> np.ndarray:
        """The row at which each series begins."""
        starts, hashes, last, offset = [], [], None, 0
        for keys in self._batches(by):
            codes = pd.util.hash_pandas_object(keys, index=False).to_numpy()
            is_new = np.append(last is None or codes[0] != last, codes[1:] != codes[:-1])
            starts.append(offset + np.flatnonzero(is_new))
            hashes.append(codes[is_new])
            last, offset = codes[-1], offset + len(codes)
            if len(starts) & (len(starts) - 1) == 0:  # ever more seldom, and so at little cost
                self._refuse_repeats(by, starts, hashes)
        self._refuse_repeats(by, starts, hashes)
        return np.concatenate(starts)

    def _refuse_repeats(self, by: Sequence[str], starts: Any, hashes: Any) -> None:
        if (repeats := pd.Index(np.concatenate(hashes)).duplicated()).any():
            raise InputError(
                f"In {self.path.name}, row {np.concatenate(starts)[repeats.argmax()] + 1} returns "
                f"to an earlier series. Sort the file by {listing(by)}, so that each series' rows "
                "are together."
            )

    def __iter__(self) -> Iterator[pd.DataFrame]:
        """Each block, indexed by the file's row numbers."""
        batches, held = self._batches(), []
        for first, stop in pairwise(self._cuts.tolist()):
            while sum(map(len, held)) < stop - first:
                held.append(next(batches))
            rows = pd.concat(held, ignore_index=True)
            block, held = rows.iloc[: stop - first], [rows.iloc[stop - first :].copy()]
            block = block.set_axis(pd.RangeIndex(first + 1, stop + 1))
            block.attrs["source"] = self.path.name
            yield block


class Writer:
    """A context that adds rows to a file, which gets its name only if the context ends well."""

    def __init__(self, path: Path) -> None:
        import pyarrow.parquet

        self.path, self._unfinished = path, path.with_name(f".{path.name}.{os.getpid()}.partial")
        self._file: Any = None
        self._waiting: list[pd.DataFrame] = []
        is_ours = not path.exists()
        with contextlib.suppress(pyarrow.ArrowException, OSError):
            is_ours = is_ours or _MARK in (pyarrow.parquet.read_schema(path).metadata or {})
        if not is_ours:
            raise InputError(f"{path} exists, and dynmkt did not write it. Name another folder.")

    def add(self, table: pd.DataFrame, is_typical: bool = True) -> None:
        """The first typical table that has rows sets the columns. Any that is absent is blank."""
        self._waiting.append(table)
        if self._file is not None or (is_typical and len(table)):
            self._flush()

    def _flush(self) -> None:
        import pyarrow
        import pyarrow.parquet

        tables = [pyarrow.Table.from_pandas(t, preserve_index=False) for t in self._waiting]
        if self._file is None:
            fields = [(field.name, _stable(field.type)) for field in tables[-1].schema]
            schema = pyarrow.schema(fields, {_MARK: b"1"})
            self._file = pyarrow.parquet.ParquetWriter(self._unfinished, schema)
        for table in filter(len, tables):
            schema, blank = self._file.schema, pyarrow.nulls(len(table))
            columns = [
                table[name] if name in table.schema.names else blank for name in schema.names
            ]
            self._file.write_table(pyarrow.table(columns, names=schema.names).cast(schema))
        self._waiting.clear()

    def __enter__(self) -> "Writer":
        return self

    def __exit__(self, error: type | None, *details: Any) -> None:
        try:
            if error is None and self._waiting:
                self._flush()
            if self._file is not None:
                self._file.close()
                if error is None:
                    self._unfinished.replace(self.path)
        finally:
            self._unfinished.unlink(missing_ok=True)


def _stable(kind: Any) -> Any:
    """The type that suits every block: a blank column is text, and categories are their values."""
    import pyarrow

    kind = kind.value_type if pyarrow.types.is_dictionary(kind) else kind
    return pyarrow.large_string() if pyarrow.types.is_null(kind) else kind
