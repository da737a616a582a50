"""An analyst's round on one small model, whose answers have closed forms.

The tests are in one file so that they share their compiled programs.
"""

import csv
import json
import tomllib

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, minimize

import dynmkt as dm
from dynmkt.cli import main
from dynmkt.report.formats import signed
from tests import browser
from tests.markets import fit, market

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
DATA, CHANNELS = market(), ["tv", "radio"]
HOSTILE = {
    "tv": "</script><img src=x onerror='window.ran=1'>",
    "radio": "=A1+B1",
    "price": "@SUM(A1)",
}


@pytest.fixture(scope="module")
def result():
    return fit(DATA, money="*")


@pytest.fixture(scope="module")
def p(result):
    return result.params["estimate"]["North"]


@pytest.fixture(scope="module")
def saved(result, tmp_path_factory):
    result.save(path := tmp_path_factory.mktemp("saved") / "fit.dynmkt")
    return str(path)


def run(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def worth(p, channel, periods):
    """What √spend brings in each of so many periods, with 52 more in which it counts."""
    left = periods + 52 - np.arange(periods)
    return p[channel] * (1 - p["carryover"] ** left) / (1 - p["carryover"])


# Returns


def test_carry_over_is_credited_to_the_quarter_of_the_spend(result, p):
    table = dm.returns(result, every="quarter").total.xs("radio", level="channel")
    quarters = DATA["week"].dt.to_period("Q")
    brought = (worth(p, "radio", 108) * DATA["radio"] ** 0.5).groupby(quarters).sum()
    assert_allclose(table["spend"], DATA["radio"].groupby(quarters).sum())
    assert_allclose(table["incremental"].iloc[1:], brought.iloc[1:], rtol=1e-9)
    assert_allclose(table["marginal_roi"], table["roi"] / 2)
    assert_allclose(table["cost_per_outcome_upper"], 1 / table["roi_lower"])
    assert list(table.index[:2]) == ["2022-Q1", "2022-Q2"]
    assert table["complete"].tolist() == [True] * 8 + [False]


@pytest.mark.parametrize("every", ["month", "quarter", "year"])
def test_spans_add_up_to_the_fit_s_own_roi(result, every):
    sums = dm.returns(result, every=every).total.groupby(level="channel")[["incremental", "spend"]]
    roi = (sums.sum()["incremental"] / sums.sum()["spend"])[CHANNELS]
    assert_allclose(roi, result.roi["estimate"])
    whole = dm.returns(result).total.iloc[:2]
    assert_allclose(whole[["roi_lower", "roi_upper"]], result.roi[["lower", "upper"]])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": "2030"}, "They run from 2022-01-03 to 2024-01-22"),
        ({"start": "2023", "end": "2022"}, "before it starts"),
        ({"start": "03/04/2023"}, "give a date such as"),
        ({"end": "2023-02-30"}, "give a date such as"),
        ({"every": "week"}, "choose from"),
    ],
)
def test_a_faulty_span_is_refused(result, options, words):
    with pytest.raises(dm.InputError, match=words):
        dm.returns(result, **options)


def test_numbered_periods_take_numbers_and_have_no_quarters():
    numbered = fit(DATA.drop(columns="week"), date=None)
    assert_allclose(
        dm.returns(numbered, start=3, end=5).total["spend"].iloc[1], DATA.radio[2:5].sum()
    )
    with pytest.raises(dm.InputError, match="no dates"):
        dm.returns(numbered, every="quarter")


def test_the_returns_command(saved, tmp_path, capsys):
    document = run(capsys, "returns", saved, "--every", "year", "--end", "2023", "--out", tmp_path)
    rows = document["series"][0]["returns"]
    assert [(r["period"], r["channel"]) for r in rows] == [
        (y, c) for y in ("2022", "2023") for c in CHANNELS
    ]
    assert all(
        r["roi"]["lower"] < r["incremental"]["estimate"] / r["spend"] < r["roi"]["upper"]
        for r in rows
    )
    assert (tmp_path / "returns.html").exists()
    assert run(capsys, "run", tmp_path / "config.toml") == document


# Explaining a change


