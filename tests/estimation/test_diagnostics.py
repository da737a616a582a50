import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.stats.diagnostic import het_white
from statsmodels.stats.stattools import jarque_bera

from dynmkt.estimation import diagnostics
from dynmkt.forecasting.accuracy import accuracy

rng = np.random.default_rng(0)
X = np.column_stack([rng.gamma(2, 1, 90), rng.random(90) < 0.3, rng.normal(5, 1, 90)])
RESIDUALS = rng.standard_t(5, 90) * X[:, 0] ** 0.3
PADDED = np.r_[np.nan, RESIDUALS, np.nan][None]


def pad(x):
    return np.vstack([x[:1] * 99, x, x[:1] * 99])[None]


def test_jarque_bera_is_the_usual_one_with_n_less_p():
    found = diagnostics.jarque_bera(PADDED * 1e6, np.array([5]))
    assert_allclose(found.statistic, jarque_bera(RESIDUALS)[0] * 85 / 90)
    assert_allclose(found.p_value, np.exp(-found.statistic / 2))


@pytest.mark.filterwarnings("ignore:The design matrix")
def test_white_counts_the_square_of_a_dummy_once_and_ignores_units():
    inputs = pad(np.c_[X * [1e6, 1, 1e-6], np.zeros(90)])
    found = diagnostics.white(PADDED, inputs, PADDED)
    statistic, p_value, *_ = het_white(RESIDUALS, sm.add_constant(X))
    assert found.df == 8
    assert_allclose([found.statistic[0], found.p_value[0]], [statistic, p_value], rtol=1e-9)


@pytest.mark.parametrize("columns", [0, 12])
def test_white_uses_the_prediction_when_inputs_are_none_or_too_many(columns):
    found = diagnostics.white(PADDED, pad(rng.normal(size=(90, columns))), pad(X)[..., 0])
    assert_allclose(found.statistic, het_white(RESIDUALS, sm.add_constant(X[:, 0]))[0])


def test_accuracy_skips_blanks_and_mape_skips_zeros():
    actual, mean = np.array([[10, 0, np.nan, 20.0]]), np.array([[12, 1, 5, 16.0]])
    found = {k: v.item() for k, v in accuracy(actual, mean, mean - 3, mean + 3).items()}
    assert found == pytest.approx(
        {"mse": 7, "mape": 20, "mad": 7 / 3, "coverage": 2 / 3, "periods": 3}
    )
