"""`dm.geo.analyse`, from a table to a report and a calibrated mix."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import dynmkt as dm
from benchmarks import geo_markets
from dynmkt.cli import main
from dynmkt.workflow.spec import lifts, specify
from dynmkt.workflow.spec.options import Options
from tests import browser, shared
from tests.stored import SAVED

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
Y = geo_markets.wandering(np.random.default_rng(0), 12, 98)
START, END = "2024-03-18", "2024-04-01"  # days 77 and 91, both Mondays


def market(lift=0.3):
    """R00 and R01 get 500 more of spend a day, and a share more of sales, for 15 days."""
    y, spend = Y.copy(), np.outer(Y.mean(axis=1) / 20, np.linspace(1, 2, 98))
    y[:2, 77:92] *= 1 + lift
    spend[:2, 77:92] += 500
    return geo_markets.table(y, tv=spend)


def analyse(data=None, **options):
    usual = {"y": "sales", "by": "region", "treated": ["R00", "R01"], "start": START, "end": END}
    return dm.geo.analyse(market() if data is None else data, **usual | options)


@pytest.fixture(scope="module")
def test():
    return analyse(cooldown=3, spend="tv", value=2)


@pytest.mark.core
def test_the_lift_and_its_return_cover_the_truth(test):
    whole, truth = test.totals.loc["all"], 0.3 * Y[:2, 77:92].sum()
    assert 0 < whole.lift_lower < truth < whole.lift_upper and test.verdict == "reliable"
    assert whole.actual == pytest.approx(Y[:2, 77:95].sum() + truth)
    assert whole.spend == pytest.approx(2 * 15 * 500)  # though every region's spend is rising
    assert whole.relative_lift == pytest.approx(whole.lift / whole.counterfactual)
    names = ["", "_se", "_lower", "_upper"]
    assert_allclose([whole[f"iroas{n}"] * 7500 for n in names], [whole[f"lift{n}"] for n in names])


def test_the_periods_add_up_to_the_total(test):
    effects, whole = test.effects.loc["all"], test.totals.loc["all"]
    assert effects["phase"].value_counts().to_dict() == {"before": 77, "test": 15, "cooldown": 3}
    during = effects[effects["phase"] != "before"]
    assert_allclose(during["lift"].cumsum(), during["cumulative_lift"])
    for name in ("lift", "lift_se", "lift_lower", "iroas_upper"):
        assert during[f"cumulative_{name}"].iloc[-1] == pytest.approx(whole[name])
    assert during["iroas"].notna().sum() == 15
    assert test.placebos["kind"].value_counts().to_dict() == {"space": 10, "time": 3}


def test_a_test_that_sees_nothing_says_what_it_could_have_seen():
    summary = " ".join(analyse(market(0)).summary().split())
    assert "could be chance" in summary and "does not show that there was no effect" in summary


@pytest.mark.filterwarnings("ignore:The stated spend is shared")
def test_cells_may_start_apart_and_move_opposite_ways():
    y = Y.copy()
    y[0, 70:] *= 1.3
    y[1, 80:] *= 1.3
    y[2, 75:] *= 0.7
    result = analyse(
        geo_markets.table(y),
        treated={"up": "R00; r01", "dark": "R02"},
        start={"up": "2024-03-11", "R01": "2024-03-21", "*": "2024-03-16"},
        end=None,
        spend={"up": 9000, "dark": -4000},
        channel={"up": "tv", "dark": "search"},
    )
    totals, up = result.totals, Y[0, 70:].sum() + Y[1, 80:].sum()
    truth = 0.3 * np.array([up - Y[2, 75:].sum(), up, -Y[2, 75:].sum()])
    assert (np.abs(totals["lift"] - truth) < 3 * totals["lift_se"]).all()
    assert totals["lift"].iloc[1:].sum() == pytest.approx(totals["lift"].iloc[0])
    assert 0 < totals.loc["dark", "iroas_lower"] < totals.loc["dark", "iroas_upper"]
    assert np.isnan(totals.loc["all", "iroas"]) and "opposite ways" in result.summary()
    assert "is shared among" in result.notes[0] and result.checks.loc["spend", "status"] == "pass"
    assert result.effects.loc[("up", "2024-03-12"), "actual"] == y[0, 71]
    tests = result.lifts
    assert tests["channel"].tolist() == ["tv", "tv", "search"]
    assert tests["total_change"].sum() == pytest.approx(5000)
    assert np.linalg.norm(tests["se"]) == pytest.approx(totals["lift_se"].iloc[0])
    assert "The lift in each cell" in result.summary() and len(result.plot("dark").axes) == 3


def changed(region, days, values):
    data = market()
    data.loc[98 * region + np.array(days), "sales"] = values
    return data


@pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
@pytest.mark.parametrize(
    ("data", "options", "check"),
    [
        (changed(0, [80], 1e6), {}, "wild_cells"),
        (changed(0, [80, 81], np.nan), {}, "blanks"),
        (market().query("region < 'R04'"), {}, "placebos_in_space"),
        (market().query("region < 'R03'"), {}, "controls"),
        (market().query("date > '2024-03-01'"), {}, "history"),
        (market().query("date > '2024-03-01'"), {}, "placebos_in_time"),
        (market(), {"spend": 1}, "spend"),
        (market(), {"spend": -5000}, "spend"),
        (market().assign(tv=100), {"spend": "tv"}, "spend"),
    ],
)
def test_a_reason_for_doubt_reaches_the_verdict(data, options, check):
    result = analyse(data, **options)
    assert result.checks.loc[check, "status"] == "warn" and result.verdict == "caution"
    assert np.isfinite(result.totals.filter(like="lift")).all(axis=None)
    json.dumps(result.to_dict(), allow_nan=False)


def test_a_stated_spend_is_cut_to_the_periods_that_are_counted():
    with pytest.warns(dm.DataWarning, match="21 days before the test does|Only 50.0% of the"):
        result = analyse(end="2024-04-28", spend=1000)
    assert len(result.notes) == 2
    assert result.totals.loc["all", "spend"] == pytest.approx(500)


@pytest.mark.parametrize("values", [np.nan, 0, 7])
def test_a_useless_control_is_left_out_and_named(values):
    with pytest.warns(dm.DataWarning, match="'R05' is left out"):
        result = analyse(changed(5, range(98), values))
    assert_frame_equal(result.comparison, analyse(exclude="R05").comparison)


@pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treated": ["R0O"]}, "no region in 'region'. Did you mean"),
        ({"treated": []}, "at least one region"),
        ({"treated": {"a": "R00", "b": "R00,R01"}}, "more than one cell"),
        ({"treated": [f"R{i:02}" for i in range(12)]}, "no usable control"),
        ({"exclude": "R01"}, "both treated and excluded"),
        ({"start": "2025-01-01"}, "outside the data, which run from 2024-01-01 to 2024-04-07"),
        ({"start": "2023-12-01"}, "outside the data"),
        ({"start": "2024-01-05"}, "too little history: 'R00' has 4 days"),
        ({"start": "March"}, "give a date"),
        ({"start": {"R00": START}}, "no start for 'R01'"),
        ({"start": {"R07": START}}, "no treated region or cell"),
        ({"end": "2024-03-01"}, "leaves no day of test"),
        ({"end": None, "cooldown": 30}, "cool-down of 30"),
        ({"cooldown": -1}, "whole number"),
        ({"spend": 0}, "money that the test added"),
        ({"spend": {"x": 1}}, "the cells are"),
        ({"channel": "tv"}, "needs the spend"),
        ({"value": 0}, "positive number"),
        ({"by": None}, "names the regions"),
        ({"data": changed(0, range(77), 5)}, "never changes"),
        ({"data": changed(0, range(77, 98), np.nan)}, "no outcome during the test"),
    ],
)
def test_bad_input_gets_a_clear_error(options, message):
    with pytest.raises(dm.InputError, match=message):
        analyse(**options)


def test_the_published_estimates_are_reproduced():
    file = shared.path("data/california_prop99.csv")
    result = dm.geo.analyse(file, y="PacksPerCapita", by="State", treated="California", start=1989)
    assert_allclose(result.comparison["per_region_and_period"].iloc[1:], [-27.3, -15.6], atol=0.05)
    whole = result.totals.loc["all"]
    assert whole.lift_lower < 12 * -19.6 < whole.lift_upper < 0
    file, cities = shared.path("data/sim_geolift_daily.csv"), ["chicago", "portland"]
    result = dm.geo.analyse(file, y="Y", by="location", treated=cities, start="2021-04-01")
    assert result.totals.loc["all", "lift_lower"] < 4667 < result.totals.loc["all", "lift_upper"]


def weekly(data, *keys):
    week = data["date"] - pd.to_timedelta(data["date"].dt.day_of_week, "D")
    return data.assign(date=week).groupby([*keys, "date"], as_index=False)[["sales", "tv"]].sum()


def as_read(tests, data, **options):
    model = dm.models.MarketingMix("sales", media="tv")
    records, model, _ = specify.read(model, data, None, Options.of(**options))
    return pd.DataFrame(lifts.Row(*row) for row in lifts.read(tests, model, records, True, "mean"))


def test_a_daily_test_suits_a_weekly_mix_of_the_nation_or_of_its_regions(test):
    whole, added = test.totals.loc["all"], 2 * 500 * 7
    (national,) = as_read(test.lifts, weekly(market())).itertuples()
    assert national.periods == pytest.approx(15 / 7, rel=0.01)
    assert (national.share, national.lift) == (whole.market_share, whole.lift)
    assert (national.during - national.without) * national.share == pytest.approx(added, rel=0.01)
    regional = as_read(test.lifts, weekly(market(), "region"), by="region")
    assert regional["series"].tolist() == [0, 1] and (regional["share"] == 1).all()
    assert (regional["during"] - regional["without"]).sum() == pytest.approx(added, rel=0.01)
    earlier = weekly(market()).query("date < @START")
    with pytest.warns(dm.DataWarning, match="after the data"):
        assert as_read(test.lifts, earlier)["without"][0] == pytest.approx(earlier["tv"].mean())


def test_a_weekly_test_lasts_to_the_end_of_its_last_week():
    result = analyse(weekly(market(), "region"), spend="tv")
    assert result.lifts[["end", "days"]].iloc[0].tolist() == [pd.Timestamp("2024-04-07"), 21]
    assert as_read(result.lifts, weekly(market()))["periods"][0] == 3
    with pytest.raises(dm.InputError, match="spend and channel"):
        _ = analyse().lifts


@pytest.mark.core
def test_a_saved_experiment_opens_whole(test, tmp_path):
    test.save(tmp_path / "test.dynmkt")
    again = dm.load(tmp_path / "test.dynmkt")
    assert again.to_dict() == test.to_dict() and again.summary() == test.summary()
    assert_frame_equal(again.effects, test.effects)
    with pytest.raises(dm.InputError, match="holds a geo design or experiment"):
        dm.returns(tmp_path / "test.dynmkt")


@pytest.mark.parametrize("kind", ["experiment", "design"])
def test_the_stored_files_of_version_1_open(kind):
    stored = json.loads((SAVED / f"geo-1-{kind}.json").read_text("utf-8"))
    result = dm.load(SAVED / f"geo-1-{kind}.dynmkt")
    assert {name: result.to_dict()[name] for name in stored} == stored and result.summary()


def test_the_command_writes_a_folder_that_can_be_run_again(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    market().to_csv("sales.csv", index=False)
    command = ["geo", "analyse", "sales.csv", "--y=sales", "--by=region", "--out=test", "--xlsx"]
    command += ["--treated=a=R00;b=R01", f"--start=a={START},b=2024-03-19", "--spend=a=7,b=8"]
    assert main([*command, "--channel=tv", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    for name in ("lift", "relative_lift", "iroas"):
        assert 0 < document[name]["lower"] < document[name]["estimate"] < document[name]["upper"]
    assert document["spend"] == pytest.approx(15) and document == dm.load("test").to_dict()
    assert len(as_read("test/lifts.csv", weekly(market()))) == 2
    assert main(["run", "test", "--out=again", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == document
    assert main([*command, "--spend=$5,000"]) == 2 and "currency" in capsys.readouterr().err


@browser.needed
@pytest.mark.thorough
def test_the_report_draws_every_chart_and_keeps_names_as_text(tmp_path):
    name = "=<img src=x onerror=alert(1)>"
    data = market().replace({"R00": name, "R05": "<b>five</b>"})
    report = analyse(data, treated=[name, "R01"], spend="tv").write(tmp_path)
    with browser.opened(report) as page:
        assert page.locator(".js-plotly-plot").count() == 5
        assert name in page.inner_text("#summary") and not page.locator("main img").count()
    assert f"'{name}" in (tmp_path / "lifts.csv").read_text("utf-8")
    assert len(as_read(tmp_path / "lifts.csv", weekly(data, "region"), by="region")) == 2