def test_the_parts_of_a_change_add_up_and_match_the_contributions(result, p):
    why, year = dm.explain(result, period="2023", against="2022"), DATA["week"].dt.year
    totals, table = DATA.groupby(year)[["sales", "price", "tv"]].sum().loc[[2023, 2022]], why.due_to
    assert_allclose([why.change, table["estimate"].sum()], -totals["sales"].diff().iloc[1])
    assert_allclose(table.loc["price", "estimate"], -p["price"] * totals["price"].diff().iloc[1])
    later, earlier = result.contributions["tv"].groupby(year.to_numpy()).sum().loc[[2023, 2022]]
    tv, (more, before) = table.loc["tv"], totals["tv"]
    assert_allclose([tv.estimate, tv.spending + tv.effectiveness], later - earlier)
    assert_allclose(tv.spending, (more - before) * (later + earlier) / (more + before))
    # The part of a control is its coefficient times a known number, and so is its interval.
    ends = result.params.loc[("North", "price"), ["lower", "upper"]].astype(float).diff().iloc[1]
    width = table.loc["price", "upper"] - table.loc["price", "lower"]
    assert_allclose(width, ends * abs(totals["price"].diff().iloc[1]), rtol=0.2)
    assert why.plot().axes[0].has_data()


def test_spans_of_unequal_length_say_so(result):
    with pytest.warns(dm.DataWarning, match="only a part of period: 4 weeks"):
        why = dm.explain(result, period="2024-Q1", against="2023-Q1")
    assert "not like for like: it sets 4 weeks against 13" in " ".join(why.summary().split())
    assert not [note for note in dm.explain(result, period="2024-01").notes if "against" in note]


def test_the_explain_command(saved, capsys):
    spans = ["--period", "2023-01-01:2023-06-30", "--against", "2022-01-01:2022-06-30"]
    document = run(capsys, "explain", saved, *spans, "--groups", "tv=Media,radio=Media")
    (series,) = document["series"]
    for parts in (series["due_to"], series["by_group"]):
        assert_allclose(sum(part["estimate"] for part in parts.values()), series["change"])
        assert all(part["lower"] <= part["estimate"] <= part["upper"] for part in parts.values())
    assert "Media" in series["by_group"] and "tv" in series["due_to"]


# Plans

LAST_YEAR = DATA[CHANNELS].iloc[-52:-39].to_numpy()


def best_plan(p, rows, least, most):
    """By SLSQP in the roots of the spend. `rows` are over the flattened (13, 2) spend."""
    weights = np.column_stack([worth(p, c, 13) for c in CHANNELS]).ravel()
    rows, start = np.array(rows, float), np.sqrt(LAST_YEAR.ravel() + 1)
    ends = [{"type": "ineq", "fun": lambda r: np.append(rows @ r**2 - least, most - rows @ r**2)}]
    return -minimize(lambda r: -weights @ r, start, method="SLSQP", constraints=ends, tol=1e-10).fun


def effect(p, spend):
    return sum(worth(p, c, 13) @ np.sqrt(np.asarray(spend)[:, i]) for i, c in enumerate(CHANNELS))


def test_a_change_keeps_last_year_s_pattern_within_its_range(result, p):
    plan, totals = dm.plan(result, change="-10%:+20%"), LAST_YEAR.sum(axis=0)
    multiples = plan.spend.sum().to_numpy() / totals
    assert_allclose(plan.spend, LAST_YEAR * multiples)
    assert_allclose(plan.totals["cost"], totals.sum())
    peer = minimize(
        lambda m: -effect(p, LAST_YEAR * m),
        [1, 1],
        bounds=[(0.9, 1.2)] * 2,
        constraints=LinearConstraint(totals, ub=totals.sum()),
    )
    assert_allclose(multiples, peer.x, rtol=1e-3)
    assert_allclose(plan.totals["gain"], effect(p, plan.spend) - effect(p, LAST_YEAR))
    assert "same weeks last year" in plan.goal and "-10% to +20%" in plan.goal


