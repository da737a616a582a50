"""The marketing-mix model through the public calls, on simulated markets."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dynmkt as dm
from dynmkt.cli import main
from tests import mixes, stored
from tests.markets import notes

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
slow = pytest.mark.slow
MODEL = dm.models.MarketingMix(
    "sales",
    media=mixes.MEDIA,
    controls=["price", "event"],
    cost_columns={"tv": "paid"},
    harmonics=1,
)
NAMES = [f"roi[{c}]" for c in mixes.MEDIA]
TRUTH = mixes.ROI / [2, 1, 1]


def market(seed=0):
    table = mixes.market(seed)
    event = pd.Series([None, None, " Fair", None, "fair", "sale", None, None] * 13)
    sales = table["sales"] + 200 * (event == "sale")
    return table.assign(event=event, sales=sales, paid=2 * table["tv"])


DATA = market()


@pytest.fixture(scope="module")
def quick():
    return dm.fit(MODEL, DATA)


def test_the_quick_mode_recovers_the_market_and_its_totals_reconcile(quick):
    rows = quick.params.loc[[*NAMES, "price", "event=sale", "event=fair"]]
    assert (abs(rows["estimate"] - [*TRUTH, -80, 200, 0]) < 3 * rows["se"]).all()
    parts, returns = quick.contributions, quick.returns(horizon=0)
    np.testing.assert_allclose(parts.sum(axis=1), DATA["sales"])
    assert returns["cost"]["tv"] == pytest.approx(2 * returns["spend"]["tv"])
    # The first week's spend is part of the starting stock.
    first = DATA[mixes.MEDIA].iloc[0] / DATA[mixes.MEDIA].sum()
    brought = returns["average"] * returns["cost"] / parts[mixes.MEDIA].sum()
    assert ((brought - 1).abs() < first + 0.02).all()
    assert quick.to_dict()["series"][0]["roi"]["tv"]["estimate"] == quick.returns()["average"]["tv"]


def test_no_unit_matters_and_a_saved_fit_forecasts_new_events(quick, tmp_path):
    changed = DATA.assign(sales=DATA["sales"] * 1e6, search=DATA["search"] * 1e-3)
    other = dm.fit(MODEL, changed).params["estimate"][NAMES] / [1e6, 1e9, 1e6]
    np.testing.assert_allclose(other, quick.params["estimate"][NAMES], rtol=1e-4)

    quick.save(tmp_path / "fit")
    week = DATA["week"].iloc[-1:] + pd.Timedelta("7D")
    row = DATA.tail(1).drop(columns="paid").assign(week=week)
    with pytest.warns(dm.DataWarning, match="never saw"):
        cases = {name: row.assign(event=name) for name in ("SALE", "", "flood")}
        means = dm.load(tmp_path / "fit").forecast(cases)["mean"].to_numpy()
    assert means[0] - means[1] == pytest.approx(quick.params["estimate"]["event=sale"], rel=0.01)
    assert means[1] == means[2]


def test_idle_and_twin_channels_are_named():
    found = dm.fit(MODEL, DATA.assign(social=2 * DATA["search"], tv=0.0, paid=0.0))
    assert "'tv' never runs" in notes(found) and "'search', 'social' move almost" in notes(found)
    assert found.returns()["average"].isna().tolist() == [True, False, False]
    assert found.params["estimate"].filter(like="[tv]").isna().all()
    with pytest.raises(dm.InputError, match="takes no 'robust'"):
        dm.fit(MODEL, DATA, robust=True)


@slow
def test_a_channel_with_no_effect_is_marked_although_its_prior_keeps_it_positive(quick):
    idle = mixes.effects(DATA)["social"]
    returns = dm.fit(MODEL, DATA.assign(sales=DATA["sales"] - idle)).returns()
    assert (returns["average_lower"] > 0).all()
    assert returns["could_be_zero"].tolist() == [False, False, True]
    assert not quick.returns()["could_be_zero"].any()


@slow
def test_a_backtest_takes_lift_tests_and_forecasts_as_its_fit_does():
    test = {"channel": "search", "change": 60, "lift": 60, "se": 2}
    options = {"lifts": [test], "draws": 200, "seed": 3, "fixed": {"carryover[tv]": 0.6}}

    def forecasts(**options):
        found = dm.backtest(MODEL, DATA, horizons=[1, 2], origins=2, step=3, **options)
        return found.forecasts.loc["model", ["mean", "lower", "upper"]]

    tested = forecasts(**options)
    for origin, end in enumerate((99, 102)):
        alone = dm.fit(MODEL, DATA[:end], **options).forecast(DATA[end : end + 2])
        np.testing.assert_allclose(tested.loc[origin], alone, rtol=1e-6)
    untested = forecasts(**options | {"lifts": None})
    assert (abs(tested["mean"] - untested["mean"]) > 5).any()


@slow
def test_an_s_shaped_curve_is_bought_in_bursts():
    fixed = {"steepness[tv]": 4, "half_point[tv]": 150, "roi[search]": 0.01, "roi[social]": 0.01}
    found = dm.fit(MODEL, DATA, fixed=fixed)
    plan, even = dm.plan(found, budget=800, periods=8), {"tv": 50, "search": 0, "social": 0}
    tv = plan.spend["tv"].to_numpy()
    np.testing.assert_allclose(np.sort(tv), [0] * 6 + [200] * 2, atol=2)
    assert plan.totals["outcome"] > dm.plan(found, candidates=[even], periods=8).totals["outcome"]


@slow
def test_both_samplers_agree_and_a_lift_test_and_a_stated_return_count():
    held, whole = (
        dm.sample(MODEL, DATA, **o).params for o in ({}, {"forced": ["price", "event*"]})
    )
    assert (abs(held["estimate"] - whole["estimate"])[NAMES] < 0.3 * held["se"][NAMES]).all()
    test = {"channel": "search", "change": 60, "lift": 150, "se": 2}
    found = dm.sample(replace(MODEL, roi={"social": (3, 3.1)}), DATA, lifts=[test]).params
    assert found["se"]["roi[search]"] < held["se"]["roi[search]"] / 3
    assert 3 < found["estimate"]["roi[social]"] < 3.1


@slow
@pytest.mark.parametrize(
    "flags",
    [
        "--errors student",
        "--log --delayed tv --synergy tv:search --quick",
        "--drift tv --quick",
        "--allow-negative --saturation power --separate",
        "--expected-size 1 --draws 300",
    ],
)
def test_the_command_pools_regions_and_spares_a_bad_one(flags, tmp_path, capsys):
    data, truth = mixes.regions(0, [5, 1, 0.2])
    data = pd.concat([data, mixes.market().assign(region="Shut", sales=1.0)])
    data.to_csv(tmp_path / "sales.csv", index=False)
    flags += (
        f" --y sales --media tv,s*h,social --money * --by region --controls price --out {tmp_path}"
    )
    assert main(["mix", str(tmp_path / "sales.csv"), "--json", "--chains=2", *flags.split()]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [series["status"] for series in found["series"]] == ["ok"] * 3 + ["constant"]
    roi = found["series"][0]["roi"]["tv"]
    assert abs(roi["estimate"] - truth[0, 0]) < roi["upper"] - roi["lower"]
    assert found["roi"]["tv"]["lower"] < found["roi"]["tv"]["estimate"]
    assert dm.plan(tmp_path, budget=2000, periods=2).totals["cost"] == pytest.approx(2000)


@slow
def test_quick_pooling_invents_no_differences_and_a_test_prices_a_constant_channel():
    model = dm.models.MarketingMix("sales", media=mixes.MEDIA, controls="price", money=True)
    data = pd.concat([mixes.market(seed).assign(region=seed) for seed in range(20)])
    found = dm.fit(model, data, by="region")
    assert (found.returns()["measure"] == "return on spend").all()
    roi = found.params["estimate"].unstack()[NAMES]
    assert (roi.max() / roi.min() < 1.5).all()

    test = {"channel": "social", "spend": 50, "change": -50, "lift": -150, "se": 5}
    # In this form alone does a week without spend lose just what a usual week brings.
    model = replace(model, order="saturation_first", effects="additive")
    found = dm.fit(model, mixes.market().assign(social=50.0), lifts=test)
    assert found.returns()["average"]["social"] == pytest.approx(3, rel=0.05)
    assert "A lift test of 'social' found -150" in notes(found)


@slow
def test_a_report_on_many_series_counts_those_left_at_the_prior(tmp_path):
    tables = [mixes.market(1, noise=noise).assign(region=str(noise)) for noise in (5, 1500)]
    model = dm.models.MarketingMix("sales", media=mixes.MEDIA, controls=["price"], pooled=False)
    found = dm.fit(model, pd.concat(tables), by="region")
    verdicts = found.identification.xs("roi[tv]", level=1)["identified"]
    assert verdicts["1500"] == "weak" and verdicts["5"] != "weak"
    found.report(tmp_path / "page.html")
    assert "In 1 series the figure is mostly the prior" in (tmp_path / "page.html").read_text()


def test_a_file_of_the_first_format_gives_its_stored_forecast():
    stored.check("version-1-mix", 1)
    assert dm.load(stored.SAVED / "version-1-mix.dynmkt").model.form == "0.1"


def test_a_file_of_the_second_format_keeps_its_blend_of_forms_and_its_holidays():
    stored.check("version-2-mix")
