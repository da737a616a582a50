"""Engines: all that estimation and forecasting may ask of a filter."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dynmkt.filters.driver import Moment, align, run
from dynmkt.filters.linear import choose
from dynmkt.filters.smoothing import smooth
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

    `inverse_gamma` is 1/γ for the minimax filter, or one for each observed series, and None for
    the likelihood.
    """

    @abc.abstractmethod
    def score(
        self,
        system: Any,
        y: Float[Array, "time n"],
        inverse_gamma: Float[Array, "..."] | None = None,
    ) -> Score: ...

    @abc.abstractmethod
    def predict(
        self,
        system: Any,
        y: Float[Array, "time n"],
        inverse_gamma: Float[Array, "..."] | None = None,
    ) -> Prediction: ...

    @abc.abstractmethod
    def total_variance(
        self, system: Any, y: Float[Array, "time n"], weights: Float[Array, "time n"]
    ) -> Float[Array, ""]:
        """The variance of a weighted sum of the observations that follow the last one seen."""

    @abc.abstractmethod
    def simulate(
        self, system: Any, key: PRNGKeyArray, periods: int, initial_state: Any = None
    ) -> Simulation: ...

    @abc.abstractmethod
    def first_state(self, system: Any, y: Float[Array, "time n"]) -> Float[Array, " m"]:
        """The first state's mean given all the data."""

    @abc.abstractmethod
    def resting_state(self, system: Any, state: Float[Array, " m"]) -> Float[Array, " m"]:
        """Where a system with steady inputs settles without noise, or `state` if it does not."""

    @abc.abstractmethod
    def project(
        self, system: Any, state: Float[Array, " m"], periods: int
    ) -> Float[Array, "time n"]:
        """The observations that follow from a first state, without noise."""


class KalmanEngine(Engine):
    """The engine of `LinearGaussian` systems.

    Its minimax filter prices the states' errors by Z'Z, so γ has the units of the outcome's
    variance however the states are measured.
    """

    def score(
        self,
        system: Any,
        y: Float[Array, "time n"],
        inverse_gamma: Float[Array, "..."] | None = None,
    ) -> Score:
        system, y = align(system, y)
        out = run(choose(system, inverse_gamma), system, y, lambda at: at.evidence.loglik)
        spent = 0 if system.diffuse is None else jnp.sum(system.diffuse != 0)
        return Score(out.loglik, out.kept, out.squares, jnp.sum(~jnp.isnan(y)) - spent, out.margin)

    def predict(
        self,
        system: Any,
        y: Float[Array, "time n"],
        inverse_gamma: Float[Array, "..."] | None = None,
    ) -> Prediction:
        system, y = align(system, y)
        out = run(choose(system, inverse_gamma), system, y, _observation)
        mean, variance, residual = out.kept
        return Prediction(mean, variance, residual, out.status)

    def total_variance(
        self, system: Any, y: Float[Array, "time n"], weights: Float[Array, "time n"]
    ) -> Float[Array, ""]:
        def step(shared: Array, xs: tuple[Any, ...]) -> tuple[Array, Array]:
            """`shared` is the covariance of the state with the sum so far."""
            varying, P, w = xs
            now = system.period(varying)
            z = matvec(now.design.T, w)
            own = matvec(P, z)
            gain = jnp.sum(z * (own + 2 * shared)) + jnp.sum(w * matvec(now.obs_cov, w))
            return matvec(now.transition, shared + own), gain

        system, y = align(system, y)
        covs = run(choose(system), system, y, lambda at: at.predicted.cov).kept
        start = jnp.zeros_like(system.initial_mean)
        return lax.scan(step, start, (system.schedule(), covs, weights))[1].sum()

    def simulate(
        self, system: Any, key: PRNGKeyArray, periods: int, initial_state: Any = None
    ) -> Simulation:
        return simulate(system, key, periods, initial_state=initial_state)

    def first_state(self, system: Any, y: Float[Array, "time n"]) -> Float[Array, " m"]:
        return smooth(system, y).mean[0]

    def resting_state(self, system: Any, state: Float[Array, " m"]) -> Float[Array, " m"]:
        def double(_: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            return matmul(sums[0], sums[0]), sums[1] + matvec(*sums)

        now = system.at(1)
        power, total = lax.fori_loop(0, 7, double, (now.transition, now.state_intercept))
        settles = jnp.abs(power).max() < 0.1  # after 128 periods; a slower rest is an extrapolation
        return jnp.where(settles, lax.fori_loop(0, 4, double, (power, total))[1], state)

    def project(
        self, system: Any, state: Float[Array, " m"], periods: int
    ) -> Float[Array, "time n"]:
        def step(x: Array, varying: dict[str, Array]) -> tuple[Array, Array]:
            now = system.period(varying)
            return matvec(now.transition, x) + now.state_intercept, matvec(
                now.design, x
            ) + now.obs_intercept

        return lax.scan(step, state, system.schedule(), length=periods)[1]


def _observation(at: Moment) -> tuple[Float[Array, " n"], Float[Array, " n"], Float[Array, " n"]]:
    Z, (a, P, A), evidence = at.now.design, at.predicted, at.evidence
    variance = jnp.sum(matmul(Z, P) * Z, axis=1) + jnp.diagonal(at.now.obs_cov)
    if A is not None:
        exposure = flush(matmul(Z, A), matmul(jnp.abs(Z), jnp.abs(A)))
        variance = jnp.where(jnp.any(exposure != 0, axis=1), jnp.inf, variance)
    informative = evidence.precision > 0
    residual = evidence.innovation * jnp.sqrt(jnp.where(informative, evidence.precision, 1))
    return matvec(Z, a) + at.now.obs_intercept, variance, jnp.where(informative, residual, jnp.nan)
