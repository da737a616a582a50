"""A vector autoregression whose coefficients are random walks: Naik (2015), section 2.2.3."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.errors import require_integer
from dynmkt.filters.engines.linearised import LinearisedEngine, Perturbed
from dynmkt.models.base.model import Model
from dynmkt.models.base.traits import DataNeeds
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.state import State, sized
from dynmkt.models.multivariate.vector import ratio, shock_cov, shock_parameters
from dynmkt.runtime import memory
from dynmkt.systems import LinearGaussian


class _Term(NamedTuple):
    """One coefficient, and the variance of its steps with their size beside that variance's."""

    state: State
    variance: str
    size: dict[str, float]


class DriftingVAR(Model):
    """A vector autoregression with time-varying coefficients.

        y_t = level_t + Σ ar_kt (y_{t-k} - mean y) + effect_t · inputs_t + e_t

    Every coefficient is a diffuse random walk, and `fit.states` dates it by the period before the
    one it acts in. In the equation of b, level_var[b] is the variance of the level's steps,
    drift_var[b,input] that of an effect's, and ar_var[b] that of each lag's, in standard units.
    Controls are measured from their means.

    The likelihood is exact after the first `p` periods if no outcome is blank. Across blanks and
    beyond one period ahead, products of coefficients and lags are linearised.

    Attributes:
        p: The number of autoregressive lags.
        y, media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> model = dm.models.DriftingVAR("sales", media="tv")
        >>> [state.name for state in model.states() if state.name]
        ['level[sales]', 'ar1[sales,sales]', 'effect[sales,tv]']
    """

    p: int = eqx.field(default=1, kw_only=True)

    def __check_init__(self) -> None:
        require_integer("p", self.p, 1)
        memory.require_states(self.p * len(self.outcomes) ** 2, f"p = {self.p:,}")

    @property
    def engine(self) -> LinearisedEngine:
        return LinearisedEngine()

    @property
    def data_needs(self) -> DataNeeds[Model]:
        return DataNeeds(warm_up=self.p)

    def _terms(self) -> list[_Term]:
        terms = []
        for b in self.outcomes:
            level = State(
                f"level[{b}]",
                component="baseline",
                diffuse=True,
                spread=lambda inputs, b=b: 10 * jnp.hypot(inputs.mean(b), inputs.scale(b)),
            )
            terms.append(_Term(level, f"level_var[{b}]", {}))
            for k, a in itertools.product(range(self.p), self.outcomes):
                lag = replace(level, name=f"ar{k + 1}[{b},{a}]", spread=sized(ratio(b, a)))
                terms.append(_Term(lag, f"ar_var[{b}]", ratio(b, a)))
            for c in self.drivers:
                spread = sized(self.effect_units(c, b), 100)
                effect = State(f"effect[{b},{c}]", column=c, diffuse=True, spread=spread)
                terms.append(_Term(effect, f"drift_var[{b},{c}]", {}))
        return terms

    def parameters(self) -> list[Parameter]:
        units: dict[str, dict[str, float]] = {}
        for b in self.outcomes:
            units |= {f"level_var[{b}]": {b: 2}, f"ar_var[{b}]": {}}
            for c in self.drivers:
                units[f"drift_var[{b},{c}]"] = {
                    k: 2 * v for k, v in self.effect_units(c, b).items()
                }
        return shock_parameters({b: b for b in self.outcomes}, True) + [
            Parameter(name, lower=0.0, units=powers, is_variance=True, starts=(1e-3,))
            for name, powers in units.items()
        ]

    def states(self) -> list[State]:
        return [State()] * (len(self.outcomes) * self.p) + [term.state for term in self._terms()]

    def system(self, params: Params, inputs: Inputs) -> Perturbed:
        """The system, whose state is y, its lags and the next period's coefficients."""
        n, terms = len(self.outcomes), self._terms()
        lags, size = n * self.p, n * self.p + len(terms)
        mean, spread = (
            jnp.array([summary(b) for b in self.outcomes] * self.p)
            for summary in (inputs.mean, inputs.scale)
        )
        steps = [params[t.variance] * Parameter("", units=t.size).unit(inputs) ** 2 for t in terms]
        drifts = np.arange(size) >= lags
        linear = LinearGaussian(
            transition=np.pad(np.eye(lags, k=-n), (0, len(terms))) + np.diag(drifts),
            design=np.eye(n, size),
            state_cov=jnp.pad(shock_cov(list(self.outcomes), params), (0, size - n))
            + jnp.diag(jnp.pad(jnp.array(steps), (lags, 0))),
            obs_cov=np.zeros((n, n)),
            initial_mean=jnp.pad(mean, (0, len(terms))),
            initial_cov=jnp.diag(jnp.pad(spread**2, (0, len(terms)))),
            diffuse=drifts,
        )
        regressors = self.regressors(inputs)
        columns = [regressors[c] - (c in self.controls) * inputs.mean(c) for c in self.drivers]
        x = jnp.stack([jnp.ones(len(inputs.time)), *columns], axis=1)
        return Perturbed(linear, jax.tree_util.Partial(_products, mean, x))


def _products(mean: Array, x: Array, t: Array, state: Array) -> Array:
    lags, coefficients = jnp.split(state, [len(mean)])
    z = jnp.concatenate([x[t, :1], lags - mean, x[t, 1:]])
    y = jnp.sum(coefficients.reshape(-1, len(z)) * z[None], axis=1)
    return jnp.pad(y, (0, len(state) - len(y)))
