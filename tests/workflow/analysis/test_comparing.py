"""Shared parameters, the other optimisers, and `dm.compare`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dynmkt as dm
from dynmkt import models as m
from dynmkt.estimation import covariances, maximize
from tests.markets import MODEL, fit, market, markets, notes

DATA = markets(3)
ROLES = {"y": "sales", "media": ["tv", "radio"], "controls": ["price"]}


@pytest.fixture(scope="module")
def alone():
    return fit(DATA)


@pytest.fixture(scope="module")
def together():
    flat = market(9, region="Z").assign(sales=1.0)
    return fit(pd.concat([DATA, flat]), shared=["carryover", "tv"])


@pytest.mark.slow
def test_shared_parameters_are_the_joint_optimum_with_its_errors(together):
    assert list(together.series["status"]) == ["ok", "ok", "ok", "constant"]
    assert "All 3 series share 'carryover', 'tv'" in notes(together)
    columns = {name: DATA[name].to_numpy().reshape(3, -1) for name in DATA.columns[2:]}
    table = together.params.drop("Z")
    start = {name: rows.to_numpy() for name, rows in table["estimate"].groupby("parameter")}
    start |= {name: start[name][0] for name in ("carryover", "tv")}

    def terms(params):
        def one(own, columns):
            system = MODEL.system(own, m.Inputs(np.arange(108.0), columns))
            return dm.filters.kalman(system, columns["sales"]).loglik_terms

        return jax.vmap(one)(jax.tree.map(lambda v: v * jnp.ones(3), params), columns).ravel()

    with jax.enable_x64(True):
        lower = {"obs_var": 0, "state_var": 0}
        best = maximize(terms, jax.tree.map(lambda v: 0.9 * v, start), lower=lower)
        best, cov = jax.tree.map(np.asarray, (best, covariances(terms, best)))
    assert together.series["loglik"].sum() == pytest.approx(best.value, abs=1e-7)
    names = [name for name in sorted(start) for _ in range(np.size(start[name]))]
    for column, matrix in (("se", cov.hessian), ("se_sandwich", cov.sandwich)):
        for name, rows in table[column].fillna(0).groupby("parameter"):
            expected = np.sqrt(np.diagonal(matrix))[np.array(names) == name]
            np.testing.assert_allclose(rows, expected * np.ones(3), rtol=1e-4)


@pytest.mark.parametrize("method", ["em", "bhhh"])
@pytest.mark.thorough
def test_every_method_reaches_one_optimum(alone, method):
    np.testing.assert_allclose(fit(DATA, method=method).series["loglik"], alone.series["loglik"])


def test_criteria_and_likelihood_ratios(alone):
    fits = {"free": alone, "no radio": fit(DATA, fixed={"radio": 0})}
    table = dm.compare(fits).table.loc["R1"]
    first = -np.log(2 * np.pi) / 2  # the term of the observation that fixes the stock
    loglik = np.array([each.series["loglik"]["R1"] - first for each in fits.values()])
    k = np.array([7, 6])
    np.testing.assert_allclose(table["aic"], 2 * k - 2 * loglik)
    np.testing.assert_allclose(table["aicc"], table["aic"] + 2 * k * (k + 1) / (106 - k))
    np.testing.assert_allclose(table["bic"], k * np.log(107) - 2 * loglik)
    assert list(table["rule"]) == ["aic", "aic"] and list(table["rejected"]) == [False, True]
    printed = dm.compare(fits, aicc="regression").table.loc["R1", "aicc"]
    np.testing.assert_allclose(printed, 107 * (107 + k) / (105 - k) - 2 * loglik)
    assert "no radio" in repr(dm.compare(fits))
    test = dm.compare(fits).likelihood_ratio("no radio", "free").loc["R1"]
    assert test["p_value"] == pytest.approx(stats.chi2.sf(2 * (loglik[0] - loglik[1]), 1))
    with pytest.raises(dm.InputError, match="restricted model first"):
        dm.compare(fits).likelihood_ratio("free", "no radio")


@pytest.mark.thorough
def test_sharing_is_tested_on_the_total(alone):
    both = dm.compare({"shared": fit(DATA, shared=["carryover", "tv"]), "own": alone})
    assert list(both.totals["parameters"]) == pytest.approx([17, 21])
    test = both.likelihood_ratio("shared", "own", total=True).iloc[0]
    assert test["df"] == 4 and test["statistic"] > 0


@pytest.mark.slow
def test_neither_units_nor_diffuse_starts_nor_a_log_tilt_a_ranking():
    models = {
        "stock": MODEL,
        "log": m.NerloveArrow(**ROLES, log=True),
        "diffuse": m.Structural(**ROLES, blocks=[m.Level(), m.Regression("price", diffuse=True)]),
    }
    gaps = []
    for data in (DATA, DATA.assign(sales=DATA["sales"] * 1e5, price=DATA["price"] * 1e-6)):
        found = dm.compare({name: fit(data, model) for name, model in models.items()})
        assert (found.table["observations"] == 106).all()
        gaps.append(found.table["gap"])
    np.testing.assert_allclose(*gaps, atol=1e-4)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"holdout": 4}, "training periods differ"),
        (DATA.assign(sales=DATA["sales"] * 2), {}, "values, units or blanks"),
        (DATA.assign(sales=DATA["sales"].mask(DATA.index == 130)), {}, "blanks for .*R1"),
        (DATA.replace("R2", "R7"), {}, "different series"),
    ],
)
def test_fits_to_different_observations_are_refused(alone, data, options, message):
    with pytest.raises(dm.InputError, match=message):
        dm.compare(alone, fit(data, **options))
