"""Bad input is refused before any fitting, with a message that names it."""

import numpy as np
import pandas as pd
import pytest

import dynmkt as dm
from tests.markets import fit, market


def edited(column, row, value):
    data = market().astype({column: object})
    data.loc[row, column] = value
    return data.infer_objects()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (market().rename(columns={"radio": "radios"}), "no column 'radio'.*Did you mean 'radios'"),
        (edited("sales", 7, "lots"), "column 'sales', row 7: 'lots' is not a number"),
        (edited("price", 7, np.inf), "column 'price', row 7: 'inf' is not a finite"),
        (edited("tv", 7, -5.0), "column 'tv', row 7: '-5' is negative"),
        (
            edited("week", 7, pd.Timestamp("2022-01-03")),
            "row 7: '2022-01-03.* repeats the period of row 0",
        ),
        (edited("week", 7, pd.Timestamp("2022-02-22")), "row 7: '2022-02-22.* is not a whole week"),
        (edited("week", 7, pd.NaT), "column 'week', row 7: an empty cell"),
        (edited("region", 7, None), "column 'region', row 7: an empty cell"),
        (market().assign(week=np.r_[1:108, 10**9]), "row 107: '1000000000' makes its series"),
        (market()[:0], "0 rows"),
        (market()[:1], "1 usable row, and 7 parameters need at least 10"),
        (market()[:9], "9 usable rows"),
        (market().assign(sales=3), "'sales' never varies"),
        (pd.concat([market(), market()["tv"]], axis=1), "Several columns.*'tv'"),
        ([1, 2], "DataFrame"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faulty_data(data, message):
    with pytest.raises(dm.InputError, match=message):
        fit(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"holdout": -1}, "holdout"),
        ({"holdout": 200}, "0 usable rows before the holdout of 200"),
        ({"kappa": 2}, "kappa"),
        ({"gamma": float("nan")}, "gamma"),
        ({"gamma": 1, "robust": True}, "only one"),
        ({"panel": "C"}, "needs the minimax filter"),
        ({"fixed": {"carry_over": 0.5}}, "Did you mean 'carryover'"),
        ({"fixed": {"carryover": 1.5}}, r"outside \[0, 1\]"),
        ({"gaps": "drop"}, "'mean'"),
        ({"by": "tv"}, "only one role"),
        ({"model": dm.models.NerloveArrow(y="sales", media="print_*")}, r"matches 'print_\*'"),
    ],
)
def test_faulty_options(options, message):
    with pytest.raises(dm.InputError, match=message):
        fit(market(), **options)
