"""Each series' checks and verdict, on simulated markets that are sound and that are not."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dynmkt as dm
from dynmkt.cli import main
from tests import mixes
from tests.markets import fit, market

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")


def statuses(result, key):
    checks = result.checks.loc[key]
    return checks["status"][checks["status"] != "pass"].to_dict()


def test_each_series_of_any_model_gets_the_verdict_of_its_worst_check():
    sound = market(region="sound")
    twins = market(region="twins").assign(radio=lambda table: 2 * table["tv"])
    seasonal = market(region="seasonal")
    seasonal["sales"] += np.resize(np.random.default_rng(0).normal(0, 300, 52), len(seasonal))
    flat = market(region="flat").assign(sales=5.0)
    result = fit(pd.concat([sound, twins, seasonal, flat]), holdout=8)
    assert result.verdicts["verdict"].to_dict() == {
        "flat": "unreliable",
        "seasonal": "unreliable",
        "sound": "reliable",
        "twins": "caution",
    }
    assert statuses(result, "seasonal") == {"holdout": "fail"}
    missed = seasonal["sales"].diff(52).abs().tail(8).mean()
    assert f"earlier misses by {missed:.4g}." in result.checks["message"]["seasonal", "holdout"]
    entry = result.to_dict()["series"][3]
    doubt = next(check for check in entry["checks"] if check["status"] == "warn")
    assert entry["verdict"] == "caution" and "media_share" not in entry
    assert (doubt["name"], doubt["columns"]) == ("identification", ["tv", "radio"])
    assert "Verdict: reliable" in result.summary("sound")


def test_a_forecast_whose_intervals_miss_most_of_the_holdout_is_not_reliable():
    moved = market(region="moved")
    moved.loc[moved.index[-8:], "sales"] += 60  # too little for a naive forecast to do better
    gappy = moved.assign(region="gappy")
    gappy.loc[gappy.index[-7:-1], "sales"] = np.nan
    result = fit(pd.concat([market(region="sound"), moved, gappy]), holdout=8)
    assert statuses(result, "moved") == {"coverage": "warn"}
    assert result.verdicts["verdict"]["moved"] == "caution"
    assert result.checks["status"]["sound", "coverage"] == "pass"
    assert "coverage" not in result.checks.loc["gappy"].index  # two outcomes are too few
    ahead = fit(moved.head(-8)).forecast(moved.tail(8).drop(columns="sales"))
    inside = moved["sales"].tail(8).between(ahead["lower"].to_numpy(), ahead["upper"].to_numpy())
    assert f"hold {inside.sum()} of the 8 " in result.checks["message"]["moved", "coverage"]
    assert "coverage" not in fit(moved).checks.loc["moved"].index


def test_an_roi_that_is_hard_to_believe_is_doubted_in_any_model_and_in_its_plan():
    thousands = market(region="thousands").assign(tv=lambda table: table["tv"] / 1000)
    data = pd.concat([market(region="sound"), thousands, market(region="harmful", radio=-2)])
    result = fit(data, money="*")
    doubts = result.checks.xs("plausible_returns", level=1)
    assert doubts["status"].to_dict() == {"harmful": "warn", "sound": "pass", "thousands": "fail"}
    assert doubts["columns"].to_dict() == {"harmful": "radio", "sound": "", "thousands": "tv"}
    assert result.verdicts["verdict"].tolist() == ["caution", "reliable", "unreliable"]
    plan = dm.plan(result, periods=4, change="-30%:+30%")
    repeated = f"{doubts['message']['harmful']} 1 more series has a note like this."
    assert repeated in " ".join(plan.summary().split())
    assert "plausible_returns" not in fit(data).checks.loc["thousands"].index  # it is not money


def chasing(seed):
    """Sales have a sharp peak before Christmas, and tv runs only then, with no effect."""
    table = mixes.market(seed, roi=[0, 4, 1])
    peak = np.exp(-(((table["week"].dt.day_of_year - 342) / 12) ** 2))
    return table.assign(tv=np.round(600 * peak), sales=table["sales"] + 1500 * peak)


def flighted(seed):
    """tv runs in the same weeks each year, at weights that differ, and it works."""
    table = mixes.market(seed, roi=[0, 4, 1])
    weights = np.random.default_rng(seed).uniform(0.5, 1.5, len(table))
    table["tv"] = np.resize(table["tv"][:52], len(table)) * weights
    return table.assign(sales=table["sales"] + 2 * mixes.effects(table)["tv"])


@pytest.mark.thorough
def test_spend_that_repeats_yearly_needs_varied_weights_or_a_lift_test_to_show_an_effect():
    tables = {"chasing": chasing(0), "flighted": flighted(0), "tested": chasing(0)}
    data = pd.concat([table.assign(region=name) for name, table in tables.items()])
    model = dm.models.MarketingMix("sales", media=mixes.MEDIA, controls="price", pooled=False)
    test = {"region": "tested", "channel": "tv", "spend": 0, "change": 300, "periods": 4}
    result = dm.fit(model, data, by="region", lifts=[test | {"lift": 3000, "se": 100}])
    assert (result.checks["columns"].xs("calendar", level=1) == "tv").all()
    doubtful = result.returns()["could_be_zero"].xs("tv", level=1).to_dict()
    assert doubtful == {"chasing": True, "flighted": False, "tested": False}
    listed = ["tv" in series["could_be_zero"] for series in result.to_dict()["series"]]
    assert listed == list(doubtful.values())
    assert statuses(result, "chasing") == {"calendar": "warn", "flexible_baseline": "warn"}


def fit_four_markets(**options):
    tables = {"sound": mixes.market(), "chasing": chasing(1), "small": mixes.market(2)}
    tables["small"][mixes.MEDIA] /= 100
    tables["media"] = mixes.market(3).assign(sales=lambda table: table["sales"] - 1190)
    data = pd.concat([table.assign(region=name) for name, table in tables.items()])
    model = dm.models.MarketingMix("sales", media=mixes.MEDIA, controls="price", money=True)
    return dm.fit(replace(model, pooled=False), data, by="region", **options)


@pytest.mark.slow
def test_another_seed_finds_the_same_peak_of_a_mix():
    returns, other = (fit_four_markets(seed=seed).returns() for seed in (0, 1))
    widths = returns["average_upper"] - returns["average_lower"]
    assert ((other["average"] - returns["average"]).abs() < 0.1 * widths).all()


@pytest.mark.thorough
def test_a_mix_trusts_a_sound_market_and_doubts_those_that_are_not(tmp_path):
    result = fit_four_markets()
    returns, verdicts = result.returns(), result.verdicts
    assert verdicts["verdict"]["sound"] == "reliable" and returns["well_measured"]["sound", "tv"]
    sound = returns.loc["sound"]
    assert ((sound["average_lower"] < mixes.ROI) & (sound["average_upper"] > mixes.ROI)).all()
    parts = result.contributions.loc["sound"].sum()
    assert verdicts["media_share"]["sound"] == pytest.approx(parts[mixes.MEDIA].sum() / parts.sum())
    assert result.checks["columns"]["chasing", "calendar"] == "tv"
    assert (
        returns["could_be_zero"]["chasing", "tv"] and not returns["well_measured"]["chasing", "tv"]
    )
    assert statuses(result, "small") == {"plausible_returns": "fail"}
    assert {"media_share", "baseline"} <= statuses(result, "media").keys()

    # Every table has one figure for a channel's ROI.
    rows = result.params.loc["sound"].loc[[f"roi[{c}]" for c in mixes.MEDIA]]
    np.testing.assert_array_equal(rows[["estimate", "lower"]], result.roi.loc["sound"].iloc[:, :2])

    plan = dm.plan(result, reallocate=True, periods=2)
    assert any("repeats from year to year" in note for note in plan.notes)
    page = result.write(tmp_path).read_text("utf-8")
    assert "Verdict: unreliable" in page and "It is well measured." in page


@pytest.mark.thorough
def test_the_command_takes_every_kind_of_channel_and_keeps_its_stress_tests(tmp_path, capsys):
    table = mixes.market().rename(columns={"social": "emails"})
    table["times"] = np.where(table["tv"] > 0, 2 + np.arange(104) % 3, np.nan)
    table.to_csv(tmp_path / "sales.csv", index=False)
    flags = f"mix {tmp_path / 'sales.csv'} --y sales --media tv,search --money * --organic emails "
    flags += "--levers price --frequency tv=times --adstock search=weibull --holidays GB --value 2 "
    flags += f"--order adstock_first --harmonics 1 --json --out {tmp_path / 'out'}"
    assert main([*flags.split(), "--show-priors"]) == 0
    assert json.loads(capsys.readouterr().out)["priors"][-1]["channel"] == "all channels"
    assert main([*flags.split(), "--quick", "--stress"]) == 0
    (series,) = json.loads(capsys.readouterr().out)["series"]
    checks = {check["name"]: check["status"] for check in series["checks"]}
    assert [checks[name] for name in ("newer_data", "noisy_spend", "placebo")] == ["pass"] * 3
    roi = series["roi"]
    assert series["in_sample"]["periods"] == 104
    assert list(roi) == ["tv", "search"] and roi["search"]["lower"] < 2 * 4 < roi["search"]["upper"]

    saved = dm.load(tmp_path / "out")
    assert saved.checks["status"].to_dict() == checks
    assert saved.contributions["emails"].sum() == pytest.approx(table["emails"].sum(), rel=0.6)
    # A plan values its spend as a forecast does, although only a window of the data is run.
    future = table.tail(3).assign(week=table["week"].tail(3) + pd.Timedelta("21D"))
    plan = dm.plan(saved, budget=600, future=future, horizon=0)
    assert list(plan.spend) == ["tv", "search"] and plan.totals["cost"] == pytest.approx(600)
    planned = saved.forecast(
        future.assign(**dict(zip(plan.spend, plan.spend.to_numpy().T, strict=True)))
    )
    assert plan.totals["outcome"] == pytest.approx(planned["mean"].sum(), rel=1e-4)
