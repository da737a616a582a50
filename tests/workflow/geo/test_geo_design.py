"""`dm.geo.design`, and the loop from a mix to a test and back."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import dynmkt as dm
from benchmarks import geo_markets
from dynmkt.cli import main
from tests import browser

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
Y = geo_markets.wandering(np.random.default_rng(1), 10, 100)
COLUMNS = {"y": "sales", "by": "region"}


def design(y=Y, **options):
    return dm.geo.design(geo_markets.table(y, tv=y / 20), **COLUMNS | {"periods": 10} | options)


@pytest.fixture(scope="module")
def plan():
    return design(periods=[7, 14], roi=2, value=3, cooldown=2)


@pytest.mark.core
def test_the_curve_the_least_effect_and_its_cost_agree(plan):
    assert set(plan.designs["periods"]) == {7, 14} and plan.feasible
    assert (plan.designs["market_share"] <= 0.3).all()
    for rank, row in plan.designs.iterrows():
        curve, regions = plan.power.loc[rank], [int(r[1:]) for r in row.regions.split("; ")]
        assert curve["power"].is_monotonic_increasing
        at_least = np.interp(row.detectable_effect, curve["effect"], curve["power"])
        assert at_least == pytest.approx(0.8, abs=0.005)
        usual = Y[regions, 60:].sum(axis=0).mean() * row.periods
        assert row.spend_needed == pytest.approx(row.detectable_effect * usual * 3 / 2)
    assert len(plan.plot().axes[0].lines) >= 5


def test_the_least_effect_is_that_of_the_closed_form_for_white_noise():
    y = 1000 * np.exp(np.random.default_rng(0).normal(0, 0.1, (21, 300)))
    error = 0.1 * np.sqrt((1 + 1 / 20) * (1 / 10 + 1 / 300))
    least = design(y, treated="R00").designs["detectable_effect"].item()
    assert least == pytest.approx(np.expm1(2.8 * error), rel=0.2)


def test_the_later_periods_judge_the_sets_and_do_not_choose_them():
    noisy = Y.copy()
    noisy[:, 60:] *= np.exp(np.random.default_rng(0).normal(0, 0.15, (10, 40)))
    noisy[:, 60:] *= (Y[:, 60:].sum(1) / noisy[:, 60:].sum(1))[:, None]  # The sizes stay the same.
    first, second = (design(y, max_regions=2, max_share=0.99).designs for y in (Y, noisy))
    assert first["regions"].tolist() == second["regions"].tolist()
    assert (second["detectable_effect"] > 1.5 * first["detectable_effect"]).all()


def test_every_set_keeps_to_the_limits():
    limits = {"include": "R03", "never_treat": ["R00", "R01"], "exclude": "R02", "max_regions": 3}
    designs = design(max_share=0.5, **limits).designs
    for regions in designs["regions"].str.split("; ").map(set):
        assert "R03" in regions and len(regions) <= 3 and not regions & {"R00", "R01", "R02"}
    assert designs["size"].nunique() > 1 and (designs["market_share"] <= 0.5).all()


def test_a_budget_favours_what_it_can_afford_and_says_when_that_is_nothing():
    free = design(roi=2).designs
    poor = design(roi=2, budget=free["spend_needed"].min() / 20)
    assert not poor.feasible and poor.summary().startswith("No affordable test can see the effect")
    assert (poor.designs["power_at_limit"] < 0.2).all()
    assert poor.designs["spend_needed"].iloc[0] < free["spend_needed"].iloc[0]
    aimed = design(effect=free["detectable_effect"].median()).designs
    assert aimed["feasible"].is_monotonic_decreasing and aimed["feasible"].nunique() == 2


def test_a_cut_can_take_no_more_than_is_spent():
    weak, strong = (design(cut=True, spend="tv", roi=roi, treated="R00,R01") for roi in (0.2, 10))
    assert not weak.feasible and "a cut of all their usual spend" in " ".join(
        weak.summary().split()
    )
    assert strong.feasible and strong.summary().startswith("Cut spend in R00 and R01")
    assert (strong.power["effect"] <= 0).all() and strong.designs["detectable_lift"].item() < 0


def test_an_executor_gives_the_same_design():
    with ThreadPoolExecutor(2) as executor:
        assert_frame_equal(design(executor=executor).designs, design().designs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periods": 50}, "too little history: the data have 100 days"),
        ({"periods": 0}, "whole number"),
        ({"periods": []}, "whole number"),
        ({"include": "R3"}, "Did you mean 'R03'"),
        ({"include": "R03", "never_treat": "R03"}, "cannot be treated"),
        ({"include": "R03", "treated": "R04"}, "Give one"),
        ({"include": "R03,R04", "max_regions": 1}, "max_regions is 1"),
        ({"max_share": 0.001}, "smallest region"),
        ({"max_share": 30}, "fraction below 1"),
        ({"power": 0.1}, "probability from 0.5"),
        ({"budget": 100}, "Give roi"),
        ({"roi": -1}, "positive number"),
        ({"channel": "tv"}, "Give fit"),
        ({"spend": 100}, "give budget"),
        ({"y": Y[:1]}, "no usable control"),
    ],
)
def test_bad_input_gets_a_clear_error(options, message):
    with pytest.raises(dm.InputError, match=message):
        design(**options)


def test_the_command_writes_a_folder_that_opens_and_spares_another_report(
    plan, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    geo_markets.table(Y).to_csv("sales.csv", index=False)
    command = ["sales.csv", "--y=sales", "--by=region", "--out=test"]
    flags = ["--periods=7,14", "--roi=2", "--value=3", "--cooldown=2", "--power=80%", "--json"]
    assert main(["geo", "design", *command, *flags]) == 0
    document = json.loads(capsys.readouterr().out)
    assert document["treated"] == plan.treated and document == dm.load("test").to_dict()
    assert_allclose(dm.load("test").power, plan.power, rtol=1e-6)
    page = (tmp_path / "test" / "report.html").read_bytes()
    assert main(["geo", "analyse", *command, "--treated=R00", "--start=2024-04-01"]) == 0
    assert (tmp_path / "test" / "report.html").read_bytes() == page
    assert main(["geo", "design", *command, "--periods=two"]) == 2


@browser.needed
@pytest.mark.thorough
def test_the_report_draws_the_power_curves(plan, tmp_path):
    plan.report(tmp_path / "design.html")
    with browser.opened(tmp_path / "design.html") as page:
        assert page.locator("#power .scatterlayer .trace").count() >= 5
        assert plan.treated[0] in page.inner_text("#summary")


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
def test_a_test_that_a_mix_asks_for_corrects_that_mix(tmp_path):
    market = geo_markets.Chasing(np.random.default_rng(0), regions=12)
    model = dm.models.MarketingMix("sales", media=["search", "tv"], money=True)

    def mix(data, **options):
        national = data.drop(columns="region").groupby("date", as_index=False).sum()
        return dm.sample(model, national, method="laplace", **options)

    data, timing = market.data()[0], {"cooldown": market.COOLDOWN}
    start = data["date"].unique()[market.HISTORY]
    history, alone = data[data["date"] < start], mix(data)
    alone.save(tmp_path / "mix.dynmkt")
    options = {"periods": market.TEST, "cut": True, "fit": tmp_path / "mix.dynmkt"} | timing
    plan = dm.geo.design(history, **COLUMNS, **options, channel="search")
    assert plan.channels["value_of_test"].is_monotonic_decreasing
    assert f"most worth testing is '{plan.channels.index[0]}'" in " ".join(plan.summary().split())
    assert plan.to_dict()["roi"] == plan.channels.loc["search", "roi"]
    with pytest.raises(dm.InputError, match="Did you mean 'search'"):
        dm.geo.design(history, **COLUMNS, **options, channel="serch")

    data, truth = market.data([int(name[1:]) for name in plan.treated])
    test = dm.geo.analyse(
        data, **COLUMNS, treated=plan.treated, start=start, spend="search", **timing
    )
    test.write(tmp_path)
    fits = alone, mix(data, lifts=tmp_path / "lifts.csv")
    errors = pd.Series([fit.returns().loc["search", "average"] - truth for fit in fits]).abs()
    assert errors[1] < errors[0]
