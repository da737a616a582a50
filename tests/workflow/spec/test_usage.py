"""Every option and every column of a side table is used, or named to the user."""

import inspect
from dataclasses import fields

import pytest

import dynmkt as dm
from dynmkt.data.tidy import Layout
from dynmkt.workflow.spec import needs
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.sampling_options import Sampling
from dynmkt.workflow.spec.specify import specify
from tests.markets import MODEL, market

MIX = dm.models.MarketingMix(y="sales", media=["tv", "radio"])
WEAROUT = dm.models.Wearout(y="sales", media=["tv", "radio"])
TEST = {"channel": "tv", "change": 50, "lift": 30, "se": 5}


def test_every_option_says_when_it_is_used():
    options = {field.name for kind in (Options, Layout, Sampling) for field in fields(kind)}
    assert options - {"layout", "sampling"} <= set(needs.NEEDS)
    elsewhere = {"model", "data", "spend_table", "progress", "executor", "checkpoint", "options"}
    elsewhere |= {"labels", "groups"}
    for call in (dm.fit, dm.sample):
        assert set(inspect.signature(call).parameters) - set(needs.NEEDS) <= {*elsewhere, "forced"}


def test_a_backtest_takes_every_option_of_a_fit_and_of_a_posterior():
    own = {*inspect.signature(dm.backtest).parameters, "options"}
    for call, read in ((dm.fit, Options.of), (dm.sample, Options.sampled)):
        parameters = inspect.signature(call).parameters
        defaults = {name: p.default for name, p in parameters.items() if name not in own}
        assert read(**defaults) == read()


@pytest.mark.parametrize(
    ("call", "model", "options", "name"),
    [
        (dm.sample, WEAROUT, {"expected_size": 2}, "expected_size"),
        (dm.sample, MODEL, {"information": 2}, "information"),
        (dm.sample, WEAROUT, {"method": "laplace", "particles": 100}, "particles"),
        (dm.fit, MIX, {"lifts": TEST | {"spend": 0, "periods": 1, "cells": 2}}, "'cells'"),
        (dm.backtest, MIX, {"lifts": TEST | {"name": "Spring"}}, "'name'"),
    ],
)
def test_what_would_change_the_answer_is_refused_by_name(call, model, options, name):
    with pytest.raises(dm.InputError, match=f"{name}.* no effect"):
        call(model, market(), **options)


@pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
def test_a_date_format_needs_dates():
    with pytest.raises(dm.InputError, match=r"date_format.* no effect"):
        dm.fit(MODEL, market().drop(columns="week"), date_format="dmy")


@pytest.mark.parametrize(
    ("model", "options", "name"),
    [
        (MODEL, Options.of(path_points=5), "path_points"),
        (MIX, Options.sampled(method="laplace", warmup=60), "warmup"),
        (MIX, Options.sampled(method="laplace", chains=2), "chains"),
        (dm.models.NerloveArrow(y="sales", response_scale=3), Options.of(), "response_scale"),
    ],
)
def test_what_only_sets_the_effort_is_named_in_a_warning(model, options, name):
    with pytest.warns(dm.DataWarning, match=f"{name}.* no effect"):
        specify(model, market(), None, options)


@pytest.mark.parametrize(
    ("given", "draws"), [({}, 1000), ({"draws": 200}, 200), ({"draws": 10_000}, 10_000)]
)
def test_a_quick_mix_takes_the_draws_and_lift_tests_of_a_fit(given, draws):
    sampling = specify(MIX, market(), None, Options.of(lifts=TEST, **given))[2].sampling
    assert (sampling.method, sampling.draws, len(sampling.lifts)) == ("laplace", draws, 1)
