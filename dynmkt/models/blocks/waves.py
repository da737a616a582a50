"""Seasons and cycles: Durbin and Koopman (2012), sections 3.2.2 and 3.2.4."""

import math
import numbers
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt.errors import InputError
from dynmkt.models.base.scale import exposure
from dynmkt.models.blocks.block import Block, Scope, leading, part
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.season import count_harmonics
from dynmkt.models.declarations.state import State, sized
from dynmkt.systems import LinearGaussian, Sparse

_MOST_DUMMIES = 53
_SHORT = 13
_CLOSED = 2.0  # the first deviation, in logarithms, of a season of counts with a day always closed


def _rotation(angle: Any, xp: Any = jnp) -> Float[Array, "2 2"]:
    return xp.array([[xp.cos(angle), xp.sin(angle)], [-xp.sin(angle), xp.cos(angle)]])


class Season(Block):
    """A block for a seasonal pattern that repeats every `period`, and may drift.

    A whole period of up to 53 has one effect for each of its places, and any `period` of them sum
    to N(0, season_var). Otherwise, or given `harmonics`, it is a sum of sine waves whose
    coefficients each take steps of that variance.

    Attributes:
        period: The periods in one cycle, such as 12 or 52.18.
        harmonics: The number of waves, up to 6 by default.
        drift: Estimate season_var, which is otherwise zero.

    Example:
        >>> model = dm.models.Structural("sales", blocks=dm.models.Season(12))
        >>> [p.name for p in model.parameters()], len(model.states())
        (['intercept', 'season_var', 'obs_var'], 11)
    """

    period: float
    harmonics: int | None = None
    drift: bool = eqx.field(default=True, kw_only=True)

    def __check_init__(self) -> None:
        count_harmonics(self.period, self.harmonics)

    @property
    def _dummy(self) -> bool:
        return self.harmonics is None and self.period % 1 == 0 and self.period <= _MOST_DUMMIES

    @property
    def _waves(self) -> int:
        return (
            int(self.period // 2) if self._dummy else count_harmonics(self.period, self.harmonics)
        )

    @property
    def _size(self) -> int:
        return 2 * self._waves - (2 * self._waves == self.period)

    @property
    def _diffuse(self) -> bool:
        """A few slow waves are all but collinear over the first periods, so a diffuse start would
        lose every digit. They start with the outcome's variance, which no season exceeds.
        """
        return self.period <= _SHORT or self._waves == self.period // 2

    @property
    def tag(self) -> str:
        return f"{self.period:g}"

    @property
    def roots(self) -> set[Fraction]:
        return {k / Fraction(str(self.period)) for k in range(1, self._waves + 1)}

    def parameters(self, scope: Scope) -> list[Parameter]:
        return [Parameter.variance(f"season_var{scope.suffix}", scope.y)] * self.drift

    def _design(self) -> np.ndarray:
        places = np.arange(self._size)
        return (places == 0 if self._dummy else places % 2 == 0).astype(float)

    def states(self, scope: Scope) -> list[State]:
        name, spread = f"season{scope.suffix}", sized({scope.y: 1})
        return [
            State(name if read else None, component=name, diffuse=self._diffuse, spread=spread)
            for read in self._design()
        ]

    def facts(self, scope: Scope, y: np.ndarray, inputs: Inputs) -> dict[str, Any]:
        """Whether the counts of some place in the cycle are always at an end of their range."""
        if (family := scope.model.data_needs.counts) is None:
            return {}
        seen, counts = ~np.isnan(y[:, 0]), y[:, 0]
        places = np.round(inputs.time % self.period).astype(int)[seen]
        ends = [0, *[exposure(scope.model, inputs, np)] * family.has_trials]
        others = (np.bincount(places, (counts != end)[seen])[places] for end in ends)
        return {f"closed{scope.suffix}": any((count == 0).any() for count in others)}

    def system(self, scope: Scope, params: Params, inputs: Inputs) -> LinearGaussian:
        """From a diffuse start, a day on which a shop is always closed has an effect of -∞."""
        system = self._system(scope, params, inputs)
        if (closed := inputs.facts.get(f"closed{scope.suffix}")) is None or not self._diffuse:
            return system
        start = closed * _CLOSED**2 * jnp.eye(self._size), system.diffuse * (1 - closed)
        return eqx.tree_at(lambda s: (s.initial_cov, s.diffuse), system, start)

    def _system(self, scope: Scope, params: Params, inputs: Inputs) -> LinearGaussian:
        size, variance = self._size, params[f"season_var{scope.suffix}"] if self.drift else 0.0
        if self._dummy:
            T = np.vstack([-np.ones(size), np.eye(size - 1, size)])
            return part(Sparse(T, T != 0), self._design(), leading(variance, size))
        T = np.zeros((2 * self._waves, 2 * self._waves))
        for k in range(0, len(T), 2):
            T[k : k + 2, k : k + 2] = _rotation(math.pi * (k + 2) / self.period, np)
        T, identity = T[:size, :size], jnp.eye(size)
        start = None if self._diffuse else inputs.scale(scope.y) ** 2 * identity
        return part(Sparse(T, T != 0), self._design(), variance * identity, initial_cov=start)


class Cycle(Block):
    """A block for a stochastic cycle, which is a wave whose size and phase wander.

    Each period it turns by 2π / cycle_period and shrinks by cycle_damping. Its stationary variance
    is cycle_var.

    Attributes:
        period: The cycle's length in periods, or the (lowest, highest) range in which to estimate
            it.

    Example:
        >>> model = dm.models.Structural("sales", blocks=dm.models.Cycle((20, 60)))
        >>> [p.name for p in model.parameters()]
        ['intercept', 'cycle_var', 'cycle_damping', 'cycle_period', 'obs_var']
    """

    period: Any = eqx.field(
        default=(3, 100), converter=lambda v: tuple(v) if isinstance(v, list) else v
    )

    def __check_init__(self) -> None:
        ends = self.period if isinstance(self.period, tuple) else (self.period, self.period + 1)
        real = len(ends) == 2 and all(isinstance(end, numbers.Real) for end in ends)
        if not (real and 2 <= ends[0] < ends[1] < math.inf):
            raise InputError(
                f"period is {self.period!r}; give a number from 2 up, or a rising pair of them."
            )

    def parameters(self, scope: Scope, units: Mapping[str, float] | None = None) -> list[Parameter]:
        declared = [
            Parameter(
                f"cycle_var{scope.suffix}", lower=0.0, units=units or {scope.y: 2}, is_variance=True
            ),
            Parameter(f"cycle_damping{scope.suffix}", lower=0.0, upper=1.0, starts=(0.9,)),
        ]
        if isinstance(self.period, tuple):
            low, high = map(float, self.period)
            starts = np.geomspace(low, high, 2 * math.ceil(2 * math.log(high / low)) + 1)[1::2]
            name = f"cycle_period{scope.suffix}"
            declared.append(Parameter(name, lower=low, upper=high, starts=tuple(starts.tolist())))
        return declared

    def states(self, scope: Scope) -> list[State]:
        return [State(f"cycle{scope.suffix}", component="cycle"), State(component="cycle")]

    def system(self, scope: Scope, params: Params, inputs: Inputs) -> LinearGaussian:
        estimated = isinstance(self.period, tuple)
        period = params[f"cycle_period{scope.suffix}"] if estimated else self.period
        damping = params[f"cycle_damping{scope.suffix}"]
        cov = params[f"cycle_var{scope.suffix}"] * jnp.eye(2)
        transition = damping * _rotation(2 * math.pi / period)
        return part(transition, [1, 0], (1 - damping**2) * cov, initial_cov=cov)
