import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import dynmkt as dm
from dynmkt.forecasting import attribution
from dynmkt.forecasting.histories import Course, Past
from dynmkt.models import Inputs, Model, Parameter

WEEKS = 24
DECAY = np.tril(0.6 ** np.subtract.outer(np.arange(WEEKS), np.arange(WEEKS)))


def hill(stock):
    return stock**2 / (stock**2 + 3.0**2)


class CarriedThenSaturated(Model):
    def parameters(self):
        return [Parameter("size")]

    def system(self, params, inputs):
        effect = params["size"] * hill(jnp.asarray(DECAY) @ inputs["tv"])
        return dm.LinearGaussian(
            transition=1, design=1, state_cov=1, obs_cov=1, obs_intercept=effect[:, None]
        )


def test_weeks_that_saturate_together_share_by_their_part_of_the_stock(x64):
    spend = np.random.default_rng(0).gamma(2, 1, WEEKS) * (np.arange(WEEKS) % 4 < 3)
    inputs = Inputs(jnp.arange(WEEKS, dtype=float), {"tv": jnp.asarray(spend)}, {}, {})
    past, always = Past(inputs, jnp.zeros((WEEKS, 1)), WEEKS - 1, None), jnp.ones(WEEKS, bool)
    credit, marginal = attribution.credits(
        CarriedThenSaturated(y="sales", media="tv"),
        *(jnp.array([[10.0]]), past, Course(jnp.zeros(1)), always, always, jnp.eye(WEEKS)),
    )[:, 0, :, 0].T

    stock = DECAY @ spend
    assert_allclose(credit, (10 * hill(stock) / stock) @ DECAY * spend, rtol=1e-3)
    assert_allclose(credit.sum(), 10 * hill(stock).sum(), rtol=1e-12)
    slope = 10 * 2 * 3.0**2 * stock / (stock**2 + 3.0**2) ** 2
    assert_allclose(marginal, slope @ DECAY * spend, rtol=1e-10)


def test_the_last_week_of_a_steady_spend_earns_no_more_than_the_one_before(x64):
    window = np.arange(WEEKS) < 12
    inputs = Inputs(jnp.arange(WEEKS, dtype=float), {"tv": jnp.asarray(4.0 * window)}, {}, {})
    past, counted = Past(inputs, jnp.zeros((WEEKS, 1)), 11, None), jnp.ones(WEEKS, bool)
    credit, marginal = attribution.credits(
        CarriedThenSaturated(y="sales", media="tv"),
        *(jnp.array([[10.0]]), past, Course(jnp.zeros(1)), window, counted, jnp.eye(WEEKS)[:12]),
    )[:, 0, :, 0].T

    stock = DECAY @ (4.0 * window)
    assert_allclose([credit[-1], marginal[-1]], [credit[-2], marginal[-2]], rtol=0.01)
    assert_allclose(credit.sum(), 10 * hill(stock).sum())
    assert_allclose(marginal.sum(), (10 * 2 * 3.0**2 * stock**2 / (stock**2 + 3.0**2) ** 2).sum())
