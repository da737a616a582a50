"""All of a marketing mix but its media: a moving level, a season, the controls and the noise."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt.models.declarations.columns import effect_name
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.season import waves
from dynmkt.models.mix.channels import fact
from dynmkt.models.mix.priors import LOGNORMAL, positive
from dynmkt.runtime.arithmetic import full_precision
from dynmkt.systems import LinearGaussian

_TAKEN = (*LOGNORMAL, "half_point", "steepness", "knee")


class Baseline(NamedTuple):
    """`cycles` has the periods of the seasons, and `harmonics` is for the longest of them."""

    y: str
    controls: tuple[str, ...]
    cycles: tuple[float, ...]
    harmonics: int | None

    @property
    def waves(self) -> dict[str, tuple[Callable[[Array], Array], int]]:
        """By name, each wave and its harmonic."""
        named = {}
        for period in self.cycles:
            cycle = waves(period, self.harmonics if period == max(self.cycles) else None)
            suffix = f"[{period:g}]" * (len(self.cycles) > 1)
            named |= {name + suffix: (wave, int(name[10:])) for name, wave in cycle.items()}
        return named

    def _coefficients(self) -> list[Parameter]:
        effects = []
        for i, c in enumerate(self.controls):
            name = effect_name(c, c.startswith("season_") or c.endswith("]") or c in _TAKEN)
            effects.append(Parameter(name, linear=True, column=c, size=fact("control_units", i)))
        return effects + [
            Parameter(n, units={self.y: 1}, linear=True, component="season") for n in self.waves
        ]

    def parameters(self) -> list[Parameter]:
        return [
            *self._coefficients(),
            *[positive("control_spread")] * bool(self.controls),
            *[positive("season_spread")] * bool(self.cycles),
            *(positive(n, units={self.y: 2}, is_variance=True) for n in ("level_var", "obs_var")),
        ]

    def regressors(self, inputs: Inputs) -> Float[Array, "time k"]:
        columns = [inputs[c] - inputs.mean(c) for c in self.controls]
        columns += [wave(inputs.time) for wave, _ in self.waves.values()]
        return jnp.stack(columns, axis=1) if columns else jnp.zeros((len(inputs.time), 0))

    def spreads(self, params: Params) -> Float[Array, " k"]:
        """The deviations of the coefficients' priors. Higher harmonics get smaller ones."""
        controls = params.get("control_spread", 1.0) * jnp.ones(len(self.controls))
        harmonics = jnp.array([k for _, k in self.waves.values()], controls.dtype)
        return jnp.append(controls, params.get("season_spread", 1.0) / harmonics)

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
            obs_cov=params["obs_var"],
            obs_intercept=known[:, None],
            initial_mean=inputs.mean(self.y) - media_mean,
            initial_cov=(2 * inputs.scale(self.y)) ** 2,
        )
