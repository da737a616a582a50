"""Parameters that are partly pooled across series, on simulated data."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import dynmkt as dm
from dynmkt.cli import main
from tests.markets import MODEL, fit, market, markets

NAMES = ["tv", "radio", "price", "carryover"]


def regions():
    """Five that differ in size and in their effects. The last never runs tv."""
    frames = [
        market(i, region=f"R{i}", tv=3 + i / 2, carryover=0.6 + i / 20).eval(
            f"sales = sales * {3**i}"
        )
        for i in range(5)
    ]
    return pd.concat([*frames[:4], frames[4].assign(tv=0.0)], ignore_index=True)


@pytest.fixture(scope="module")
def result():
    return fit(regions(), pooled=True)


@pytest.mark.thorough
def test_a_pooled_regression_is_statsmodels_mixed_model():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"region": np.repeat(np.arange(8), 30), "week": np.tile(np.arange(30), 8)})
    data["promo"] = 1.0 * (rng.random(240) < np.repeat(np.linspace(0.2, 0.6, 8), 30))
    level, effect = rng.normal([[2], [0.5]], [[1], [0.3]], (2, 8)).repeat(30, axis=1)
    data["sales"] = np.exp(level + effect * data["promo"] + rng.normal(0, 0.4, 240))
    used = data[data["week"] > 0]  # the first period only fixes the state
    x = pd.get_dummies(used["region"], dtype=float).join(used["promo"]).to_numpy()
    y = np.log(used["sales"].to_numpy())
    mixed = sm.MixedLM(y, x, used["region"].to_numpy(), x[:, -1:]).fit(method="powell")

    model = dm.models.NerloveArrow("sales", controls="promo", log=True)
    fixed = {"carryover": 0, "state_var": 0, "obs_var": mixed.scale}
    found = fit(data, model, fixed=fixed, pooled="promo")
    spread = float(np.sqrt(np.asarray(mixed.cov_re)[0, 0]))
    population, promo = found.population.loc["promo"], found.params.xs("promo", level="parameter")
    assert_allclose(population[["mean", "spread"]], [mixed.fe_params[-1], spread], rtol=2e-3)
    deviations = np.array([np.asarray(v)[0] for v in mixed.random_effects.values()])
    assert_allclose(promo["estimate"], mixed.fe_params[-1] + deviations, atol=1e-3)
    intercepts = found.params.xs("intercept", level="parameter")["estimate"]
    assert_allclose(intercepts, mixed.fe_params[:-1], atol=1e-3)

    # Henderson's equations give the errors for a known spread, and estimating it adds a little.
    design = np.hstack([x, x[:, :-1] * x[:, -1:]])
    cov = np.linalg.inv(design.T @ design / mixed.scale + np.diag([0] * 9 + [spread**-2] * 8))
    known = np.sqrt(cov[8, 8] + 2 * cov[8, 9:] + np.diagonal(cov)[9:])
    assert_allclose(population["mean_se"], cov[8, 8] ** 0.5, rtol=2e-3)
    assert ((promo["se"] > 0.999 * known) & (promo["se"] < 1.25 * known)).all()
    variance = mixed.scale / (29 * used.groupby("region")["promo"].var(ddof=0))
    assert_allclose(found.pooling["shrinkage"], variance / (variance + spread**2), rtol=5e-3)


@pytest.mark.thorough
def test_estimates_move_towards_the_population_whatever_the_units(result):
    table, separate = result.pooling.dropna(), fit(regions())
    assert list(result.population.index) == NAMES
    assert_allclose(table["separate"], separate.params["estimate"][table.index], rtol=1e-4)
    before, after = (
        ((table[name] - table["population_mean"]) / table["population_spread"]).pow(2).sum()
        for name in ("separate", "estimate")
    )
    assert after < before
    assert (result.series["loglik"] < separate.series["loglik"]).all()
    data = regions()
    data.loc[data["region"] == "R1", ["sales", "radio"]] *= 1000
    assert_allclose(fit(data, pooled=True).pooling["shrinkage"], result.pooling["shrinkage"], 1e-2)


@pytest.mark.thorough
def test_a_series_that_cannot_be_fitted_takes_no_part(result):
    assert result.population["series"].tolist() == [4, 5, 5, 5]
    assert "not estimable" in result.params.loc[("R4", "tv"), "reason"]
    more = fit(pd.concat([regions(), market(9, region="R9").assign(sales=1.0)]), pooled=True)
    assert more.series.loc["R9", "status"] == "constant"
    assert_allclose(more.population, result.population, rtol=1e-6)


@pytest.mark.thorough
def test_the_command_shows_the_pooling_and_a_file_keeps_it(result, tmp_path, capsys):
    regions().to_csv(path := tmp_path / "sales.csv", index=False)
    columns = "--y sales --media tv,radio --controls price --by region --json --pooled"
    assert main(["fit", str(path), *columns.split()]) == 0
    document = json.loads(capsys.readouterr().out)
    assert_allclose(pd.DataFrame(document["population"]).T, result.population, rtol=1e-6)
    first = pd.DataFrame(document["series"][0]["pooling"]).T
    assert_allclose(first, result.pooling.loc["R0"], rtol=1e-6)
    result.save(path := tmp_path / "fit.dynmkt")
    assert_frame_equal(dm.load(path).pooling, result.pooling)
    assert "Median shrinkage" in result.summary()


@pytest.mark.slow
def test_the_report_and_its_folder_have_the_pooling(result, tmp_path):
    assert "The population of series" in result.write(tmp_path).read_text("utf-8")
    assert len(pd.read_csv(tmp_path / "pooling.csv")) == len(result.pooling)


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (2, {"pooled": True}, "at least 3 series"),
        (3, {"pooled": "tvv"}, "no parameter 'tvv' to pool"),
        (3, {"pooled": 3}, "give True"),
        (3, {"pooled": "obs_var"}, "cannot be pooled"),
        (3, {"pooled": "tv", "fixed": {"tv": 1}}, "both fixed and pooled"),
        (3, {"pooled": True, "fixed": dict.fromkeys(NAMES, 0.5)}, "has no effect"),
        (3, {"pooled": "tv", "shared": "radio"}, "combined with shared"),
        (3, {"pooled": "tv", "robust": True}, "combined with robust"),
    ],
)
def test_pooling_that_cannot_work_is_refused(count, options, message):
    with pytest.raises(dm.InputError, match=message):
        fit(markets(count), MODEL, **options)
