"""ARMA and ARIMA errors, with a seasonal part."""

from fractions import Fraction
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt.errors import InputError, require_integer
from dynmkt.models.blocks.block import Block, Scope, leading, part
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.polynomial import NEARLY_ONE, LagPolynomial
from dynmkt.models.declarations.state import State, sized
from dynmkt.runtime import memory
from dynmkt.systems import LinearGaussian, Sparse, stationary
from dynmkt.systems.linalg import matvec, vecmat

_ANGLES = (np.arange(2048) + 0.5) * np.pi / 2048


class ARIMA(Block):
    """A block of ARIMA errors u, with an optional seasonal part.

        φ(L) Φ(L^s) (1 - L)^d (1 - L^s)^D u_t = θ(L) Θ(L^s) N(0, error_var)

    φ(L) = 1 - ar1 L - ... and θ(L) = 1 + ma1 L + ..., and the seasonal terms are sar1 and sma1
    onwards. The differenced errors are stationary, and the states that differencing adds have a
    diffuse start.

    Attributes:
        p, d, q: The orders of φ, of differencing and of θ.
        seasonal: The seasonal orders and the periods in a season, as (P, D, Q, s).
        drift: Estimate `drift`, the mean growth in a period. It needs one difference, d + D = 1.

    Example:
        >>> model = dm.models.Structural("sales", blocks=dm.models.ARIMA(1, 1, 1))
        >>> [p.name for p in model.parameters()]
        ['ar1', 'ma1', 'error_var']
    """

    p: int = 1
    d: int = 0
    q: int = 0
    seasonal: tuple[int, ...] = eqx.field(default=(0, 0, 0, 1), converter=tuple, kw_only=True)
    drift: bool = eqx.field(default=False, kw_only=True)

    def __check_init__(self) -> None:
        if len(self.seasonal) != 4:
            raise InputError(f"seasonal is {self.seasonal}; give (P, D, Q, period).")
        for name, order in zip("pdqPDQ", (self.p, self.d, self.q, *self.seasonal), strict=False):
            require_integer(name, order, 0)
        require_integer("The seasonal period", self.seasonal[3], 2 if any(self.seasonal[:3]) else 0)
        lags = self.p + self.d + self.q + sum(self.seasonal[:3]) * self.seasonal[3]
        memory.require_states(lags, f"{lags:,} lags in its ARIMA block")
        if self.drift and (differences := self.d + self.seasonal[1]) != 1:
            advice = (
                "A second difference removes any drift, so leave drift out."
                if differences
                else "For a trend in stationary errors, add a control that counts the periods."
            )
            raise InputError(f"A drift needs d + D = 1, and here it is {differences}. {advice}")

    @property
    def reserved(self) -> tuple[str, ...]:
        return ("drift",) * self.drift

    def _names(self, scope: Scope, kind: str) -> list[str]:
        order = {"ar": self.p, "ma": self.q, "sar": self.seasonal[0], "sma": self.seasonal[2]}[kind]
        return [f"{kind}{lag}{scope.suffix}" for lag in range(1, order + 1)]

    @property
    def _sizes(self) -> tuple[int, int]:
        """The numbers of stationary and of diffuse states."""
        P, D, Q, s = self.seasonal
        return max(self.p + P * s, self.q + Q * s + 1), self.d + D * s

    @property
    def roots(self) -> set[Fraction]:
        _, D, _, s = self.seasonal
        return {Fraction(k, s or 1) for k in range(s // 2 + 1 if D else min(self.d, 1))}

    def parameters(self, scope: Scope) -> list[Parameter]:
        declared = []
        for kind in ("ar", "ma", "sar", "sma"):
            names, autoregressive = self._names(scope, kind), kind.endswith("ar")
            reach = np.inf if len(names) > 1 else NEARLY_ONE if autoregressive else 1.0
            first = (-0.5, 0.2, 0.8) if autoregressive else (-0.7, -0.1, 0.6)
            starts = [first, (-0.3, 0.1), *[(0.0,)] * len(names)]
            polynomial = LagPolynomial(tuple(names), moving_average=not autoregressive)
            declared += [
                Parameter(name, lower=-reach, upper=reach, starts=values, polynomial=polynomial)
                for name, values in zip(names, starts, strict=False)
            ]
        if self.drift:
            declared.append(Parameter(f"drift{scope.suffix}", units={scope.y: 1}, linear=True))
        return [*declared, Parameter.variance(f"error_var{scope.suffix}", scope.y)]

    def states(self, scope: Scope) -> list[State]:
        """The block's states. Differenced errors never fade, so they count as baseline."""
        core, lags = self._sizes
        component = "baseline" if lags else None
        lag = State(component=component, diffuse=True, spread=sized({scope.y: 1}), level=True)
        return [State(component=component)] * core + [lag] * lags

    def _polynomial(self, scope: Scope, params: Params, kind: str, size: int) -> Array:
        """The first coefficients of φΦ or θΘ."""
        sign, step = -1 if kind == "ar" else 1, self.seasonal[3]
        short, long = (
            [1.0, *(sign * params[name] for name in self._names(scope, prefix + kind))]
            for prefix in ("", "s")
        )
        total = [0.0] * size
        for i, j in np.ndindex(len(short), len(long)):
            total[i + j * step] += short[i] * long[j]
        return jnp.array(total)

    def _design(self, scope: Scope, params: Params) -> Float[Array, " m"]:
        differences = np.ones(1)
        for lag in [1] * self.d + [self.seasonal[3]] * self.seasonal[1]:
            differences = np.pad(differences, (0, lag)) - np.pad(differences, (lag, 0))
        return jnp.append(self._polynomial(scope, params, "ma", self._sizes[0]), -differences[1:])

    def _growth(self, scope: Scope, params: Params) -> Any:
        """The mean of the differenced errors, which a seasonal difference takes over s periods."""
        return params[f"drift{scope.suffix}"] * self._sizes[1] if self.drift else 0.0

    def system(self, scope: Scope, params: Params, inputs: Inputs) -> LinearGaussian:
        """The states are lags of the pure autoregression, and then of the errors."""
        (core, lags), variance = self._sizes, params[f"error_var{scope.suffix}"]
        design, pattern = self._design(scope, params), np.eye(core + lags, k=-1)
        T = (
            jnp.asarray(pattern)
            .at[0, :core]
            .set(-self._polynomial(scope, params, "ar", core + 1)[1:])
        )
        if self.p or self.seasonal[0]:
            pattern[0, :core] = 1
            cov = stationary(T[:core, :core], jnp.zeros(core), leading(variance, core))[1]
        else:
            cov = variance * jnp.eye(core)
        if lags:
            T, pattern[core] = T.at[core].set(design), 1
        intercepts = {}
        if self.drift:
            growth = self._growth(scope, params)
            newest = jnp.asarray(np.eye(core + lags)[core])
            intercepts = {"obs_intercept": growth, "state_intercept": growth * newest}
        return part(
            Sparse(T, pattern),
            design,
            leading(variance, core + lags),
            initial_cov=jnp.pad(cov, (0, lags)),
            diffuse=np.arange(core + lags) >= core if lags else None,
            **intercepts,
        )

    def read(self, scope: Scope, params: Params, inputs: Inputs, states: Array) -> dict[str, Array]:
        errors = matvec(states, self._design(scope, params)) + self._growth(scope, params)
        return {f"errors{scope.suffix}": errors}

    def identify(self, scope: Scope, params: Params) -> dict[str, Any]:
        variance = f"error_var{scope.suffix}"
        identified = {variance: params[variance]}
        for kind in ("ma", "sma"):
            if len(names := self._names(scope, kind)) > 1:
                values, growth = _invertible(jnp.array([params[name] for name in names]))
                identified |= dict(zip(names, values, strict=True))
                identified[variance] = identified[variance] * growth
        return identified


def _invertible(ma: Float[Array, " q"]) -> tuple[Float[Array, " q"], Float[Array, ""]]:
    """The invertible moving average with the same spectrum, and the factor on its variance.

    It comes from the cosine series of the log spectrum, since finding roots needs LAPACK. That is
    coarse for roots within 0.5% of the unit circle, which are left alone.
    """
    turns = jnp.asarray(np.outer(_ANGLES, np.arange(len(ma) + 1)), ma.dtype)
    theta = jnp.append(1, ma)
    spectrum = matvec(jnp.cos(turns), theta) ** 2 + matvec(jnp.sin(turns), theta) ** 2
    series = vecmat(jnp.log(spectrum), jnp.cos(turns)) / len(_ANGLES)
    flipped: list[Any] = [jnp.ones((), ma.dtype)]
    for k in range(1, len(theta)):
        flipped.append(sum(j * series[j] * flipped[k - j] for j in range(1, k + 1)) / k)
    outside = series[0] > 0.01
    return jnp.where(outside, jnp.array(flipped[1:]), ma), jnp.where(outside, jnp.exp(series[0]), 1)
