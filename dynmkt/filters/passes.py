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
    """A filter's pass over a series.

    `loglik` is -∞ unless `status` is `Status.OK`. While a state is diffuse, `*_cov` is the finite
    part of its covariance and `*_diffuse_cov` the coefficient of the infinite part. `residuals`
    are the standardised one-step errors, and zero wherever `informative` is false. `final` is the
    filtered belief in the last period that is not padding.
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
    """The Kalman filter. y is (time, observed), and NaN is missing.

    Periods after the last observation are padding: they get predictions and change nothing else.
    Give `length` if the series really ends with missing periods, or to cut it short.
    "square_root" keeps more digits in float32, and "parallel" has depth O(log T).
    """
    system, y = prepare(linear(system), y, length)
    return _filtered(_pass(system, y, method), y, length)


def extended(
    system: Nonlinear, y: Any, *, length: Any = None, iterations: int = 1, direct: bool = False
) -> Filtered:
    """The extended filter, in discrete or continuous time. See `kalman` and `Extended`."""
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
    """The unscented filter, by default with the cubature rule. See `kalman` and `Unscented`."""
    system, y = prepare(system, y, length)
    return _filtered(_pass(system, y, Unscented(alpha, beta, kappa)), y, length)


def robust(
    system: LinearGaussian, y: Any, gamma: Any, *, weight: Any = None, length: Any = None
) -> Filtered:
    """The minimax filter of Rubel and Naik (2017), which is the Kalman filter at γ = ∞.

    `loglik` is their criterion S (19), and the covariances are bounds. `guaranteed` says that the
    worst-case ratio (3) of prediction errors, priced by `weight` (the identity by default), to
    disturbances is below γ. Diffuse and wholly missing periods are outside that guarantee.
    """
    system, y = prepare(linear(system), y, length)
    return _filtered(
        partial(driver.run, choose(system, y, *caution(system, gamma, weight)), system, y),
        y,
        length,
    )


def run(steps: Steps, system: LinearGaussian, y: Any, *, length: Any = None) -> Filtered:
    """A filter of your own over a series, given its steps. See `kalman`."""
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
    """The log-likelihood, or the minimax criterion at `gamma`, with nothing stored per period.

    It is -∞ if the filter fails; `kalman` or `robust` then gives the reason. For a nonlinear
    system the method is `Extended()`, which is the standard one, or `Unscented()`.
    """
    system, y = prepare(system, y)
    if gamma is None:
        return _pass(system, y, method)().loglik
    if method != "standard":
        raise InputError("The minimax filter has the standard method alone.")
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