def test_totals_by_channel_group_and_month_hold_together(result, p):
    named = result.labelled({"tv": "TV"}, {"Broadcast": CHANNELS})
    totals = {"TV": (None, 900), "radio@2024-02": (400, None), "Broadcast@2024-03": (0, 300)}
    plan = dm.plan(named, budget=2000, totals=totals)
    month, is_tv = (
        np.repeat(plan.spend.index.get_level_values("date").month, 2),
        np.tile([1, 0], 13),
    )
    rows = [np.ones(26), is_tv, (month == 2) * (1 - is_tv), month == 3]
    least, most = np.array([0, 0, 400, 0]), np.array([2000, 900, 2000, 300])
    sums = np.array(rows) @ plan.spend.to_numpy().ravel()
    assert (sums <= most + 1e-6).all() and (sums >= least - 1e-6).all() and sums[0] <= 2000
    assert effect(p, plan.spend) >= best_plan(p, rows, least, most) * (1 - 1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"budget": 1e5, "change": "-30%:+30%"}, "the feasible range is"),
        ({"change": "-10%:10%", "totals": {"tv": (0, 10)}}, "contradict"),
        ({"change": "30%"}, "cannot keep the reference's budget"),
        ({"change": "-30:30"}, "such as -30%"),
        ({"change": "+30%:-30%"}, "lower end first"),
        ({"change": {"tvv": "+5%"}}, "Did you mean 'tv'"),
        ({"totals": {"tv@2019": (0, 10)}}, "the plan runs from 2024-01-29"),
        ({"min_roi": 99, "change": "-30%:+30%"}, "The best is about"),
        ({"margin": 1, "min_roi": 1}, "has no effect"),
        ({"scenarios": {"Plan": {"tv": 5}}}, "Rename the scenario"),
    ],
)
def test_limits_that_cannot_be_met_are_refused(result, options, words):
    with pytest.raises(dm.InputError, match=words):
        dm.plan(result, **options)


def test_floors_stop_the_spend_where_the_closed_form_does(result):
    marginal = dm.plan(result, min_marginal_roi=0.8, keep_pattern=True)
    assert_allclose(marginal.channels["marginal_roi"], 0.8, rtol=1e-3)
    # A root's ROI is twice its marginal ROI.
    average = dm.plan(result, min_roi=1.6, keep_pattern=True)
    assert_allclose(average.totals["cost"], marginal.totals["cost"], rtol=1e-3)
    assert average.totals["roi"] >= 1.6
    capped = dm.plan(result, budget=100, min_marginal_roi=0.8, keep_pattern=True)
    assert 99.99 < capped.totals["cost"] <= 100


def test_the_curve_is_the_best_plan_at_each_budget(result):
    curve = dm.plan(result, change="-30%:+30%", curve=True).curve
    assert_allclose(curve.index[[0, -1]], LAST_YEAR.sum() * np.array([0.7, 1.3]))
    assert (np.diff(np.diff(curve["gain"]) / np.diff(curve["cost"])) < 0).all()
    other = dm.plan(result, budget=curve.index[2], change="-30%:+30%")
    assert_allclose(curve["gain"].iloc[2], other.totals["gain"])


def test_scenarios_from_a_file(saved, p, tmp_path, capsys):
    text = "scenario,tv,radio,budget\nMore TV,+20%,,\nSet,500,-100%,\nShared,-50%,,-20%\n"
    (file := tmp_path / "scenarios.csv").write_text(text)
    rows = {r["scenario"]: r for r in run(capsys, "plan", saved, "--scenarios", file)["scenarios"]}
    totals = LAST_YEAR.sum(axis=0)
    shared = [0.5, (0.8 * totals.sum() - totals[0] / 2) / totals[1]]
    for name, multiples in {
        "More TV": [1.2, 1],
        "Set": [500 / totals[0], 0],
        "Shared": shared,
    }.items():
        assert_allclose(rows[name]["gain"], effect(p, LAST_YEAR * multiples) - effect(p, LAST_YEAR))
    file.write_text("scenario,tv\nUnclear,0\n")
    assert main(["plan", saved, "--scenarios", str(file)]) == 2
    assert "no spend or no change" in capsys.readouterr().err


def test_an_amount_that_could_be_a_thousand_times_larger_draws_a_warning(result, tmp_path):
    (file := tmp_path / "scenarios.csv").write_text("scenario,tv\nLarge,45.500\n")
    with pytest.warns(dm.DataWarning, match="'tv'"):
        dm.plan(result, scenarios=file)


