"""A regular pattern of rows is the calendar, and time passes through a gap in it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.tseries.offsets import FY5253

import dynmkt as dm
from tests.data.reading import amounts, dates, gather, said
from tests.markets import fit, market, notes

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
ROWS = len(market())


def retail(lengths, first, years=22, **rule):
    """The periods' first days, in years whose ends pandas finds. The last gains any 53rd week."""
    ends = pd.date_range(first, periods=years, freq=FY5253(**rule))
    weeks = np.cumsum([0, *(lengths * 52)[: 52 * len(lengths) // sum(lengths) - 1]])
    return pd.DatetimeIndex([end + pd.Timedelta(days=1 + 7 * w) for end in ends for w in weeks])


def open_on(days):
    return pd.bdate_range("2024-01-03", periods=200, freq="C", weekmask=days)


CALENDARS = {
    "Monday to Friday": open_on("Mon Tue Wed Thu Fri"),
    "Sunday to Thursday": open_on("Sun Mon Tue Wed Thu"),
    "closed on Sundays": open_on("Mon Tue Wed Thu Fri Sat"),
    "market days": open_on("Wed Sat"),
    "4-4-5": retail([4, 4, 5], "2008", weekday=5, startingMonth=12, variation="last"),
    "4-5-4": retail([4, 5, 4], "2008", weekday=5, startingMonth=1, variation="nearest"),
    "5-4-4": retail([5, 4, 4], "2008", weekday=6, startingMonth=6, variation="nearest"),
    "13 periods": retail([4], "2008", weekday=5, startingMonth=12, variation="nearest"),
    "half-months": pd.date_range("2015-01-01", periods=200, freq="SMS"),
}


@pytest.fixture(scope="module")
def weekly():
    return fit(market())


@pytest.mark.parametrize("name", CALENDARS)
def test_each_row_is_one_period_through_to_forecasts_and_saving(name, weekly, tmp_path):
    days = CALENDARS[name][2:]
    result = fit(market().assign(week=days[:ROWS])[::-1])
    assert_allclose(result.params["estimate"], weekly.params["estimate"])
    assert "No row" not in notes(result)
    result.save(tmp_path / "fit")
    forecast = dm.load(tmp_path / "fit").forecast(periods=80)
    assert list(forecast.index.get_level_values(-1)) == list(days[ROWS : ROWS + 80])

    future = market(1)[:12].drop(columns="sales").assign(week=days[ROWS : ROWS + 12])
    same = weekly.forecast(future.drop(columns="week"))
    assert_allclose(result.forecast(future), same)


def test_returns_on_trading_days_count_only_the_files_spend():
    data = market().assign(week=CALENDARS["Monday to Friday"][:ROWS])
    assert_allclose(fit(data).returns()["spend"], data[["tv", "radio"]][1:].sum())


def test_a_future_may_list_closed_days_only_if_they_have_no_spend():
    days = CALENDARS["Monday to Friday"]
    result = fit(market().assign(week=days[:ROWS]))
    future = pd.DataFrame({"week": pd.date_range(days[ROWS], days[ROWS + 9]), "price": 5.0})
    future["tv"] = future["radio"] = 50.0 * (future["week"].dt.day_of_week < 5)
    assert len(result.forecast(future)) == 10
    with pytest.raises(dm.InputError, match="is not a trading day"):
        result.forecast(future.assign(tv=50.0))


def test_a_holiday_among_trading_days_is_a_named_gap():
    days = CALENDARS["Monday to Friday"][:ROWS]
    result = fit(market().assign(week=days).drop(index=40))
    assert f"No row for 1 trading day ({days[40]:%F})" in notes(result)


def test_a_few_absent_days_make_no_pattern():
    days = pd.date_range("2024-01-01", periods=100).delete([5, 12, 47])
    records = gather(amounts(97).assign(day=days))
    assert records.calendar.period == "day" and list(dates(records)) == list(days)
    assert said(records) == ""


def test_the_mix_has_a_weekly_season_of_trading_days():
    records = gather(amounts(200).assign(day=CALENDARS["Monday to Friday"]))
    model = dm.models.MarketingMix(y="sales", media="tv").settled(records.calendar.per_year, ())
    assert model.season == pytest.approx((5, 365.25 * 5 / 7))


DAILY = market().assign(week=pd.date_range("2024-01-01", periods=ROWS))
DAILY["sales"] += 40 * np.sin(2 * np.pi * np.arange(ROWS) / 7)
SEASONAL = dm.models.NerloveArrow(y="sales", media=["tv", "radio"], season=7, harmonics=1)


def test_deleted_days_equal_blank_ones_and_their_spend_is_not_taken_as_zero():
    lost = DAILY.index.isin([20, 21, 60])
    blank = DAILY.assign(**{name: DAILY[name].mask(lost) for name in ("sales", "tv", "radio")})
    deleted = fit(DAILY[~lost], SEASONAL)
    assert_allclose(deleted.params["estimate"], fit(blank, SEASONAL).params["estimate"])
    assert "3 days (2024-01-21, 2024-01-22, 2024-03-01)" in notes(deleted)
    assert "spend is taken as its training mean" in notes(deleted)
    closed_up = fit(DAILY[~lost].drop(columns="week"), SEASONAL, date=None)
    assert deleted.series["criterion"].iloc[0] > closed_up.series["criterion"].iloc[0] + 10


def test_time_passes_between_training_and_later_data():
    """After ten absent days, a one-step prediction is the forecast eleven days ahead."""
    result, later = fit(DAILY[:97], SEASONAL), DAILY[107:]
    appended = result.append(later)
    assert "No row for 10 days" in notes(appended)
    usual = {name: np.sqrt(DAILY[name][:97]).mean() ** 2 for name in ("tv", "radio")}
    future = pd.concat([DAILY[97:107].assign(**usual), later])
    columns = ["mean", "lower", "upper"]
    assert_allclose(
        appended.predictions[columns].iloc[-1], result.forecast(future)[columns].iloc[-1], rtol=1e-8
    )
