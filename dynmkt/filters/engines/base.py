"""Engines: all that estimation and forecasting may ask of a filter."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dynmkt.errors import InputError
from dynmkt.filters.driver import Moment, Steps, align, run
from dynmkt.filters.passes import choose
from dynmkt.filters.smoothing import Path, sample_states, smooth
from dynmkt.systems.linalg import flush, matmul, matvec, select
from dynmkt.systems.simulation import Simulation, noise, propagate, simulate


class Score(NamedTuple):
    """The criterion that a fit maximises: the log-likelihood, or the minimax criterion.

    Attributes:
        total: The criterion over the whole series.
        terms: Its term in each period.
        squares: The sum of the squared standardised one-step errors. It carries no gradient.
        observations: The number of observations, less those that a diffuse start takes.
        margin: A number that is positive if the minimax bound is guaranteed.
        residuals: The standardised one-step errors, and zero where there is none. An engine may
            leave this None.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> score = dm.filters.KalmanEngine().score(level, np.array([1.0, 2.0, 4.0]))
        >>> int(score.observations)
        2
    """

    total: Float[Array, ""]
    terms: Float[Array, " time"]
    squares: Float[Array, ""]
    observations: Int[Array, ""]
    margin: Float[Array, ""]
    residuals: Any = None


class Prediction(NamedTuple):
    """The one-step prediction of each observation, given the earlier periods.

    Attributes:
        mean: The predicted means, as (time, observed).
        variance: The predicted variances. That of a diffuse prediction is infinite.
        residuals: The standardised innovations, and NaN where there is none.
        status: A `Status` code.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> out = dm.filters.KalmanEngine().predict(level, np.array([1.0, 2.0, np.nan]))
        >>> [round(float(x), 2) for x in out.variance[:, 0]]
        [inf, 5.0, 4.2]
    """

    mean: Float[Array, "time n"]
    variance: Float[Array, "time n"]
    residuals: Float[Array, "time n"]
    status: Int[Array, ""]


class Engine(eqx.Module):
    """The abstract class of engines, each of which scores, predicts and simulates a kind of system.

    In its methods, `inverse_gamma` is 1/γ for the minimax filter, as one number or one for each
    observed series, and None for the likelihood.

    Attributes:
        gaussian: Whether the residuals are normal under the model.
        linear: Whether the system is linear Gaussian, as the minimax filter, EM and Student-t
            errors need.
        approximate: Whether the filter is an approximation, which particles can correct.
        quadratic: Whether the criterion is quadratic in the system's intercepts, so that a fit can
            solve for linear parameters.

    Example:
        >>> engine = dm.filters.KalmanEngine()
        >>> isinstance(engine, dm.filters.Engine), engine.name, engine.linear
        (True, 'Kalman filter', True)
    """

    gaussian: ClassVar[bool] = True
    linear: ClassVar[bool] = True
    approximate: ClassVar[bool] = False
    quadratic: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """What a summary calls the filter."""
        return "Kalman filter"

    @abc.abstractmethod
    def score(
        self,
        system: Any,
        y: Float[Array, "time n"],
        inverse_gamma: Float[Array, "..."] | None = None,
    ) -> Score:
        """The criterion that a fit maximises."""

    def loglik(self, system: Any, y: Float[Array, "time n"]) -> Float[Array, ""]:
        """The log-likelihood that a fit reports, which may be more exact than its criterion."""
        return self.score(system, y).total

    @abc.abstractmethod
    def predict(
        self,
        system: Any,
        y: Float[Array, "time n"],
        inverse_gamma: Float[Array, "..."] | None = None,
    ) -> Prediction:
        """One-step predictions, which run on through missing periods."""

    @abc.abstractmethod
    def total_variance(
        self, system: Any, y: Float[Array, "time n"], weights: Float[Array, "time n"]
    ) -> Float[Array, ""]:
        """The variance of a weighted sum of the observations that follow the last one seen."""

    @abc.abstractmethod
    def simulate(
        self, system: Any, key: PRNGKeyArray, periods: int, initial_state: Any = None
    ) -> Simulation:
        """A draw of the states and the observations."""

    @abc.abstractmethod
    def history(self, system: Any, y: Float[Array, "time n"], key: PRNGKeyArray | None) -> Path:
        """A draw of the states and their noise given all the data, or with no key their mean."""

    def continuation(
        self, system: Any, y: Float[Array, "time n"], key: PRNGKeyArray
    ) -> Float[Array, "time n"]:
        """A joint draw of the observations after the last one seen. Earlier entries are unused."""
        raise InputError(f"{type(self).__name__} cannot draw future observations.")

    def signals(
        self, system: Any, y: Float[Array, "time n"], weights: Float[Array, "time k m"]
    ) -> tuple[Float[Array, "time k"], Float[Array, "time k"]]:
        """The smoothed mean and variance of sums of states. A diffuse variance is infinite."""
        raise InputError(f"{type(self).__name__} has no smoother.")

    @abc.abstractmethod
    def resting_state(self, system: Any, state: Float[Array, " m"]) -> Float[Array, " m"]:
        """Where each state settles with steady inputs and no noise, or `state` if it does not."""

    @abc.abstractmethod
    def project(
        self, system: Any, state: Float[Array, " m"], periods: int, state_noise: Any = None
    ) -> Float[Array, "time n"]:
        """The observations that follow from a first state, with no noise but that given."""


class KalmanEngine(Engine):
    """The engine of `LinearGaussian` systems.

    Its minimax filter weights the states' errors by Z'Z, where Z is the design, so γ has the units
    of the outcome's variance however the states are measured.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> score = dm.filters.KalmanEngine().score(level, np.array([1.0, 2.0, 4.0]))
        >>> round(float(score.total), 2)
        -5.06
    """

    def steps(self, system: Any, y: Float[Array, "time n"], inverse_gamma: Any = None) -> Steps:
        """The filter behind scores and predictions. The smoother is always Kalman's."""
        return choose(system, y, inverse_gamma)

    def score(
        self,
        system: Any,
        y: Float[Array, "time n"],
        inverse_gamma: Float[Array, "..."] | None = None,
    ) -> Score:
        system, y = align(system, y)
        out = run(self.steps(system, y, inverse_gamma), system, y, scored)
        diffuse = 0 if system.diffuse is None else jnp.sum(system.diffuse != 0)
        (terms, residuals), count = out.kept, jnp.sum(~jnp.isnan(y)) - diffuse
        return Score(out.loglik, terms, out.squares, count, out.margin, residuals)

    def predict(
        self,
        system: Any,
        y: Float[Array, "time n"],
        inverse_gamma: Float[Array, "..."] | None = None,
    ) -> Prediction:
        system, y = align(system, y)
        out = run(self.steps(system, y, inverse_gamma), system, y, _observation)
        mean, variance, residual = out.kept
        return Prediction(mean, variance, residual, out.status)

    def total_variance(
        self, system: Any, y: Float[Array, "time n"], weights: Float[Array, "time n"]
    ) -> Float[Array, ""]:
        def step(cross: Array, xs: tuple[Any, ...]) -> tuple[Array, Array]:
            """`cross` is the covariance of the state with the sum so far."""
            varying, P, w = xs
            now = read(varying)
            z = matvec(now.design.T, w)
            Pz = matvec(P, z)
            term = jnp.sum(z * (Pz + 2 * cross)) + jnp.sum(w * matvec(now.obs_cov, w))
            return matvec(now.transition, cross + Pz), term

        system, y = align(system, y)
        covs = run(self.steps(system, y), system, y, lambda at: at.predicted.cov).kept
        start, read = jnp.zeros_like(system.initial_mean), system.reader()
        return lax.scan(step, start, (system.schedule(), covs, weights))[1].sum()

    def simulate(
        self, system: Any, key: PRNGKeyArray, periods: int, initial_state: Any = None
    ) -> Simulation:
        return simulate(system, key, periods, initial_state=initial_state)

    def history(self, system: Any, y: Float[Array, "time n"], key: PRNGKeyArray | None) -> Path:
        return sample_states(system, y, key)

    def continuation(
        self, system: Any, y: Float[Array, "time n"], key: PRNGKeyArray
    ) -> Float[Array, "time n"]:
        keys = jax.random.split(key)
        path = sample_states(system, y, keys[0])
        signal = propagate(system, path.states[0], len(y), path.state_noise)[1]
        return signal + noise(system, keys[1], len(y))[2]

    def signals(
        self, system: Any, y: Float[Array, "time n"], weights: Float[Array, "time k m"]
    ) -> tuple[Float[Array, "time k"], Float[Array, "time k"]]:
        system, y = align(system, y)
        smoothed = smooth(system, y)
        variance = jax.vmap(lambda W, P: jnp.sum(matmul(W, P) * W, axis=1))(weights, smoothed.cov)
        if system.diffuse is not None:
            A = run(choose(system, y), system, y, lambda at: at.filtered.diffuse).kept[-1]
            variance = jnp.where(
                _exposed(jnp.abs(weights).max(axis=0), jnp.abs(A))[None], jnp.inf, variance
            )
        return jax.vmap(matvec)(weights, smoothed.mean), variance

    def resting_state(self, system: Any, state: Float[Array, " m"]) -> Float[Array, " m"]:
        def double(_: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            return matmul(sums[0], sums[0]), sums[1] + matvec(*sums)

        now = system.at(-1)
        power, total = lax.fori_loop(0, 7, double, (now.transition, now.state_intercept))
        settles = jnp.abs(power).max(axis=1) < 0.1  # in 128 periods; later is an extrapolation
        return jnp.where(settles, lax.fori_loop(0, 4, double, (power, total))[1], state)

    def project(
        self, system: Any, state: Float[Array, " m"], periods: int, state_noise: Any = None
    ) -> Float[Array, "time n"]:
        return propagate(system, state, periods, state_noise)[1]


def refuse_minimax(inverse_gamma: Any) -> None:
    if inverse_gamma is not None:
        raise InputError("The minimax filter needs a linear Gaussian model, and this one is not.")


def scored(at: Moment) -> tuple[Float[Array, ""], Float[Array, " n"]]:
    evidence = at.evidence
    scale = jnp.sqrt(select(evidence.precision > 0, evidence.precision, 1))
    return evidence.loglik, select(evidence.precision > 0, evidence.innovation * scale, 0)


def _exposed(Z: Float[Array, "k m"], A: Float[Array, "m m"]) -> Bool[Array, " k"]:
    return jnp.any(flush(matmul(Z, A), matmul(jnp.abs(Z), jnp.abs(A))) != 0, axis=1)


def _observation(at: Moment) -> tuple[Float[Array, " n"], Float[Array, " n"], Float[Array, " n"]]:
    Z, (a, P, A), evidence = at.now.design, at.predicted, at.evidence
    variance = jnp.sum(matmul(Z, P) * Z, axis=1) + jnp.diagonal(at.now.obs_cov)
    if A is not None:
        variance = jnp.where(_exposed(Z, A), jnp.inf, variance)
    informative = evidence.precision > 0
    residual = evidence.innovation * jnp.sqrt(jnp.where(informative, evidence.precision, 1))
    return matvec(Z, a) + at.now.obs_intercept, variance, jnp.where(informative, residual, jnp.nan)