def test_a_total_comes_with_its_chance_and_a_large_plan_with_a_warning(result):
    plan = dm.plan(result, reach=7000, risk=1.2816, keep_pattern=True)
    assert_allclose(plan.totals["chance"], 0.9, atol=1e-3)
    assert "chance of reaching the total is 90%" in " ".join(plan.brief().split())
    large = dm.plan(result, budget=1e5, keep_pattern=True)
    assert large.channels["beyond_seen"].all() and "than was ever seen" in " ".join(large.notes)


def test_money_is_never_traded_against_a_channel_that_has_no_cost():
    partly = fit(DATA, money="tv")
    for options in ({"reallocate": True, "periods": 13}, {"change": "-30%:+30%"}, {"budget": 900}):
        plan = dm.plan(partly, **options)
        radio, tv = (plan.channels.loc[("North", c)] for c in ("radio", "tv"))
        assert (radio.spend, radio.cost) == (radio.current_spend, 0)
        assert 1 - 1e-9 < tv.spend / options.get("budget", tv.current_spend) <= 1
    with pytest.raises(dm.InputError, match="does not apply to 'radio'"):
        dm.plan(partly, change={"radio": "+20%"})


def test_a_channel_that_has_no_cost_is_explained_apart_from_paid_media():
    why = dm.explain(fit(DATA, money="tv", groups={"Broadcast": CHANNELS}))
    assert_allclose(
        why.by_group["estimate"][["Broadcast", "radio"]], why.due_to["estimate"][CHANNELS]
    )
    assert f"Paid media account for {signed(why.due_to['estimate']['tv'])}:" in " ".join(
        why.summary().split()
    )


@pytest.mark.parametrize("budget", [1000 / 3, 1234.567, 1e7 / 7, 0.1])
def test_a_plan_never_exceeds_its_budget(result, budget):
    spend = dm.plan(result, budget=budget).spend.to_numpy().ravel()
    assert max(spend.sum(), sum(spend.tolist()), sum(sorted(spend))) <= budget


# Repeating a run


def test_a_refresh_is_a_fit_of_the_newer_data_and_marks_what_a_restatement_moves(result):
    earlier = fit(DATA.head(100), money="*")
    calm = dm.refresh(earlier, DATA.tail(8))
    assert_allclose(calm.fit.params["estimate"], result.params["estimate"])
    assert (calm.added, len(calm.restated)) == (8, 0)
    assert "No ROI or contribution moved by more than chance" in " ".join(calm.summary().split())

    moved = dm.refresh(earlier, DATA.assign(tv=DATA["tv"] * 4))
    assert len(moved.restated) == (DATA["tv"].head(100) > 0).sum()
    assert moved.returns["beyond_chance"].tolist() == [True, False, True]
    assert not moved.contributions["beyond_chance"].any()


def test_a_newer_file_without_dates_is_the_whole_history_or_is_refused(result):
    undated = DATA.drop(columns="week")
    assert dm.refresh(fit(undated.head(100), date=None), undated).added == 8
    with pytest.raises(dm.InputError, match="has no dates"):
        dm.refresh(result, undated)


CONFIG = """
# The quarterly review
command = "fit"
file = "data/sales.csv"  # beside this file
y = "sales"
media = ["tv", "radio"]
controls = "price"
by = "region"
money = "*"
holdout = 8
out = "results"

[labels]
tv = "TV, national"

[groups]
Broadcast = ["tv", "radio"]
"""


