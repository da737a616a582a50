"""Models that the package has never seen get the whole procedure."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import dynmkt as dm
from dynmkt.models import Model, Parameter
from tests.markets import fit, market


class LocalLevel(Model):
    def parameters(self):
        return [Parameter.variance("noise", self.y), Parameter.variance("level", self.y)]

    def system(self, params, inputs):
        return dm.LinearGaussian(
            transition=1, design=1, state_cov=params["level"], obs_cov=params["noise"]
        )


def test_the_nile():
    result = dm.fit(LocalLevel("volume"), sm.datasets.nile.load().data, date="year", robust=True)
    assert_allclose(result.panels.loc["A", "estimate"], [15099, 1469.1], atol=0.5)
    assert result.series["jarque_bera"].item() == pytest.approx(0.05, abs=0.005)
    assert result.series["panel"].item() in "AB"
    assert "noise" in result.summary()


class Factor(Model):
    """Two series that follow one AR(1) factor."""

    def parameters(self):
        a, b = self.y
        return [
            Parameter("loading", units={b: 1, a: -1}),
            Parameter("ar", lower=-0.999, upper=0.999),
            Parameter.variance("factor_var", a),
            Parameter.variance("a_var", a),
            Parameter.variance("b_var", b),
        ]

    def system(self, params, inputs):
        # The solve is a LAPACK call, which must not deadlock a batch.
        stationary = jnp.linalg.solve(jnp.eye(1) * (1 - params["ar"] ** 2), jnp.eye(1))
        return dm.LinearGaussian(
            transition=params["ar"],
            design=jnp.array([[1.0], [params["loading"]]]),
            state_cov=params["factor_var"],
            obs_cov=jnp.diag(jnp.array([params["a_var"], params["b_var"]])),
            initial_cov=stationary * params["factor_var"],
        )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_two_outcomes_with_blanks_equal_statsmodels():
    model = Factor(["a", "b"])
    with jax.enable_x64(True):
        system = model.system(
            {"loading": -2.0, "ar": 0.8, "factor_var": 1.0, "a_var": 0.5, "b_var": 2.0}, None
        )
        path = model.engine.simulate(system, jax.random.key(0), 120)
    data = pd.DataFrame(np.array(path.observations), columns=["a", "b"])
    data.loc[1::3, "b"] = np.nan
    result = fit(data, model, date=None, by=None, holdout=10)
    peer = sm.tsa.DynamicFactor(data[:110], k_factors=1, factor_order=1).fit(disp=0, maxiter=500)
    assert_allclose(result.series["loglik"], peer.llf, atol=1e-5)
    assert_allclose(result.params.loc["ar", "estimate"], peer.params.iloc[-1], atol=1e-3)
    assert result.to_dict()["series"][0]["holdout"]["one_step"]["by_outcome"]["b"]["periods"] == 7
    assert "b, in sample" in result.summary()
    assert result.forecast(periods=2).index.names == ["date", "outcome"]

    scaled = (data.assign(b=data["b"] * unit) for unit in (1, 1000))
    fits = [fit(d, model, date=None, by=None, holdout=10, gamma=4.0) for d in scaled]
    assert_allclose(*(f.params.loc[["ar", "a_var"], "estimate"] for f in fits), rtol=1e-5)
    assert fits[0].series["criterion"].item() != pytest.approx(result.series["loglik"].item())


class Regression(Model):
    """Non-negative effects, so many that the first-order optimiser does the approach."""

    def parameters(self):
        effects = [
            Parameter(c, lower=0, units={self.y: 1, c: -1}, linear=True, column=c)
            for c in self.controls
        ]
        return [*effects, Parameter.variance("noise", self.y)]

    def system(self, params, inputs):
        mean = sum(params[column] * inputs[column] for column in self.controls)
        return dm.LinearGaussian(
            transition=0,
            design=0,
            state_cov=0,
            initial_cov=0,
            obs_cov=params["noise"],
            obs_intercept=mean[:, None],
        )


@pytest.mark.slow
def test_many_bounded_parameters_equal_non_negative_least_squares():
    from scipy.optimize import nnls

    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(80, 14))).add_prefix("x")
    y = data.to_numpy() @ rng.normal(size=14) + rng.normal(size=80)
    result = dm.fit(Regression("y", controls="x*"), data.assign(y=y))
    expected = nnls(data.to_numpy(), y)[0]
    assert_allclose(result.params["estimate"][:-1], expected, atol=1e-5)
    assert np.array_equal(result.params["at_bound"][:-1], expected == 0)


class Mistaken(LocalLevel):
    def parameters(self):
        return [Parameter("drift", linear=True), *super().parameters()]

    def system(self, params, inputs):
        drift = 5 * jnp.exp(params["drift"])
        return dm.LinearGaussian(
            transition=1,
            design=1,
            state_intercept=drift,
            state_cov=params["level"],
            obs_cov=params["noise"],
        )


def test_a_parameter_wrongly_declared_linear_is_caught():
    assert fit(market(), Mistaken("sales")).series["status"].item() == "not_linear"


class Discount(dm.filters.Kalman):
    factor: float

    def predict(self, belief, now):
        moved = super().predict(belief, now)
        return moved._replace(cov=moved.cov / self.factor)


class Discounting(dm.filters.KalmanEngine):
    linear = False

    def steps(self, system, y, inverse_gamma=None):
        return Discount(0.8)


class Forgetful(LocalLevel):
    @property
    def engine(self):
        return Discounting()


def test_your_own_filter_runs_alone_and_under_a_fit():
    y = market()["sales"].to_numpy()
    mean, variance, means, squares = y[0], 1.0, [y[0]], []
    for value in y[1:]:
        variance /= 0.8
        squares.append((value - mean) ** 2 / (variance + 1))
        variance /= variance + 1
        means.append(mean := mean + variance * (value - mean))
    with jax.enable_x64(True):
        system = dm.LinearGaussian(transition=1, design=1, state_cov=0, obs_cov=1)
        assert_allclose(dm.filters.run(Discount(0.8), system, y).filtered_mean[:, 0], means)
    result = fit(market(), Forgetful("sales"), fixed={"level": 0})
    assert_allclose(result.params.loc[("North", "noise"), "estimate"], np.mean(squares), rtol=1e-6)
    with pytest.raises(dm.InputError, match="minimax filter needs"):
        fit(market(), Forgetful("sales"), robust=True)
