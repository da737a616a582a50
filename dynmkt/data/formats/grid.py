"""Turning a file's rows into a frame: the header is found, and titles and notes are left out."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from dynmkt.data.text import is_total
from dynmkt.errors import InputError, counted

_BATCH = 50_000  # rows held as Python objects at once
_TEXT = pd.Series(["text"]).dtype  # `object` before pandas 3
_PADDED_DASH = r"\s*-\s\s+"  # how Excel's accounting formats write zero

Row = list[Any]


def _filled(row: Row) -> Row:
    return [cell for cell in row if cell is not None and str(cell).strip()]


def _is_data(row: Row) -> bool:
    cells = _filled(row)
    return 3 * sum(bool(re.fullmatch(r"\W*\d[\W\d]*", str(cell))) for cell in cells) >= len(cells)


def _is_comment(row: Row) -> bool:
    return len(row) > 0 and bool(re.fullmatch(r"#( .*)?", str(row[0]))) and len(_filled(row)) == 1


def _find_header(rows: list[Row], source: str) -> int:
    """The widest row above the first full row of data."""
    widths = [0 if _is_comment(row) else len(_filled(row)) for row in rows]
    if not any(widths):
        raise InputError(f"{source} is empty.")
    counts = Counter(filter(None, widths))
    modal = max(counts, key=lambda width: (counts[width], width))
    full = [i for i, width in enumerate(widths) if width >= modal]
    first = next((i for i in full if _is_data(rows[i])), full[0] + 1)
    above = [i for i in range(first) if 2 * widths[i] > modal and not _is_data(rows[i])]
    if not above:
        raise InputError(
            f"{source} has no row of column names above its numbers. Add one, or give --header-row."
        )
    return max(above, key=lambda i: (min(widths[i], modal), -i if modal > 2 else i))


def _first_table(
    numbered: Iterator[tuple[int, Row]], source: str, warn: Callable[[str], None]
) -> Iterator[tuple[int, Row]]:
    """The rows up to the next header. Google Analytics puts comments between its tables."""
    after_comment = False
    for number, row in numbered:
        if _is_comment(row) or not _filled(row):
            after_comment |= _is_comment(row)
        elif after_comment and not _is_data(row):
            warn(
                f"{source} holds another table from row {number}, which is not read. To read that "
                f"one, give --header-row {number}."
            )
            return
        else:
            after_comment = False
            yield number, row


def tabulate(
    rows: Iterator[Row],
    source: str,
    header_row: int | None,
    warn: Callable[[str], None],
    text: bool,
) -> tuple[pd.DataFrame, list[int]]:
    """The cells under the header, less empty rows and a footnote, and each column's position."""
    if header_row is not None and not 1 <= header_row <= 10**7:
        raise InputError(f"{source} has no row {header_row} to be its header.")
    top = list(itertools.islice(rows, max(100, header_row or 0)))
    if (header_row or 0) > len(top):
        raise InputError(f"{source} has no row {header_row} to be its header.")
    end = _end_of_first_table(top)
    at = _find_header(top[:end], source) if header_row is None else header_row - 1
    if title := [row for row in top[:at] if _filled(row)]:
        lines = f"the {counted(len(title), 'line')} above it {'is' if len(title) == 1 else 'are'}"
        warn(f"{source}: the header is row {at + 1}, so {lines} not data.")
    width = max(len(row) for row in top[at:]) if not text else len(top[at])
    names = [" ".join(str(cell or "").split()) for cell in [*top[at], *[None] * width][:width]]

    numbered: Any = enumerate(itertools.chain(top[at + 1 :], rows), at + 2)
    if any(map(_is_comment, title)):
        numbered = _first_table(numbered, source, warn)
    parts, short = [], []
    while batch := list(itertools.islice(numbered, _BATCH)):
        for number, row in batch:
            if len(row) == width:
                continue
            if (extra := _filled(row[width:])) and all(map(is_total, extra)):
                warn(f"{source}: row {number} holds totals, and is left out.")
                row.clear()
            elif extra:
                raise InputError(
                    f"In {source}, row {number} has more cells than the header's {width}. Quote "
                    "cells that hold the delimiter, or give --delimiter or --header-row."
                )
            short += [number] if text and len(row) < width and len(_filled(row)) > 1 else []
            row[:] = [*row, *[None] * width][:width]
        index, cells = zip(*batch, strict=True)
        parts.append(pd.DataFrame(list(cells), pd.Index(index), dtype=_TEXT if text else object))
    if not parts:
        return pd.DataFrame(columns=pd.Index(names)), list(range(width))
    if short:
        warn(
            f"{source}: {counted(len(short), 'row')} with too few cells, first row {short[0]}. "
            "The missing cells are taken as blank."
        )

    frame = pd.concat(parts).apply(_stripped if text else _stripped_cells).dropna(how="all")
    if width > 1 and (repeats := frame[0].eq(names[0]) & frame[1].eq(names[1])).any():
        warn(f"{source}: row {repeats.idxmax()} repeats the header. Such rows are left out.")
        frame = frame.loc[~repeats]
    while len(frame) > 1 and width > 2 and _is_footnote(frame.iloc[-1]):
        warn(f"{source}: row {frame.index[-1]} is a note and not data, so it is left out.")
        frame = frame.iloc[:-1]
    used = [i for i, name in enumerate(names) if name or frame.iloc[:, i].notna().any()]
    return frame.iloc[:, used].set_axis([names[i] or f"column {i + 1}" for i in used], axis=1), used


def _end_of_first_table(rows: list[Row]) -> int:
    """In a file that opens with comments, the place of the first one that follows some data."""
    if not (rows and _is_comment(rows[0])):
        return len(rows)
    data = (i for i, row in enumerate(rows) if len(_filled(row)) > 1 and _is_data(row))
    first = next(data, len(rows))
    return next((i for i in range(first, len(rows)) if _is_comment(rows[i])), len(rows))


def _stripped(column: pd.Series) -> pd.Series:
    stripped = column.str.strip()
    if (dashes := (stripped == "-").to_numpy()).any():
        stripped = stripped.mask(dashes & column.str.fullmatch(_PADDED_DASH, na=False), "0")
    return stripped.mask(stripped == "")


def _stripped_cells(column: pd.Series) -> pd.Series:
    cells = [(cell.strip() or None) if isinstance(cell, str) else cell for cell in column]
    return pd.Series(cells, column.index, dtype=object).infer_objects()


def _is_footnote(row: pd.Series) -> bool:
    cells = row.dropna()
    return len(cells) == 1 and bool(
        re.search(r"^[#*]|^[^\W\d]{3,}\W+[^\W\d]{2,}", str(cells.iloc[0]))
    )
