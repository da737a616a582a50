"""Hidden Markov regimes: Naik (2015), section 7."""

import itertools
from collections.abc import Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.errors import InputError, require_integer
from dynmkt.filters.engines.switching import SwitchingEngine
from dynmkt.models.base.model import Model
from dynmkt.models.base.traits import Reporting, SearchHints
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.state import State
from dynmkt.models.media.adstock import half_life
from dynmkt.models.multivariate.vector import matrix
from dynmkt.runtime import memory
from dynmkt.systems.switching import Switching

_RARE = 0.001


class MarkovSwitching(Model):
    """An autoregression whose terms depend on a hidden regime j, counted from 1.

        y_t - mean y = offset[j] + carryover[j] · (y_{t-1} - mean y) + Σ effect[j,i] g(u_it)
                       + Σ effect[j,w] (w_t - mean w) + N(0, obs_var)

    switch[i,j] is the chance that regime i gives way to j, at most 1 / (regimes - 1). Regimes are
    numbered by the first input's effect, from the lowest, or with no input by their offset. The
    first outcome is taken as given. `fit.states` has each regime's probabilities and the Viterbi
    path.

    Attributes:
        regimes: The number of regimes, from 2 to 6.
        switching_variance: Each regime has its own obs_var[j].
        y, media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> model = dm.models.MarkovSwitching("sales", media="tv")
        >>> [p.name for p in model.parameters() if p.column == "tv"]
        ['effect[1,tv]', 'effect[2,tv]']
    """

    regimes: int = eqx.field(default=2, kw_only=True)
    switching_variance: bool = eqx.field(default=False, kw_only=True)

    def __check_init__(self) -> None:
        self.check_one_outcome()
        require_integer("regimes", self.regimes, 2)
        memory.require_states(self.regimes**2, f"{self.regimes:,} regimes")
        if self.regimes > 6:
            raise InputError(f"regimes is {self.regimes}; the limit is 6.")

    @property
    def engine(self) -> SwitchingEngine:
        return SwitchingEngine()

    @property
    def _labels(self) -> range:
        return range(1, self.regimes + 1)

    def _patterns(self) -> list[str]:
        """The names of a regime's parameters, with # for its number. The first sorts regimes."""
        effects = [f"effect[#,{column}]" for column in self.drivers]
        return [*effects, "offset[#]", "carryover[#]", *["obs_var[#]"] * self.switching_variance]

    def _by_regime(self, pattern: str, params: Params) -> Array:
        return jnp.array([params[pattern.replace("#", str(j), 1)] for j in self._labels])

    def parameters(self) -> list[Parameter]:
        y, declared, static = self.outcomes[0], [], partial(Parameter, dynamic=False)
        for j, side in zip(self._labels, np.linspace(-1, 1, self.regimes).tolist(), strict=True):
            declared += [
                static(f"offset[{j}]", units={y: 1}, starts=(side - 0.5, 0.3 * side, side + 0.5)),
                Parameter(f"carryover[{j}]", lower=-1.0, upper=1.0, starts=(0.1, 0.6)),
            ]
            for c in self.drivers:
                starts = (0.0, 0.1, 0.6) if c in self.media else (-3.0, 0.0, 3.0)
                units = self.effect_units(c, y)
                declared.append(static(f"effect[{j},{c}]", units=units, column=c, starts=starts))
        variances = (
            [f"obs_var[{j}]" for j in self._labels] if self.switching_variance else ["obs_var"]
        )
        for i, name in enumerate(variances):
            starts = (0.1 * 3**i,)
            declared.append(static(name, lower=0.0, units={y: 2}, is_variance=True, starts=starts))
        most = (1 - _RARE) / (self.regimes - 1)  # so that no row can sum to more than one
        return declared + [
            static(f"switch[{i},{j}]", lower=_RARE, upper=most, starts=(0.07 * most, 0.3 * most))
            for i, j in itertools.permutations(self._labels, 2)
        ]

    @property
    def search_hints(self) -> SearchHints[Model]:
        return SearchHints(n_starts=24, identify=self._identify)

    @property
    def reporting(self) -> Reporting:
        return Reporting(paths=self._paths, notes=self._notes)

    def states(self) -> list[State]:
        return [State(diffuse=True)]

    def _transition(self, params: Params) -> Array:
        leaving = matrix("switch", self._labels, self._labels, params)
        return leaving + jnp.diag(1 - leaving.sum(axis=1))

    def system(self, params: Params, inputs: Inputs) -> Switching:
        carryover, regressors = self._by_regime("carryover[#]", params), self.regressors(inputs)
        level = self._by_regime("offset[#]", params) + (1 - carryover) * inputs.mean(
            self.outcomes[0]
        )
        intercept = jnp.tile(level, (len(inputs.time), 1))
        for c in self.drivers:
            x = regressors[c] - (c in self.controls) * inputs.mean(c)
            intercept += jnp.outer(x, self._by_regime(f"effect[#,{c}]", params))
        variance = self._by_regime("obs_var[#]" if self.switching_variance else "obs_var", params)
        return Switching(self._transition(params), carryover, intercept, variance)

    def _paths(self, params: Params, inputs: Inputs, y: Array) -> dict[str, tuple[Array, Array]]:
        chain = self.engine.regimes(self.system(params, inputs), y)
        columns = {f"probability[{j}]": chain.smoothed[:, j - 1] for j in self._labels}
        columns |= {f"filtered[{j}]": chain.filtered[:, j - 1] for j in self._labels}
        columns["regime"] = chain.path.astype(y.dtype) + 1
        return {name: (values, jnp.full_like(values, jnp.nan)) for name, values in columns.items()}

    def derived(self, params: Params, inputs: Inputs) -> dict[str, Any]:
        """How long each regime lasts on average, and its half-life."""
        stay, carryover = (
            jnp.diagonal(self._transition(params)),
            self._by_regime("carryover[#]", params),
        )
        durations = {f"duration[{j}]": 1 / (1 - stay[j - 1]) for j in self._labels}
        return durations | {
            f"half_life[{j}]": half_life(jnp.abs(carryover[j - 1])) for j in self._labels
        }

    def _identify(self, params: Params) -> Params:
        order, ordered = jnp.argsort(self._by_regime(self._patterns()[0], params)), dict(params)
        for pattern in self._patterns():
            values = self._by_regime(pattern, params)[order]
            ordered |= {pattern.replace("#", str(j), 1): values[j - 1] for j in self._labels}
        moves = self._transition(params)[order][:, order]
        pairs = itertools.permutations(self._labels, 2)
        return ordered | {f"switch[{i},{j}]": moves[i - 1, j - 1] for i, j in pairs}

    def _notes(self, estimated: Mapping[str, float]) -> list[str]:
        names = (self._patterns()[0].replace("#", str(j), 1) for j in self._labels)
        values = [estimated[name] for name in names if name in estimated]
        return ["Fixed or shared parameters keep the regimes out of their usual order."] * (
            values != sorted(values)
        )
