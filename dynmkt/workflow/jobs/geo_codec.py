"""The saved form of a geo design or experiment: its facts and its tables, as plain values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.workflow.jobs.codec import plain

_TYPES = {"f": "float64", "i": "int64", "b": "bool", "M": "datetime64[s]"}


def encode(table: pd.DataFrame) -> dict[str, Any]:
    index = [name for name in table.index.names if name is not None]
    flat = table.reset_index(drop=not index)
    columns = {
        name: {"type": _TYPES.get(values.dtype.kind, "text"), "values": plain(np.asarray(values))}
        for name, values in flat.items()
    }
    return {"index": index, "columns": columns}


def decode(stored: Mapping[str, Any]) -> pd.DataFrame:
    columns = {
        name: np.array(c["values"], object if c["type"] == "text" else c["type"])
        for name, c in stored["columns"].items()
    }
    table = pd.DataFrame(columns)
    return table.set_index(stored["index"]) if stored["index"] else table
