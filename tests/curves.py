"""A user's own saturation curve and adstock, and simulated sales that follow the curve."""

import jax.numpy as jnp
import numpy as np

import dynmkt as dm
from tests.markets import market


class Tanh(dm.models.Saturation):
    def parameters(self):
        return [dm.models.Parameter("reach", lower=0.0, units={"spend": 1}, starts=(0.5, 1, 2))]

    def priors(self, usual):
        from numpyro.distributions import LogNormal

        return {"reach": LogNormal(jnp.log(usual), 1.0)}

    def curve(self, spend, params, usual):
        return jnp.tanh(spend / params["reach"])


class ThreePeriods(dm.models.Adstock):
    """Weights in proportion to 1, `fade` and its square, and none after them."""

    def parameters(self):
        return [dm.models.Parameter("fade", lower=0.0, upper=1.0)]

    def stocks(self, params):
        return [[0, 1, 0], [0, 0, 1], [0, 0, 0]], [1.0, params["fade"], params["fade"] ** 2]


def sales(seed):
    """tv adds 80 tanh(tv / 90) to a stock whose carry-over is 0.5."""
    data, rng = market(seed), np.random.default_rng(seed)
    added = 100 + 80 * np.tanh(data["tv"] / 90) + rng.normal(0, 1, len(data))
    stock = np.convolve(added - added.mean(), 0.5 ** np.arange(60))[: len(data)] + 2 * added.mean()
    return data.assign(sales=stock + rng.normal(0, 2, len(data)))
