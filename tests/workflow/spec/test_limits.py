"""Work that cannot fit in memory is refused with its size, before anything is compiled."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import dynmkt as dm
from dynmkt.cli import main
from dynmkt.data.panel import build
from dynmkt.models import ARIMA, Season, Structural
from dynmkt.runtime import memory
from dynmkt.workflow.inference import limits
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.specify import specify
from tests import stored
from tests.markets import MODEL, fit, market, markets

BILLION = 10**9
SIZE = r"would need about [\d,.^]+ [MGTP]B of memory, and 2\.1 GB is available"
pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")


@pytest.fixture(autouse=True)
def two_gigabytes(monkeypatch):
    monkeypatch.setenv("DYNMKT_MEMORY_MB", "2048")


@pytest.mark.parametrize(
    "flags",
    [
        "fit --draws N",
        "fit --robust --path-points N",
        "fit --season N",
        "fit --season 100000 --harmonics 50000",
        "bsts --draws N",
        "bsts --chains N",
        "bsts --warmup N",
        "bsts --season 4000 --harmonics 1000",
        "mix --quick --draws N",
        "wearout --particles N",
        "diffusion --periods N",
    ],
)
def test_an_option_of_a_command(flags, tmp_path, capsys, compilations):
    market().to_csv(tmp_path / "sales.csv", index=False)
    command, *flags = flags.replace("N", str(BILLION)).split()
    assert (
        main([command, str(tmp_path / "sales.csv"), "--y", "sales", "--media", "tv", *flags]) == 2
    )
    assert "would need about" in capsys.readouterr().err
    assert len(compilations) < 10  # single operations may run, but no filter


def test_looking_ahead():
    result = dm.load(stored.SAVED / "version-1.dynmkt")
    for call in (
        lambda: result.forecast(periods=BILLION),
        lambda: result.returns(BILLION),
        lambda: result.errors_ahead(BILLION),
        lambda: dm.plan(result, margin=1.0, periods=BILLION),
        lambda: dm.plan(result, margin=1.0, horizon=10**30),
        lambda: dm.backtest(MODEL, market(), origins=BILLION),
        lambda: dm.backtest(MODEL, market(), horizons=range(1, BILLION)),
    ):
        with pytest.raises(dm.InputError, match=SIZE):
            call()


@pytest.mark.parametrize(
    "make",
    [
        lambda: ARIMA(BILLION),
        lambda: ARIMA(1, seasonal=(1, 0, 0, BILLION)),
        lambda: Season(BILLION, BILLION // 2),
        lambda: dm.models.VARMAX(["a", "b"], p=BILLION),
        lambda: dm.filters.Particles(BILLION),
    ],
)
def test_the_size_of_a_model(make):
    with pytest.raises(dm.InputError, match=SIZE):
        make()


def test_three_years_of_days_with_two_seasons_are_compact():
    model = Structural("sales", blocks=[dm.models.Level(), Season(7), Season(365.25)])
    assert len(model.states()) == 1 + 6 + 12
    days = market(weeks=1096).assign(week=pd.date_range("2021-01-01", periods=1096))
    records, model, options = specify(model, days, None, Options())
    needed = limits.parts(model, build(records, model, "mean"), options, 1)
    assert 8 * sum(part.numbers for part in needed) < 100e6


def test_a_pooled_posterior_of_many_regions_is_refused_with_a_way_out():
    data, channels = markets(200, weeks=156), [f"c{i}" for i in range(10)]
    data[channels] = np.random.default_rng(0).gamma(2, 40, (len(data), 10))
    with pytest.raises(dm.InputError, match=f"200 series {SIZE}. Lower --draws"):
        dm.sample(dm.models.MarketingMix("sales", media=channels), data, by="region", draws=1000)


def test_the_estimate_is_near_what_many_draws_take():
    records, model, options = specify(MODEL, market(), None, Options(draws=300_000))
    parts = limits.parts(model, build(records, model, "mean"), options, 1)
    result = fit(market(), draws=300_000)
    tracemalloc.start()
    assert len(result.derived)
    peak = tracemalloc.get_traced_memory()[1]  # NumPy's arrays, without XLA's
    tracemalloc.stop()
    assert peak < 8 * sum(part.numbers for part in parts) < 10 * peak


def test_the_system_is_asked_unless_a_limit_is_given(monkeypatch):
    monkeypatch.setenv("DYNMKT_MEMORY_MB", "2 GB")
    with pytest.raises(dm.InputError, match="DYNMKT_MEMORY_MB is '2 GB'"):
        memory.available()
    monkeypatch.delenv("DYNMKT_MEMORY_MB")
    assert 0 < memory.available() <= memory.psutil.virtual_memory().total
