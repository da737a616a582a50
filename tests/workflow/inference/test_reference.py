"""Fits to public data against values that were computed independently."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dynmkt as dm
from tests import shared
from tests.markets import fit

DATES = {
    "pinkham_annual.csv": "year",
    "insurance_tv.csv": "month",
    "cheese_panel.csv": "week_index",
}


@pytest.mark.parametrize("entry", range(5))
def test_reference_fits(entry):
    case = shared.golden()["fits"][entry]
    data = dm.read(shared.path(f"data/{case['file']}"))
    if case["series"]:
        data = data[data["retailer"] == case["series"]]
    model = dm.models.NerloveArrow(y=case["y"], media=case["media"], controls=case["controls"])
    gamma = None if case["gamma"] == "inf" else case["gamma"]
    (found,) = dm.fit(model, data, date=DATES[case["file"]], gamma=gamma).to_dict()["series"]
    assert found["criterion"] == pytest.approx(case["loglik"], abs=1e-5)
    assert found["loglik"] == (None if gamma else found["criterion"])
    assert found["params"].keys() == case["params"].keys()
    for name, expected in case["params"].items():
        ours = found["params"][name]
        assert ours["at_bound"] == (expected["se"] is None)
        for key, value in expected.items():
            assert ours[key] == (value and pytest.approx(value, rel=1e-3))


@pytest.mark.parametrize(
    ("name", "date", "by", "y", "media"),
    [
        ("cheese", "week_index", ["retailer"], "volume", ["disp"]),
        ("orange_juice", "week", ["store", "brand"], "move", ["feat", "deal"]),
    ],
)
def test_panels_reach_the_reference_optima(name, date, by, y, media):
    model = dm.models.NerloveArrow(y=y, media=media, controls="price")
    result = fit(dm.read(shared.path(f"data/{name}_panel.csv")), model, date=date, by=by)
    reference = pd.read_csv(shared.path(f"reference/{name}_optima.csv"), index_col=by)
    shortfall = reference["loglik"] - result.series["loglik"]
    assert len(shortfall) == len(reference)
    assert (result.series["status"] == "ok").all()
    assert (shortfall < 0.001).mean() >= 0.99
    for column in ("se", "se_sandwich"):
        assert np.array_equal(result.params[column].isna(), result.params["reason"] != "")
    wide = result.params["estimate"].unstack()
    assert_allclose(wide["state_var"][wide["carryover"] == 0], 0)
