"""All of a marketing mix but its media: a moving level, a season, the controls and the noise."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt.models.declarations import holidays
from dynmkt.models.declarations.columns import effect_name
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.season import waves
from dynmkt.models.mix.channels import fact
from dynmkt.models.mix.priors import LOGNORMAL, positive
from dynmkt.models.mix.screening import KNOTS, PEAKS, screen, tents
from dynmkt.runtime.arithmetic import full_precision
from dynmkt.systems import LinearGaussian

_TAKEN = (*LOGNORMAL, "half_point", "steepness", "knee")
_SMOOTH = 13  # periods in a cycle
_WIDE = 3.0  # times a large term's size, for the deviation of its prior
_FAINT = 20  # the harmonic whose prior a peak has, unless it is large
_DEMAND = (0.2, 5.0)


class Baseline(NamedTuple):
    """`cycles` has the periods of the seasons, and `harmonics` is for the longest of them.

    If it is `screened`, its few large terms are found first and are not shrunk, and a long season
    may have sharp peaks. `levers` are controls that are never shrunk.
    """

    y: str
    controls: tuple[str, ...]
    cycles: tuple[float, ...]
    harmonics: int | None
    screened: bool = False
    levers: tuple[str, ...] = ()
    country: str | None = None
    holidays: tuple[str, ...] = ()

    @property
    def _peaked(self) -> float | None:
        """The cycle that may have sharp peaks. The waves alone can draw any shorter one."""
        longest = max(self.cycles, default=0)
        return longest if self.screened and longest > _SMOOTH else None

    def waves(self, xp: ModuleType = jnp) -> dict[str, tuple[Callable[[Any], Any], int]]:
        """By name, each wave and its harmonic."""
        named = {}
        for period in self.cycles:
            cycle = waves(period, self.harmonics if period == max(self.cycles) else None, xp)
            suffix = f"[{period:g}]" * (len(self.cycles) > 1)
            named |= {name + suffix: (wave, int(name[10:])) for name, wave in cycle.items()}
        return named

    def _coefficients(self) -> list[Parameter]:
        effects = []
        for i, c in enumerate(self.controls):
            name = effect_name(c, c.startswith("season_") or c.endswith("]") or c in _TAKEN)
            effects.append(Parameter(name, linear=True, column=c, size=fact("control_units", i)))
        components = dict.fromkeys(holidays.effects(self.holidays), "holidays")
        components |= {name: "season" + "".join(name.partition("[")[1:]) for name in self.waves()}
        if self._peaked:
            longest = "season" + f"[{self._peaked:g}]" * (len(self.cycles) > 1)
            components |= {f"season_peak{k + 1}": longest for k in range(PEAKS)}
        return effects + [
            Parameter(name, units={self.y: 1}, linear=True, component=component)
            for name, component in components.items()
        ]

    def parameters(self, is_noisy: bool) -> list[Parameter]:
        variances = ["level_var", *["obs_var"] * is_noisy]
        return [
            *self._coefficients(),
            *[positive("control_spread")] * bool(self.controls or self.holidays),
            *[positive("season_spread")] * bool(self.cycles),
            *(positive(n, units={self.y: 2}, is_variance=True) for n in variances),
        ]

    def regressors(self, inputs: Inputs) -> Float[Array, "time k"]:
        time = jnp.asarray(inputs.time)
        controls = [(inputs[c] - inputs.mean(c))[:, None] for c in self.controls]
        marks = [holidays.indicators(time, inputs.facts["holidays"], jnp)] if self.holidays else []
        return jnp.hstack([*controls, *marks, self._season(time, inputs.facts)])

    def of_controls(self, params: Params, inputs: Inputs) -> dict[str, Array]:
        """What each control adds in each period."""
        pairs = zip(self.controls, self._coefficients(), strict=False)
        return {c: params[p.name] * (inputs[c] - inputs.mean(c)) for c, p in pairs}

    def _season(self, time: Array, facts: Mapping[str, Any]) -> Float[Array, "time k"]:
        columns = [wave(time)[:, None] for wave, _ in self.waves().values()]
        columns += [tents(time, facts["peaks"], self._peaked, jnp)] if self._peaked else []
        return jnp.hstack([jnp.zeros((len(time), 0), time.dtype), *columns])

    def demand(self, time: Array, facts: Mapping[str, Any]) -> Float[Array, " time"]:
        """The season and the trend of the first look at the data, as a factor about 1."""
        places = (time - facts["first_time"]) / jnp.maximum(facts["periods"] - 1, 1)
        trend = jnp.interp(places, jnp.linspace(0, 1, KNOTS, dtype=time.dtype), facts["trend"])
        season = (self._season(time, facts) * facts["season"][None]).sum(axis=1)
        return jnp.clip(1 + trend + season, *_DEMAND)

    def facts(
        self, y: np.ndarray, inputs: Inputs, spend: np.ndarray, level: float
    ) -> dict[str, Any]:
        """What `screen` finds. `level` is the size of the outcome that demand is relative to."""
        time, spread, facts = np.asarray(inputs.time), inputs.scale(self.y), {}
        controls = (inputs.columns[c][-len(time) :] - inputs.mean(c) for c in self.controls)
        columns = [
            values / inputs.deviation(c) for c, values in zip(self.controls, controls, strict=True)
        ]
        if self.country and self.holidays:
            facts["holidays"] = holidays.periods(self.country, self.holidays, inputs)
            columns += list(holidays.indicators(time, facts["holidays"], np).T)
        others = len(columns)
        columns += [wave(time) for wave, _ in self.waves(np).values()]
        design = np.reshape(columns, (len(columns), len(time))).T
        screened = screen((y - inputs.mean(self.y)) / spread, time, design, spend, self._peaked)
        least = _WIDE * screened.sizes
        least[np.flatnonzero([c in self.levers for c in self.controls])] += 1
        return facts | {
            "peaks": screened.peaks,
            "least_spreads": least,
            "season": screened.coefficients[others:] * spread / level,
            "trend": (screened.trend - screened.trend.mean()) * spread / level,
        }

    def spreads(self, params: Params) -> Float[Array, " k"]:
        """The deviations of the coefficients' priors. Higher harmonics get smaller ones."""
        count = len(self.controls) + len(holidays.effects(self.holidays))
        controls = params.get("control_spread", 1.0) * jnp.ones(count)
        harmonics = [k for _, k in self.waves().values()] + [_FAINT] * PEAKS * bool(self._peaked)
        return jnp.append(
            controls, params.get("season_spread", 1.0) / jnp.array(harmonics, controls.dtype)
        )

    @full_precision()
    def system(
        self,
        params: Params,
        inputs: Inputs,
        regressors: Array,
        media_mean: Array,
        signal: Array | float,
    ) -> LinearGaussian:
        """The level and the noise, with whichever coefficients `params` holds.

        The media add `media_mean` on average. `signal` is any part of their effect that is known.
        """
        coefficients, known = self._coefficients(), signal + jnp.zeros(len(inputs.time))
        if places := [i for i, p in enumerate(coefficients) if p.name in params]:
            values = jnp.array([params[coefficients[i].name] for i in places])
            known += regressors[:, np.array(places)] @ values
        return LinearGaussian(
            transition=1,
            design=1,
            state_cov=params["level_var"],
            obs_cov=params.get("obs_var", 0.0),
            obs_intercept=known[:, None],
            initial_mean=inputs.mean(self.y) - media_mean,
            initial_cov=(2 * inputs.scale(self.y)) ** 2,
        )
