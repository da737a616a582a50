"""Fits and posteriors by Schur's recursion, against those by the Kalman filter."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dynmkt as dm
from benchmarks.jobs import seasonal
from dynmkt.bayes.mcmc import chains
from dynmkt.estimation import differencing
from dynmkt.models import Goodwill, Level, Season, Trend

pytestmark = pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
MODEL = dm.models.Structural("y", blocks=[Trend(), Season(4)])


def table(count=2):
    data = seasonal(count, 60, 4)
    data["tv"] = np.random.default_rng(0).gamma(2, 4, len(data))
    data["y"] += np.convolve(data["tv"] ** 0.5, 0.6 ** np.arange(20))[: len(data)]
    data.loc[[1, 30, 31], "y"] = np.nan
    return data


def fit(model, data):
    return dm.fit(model, data, date="period", by="series", holdout=4)


def general(monkeypatch, model, data):
    with monkeypatch.context() as patch:
        patch.setenv("DYNMKT_DISABLE", "differencing")
        return fit(model, data)


def assert_equal(result, expected):
    assert set(result.series["status"]) == {"ok"}
    np.testing.assert_allclose(result.series["loglik"], expected.series["loglik"], atol=1e-7)
    columns = ["estimate", "se", "se_sandwich"]
    pd.testing.assert_frame_equal(result.params[columns], expected.params[columns], rtol=1e-4)


@pytest.fixture
def disagreements(monkeypatch):
    """For each fit by the recursion, whether the Kalman filter had to repeat it."""
    marks, disagrees = [], differencing.disagrees

    def spy(*arguments):
        marks.extend(found := disagrees(*arguments))
        return found

    monkeypatch.setattr(differencing, "disagrees", spy)
    return marks


WITH_MEDIA = dm.models.Structural("y", blocks=[Level(), Season(4), Goodwill("tv")])


@pytest.mark.parametrize("model", [MODEL, pytest.param(WITH_MEDIA, marks=pytest.mark.thorough)])
def test_estimates_and_both_errors_are_the_kalman_filters(model, monkeypatch, disagreements):
    assert_equal(fit(model, table()), general(monkeypatch, model, table()))
    assert disagreements == [False, False]


@pytest.mark.thorough
def test_a_misjudged_structure_is_caught_and_fitted_again(monkeypatch, disagreements):
    expected, shared_form = general(monkeypatch, MODEL, table()), differencing._shared_form

    def wrong(probes):
        form = shared_form(probes)
        return replace(form, noises=form.noises[1:])

    monkeypatch.setattr(differencing, "_shared_form", wrong)
    assert_equal(fit(MODEL, table()), expected)
    assert disagreements == [True, True]


@pytest.mark.thorough
@pytest.mark.parametrize("is_misjudged", [False, True])
def test_a_posterior_has_the_kalman_filters_draws(is_misjudged, monkeypatch):
    model = dm.models.Structural("y", blocks=[Level(), Season(7)], controls="tv")
    options = {"date": "period", "by": "series", "chains": 2, "warmup": 50, "draws": 50}
    verdicts, agrees, shared_form = [], chains._agrees, differencing._shared_form
    monkeypatch.setattr(chains, "_agrees", lambda c: verdicts.append(agrees(c)) or verdicts[-1])
    if is_misjudged:
        wrong = lambda probes: replace(shared_form(probes), noises=((0, 0),))  # noqa: E731
        monkeypatch.setattr(differencing, "_shared_form", wrong)
    quick = dm.sample(model, table(), **options).draws(0)
    assert verdicts == [not is_misjudged]
    monkeypatch.setenv("DYNMKT_DISABLE", "differencing")
    pd.testing.assert_frame_equal(quick, dm.sample(model, table(), **options).draws(0), rtol=1e-6)
