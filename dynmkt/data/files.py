"""Reading a file into a frame."""

import os
from pathlib import Path

import pandas as pd

from dynmkt.errors import InputError


def read(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a CSV file. The index holds each row's line number, which messages quote."""
    try:
        frame = pd.read_csv(path, keep_default_na=False, na_values=[""], skip_blank_lines=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as CSV: {error}") from None
    frame.index = pd.RangeIndex(2, len(frame) + 2, name="row")
    frame = frame.dropna(how="all")
    frame.attrs["source"] = Path(path).name
    return frame
