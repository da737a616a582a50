"""The bootstrap intervals of the minimax panels, on simulated data."""

import json
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import dynmkt as dm
from dynmkt.estimation.refitting import bootstrap
from dynmkt.models import Inputs
from dynmkt.workflow.jobs import storage
from tests.markets import MODEL as MARKET
from tests.markets import TRUTH, fit, market, notes
from tests.workflow.inference.test_robust import DATA, provinces

ENDS, PAPER = ["lower", "upper"], ["paper_lower", "paper_upper"]


@pytest.fixture(scope="module")
def result():
    return provinces(robust=True)


@pytest.fixture(scope="module")
def paper():
    return provinces(robust=True, bootstrap=0)


def test_a_replicate_has_the_scaled_errors_of_the_original():
    data, params = market(weeks=30), np.array([TRUTH[p.name] for p in MARKET.parameters()], float)
    inputs = Inputs(np.arange(30), {name: data[name].to_numpy() for name in MARKET.drivers})
    y, weights = data[["sales"]].to_numpy().copy(), bootstrap.multipliers([0], 1, 30)[0]
    y[7] = np.nan
    with jax.enable_x64(True):
        again = bootstrap.replicate(MARKET, params, inputs, y, weights)
        system = MARKET.system(MARKET.named(params), inputs)
        before, after = (MARKET.engine.predict(system, v).residuals[:, 0] for v in (y, again))
    assert_allclose(after, weights * np.asarray(before), rtol=1e-8)
    assert_allclose(again[0], y[0])
    assert np.isnan(again[7])


@pytest.mark.thorough
def test_a_regression_with_uneven_noise_gets_whites_standard_errors():
    data = market(carryover=0, state_var=0, obs_var=0)
    data["sales"] += np.random.default_rng(1).normal(size=len(data)) * (1 + data["radio"] / 4)
    fixed = {"carryover": 0, "state_var": 0}
    found = fit(data, gamma=1e7, fixed=fixed, bootstrap=1000).params.loc["North"]
    x = sm.add_constant(data[["tv", "radio"]].pow(0.5).join(data["price"]))
    white = sm.OLS(data["sales"][1:], x[1:]).fit(cov_type="HC1").bse.drop("const")
    assert_allclose(found["se_bootstrap"][white.index], white, rtol=0.1)
    assert found.loc["radio", "se_bootstrap"] > 1.2 * found.loc["radio", "se"]


def test_only_the_minimax_panels_change_and_the_papers_intervals_stay(result, paper):
    chosen = result.series["panel"].isin(["C", "D"])
    assert chosen.any() and not chosen.all()
    assert (result.series["intervals"] == np.where(chosen, "bootstrap", "paper")).all()
    assert set(paper.series["intervals"]) == {"paper"}
    for new, old in ((result.params, paper.params), (result.derived, paper.derived)):
        assert_allclose(new[["estimate", *PAPER]], old[["estimate", *ENDS]])
    for key, is_chosen in chosen.items():
        for name in ("params", "derived", "roi"):
            new, old = (getattr(f, name).loc[key][ENDS] for f in (result, paper))
            assert new.equals(old) != is_chosen
    middle = result.params.loc[("Alberta", "calls"), ENDS].mean()
    assert_allclose(middle, result.panels.loc[("Alberta", "A", "calls"), "estimate"])


def test_the_summary_and_the_json_name_each_interval(result, paper):
    text = result.summary("Alberta")
    assert text.index("Bootstrap 95%") < text.index("Paper's 95%")
    assert "Paper's 95%" in paper.summary("Alberta")
    assert "Bootstrap" not in paper.summary("Alberta") + result.summary("Ontario")
    entry = json.loads(json.dumps(result.to_dict(), allow_nan=False))["series"][0]
    assert (entry["intervals"], entry["kalman"]["intervals"]) == ("bootstrap", "paper")
    for name in ENDS + PAPER:
        assert entry["params"]["calls"][name] == result.params.loc[("Alberta", "calls"), name]
        assert entry["derived"]["half_life"][name] == result.derived.loc["Alberta", name].iloc[0]


def test_a_note_explains_sandwich_errors_that_explode(result):
    inflated = result.notes.xs("inflated", level="kind")["text"]
    assert list(inflated.index) == ["Prairies"]
    assert "almost flat" in inflated["Prairies"]
    row = result.params.loc[("Prairies", "carryover")]
    assert row["se_sandwich"] > 1 > 0.2 > row["se_bootstrap"]


@pytest.mark.thorough
def test_a_series_bootstrap_is_its_own_on_an_executor_and_from_a_checkpoint(result, tmp_path):
    data = DATA[DATA["province"] != "Alberta"]
    expected = result.params["se_bootstrap"].drop("Alberta")
    with ThreadPoolExecutor(1) as executor:
        for _ in range(2):
            again = provinces(data, robust=True, executor=executor, checkpoint=tmp_path)
            assert_allclose(again.params["se_bootstrap"], expected, rtol=1e-4)


def test_it_is_saved_and_a_file_without_it_has_the_papers_intervals(result, paper, tmp_path):
    result.save(path := tmp_path / "fit.dynmkt")
    assert_frame_equal(dm.load(path).params, result.params)
    later = (
        DATA.groupby("province").tail(1).assign(week=DATA["week"].max() + np.timedelta64(7, "D"))
    )
    assert_frame_equal(result.append(later).params, result.params)

    manifest, arrays = storage.unzipped(path)
    del manifest["options"]["bootstrap"], manifest["options"]["pooled"]
    arrays = {name: array for name, array in arrays.items() if not name.startswith("bootstrap")}
    path.write_bytes(storage.zipped(storage.FORMAT, manifest | {"arrays": list(arrays)}, arrays))
    assert_frame_equal(dm.load(path).params, paper.params)
    assert "These intervals are the paper's" in notes(dm.load(path))


@pytest.mark.parametrize("count", [-1, 5, 2.5, 10**9])
def test_a_faulty_number_of_replicates_is_refused(count):
    with pytest.raises(dm.InputError, match="bootstrap"):
        provinces(robust=True, bootstrap=count)
