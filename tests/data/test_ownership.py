"""A user's frame and the records read from it never change each other, on any pandas."""

import copy

import numpy as np
import pandas as pd
import pytest

from tests.data.reading import amounts, gather

WEEKS = {
    "dates": pd.date_range("2024-01-01", periods=20, freq="7D"),
    "numbers": np.arange(1, 21),
    "text": [f"2024-W{week:02}" for week in range(1, 21)],
}


@pytest.mark.parametrize("weeks", WEEKS)
@pytest.mark.parametrize("kind", ["float64", "int64", "Float64"])
def test_reading_leaves_a_frame_alone_and_a_later_edit_leaves_the_records_alone(weeks, kind):
    data = amounts(20).astype(kind).assign(week=WEEKS[weeks], shop=7)
    data.iloc[3, 1] = 0 if kind == "int64" else np.nan
    original = copy.deepcopy(data)
    records = gather(data, date="week", by=("shop",))
    pd.testing.assert_frame_equal(data, original)

    def numbers():
        return [records.ticks, records.series, records.keys.to_numpy(), *records.values.values()]

    before = copy.deepcopy(numbers())
    data.loc[0, "shop"] = 8
    for column in range(3):
        data.iloc[0, column] = data.iloc[9, column]
    np.testing.assert_equal(numbers(), before)
