"""The EM algorithm, for any parameters of a linear Gaussian system: Naik (2015), section 4."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from dynmkt.errors import InputError, require_integer
from dynmkt.estimation import newton
from dynmkt.estimation.newton import Box, Convergence
from dynmkt.estimation.optimize import Flat, exact
from dynmkt.filters import Smoothed, kalman, smooth
from dynmkt.filters.driver import last_seen, prepare
from dynmkt.systems import LinearGaussian
from dynmkt.systems.linalg import congruence, ldl, matmul, matvec, tolerance

_M_STEPS = 20
_FLAT_SLOPE = 1e-4  # the squared slope, in standard errors, that counts as none


class Ascent(NamedTuple):
    """The result of `em`: the fields of an `Optimum`, and the log-likelihood at each step.

    Attributes:
        params: The last parameters, in the structure of `start`.
        value: The log-likelihood at those parameters.
        at_bound: For each parameter, whether it lies on a bound, in the structure of `params`.
        status: A `Convergence` code.
        steps: The number of steps that were taken.
        trace: The log-likelihood before each step and at the end, as (max_steps + 1,). Its last
            value fills the steps that were not needed.

    Example:
        >>> build = lambda obs_var: dm.LinearGaussian(
        ...     transition=1.0, design=1.0, state_cov=1.0, obs_cov=obs_var, initial_cov=4.0
        ... )
        >>> fit = jax.jit(lambda y: dm.estimation.em(build, y, 9.0, lower=0.1, max_steps=2))
        >>> ascent = fit(np.array([1.0, 2.0, 4.0]))
        >>> ascent.trace.shape
        (3,)
    """

    params: PyTree
    value: Float[Array, ""]
    at_bound: PyTree
    status: Int[Array, ""]
    steps: Int[Array, ""]
    trace: Float[Array, " steps"]


def em(
    build: Callable[[PyTree], LinearGaussian],
    y: Any,
    start: PyTree,
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    max_steps: int = 500,
) -> Ascent:
    """Maximise the likelihood of a linear Gaussian system by the EM algorithm, within bounds.

    The M-step is numerical, so parameters may enter the system in any way. EM cannot move a
    variance from zero, or a parameter of an equation that has no noise. If the likelihood's
    gradient is then not zero, the status is STALLED. It works under `jit` and `vmap`, and has no
    gradient.

    Args:
        build: A function from the parameters to a `LinearGaussian`.
        y: The observations, as (time,) or (time, observed). NaN marks a missing value.
        start: The starting parameters, as an array or any pytree of arrays.
        lower: The lower bounds, as for `maximize`.
        upper: The upper bounds, as for `maximize`.
        max_steps: The most EM steps to take.

    Returns:
        An `Ascent` with the estimates, a status and the log-likelihood at each step.

    Example:
        >>> build = lambda obs_var: dm.LinearGaussian(
        ...     transition=1.0, design=1.0, state_cov=1.0, obs_cov=obs_var, initial_cov=4.0
        ... )
        >>> fit = jax.jit(lambda y: dm.estimation.em(build, y, 9.0, lower=0.1, max_steps=2))
        >>> ascent = fit(np.array([1.0, 2.0, 4.0]))
        >>> bool(ascent.value > ascent.trace[0])
        True
    """
    require_integer("max_steps", max_steps, 1)
    flat = Flat.of(start, lower, upper)

    def system(x: Array) -> LinearGaussian:
        return build(flat.unravel(x))

    x, trace, steps = lax.stop_gradient(iterate(system, y, flat.x, flat.box, max_steps))
    scores = jax.jacfwd(lambda x: kalman(system(x), y).loglik_terms)(x)
    grad, size = scores.sum(axis=0), (scores**2).sum(axis=0)
    slope = jnp.where(newton.movable(x, grad, flat.box) & (size > 0), grad**2 / size, 0).sum()
    status = jnp.select(
        [~jnp.isfinite(trace[-1]), slope < _FLAT_SLOPE, steps < max_steps],
        [jnp.int32(c.value) for c in (Convergence.NOT_FINITE, Convergence.OK, Convergence.STALLED)],
        jnp.int32(Convergence.MAX_STEPS.value),
    )
    return Ascent(flat.unravel(x), trace[-1], flat.at_bound(x), status, steps, trace)


def iterate(
    build: Callable[[Array], Any], y: Any, x: Float[Array, " d"], box: Box, max_steps: int
) -> tuple[Array, Array, Array]:
    """The last point, the trace and the number of steps."""
    if not isinstance(jax.eval_shape(build, x), LinearGaussian):
        raise InputError("EM needs a linear Gaussian model. Use the method 'newton' or 'bhhh'.")

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, trial, trace, count, _ = carry
        now, data = prepare(build(trial), y)
        moments = smooth(now, data)
        gain = jnp.where(moments.status == 0, moments.loglik - trace[-1], -jnp.inf)
        x = jnp.where(gain > 0, trial, x)
        trace = jnp.where(
            (jnp.arange(len(trace), dtype=count.dtype) >= count) & (gain > 0), moments.loglik, trace
        )
        expected = _expectation(now, data, moments)
        end = newton.climb(exact(lambda x: expected(prepare(build(x), y)[0])), x, box, _M_STEPS)
        return x, end.x, trace, count + 1, (gain > tolerance(x.dtype)) & (count < max_steps)

    start = x, x, jnp.full(max_steps + 1, -jnp.inf, x.dtype), jnp.int32(0), jnp.asarray(True)
    x, _, trace, count, _ = lax.while_loop(lambda carry: carry[-1], step, start)
    return x, trace, count - 1


def _expectation(
    now: LinearGaussian, y: Float[Array, "time n"], moments: Smoothed
) -> Callable[[LinearGaussian], Array]:
    """The mean log density of the states and the cells seen, as a function of the system."""

    def errors(system: LinearGaussian) -> list[tuple[Array, Array, Array]]:
        """For each equation: its covariance, its error's second moment, and its terms' sizes."""

        def period(t: Array) -> list[tuple[Array, Array, Array]]:
            T, d, Q, Z, c, H, _ = system.at(t)
            T, d = jnp.where(t > 0, T, 0), jnp.where(t > 0, d, system.initial_mean)
            Q, cross = jnp.where(t > 0, Q, system.initial_cov), matmul(moments.lag_cov[t], T.T)
            mean, cov = moments.mean[t], moments.cov[t]
            drawn = ((t > 0) | proper) & (t <= last)
            return [
                _masked(
                    drawn,
                    Q,
                    mean - matvec(T, moments.mean[t - 1]) - d,
                    cov - cross - cross.T + congruence(T, moments.cov[t - 1]),
                    size,
                ),
                _masked(
                    seen[t],
                    H,
                    jnp.nan_to_num(y[t]) - c - matvec(Z, mean),
                    congruence(Z, cov),
                    matvec(jnp.abs(Z), size),
                ),
            ]

        return jax.vmap(period)(jnp.arange(len(y)))

    seen, last = ~jnp.isnan(y), last_seen(~jnp.isnan(y))
    proper = jnp.ones(now.states, bool) if now.diffuse is None else now.diffuse == 0
    spread = jnp.abs(jnp.diagonal(moments.cov, axis1=1, axis2=2))
    size = jnp.sqrt(jnp.mean(spread + (moments.mean - moments.mean.mean(axis=0)[None]) ** 2, 0))
    walls = [jax.vmap(_walls)(cov, sizes) for cov, _, sizes in errors(now)]

    def expected(system: LinearGaussian) -> Array:
        parts = zip(errors(system), walls, strict=True)
        return jnp.stack([jax.vmap(_density)(*part[:2], wall).sum() for part, wall in parts]).sum()

    return expected


def _masked(mask: Array, cov: Array, mean: Array, spread: Array, size: Array) -> Any:
    block = jnp.outer(mask, mask)
    mean = jnp.where(mask, mean, 0)
    return jnp.where(block, cov, 0), jnp.where(block, spread, 0) + jnp.outer(mean, mean), size


def _walls(cov: Float[Array, "m m"], size: Float[Array, " m"]) -> Float[Array, " m"]:
    """For each direction that has no noise, a tiny variance that holds its equation; else zero."""
    factor = ldl(cov)
    scale = matvec(jnp.abs(factor.inverse), size) ** 2
    tiny = float(jnp.finfo(cov.dtype).eps) ** 0.5 * jnp.where(
        scale > 0, scale, tolerance(cov.dtype)
    )
    return jnp.where(factor.pivots > 0, 0, tiny)


def _density(cov: Array, moment: Array, walls: Array) -> Float[Array, ""]:
    factor = ldl(cov)
    variance = jnp.where(walls > 0, walls, factor.pivots)
    squares = jnp.diagonal(congruence(factor.inverse, moment))
    return -jnp.sum(jnp.where(walls > 0, 0, jnp.log(variance)) + squares / variance) / 2
