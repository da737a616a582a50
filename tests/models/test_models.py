import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dynmkt import InputError, filters
from dynmkt.models import Inputs, NerloveArrow, Parameter, Response
from dynmkt.models.media.response import fixed_curve

pytestmark = pytest.mark.usefixtures("x64")
PARAMS = {"intercept": 0.0, "tv": 2.0, "carryover": 0.5, "obs_var": 1.0, "state_var": 1.0}


@pytest.mark.parametrize("lag", [0, 1, 3])
def test_a_pulse_arrives_after_the_lag(lag):
    inputs = Inputs(np.arange(8.0), {"tv": 9.0 * (np.arange(8) == 2)})
    system = NerloveArrow(y="sales", media="tv", lag=lag).system(PARAMS, inputs)
    assert_allclose(system.state_intercept[:, 0], 6.0 * (np.arange(8) == 2 + lag))


@pytest.mark.parametrize("response", Response)
def test_zero_spend_has_zero_response_and_finite_derivatives(response):
    model = NerloveArrow(y="sales", media="tv", response=response)
    spend = np.r_[np.zeros(10), np.arange(10.0)]

    def loglik(spend):
        return filters.loglik(
            model.system(PARAMS, Inputs(np.arange(20.0), {"tv": spend})), np.ones(20)
        )

    curve = fixed_curve(response)
    assert curve.apply(0.0, 3.0) == 0
    assert np.isfinite(jax.jit(jax.hessian(loglik))(spend)).all()
    assert_allclose(curve.invert(curve.apply(spend, 3.0), 3.0), spend, atol=1e-12)


@pytest.mark.parametrize(("response", "slope"), [("sqrt", 0.1), ("log1p", 1 / 75), ("linear", 1)])
def test_derived_quantities(response, slope):
    model = NerloveArrow(y="sales", media="tv", response=response)
    found = model.derived(
        PARAMS, Inputs(np.arange(2), {}, {"tv": 50.0}, {"tv": 25.0, "sales": 80.0})
    )
    assert_allclose(list(found.values()), [1, 4, 25 * slope * 4 / 80])


def test_an_effect_whose_name_is_taken_is_renamed():
    names = [p.name for p in NerloveArrow(y="sales", media=["carryover", "tv"]).parameters()]
    assert names == ["intercept", "effect[carryover]", "tv", "carryover", "obs_var", "state_var"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lag": -1}, "lag"),
        ({"response": "sigmoid"}, "'sqrt'"),
        ({"controls": "tv"}, "'tv' is used more than once"),
        ({"response_scale": 0}, "positive"),
        ({"y": ["a", "b"]}, "one outcome"),
    ],
)
def test_bad_declarations_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        NerloveArrow(**{"y": "sales", "media": "tv"} | options)


def test_an_empty_range_and_an_undeclared_column_are_refused():
    with pytest.raises(InputError, match="empty range"):
        Parameter("a", lower=1, upper=0)
    with pytest.raises(InputError, match="'radio'"):
        Inputs(np.arange(2), {"tv": np.ones(2)})["radio"]
