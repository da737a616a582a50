"""A vector autoregression with inputs, as the state equation of several models."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt.models.base.model import Model
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.runtime.arithmetic import full_precision
from dynmkt.systems import LinearGaussian, Sparse, stationary
from dynmkt.systems.linalg import congruence


def shock_parameters(variables: Mapping[str, str], correlated: bool) -> list[Parameter]:
    """Shocks in triangular form, which is a covariance at any values.

    shock[b,a] is how far a's own shock moves b, and shock_var[b] the variance of b's own.
    """
    declared, labels = [], list(variables)
    for i, (b, of) in enumerate(variables.items()):
        declared.append(
            Parameter(f"shock_var[{b}]", lower=0.0, units={of: 2}, is_variance=True, starts=(0.4,))
        )
        declared += [
            Parameter(
                f"shock[{b},{a}]", units=ratio(of, variables[a]), starts=(0.0,), dynamic=False
            )
            for a in labels[: i * correlated]
        ]
    return declared


def shock_cov(labels: list[str], params: Params) -> Float[Array, "n n"]:
    var = jnp.array([params[f"shock_var[{b}]"] for b in labels])
    return congruence(jnp.eye(len(labels)) + matrix("shock", labels, labels, params), jnp.diag(var))


def matrix(kind: str, rows: Any, columns: Any, params: Params) -> Float[Array, "i j"]:
    """The parameters kind[row,column], with zero for those that there are not."""
    return jnp.array([[params.get(f"{kind}[{b},{a}]", 0.0) for a in columns] for b in rows])


def ratio(top: str, bottom: str) -> dict[str, float]:
    return {} if top == bottom else {top: 1, bottom: -1}


@dataclass(frozen=True)
class Vector:
    """x_t = intercept + Σ ar_k x_{t-k} + effect · inputs_t + e_t + Σ ma_k e_{t-k}.

    The state is x and its lags, and then e and its lags. With no inputs it starts stationary.
    Otherwise each x starts at its column's mean, with 100 times its variance, and each lag with
    that variance itself.

    Attributes:
        variables: By label, the column whose units each has.
        links: The (to, from) pairs of the autoregression.
        effects: The (variable, input) pairs.
    """

    model: Model
    variables: Mapping[str, str]
    links: list[tuple[str, str]]
    effects: list[tuple[str, str]]
    ar: int = 1
    ma: int = 0
    intercept: bool = True
    correlated: bool = True

    @property
    def size(self) -> int:
        return len(self.variables) * (max(self.ar, 1) + self.ma)

    def parameters(self) -> list[Parameter]:
        of, declared = self.variables, []
        if self.intercept:
            declared += [Parameter(f"intercept[{b}]", units={of[b]: 1}, linear=True) for b in of]
        declared += [
            Parameter(
                f"effect[{b},{c}]", units=self.model.effect_units(c, of[b]), linear=True, column=c
            )
            for b, c in self.effects
        ]
        for kind, order in (("ar", self.ar), ("ma", self.ma)):
            for lag in range(1, order + 1):
                for b, a in self.links:
                    leads = (kind, lag) == ("ar", 1)
                    diagonal = (0.2, 0.7) if len(of) <= 3 else (0.5,)
                    starts = (diagonal if a == b else (0.05,)) if leads else (0.0,)
                    name, units = f"{kind}{lag}[{b},{a}]", ratio(of[b], of[a])
                    declared.append(Parameter(name, units=units, starts=starts, dynamic=a == b))
        return declared + shock_parameters(of, self.correlated)

    @full_precision()
    def system(
        self, params: Params, inputs: Inputs, loadings: Array, **observed: Any
    ) -> LinearGaussian:
        """The system in which the series are `loadings` · x, plus the terms in `observed`."""
        labels, n, lags = list(self.variables), len(self.variables), max(self.ar, 1)
        kinds = [f"ar{k + 1}" for k in range(lags)] + [f"ma{k + 1}" for k in range(self.ma)]
        pattern = np.eye(self.size, k=-n)
        pattern[n * lags : n * lags + n] = 0
        top = jnp.hstack([matrix(kind, labels, labels, params) for kind in kinds])
        T, pattern[:n] = jnp.asarray(pattern).at[:n].set(top), 1
        reach = jnp.eye(self.size, n) + jnp.eye(self.size, n, k=-n * lags)
        Q = congruence(reach, shock_cov(labels, params))

        d = jnp.array([params.get(f"intercept[{b}]", 0.0) for b in labels])
        if self.effects:
            regressors = self.model.regressors(inputs)
            x = jnp.stack(list(regressors.values()), axis=1)
            d = d[None] + x @ matrix("effect", labels, regressors, params).T
        d = d @ jnp.eye(n, self.size)
        if self.effects:
            mean, spread = (
                jnp.pad(
                    jnp.array([summary(c) for c in self.variables.values()] * lags),
                    (0, n * self.ma),
                )
                for summary in (inputs.mean, inputs.scale)
            )
            past = jnp.kron(jnp.diag(1.0 * (np.arange(len(kinds)) >= lags)), Q[:n, :n])
            cov = jnp.diag(spread**2 * np.where(np.arange(self.size) < n, 100.0, 1.0)) + past
        else:
            mean, cov = stationary(T, d, Q)
        return LinearGaussian(
            transition=Sparse(T, pattern),
            state_intercept=d,
            state_cov=Q,
            initial_mean=mean,
            initial_cov=cov,
            design=jnp.pad(loadings, ((0, 0), (0, self.size - n))),
            **observed,
        )
