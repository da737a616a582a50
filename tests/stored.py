"""Files in the saved formats, of simulated data, which every later release must open."""

from pathlib import Path

import pandas as pd
from numpy.testing import assert_allclose

import dynmkt as dm

SAVED = Path(__file__).parent / "workflow" / "saved"


def check(name, periods=3):
    """A saved fit gives the forecast that was stored beside it."""
    found = dm.load(SAVED / f"{name}.dynmkt").forecast(periods=periods)
    expected = pd.read_csv(SAVED / f"{name}.csv", dtype=str)
    labels = found.index.to_frame().astype(str)
    assert labels.to_numpy().tolist() == expected[labels.columns].to_numpy().tolist()
    assert_allclose(found, expected[found.columns].astype(float), rtol=1e-9)
