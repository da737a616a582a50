"""The filters over a whole series."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dynmkt.errors import InputError, listing
from dynmkt.filters import driver
from dynmkt.filters.belief import Belief, Status
from dynmkt.filters.driver import Run, Steps, last_seen, prepare
from dynmkt.filters.linear import parallel
from dynmkt.filters.linear.banded_step import BandedKalman
from dynmkt.filters.linear.kalman_step import Kalman
from dynmkt.filters.linear.minimax_step import Minimax
from dynmkt.filters.linear.root_step import SquareRoot
from dynmkt.filters.linear.scalar_step import Scalar
from dynmkt.filters.nonlinear.approximations import Approximate, Approximation, Extended, Unscented
from dynmkt.systems.linear import LinearGaussian
from dynmkt.systems.nonlinear import Nonlinear

Method = Literal["standard", "square_root", "parallel"]


class Filtered(NamedTuple):
    """The result of a filter's pass over a series.

    Attributes:
        loglik: The log-likelihood. It is -∞ unless `status` is `Status.OK`.
        loglik_terms: Each period's term of the log-likelihood.
        status: A `Status` code.
        guaranteed: Whether the minimax filter's bound holds: see `robust`.
        final: The filtered `Belief` in the last period that is not padding.
        predicted_mean: Each state's mean given the earlier periods, as (time, states).
        predicted_cov: Its covariance, or the finite part of that while a state is diffuse.
        predicted_diffuse_cov: The coefficient of the infinite part of that covariance.
        filtered_mean: Each state's mean given its own period too, as (time, states).
        filtered_cov: Its covariance, or the finite part of that while a state is diffuse.
        filtered_diffuse_cov: The coefficient of the infinite part of that covariance.
        residuals: The standardised one-step errors, which are zero wherever `informative` is false.
        informative: Whether each observation has a residual, as (time, observed). One that is
            missing, redundant or spent on a diffuse state has none.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> out = dm.filters.kalman(level, np.array([1.0, 2.0, 4.0]))
        >>> out.filtered_cov.shape, out.informative[:, 0].tolist()
        ((3, 1, 1), [False, True, True])
    """

    loglik: Float[Array, ""]
    loglik_terms: Float[Array, " time"]
    status: Int[Array, ""]
    guaranteed: Bool[Array, ""]
    final: Belief
    predicted_mean: Float[Array, "time m"]
    predicted_cov: Float[Array, "time m m"]
    predicted_diffuse_cov: Float[Array, "time m m"]
    filtered_mean: Float[Array, "time m"]
    filtered_cov: Float[Array, "time m m"]
    filtered_diffuse_cov: Float[Array, "time m m"]
    residuals: Float[Array, "time n"]
    informative: Bool[Array, "time n"]


def kalman(
    system: LinearGaussian, y: Any, *, length: Any = None, method: Method = "standard"
) -> Filtered:
    """Run the Kalman filter over a series.

    Periods after the last observation are padding: they get predictions and change nothing else.

    Args:
        system: The linear Gaussian system.
        y: The observations, as (time,) or (time, observed). NaN marks a missing value.
        length: The number of periods that are not padding. Give it if the series really ends with
            missing periods, or to cut it short.
        method: "standard", "square_root", which keeps more digits in float32, or "parallel", which
            has depth O(log T) in T periods and needs a start that is not diffuse.

    Returns:
        A `Filtered` with the log-likelihood and the predicted and filtered means and covariances.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> out = dm.filters.kalman(level, np.array([1.0, 2.0, 4.0]))
        >>> [round(float(x), 2) for x in out.filtered_mean[:, 0]]
        [1.0, 1.6, 2.86]
    """
    system, y = prepare(linear(system), y, length)
    return _filtered(_pass(system, y, method), y, length)


def extended(
    system: Nonlinear, y: Any, *, length: Any = None, iterations: int = 1, direct: bool = False
) -> Filtered:
    """Run the extended Kalman filter over a series, in discrete or continuous time.

    Args:
        system: The nonlinear system.
        y: The observations, as (time,) or (time, observed). NaN marks a missing value.
        length: The number of periods that are not padding, as in `kalman`.
        iterations: How many times each update linearises the observation: see `Extended`.
        direct: In continuous time, whether to integrate the covariance itself: see `Extended`.

    Returns:
        A `Filtered` with the log-likelihood and the predicted and filtered means and covariances.

    Example:
        >>> system = dm.Nonlinear(
        ...     transition=lambda x, v: x, observation=lambda x, v: jnp.exp(x),
        ...     state_cov=0.1, obs_cov=0.5, initial_mean=0.0, initial_cov=1.0,
        ... )
        >>> out = dm.filters.extended(system, np.array([1.0, 2.0, 4.0]))
        >>> round(float(out.final.mean[0]), 2)
        1.41
    """
    system, y = prepare(system, y, length)
    return _filtered(_pass(system, y, Extended(iterations, direct)), y, length)


def unscented(
    system: Nonlinear,
    y: Any,
    *,
    length: Any = None,
    alpha: float = 1.0,
    beta: float = 0.0,
    kappa: float = 0.0,
) -> Filtered:
    """Run the unscented Kalman filter over a series, by default with the cubature rule.

    Args:
        system: The nonlinear system.
        y: The observations, as (time,) or (time, observed). NaN marks a missing value.
        length: The number of periods that are not padding, as in `kalman`.
        alpha: The scale of the sigma points' spread: see `Unscented`.
        beta: The extra weight of the central point in the covariance.
        kappa: What is added to the number of states in the sigma points' spread.

    Returns:
        A `Filtered` with the log-likelihood and the predicted and filtered means and covariances.

    Example:
        >>> system = dm.Nonlinear(
        ...     transition=lambda x, v: x, observation=lambda x, v: jnp.exp(x),
        ...     state_cov=0.1, obs_cov=0.5, initial_mean=0.0, initial_cov=1.0,
        ... )
        >>> out = dm.filters.unscented(system, np.array([1.0, 2.0, 4.0]))
        >>> round(float(out.final.mean[0]), 2)
        1.24
    """
    system, y = prepare(system, y, length)
    return _filtered(_pass(system, y, Unscented(alpha, beta, kappa)), y, length)


def robust(
    system: LinearGaussian, y: Any, gamma: Any, *, weight: Any = None, length: Any = None
) -> Filtered:
    """Run the minimax filter of Rubel and Naik (2017), which is the Kalman filter at γ = ∞.

    Args:
        system: The linear Gaussian system.
        y: The observations, as (time,) or (time, observed). NaN marks a missing value.
        gamma: The bound γ on the ratio of errors to disturbances. It is positive, and a smaller one
            is more cautious.
        weight: The matrix, or multiple of the identity, that weights the errors in the states for
            the minimax filter. It is the identity by default.
        length: The number of periods that are not padding, as in `kalman`.

    Returns:
        A `Filtered` whose `loglik` is their criterion S (19), and whose covariances are bounds.
        `guaranteed` says that the worst-case ratio (3) of weighted prediction errors to
        disturbances is below γ. Diffuse and wholly missing periods are outside that guarantee.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> out = dm.filters.robust(level, np.array([1.0, 2.0, 4.0]), gamma=10.0)
        >>> round(float(out.final.mean[0]), 2), bool(out.guaranteed)
        (3.09, True)
    """
    system, y = prepare(linear(system), y, length)
    return _filtered(
        partial(driver.run, choose(system, y, *caution(system, gamma, weight)), system, y),
        y,
        length,
    )


def run(steps: Steps, system: LinearGaussian, y: Any, *, length: Any = None) -> Filtered:
    """Run a filter of your own over a series.

    Args:
        steps: The filter, as an object that follows `Steps`.
        system: The linear Gaussian system.
        y: The observations, as (time,) or (time, observed). NaN marks a missing value.
        length: The number of periods that are not padding, as in `kalman`.

    Returns:
        A `Filtered` with the log-likelihood and the predicted and filtered means and covariances.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> out = dm.filters.run(dm.filters.Kalman(), level, np.array([1.0, 2.0, 4.0]))
        >>> round(float(out.final.mean[0]), 2)
        2.86
    """
    system, y = prepare(linear(system), y, length)
    return _filtered(partial(driver.run, steps, system, y), y, length)


def loglik(
    system: LinearGaussian | Nonlinear,
    y: Any,
    gamma: Any = None,
    *,
    weight: Any = None,
    method: Method | Approximation = "standard",
) -> Float[Array, ""]:
    """Compute the log-likelihood, or the minimax criterion, with nothing stored per period.

    Args:
        system: A linear or nonlinear system.
        y: The observations, as (time,) or (time, observed). NaN marks a missing value.
        gamma: The minimax filter's bound γ, as in `robust`, or None for the log-likelihood.
        weight: The matrix, or multiple of the identity, that weights the errors in the states for
            the minimax filter. It is the identity by default.
        method: For a linear system, one of the methods of `kalman`. For a nonlinear one,
            `Extended()`, which "standard" stands for, or `Unscented()`.

    Returns:
        A scalar. It is -∞ if the filter fails; `kalman` or `robust` then gives the reason.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> round(float(dm.filters.loglik(level, np.array([1.0, 2.0, 4.0]))), 2)
        -5.06
    """
    system, y = prepare(system, y)
    if gamma is None:
        return _pass(system, y, method)().loglik
    if method != "standard":
        raise InputError("The minimax filter works only with method='standard'.")
    system = linear(system)
    return driver.run(choose(system, y, *caution(system, gamma, weight)), system, y).loglik


def linear(system: LinearGaussian | Nonlinear) -> LinearGaussian:
    if isinstance(system, Nonlinear):
        raise InputError("This needs a linear system. Use `extended` or `unscented`.")
    return system


def approximation(method: Any) -> Approximation:
    if method != "standard" and not isinstance(method, Approximation):
        raise InputError(f"method is {method!r}; a nonlinear system takes Extended or Unscented.")
    return method if isinstance(method, Approximation) else Extended()


def check_method(method: Any, system: LinearGaussian) -> None:
    if method not in get_args(Method):
        raise InputError(f"method is {method!r}; choose from {listing(get_args(Method))}.")
    if method == "parallel" and system.diffuse is not None:
        raise InputError("The parallel method needs a proper start: give initial_cov, not diffuse.")


def _pass(system: LinearGaussian | Nonlinear, y: Array, method: Any) -> Callable[..., Run]:
    if isinstance(system, Nonlinear):
        return partial(driver.run, Approximate(approximation(method), system), system, y)
    if isinstance(method, Approximation):
        raise InputError("That filter is for a `Nonlinear` system. On this one, use `kalman`.")
    check_method(method, system)
    if method == "parallel":
        return partial(parallel.run, Kalman(), system, y)
    return partial(
        driver.run, SquareRoot() if method == "square_root" else choose(system, y), system, y
    )


def choose(
    system: LinearGaussian,
    y: Float[Array, "time n"],
    inverse_gamma: Float[Array, "..."] | None = None,
    weight: Float[Array, "m m"] | None = None,
) -> Steps:
    """The fastest steps that serve a system."""
    if system.states == system.observed == 1:
        return Scalar(inverse_gamma, weight)
    if inverse_gamma is not None:
        return Minimax(inverse_gamma, weight)
    return (
        BandedKalman(system, ~jnp.isnan(y[:, 0]))
        if system.cover and system.observed == 1
        else Kalman()
    )


def caution(
    system: LinearGaussian, gamma: Any, weight: Any
) -> tuple[Float[Array, ""], Float[Array, "m m"]]:
    """A caller's γ and weight as the steps take them."""
    dtype, m = system.design.dtype, system.states
    gamma = jnp.asarray(gamma, dtype)
    weight = jnp.eye(m, dtype=dtype) if weight is None else jnp.asarray(weight, dtype)
    weight = weight if weight.ndim else weight * jnp.eye(m, dtype=dtype)
    if gamma.ndim:
        raise InputError(f"gamma has shape {gamma.shape}; use jax.vmap for several values.")
    if weight.shape != (m, m):
        raise InputError(f"weight has shape {weight.shape}; it must be {(m, m)}.")
    return jnp.where(gamma > 0, 1 / gamma, -1), weight


