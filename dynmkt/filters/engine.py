"""Engines: all that estimation and forecasting may ask of a filter."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dynmkt.filters.driver import Moment, align, run
from dynmkt.filters.linear import choose
from dynmkt.systems.linalg import flush, matmul, matvec
from dynmkt.systems.simulation import Simulation, simulate


class Score(NamedTuple):
    """A criterion and its term in each period.

    `squares` sums the squared standardised one-step errors, and carries no gradient.
    `observations` leaves out those that a diffuse start takes.
    `margin` is positive if the minimax bound is guaranteed.
    """

    total: Float[Array, ""]
    terms: Float[Array, " time"]
    squares: Float[Array, ""]
    observations: Int[Array, ""]
    margin: Float[Array, ""]


class Prediction(NamedTuple):
    """Each observation's moments given the earlier periods. A diffuse one has infinite variance.

    `residual` is the standardised innovation, and NaN where there is none.
    """

    mean: Float[Array, "time n"]
    variance: Float[Array, "time n"]
    residual: Float[Array, "time n"]
    status: Int[Array, ""]


class Engine(eqx.Module):
    """Scores, predicts and simulates one kind of system.

    `inverse_gamma` is 1/γ for the minimax filter, and None for the likelihood.
    """

    @abc.abstractmethod
    def score(
        self, system: Any, y: Float[Array, "time n"], inverse_gamma: Float[Array, ""] | None = None
    ) -> Score: ...

    @abc.abstractmethod
    def predict(
        self, system: Any, y: Float[Array, "time n"], inverse_gamma: Float[Array, ""] | None = None
    ) -> Prediction: ...

    @abc.abstractmethod
    def simulate(
        self, system: Any, key: PRNGKeyArray, periods: int, initial_state: Any = None
    ) -> Simulation: ...


class KalmanEngine(Engine):
    """The engine of `LinearGaussian` systems.

    Its minimax filter prices the states' errors by Z'Z, so γ has the units of the outcome's
    variance however the states are measured.
    """

    def score(
        self, system: Any, y: Float[Array, "time n"], inverse_gamma: Float[Array, ""] | None = None
    ) -> Score:
        system, y = align(system, y)
        out = run(choose(system, inverse_gamma), system, y, lambda at: at.evidence.loglik)
        spent = 0 if system.diffuse is None else jnp.sum(system.diffuse != 0)
        return Score(out.loglik, out.kept, out.squares, jnp.sum(~jnp.isnan(y)) - spent, out.margin)

    def predict(
        self, system: Any, y: Float[Array, "time n"], inverse_gamma: Float[Array, ""] | None = None
    ) -> Prediction:
        system, y = align(system, y)
        out = run(choose(system, inverse_gamma), system, y, _observation)
        mean, variance, residual = out.kept
        return Prediction(mean, variance, residual, out.status)

    def simulate(
        self, system: Any, key: PRNGKeyArray, periods: int, initial_state: Any = None
    ) -> Simulation:
        return simulate(system, key, periods, initial_state=initial_state)


def _observation(at: Moment) -> tuple[Float[Array, " n"], Float[Array, " n"], Float[Array, " n"]]:
    Z, (a, P, A), evidence = at.now.design, at.predicted, at.evidence
    variance = jnp.sum(matmul(Z, P) * Z, axis=1) + jnp.diagonal(at.now.obs_cov)
    if A is not None:
        exposure = flush(matmul(Z, A), matmul(jnp.abs(Z), jnp.abs(A)))
        variance = jnp.where(jnp.any(exposure != 0, axis=1), jnp.inf, variance)
    informative = evidence.precision > 0
    residual = evidence.innovation * jnp.sqrt(jnp.where(informative, evidence.precision, 1))
    return matvec(Z, a) + at.now.obs_intercept, variance, jnp.where(informative, residual, jnp.nan)
