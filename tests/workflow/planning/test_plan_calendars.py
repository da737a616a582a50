"""Plans on trading days and retail months, with simulated data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dynmkt as dm
from tests.markets import fit, market

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
ROWS, AHEAD = 108, 4  # the trading days ahead are Thursday to Tuesday
RETAIL_WEEKS = np.cumsum([0, *np.resize([4, 4, 5], ROWS + AHEAD - 1)])
CALENDARS = {
    "trading day": pd.bdate_range("2024-01-01", periods=ROWS + AHEAD),
    "retail month": pd.Timestamp("2015-01-05") + pd.to_timedelta(7 * RETAIL_WEEKS, "D"),
}
QUESTIONS = [{"budget": 800}, {"margin": 1}, {"candidates": [{"tv": 50}]}]


@pytest.fixture(params=CALENDARS)
def period(request):
    return request.param


@pytest.mark.parametrize("question", QUESTIONS, ids=lambda question: next(iter(question)))
def test_a_plan_has_one_row_for_each_period_of_the_calendar(period, question):
    dates, options = CALENDARS[period], {"periods": AHEAD, "horizon": 52} | question
    plan = dm.plan(fit(market().assign(week=dates[:ROWS])), **options)
    assert plan.spend.index.get_level_values("date").tolist() == dates[ROWS:].tolist()
    assert f"for {AHEAD} {period}s" in plan.goal
    steps = plan.to_dict()["series"][0]["plan"]
    assert [step["date"] for step in steps] == dates[ROWS:].strftime("%Y-%m-%d").tolist()

    # The same rows dated week by week have no gap in which spend could be invented.
    weekly = dm.plan(fit(market()), **options)
    assert_allclose(plan.spend, weekly.spend, rtol=1e-9)
    assert plan.totals == pytest.approx(weekly.totals, rel=1e-9)
    assert_allclose(plan.channels["current_spend"], AHEAD * market()[["tv", "radio"]].mean())


def test_a_saved_fit_takes_a_future_on_its_calendar_and_refuses_a_sunday(period, tmp_path):
    dates = CALENDARS[period]
    fit(market().assign(week=dates[:ROWS])).save(tmp_path / "fit.dynmkt")
    future = market(1, AHEAD).assign(week=dates[ROWS:]).drop(columns="sales")
    plan = dm.plan(tmp_path, budget=800, future=future, horizon=52)
    assert plan.spend.index.get_level_values("date").tolist() == dates[ROWS:].tolist()
    assert_allclose(plan.channels["current_spend"], future[["tv", "radio"]].sum())

    sunday = pd.offsets.Week(weekday=6).rollforward(dates[ROWS])
    with pytest.raises(dm.InputError, match=f"{sunday:%Y-%m-%d}"):
        dm.plan(tmp_path, budget=800, future=pd.concat([future, future[:1].assign(week=sunday)]))
