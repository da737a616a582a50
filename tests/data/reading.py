"""Reading a table as a fit does, without the fit."""

import warnings

import numpy as np
import pandas as pd

import dynmkt as dm
from dynmkt.data import intake
from dynmkt.data.table import Table
from dynmkt.data.tidy import Layout

MODEL = dm.models.NerloveArrow(y="sales", media="tv")


def gather(data, model=MODEL, spend=None, **layout):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dm.DataWarning)
        spend = spend if spend is None else Table(spend)
        return intake.gather(Table(data), model, Layout(**layout), spend)[0]


def amounts(rows, seed=0):
    """Simulated sales and spend in whole units, with some spend below 1,000 and some above."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {"sales": rng.integers(3000, 9000, rows), "tv": rng.integers(300, 2500, rows)}
    )


def in_order(records, column="sales"):
    return records.values[column][np.lexsort((records.ticks, records.series))]


def dates(records):
    return pd.DatetimeIndex(records.calendar.dates(np.unique(records.ticks)))


def said(records):
    return " ".join(records.notes)


def saved(folder, content, name="export.csv"):
    """The path of a new file that holds a frame as CSV, or some text or bytes."""
    content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
