"""Vector autoregressions: Naik (2015), equations 2.6 and 2.7."""

import itertools
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from dynmkt.errors import require_integer
from dynmkt.models.base.model import Model
from dynmkt.models.base.traits import DataNeeds
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.state import State
from dynmkt.models.multivariate.vector import Vector, shock_cov
from dynmkt.runtime import memory
from dynmkt.systems import LinearGaussian


class VARMAX(Model):
    """A vector autoregression with moving-average errors and inputs.

        y_t = intercept + Σ ar_k y_{t-k} + effect · inputs_t + e_t + Σ ma_k e_{t-k}

    ar1[b,a] is the effect on b of a one period earlier. Any cell of y may be blank. With no inputs
    the start is stationary; with some, it is vague and centred on each outcome's mean.

    Attributes:
        p, q: The numbers of autoregressive and of moving-average lags. q = 0 gives a VAR-X.
        intercept: Whether each outcome has an intercept.
        noise: The outcomes are measured with noise of variance obs_var[outcome].
        y, media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> model = dm.models.VARMAX(["sales", "visits"], media="tv")
        >>> [p.name for p in model.parameters() if p.column == "tv"]
        ['effect[sales,tv]', 'effect[visits,tv]']
    """

    p: int = eqx.field(default=1, kw_only=True)
    q: int = eqx.field(default=0, kw_only=True)
    intercept: bool = eqx.field(default=True, kw_only=True)
    noise: bool = eqx.field(default=False, kw_only=True)

    def __check_init__(self) -> None:
        require_integer("p", self.p, 0)
        require_integer("q", self.q, 0)
        orders = f"p = {self.p:,} and q = {self.q:,}"
        memory.require_states((self.p + self.q) * len(self.outcomes) ** 2, orders)

    @property
    def _vector(self) -> Vector:
        y = self.outcomes
        links, effects = (list(itertools.product(y, other)) for other in (y, self.drivers))
        return Vector(self, {b: b for b in y}, links, effects, self.p, self.q, self.intercept)

    @property
    def data_needs(self) -> DataNeeds[Model]:
        return DataNeeds(warm_up=max(self.p, 1) if self.drivers else 0)

    def parameters(self) -> list[Parameter]:
        return self._vector.parameters() + [
            Parameter(f"obs_var[{b}]", lower=0.0, units={b: 2}, is_variance=True, starts=(0.1,))
            for b in self.outcomes * self.noise
        ]

    def states(self) -> list[State]:
        return [*map(State, self.outcomes), *[State()] * (self._vector.size - len(self.outcomes))]

    def system(self, params: Params, inputs: Inputs) -> LinearGaussian:
        noise = jnp.array([params.get(f"obs_var[{b}]", 0.0) for b in self.outcomes])
        return self._vector.system(params, inputs, jnp.eye(len(noise)), obs_cov=jnp.diag(noise))

    def derived(self, params: Params, inputs: Inputs) -> dict[str, Any]:
        """The shocks' standard deviations and correlations."""
        cov = shock_cov(list(self.outcomes), params)
        size, places = jnp.sqrt(jnp.diagonal(cov)), list(enumerate(self.outcomes))
        return {f"shock_sd[{b}]": size[i] for i, b in places} | {
            f"correlation[{b},{a}]": cov[i, j] / size[i] / size[j]
            for (j, a), (i, b) in itertools.combinations(places, 2)
        }
