"""A hundred simulated weeks whose first, last and ten middle outcomes are blank, in each fitter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynmkt as dm
from benchmarks.peers import CarryOver
from tests import themes
from tests.markets import MODEL, TRUTH, fit, market, notes

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
slow = pytest.mark.slow
BLANKS = [0, *range(45, 55), 99]


def blanked(data, column="sales"):
    return data.assign(**{column: data[column].mask(data.index.isin(BLANKS))})


DATA = blanked(market(weeks=100))


@pytest.mark.parametrize(
    "method", ["newton", pytest.param("em", marks=slow), pytest.param("bhhh", marks=slow)]
)
def test_an_optimiser_reaches_the_peak_of_statsmodels_likelihood(method):
    result, data = fit(DATA, method=method), DATA[1:]  # a series starts at its first outcome
    peer = CarryOver(data["sales"], data[["tv", "radio"]] ** 0.5, data[["price"]])
    estimate = result.params["estimate"].to_numpy()
    assert_allclose(result.series["loglik"], peer.loglike(estimate), rtol=1e-12)
    assert np.abs(peer.score(estimate) * result.params["se"]).max() < 1e-4
    predicted = np.asarray(peer.filter(estimate).forecasts[0])
    assert_allclose(result.predictions["mean"][1:], predicted[1:], rtol=1e-9)


@slow
def test_a_minimax_fit_widens_its_predictions_across_the_gap():
    result = fit(DATA, kappa=0.5, path_points=4)
    assert np.isfinite(result.params["estimate"]).all()
    width = (result.predictions["upper"] - result.predictions["lower"]).to_numpy()
    assert np.isfinite(width[1:]).all() and (np.diff(width[44:55]) > 0).all()


@slow
@pytest.mark.parametrize("method", ["metropolis", "nuts", "laplace"])
def test_a_sampler_agrees_with_maximum_likelihood(method):
    names = ["tv", "radio", "price", "carryover"]
    drawn, best = dm.sample(MODEL, DATA, method=method).params, fit(DATA).params.loc["North"]
    assert (abs(drawn["estimate"] - best["estimate"]) < best["se"])[names].all()
    assert_allclose(drawn["se"][names], best["se"][names], rtol=0.3)


@slow
def test_the_gibbs_sampler_recovers_the_effects():
    model = dm.models.BSTS("sales", media=MODEL.media, controls="price", response="sqrt", lag=0)
    drawn = dm.sample(model, DATA, method="gibbs", expected_size=2).params
    for name in ("tv", "radio", "price", "carryover"):
        assert abs(drawn["estimate"][name] - TRUTH[name]) < 3 * drawn["se"][name]


@slow
@pytest.mark.parametrize("method", ["auto", "pmmh", "particle_gibbs"])
def test_particles_pass_over_blanks_and_report_weights_that_collapse(method):
    model = dm.models.Wearout("calls", media=themes.THEMES[:2], variant=1)
    data = blanked(themes.market()[:100], "calls")
    options = {"method": method, "particles": 100, "chains": 2, "warmup": 100, "draws": 100}
    # The variances are held, or they would swell until the wild value was an ordinary one.
    options["fixed"] = {"obs_var": 1.0, "goodwill_var": 1.0, "quality_var": 1e-4}
    result = dm.sample(model, data, **options)
    assert np.isfinite(result.draws()).all(axis=None) and "collapsed" not in notes(result)

    data.loc[70, "calls"] += 1000
    wild = dm.sample(model, data, **options)
    assert np.isfinite(wild.draws()).all(axis=None)
    assert "weights collapsed" in notes(wild)