def test_a_commented_config_is_the_whole_input_and_a_written_one_repeats_it(tmp_path, capsys):
    (tmp_path / "data").mkdir()
    DATA.head(100).to_csv(tmp_path / "data/sales.csv", index=False)
    (config := tmp_path / "review.toml").write_text(CONFIG, "utf-8-sig")
    assert main(["run", str(config), "--xlsx"]) == 0
    screen = capsys.readouterr().out
    assert len(screen.splitlines()) <= 30 and max(map(len, screen.splitlines()[:-2])) <= 100
    assert all(
        w in screen for w in ("Verdict", "TV, national", "Broadcast", "Marginal ROI", "naive")
    )
    assert "obs_var" not in screen

    written = tmp_path / "results/config.toml"
    assert tomllib.loads(written.read_text())["holdout"] == 8
    assert main(["run", str(written), "--out", str(tmp_path / "again"), "--verbose"]) == 0
    assert "obs_var" in capsys.readouterr().out
    for name in ("params.csv", "review_plan.csv", "report.html"):
        assert (tmp_path / "again" / name).read_bytes() == (written.parent / name).read_bytes()

    DATA.to_csv(tmp_path / "data/sales.csv", index=False)
    folder = written.parent
    document = run(
        capsys, "refresh", folder, tmp_path / "data/sales.csv", "--out", tmp_path / "new"
    )
    assert document["refresh"]["added"] == 8 and document["labels"] == {"tv": "TV, national"}
    assert "What moved since the last fit" in (tmp_path / "new/report.html").read_text("utf-8")
    run(capsys, "explain", folder, "--out", folder)
    assert tomllib.loads(written.read_text())["command"] == "fit"
    assert tomllib.loads((folder / "explain-config.toml").read_text())["saved"] == "."


# Labels, the page and the workbook


def test_labels_reach_every_table_and_the_saved_fit_but_not_the_json(result, tmp_path):
    result.labelled({"tv": "Television", "price": "Shelf price"}).save(tmp_path / "fit.dynmkt")
    named = dm.load(tmp_path / "fit.dynmkt")
    plan = dm.plan(named, change={"Television": "+10%"}, budget=3000)
    tables = [named.params, named.derived, named.roi, named.contributions.T, plan.channels]
    for table in [*tables, dm.returns(named).total, dm.explain(named).due_to]:
        assert "Television" in str(list(table.index)) and "tv" not in str(list(table.index))
    assert "tv" not in named.summary() + named.brief() + plan.summary()
    assert (
        named.to_dict()["series"]
        == dm.load(tmp_path / "fit.dynmkt").labelled({}).to_dict()["series"]
    )
    assert plan.to_dict()["channels"][0]["channel"] == "tv"


@pytest.mark.parametrize(
    ("labels", "groups"), [({"tv": "radio"}, None), ({"*": "X"}, None), (None, {"tv": "price"})]
)
def test_names_that_clash_are_refused(result, labels, groups):
    with pytest.raises(dm.InputError, match="name of something"):
        result.labelled(labels, groups)


@pytest.fixture(scope="module")
def hostile(result):
    return result.labelled(HOSTILE, {"+cmd|<b>": CHANNELS})


def test_the_workbook_has_the_page_s_tables_and_no_formula(hostile, tmp_path):
    hostile.to_excel(path := tmp_path / "review.xlsx")
    hostile.to_excel(path)
    book = openpyxl.load_workbook(path)
    assert book.sheetnames[:6] == [
        "Summary",
        "Channels",
        "Waterfall",
        "Over time",
        "Curves",
        "Plan",
    ]
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert "=A1+B1" in {cell.value for cell in cells} and "f" not in {
        cell.data_type for cell in cells
    }
    table = pd.read_excel(path, "Waterfall")
    assert_allclose(table["estimate"].sum(), dm.explain(hostile).change)

    book.save(path)  # as if the user had edited it
    with pytest.raises(dm.InputError, match="not replaced"):
        hostile.to_excel(path)


@browser.needed
def test_the_page_and_its_planner_in_a_browser(hostile, tmp_path):
    hostile.report(path := tmp_path / "report.html")
    with browser.opened(path) as page:
        order = [section.get_attribute("id") for section in page.locator("section").all()]
        assert order == [
            "summary",
            "channels",
            "waterfall",
            "over_time",
            "curves",
            "plan",
            "planner",
        ]
        assert page.locator(".chart .main-svg").count() >= page.locator(".chart").count() == 6
        assert "=A1+B1" in page.locator("#channels .ytick").all_text_contents()
        page.locator("#channels .bars .point").first.hover(force=True)
        assert "Share of spend" in page.locator("#channels .hovertext").text_content()
        page.select_option("#over_time select", index=2)

        with page.expect_download() as download:
            page.click("#channels [data-table]")
        rows = list(csv.reader(download.value.path().open(encoding="utf-8-sig")))
        assert "'=A1+B1" in [row[0] for row in rows]

        browser.check_planner(page, hostile, tmp_path)
        assert page.evaluate("window.ran") is None