def _filtered(forward: Callable[..., Run], y: Float[Array, "time n"], length: Any) -> Filtered:
    if length is None:
        last = last_seen(~jnp.isnan(y))
    else:
        last = jnp.clip(jnp.asarray(length) - 1, 0, len(y) - 1)
    out = forward(lambda at: (at.predicted, at.filtered, at.evidence._replace(gains=None)))
    predicted, filtered, evidence = out.kept
    informative = evidence.precision > 0
    scale = jnp.sqrt(jnp.where(informative, evidence.precision, 1))
    final = jax.tree.map(lambda stacked: stacked[last], filtered)
    finite = jnp.all(jnp.isfinite(final.mean)) & jnp.all(jnp.isfinite(final.cov))
    status = jnp.maximum(out.status, Status.NOT_FINITE.where(~finite))
    diffuse_cov = jax.vmap(lambda belief: belief.diffuse_cov)
    return Filtered(
        loglik=jnp.where(finite, out.loglik, -jnp.inf),
        loglik_terms=evidence.loglik,
        status=status,
        guaranteed=(status == 0) & (out.margin > 0) & ~final.is_diffuse,
        final=final,
        predicted_mean=predicted.mean,
        predicted_cov=predicted.cov,
        predicted_diffuse_cov=diffuse_cov(predicted),
        filtered_mean=filtered.mean,
        filtered_cov=filtered.cov,
        filtered_diffuse_cov=diffuse_cov(filtered),
        residuals=jnp.where(informative, evidence.innovation * scale, 0),
        informative=informative,
    )
