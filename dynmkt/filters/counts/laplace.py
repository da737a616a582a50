"""The Laplace approximation and its correction: Durbin and Koopman (2012), chapters 10 and 11.

About a signal, each count's log probability is matched by that of a normal pseudo-observation. The
smoother of those gives a better signal, which is one step of Newton's method towards the mode.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dynmkt.errors import InputError, require_integer
from dynmkt.filters.belief import Status
from dynmkt.filters.driver import Run, align, run
from dynmkt.filters.linear.kalman_step import LOG_2PI
from dynmkt.filters.passes import choose
from dynmkt.systems.counts import Counts
from dynmkt.systems.linalg import tolerance
from dynmkt.systems.linear import LinearGaussian
from dynmkt.systems.simulation import noise, propagate

Cells = Float[Array, "time n"]
# The log-likelihood of pseudo-observations, from what it depends on, their values and variances.
# It may give anything else beside it.
Gaussian = Callable[[Any, Cells, Cells], tuple[Float[Array, ""], Any]]

DRAWS = 256
_PILOT = 8  # the fewest pairs of paths from which the signal's mean is found
_STEPS, _STRIDE = 60, 2.0  # the most Newton steps, and the furthest that one moves a signal
_FAINT = 1e-12  # the least information in a count


class Sites(NamedTuple):
    """The pseudo-observations, their variances, and what each adds to their log-likelihood."""

    values: Cells
    variances: Cells
    terms: Cells


class Tally(NamedTuple):
    """The counts with zeros for the blanks, which of them are seen, and their sizes."""

    family: Counts
    y: Cells
    seen: Bool[Array, "time n"]
    size: Cells

    @classmethod
    def of(cls, system: Counts, y: Cells) -> "Tally":
        size = system.sizes(y)
        seen = ~jnp.isnan(y) & (size != 0)  # a period with no trials says nothing
        return cls(system, jnp.where(seen, y, 0), seen, jnp.where(seen, size, 1))

    @property
    def is_possible(self) -> Bool[Array, ""]:
        return jnp.all((self.y >= 0) & (self.y <= self.family.limits(self.size)))

    def log_probabilities(self, signal: Cells) -> Cells:
        family, y, seen, size = self
        terms = family.kernel(jnp.where(seen, signal, 0), y, size) + family.constant(y, size)
        return jnp.where(seen, terms, 0)

    def sites(self, signal: Cells) -> Sites:
        slope, information = self.family.slopes(signal, self.y, self.size)
        variance = 1 / jnp.maximum(information, _FAINT)
        terms = (LOG_2PI + jnp.log(variance) + slope**2 * variance) / 2
        terms = jnp.where(self.seen, terms, 0) + self.log_probabilities(signal)
        return Sites(jnp.where(self.seen, signal + slope * variance, jnp.nan), variance, terms)


def smoothed(gaussian: Gaussian, given: Any, values: Cells, variances: Cells) -> tuple[Cells, Any]:
    """The mean of the signal where it is seen, and whatever else `gaussian` gives.

    The likelihood's gradient in the observations is the disturbance smoother.
    """
    slope, out = jax.grad(gaussian, argnums=1, has_aux=True)(given, values, variances)
    return jnp.where(jnp.isnan(values), 0, values + variances * slope), out


def at_mode(gaussian: Gaussian, given: Any, tally: Tally, order: int) -> tuple[Cells, Any, Array]:
    """The likeliest signal, what else `gaussian` gives there, and whether it was found.

    The search carries no derivatives. The Newton steps that follow it make them exact up to
    `order`, which is 1 or 2.
    """

    def search(carry: tuple[Cells, Array, Array]) -> tuple[Cells, Array, Array]:
        move = smoothed(gaussian, constant, *counts.sites(carry[0])[:2])[0] - carry[0]
        return carry[0] + jnp.clip(move, -_STRIDE, _STRIDE), jnp.abs(move).max(), carry[2] + 1

    def step(signal: Cells, _: None) -> tuple[Cells, Any]:
        better, out = smoothed(gaussian, given, *tally.sites(signal)[:2])
        return better, (signal, out)

    constant, counts = lax.stop_gradient((given, tally))
    start = jnp.where(counts.seen, counts.family.rough_signal(counts.y, counts.size), 0)
    enough = tolerance(start.dtype) ** 0.25
    signal, moved, _ = lax.while_loop(
        lambda carry: (carry[1] > enough) & (carry[2] < _STEPS),
        search,
        (start, jnp.full((), jnp.inf, start.dtype), jnp.int32(0)),
    )
    steps = lax.scan(step, signal, length=order + 1)[1]
    return *jax.tree.map(lambda leaf: leaf[-1], steps), moved <= enough


def with_variances(system: Any, variances: Cells) -> LinearGaussian:
    """The linear system inside a system of counts, with its pseudo-observations' variances."""
    return eqx.tree_at(lambda s: s.obs_cov, system, jax.vmap(jnp.diag)(variances))


def _filtered(
    given: tuple[LinearGaussian, Any], values: Cells, variances: Cells
) -> tuple[Array, Run]:
    """A `Gaussian`, given a system and its steps, whose diffuse phase no variance alters."""
    system = with_variances(given[0], variances)
    out = run(given[1], system, values, lambda at: at.evidence.loglik)
    return out.loglik, out


class Laplace(NamedTuple):
    """The likelihood of counts, and the linear Gaussian system that approximates them.

    Attributes:
        loglik: The log-likelihood, with the correction by importance sampling if that was asked.
        error: The correction's Monte Carlo standard error, or zero if there is none.
        loglik_terms: Each period's term of the uncorrected log-likelihood.
        signal: The likeliest signal, as (time, observed). It is zero where no count is seen.
        system, y: The approximating system and its pseudo-observations. `smooth` and
            `sample_states` take them.
        status: A `Status` code.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=0.1, obs_cov=0.0)
        >>> out = dm.filters.laplace(dm.systems.Poisson(level), np.array([2.0, 0.0, 3.0]))
        >>> dm.filters.smooth(out.system, out.y).mean.shape
        (3, 1)
    """

    loglik: Float[Array, ""]
    error: Float[Array, ""]
    loglik_terms: Float[Array, " time"]
    signal: Cells
    system: LinearGaussian
    y: Cells
    status: Int[Array, ""]


def laplace(
    system: Counts, y: Any, key: PRNGKeyArray | None = None, *, draws: int = DRAWS
) -> Laplace:
    """Compute the likelihood of counts by the Laplace approximation and importance sampling.

    It works under `jit`, `vmap`, `grad` and `hessian`. With a fixed key, the corrected likelihood
    is a smooth function of the system.

    Args:
        system: A `Poisson`, `NegativeBinomial` or `Binomial` system, around a `LinearGaussian`. Its
            start may be diffuse.
        y: The counts, as (time,) or (time, observed). NaN marks a missing one.
        key: A JAX random key for the correction. With none, the approximation is not corrected.
        draws: The number of paths of the signal in the correction.

    Returns:
        A `Laplace` with the log-likelihood and the approximating system.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=0.1, obs_cov=0.0)
        >>> counts = dm.systems.Poisson(level)
        >>> out = dm.filters.laplace(counts, np.array([2.0, 0.0, 3.0]), jax.random.key(0))
        >>> round(float(out.loglik), 1)
        -5.7
    """
    if not (isinstance(system, Counts) and isinstance(system.system, LinearGaussian)):
        raise InputError(
            "The Laplace approximation takes a Poisson, NegativeBinomial or Binomial system around "
            "a LinearGaussian. For any other, use dm.filters.Particles."
        )
    require_integer("draws", draws, 4)
    linear, y = align(system.system, y)
    tally = Tally.of(system, y)
    steps = choose(linear, jnp.where(tally.seen, y, jnp.nan))
    signal, out, is_found = at_mode(_filtered, (linear, steps), tally, order=2)
    sites = tally.sites(signal)
    loglik, error = out.loglik + sites.terms.sum(), jnp.zeros((), y.dtype)
    if key is not None:
        loglik, error = _corrected(linear, steps, tally, signal, key, draws // 2)
    status = jnp.maximum(out.status, Status.NOT_FINITE.where(~(is_found & jnp.isfinite(loglik))))
    status = jnp.where(tally.is_possible, status, Status.IMPOSSIBLE.value)
    return Laplace(
        jnp.where(status == 0, loglik, -jnp.inf),
        error,
        out.kept + sites.terms.sum(axis=1),
        signal,
        with_variances(linear, sites.variances),
        sites.values,
        status,
    )


def _corrected(
    system: LinearGaussian, steps: Any, tally: Tally, signal: Cells, key: PRNGKeyArray, pairs: int
) -> tuple[Array, Array]:
    """The log-likelihood by importance sampling, and its standard error: equation 11.40.

    The paths come in antithetic pairs. They are centred on the signal's mean and not on its mode,
    which removes most of the weights' variance.
    """
    variances, (family, y, seen, size) = tally.sites(signal).variances, tally
    zeros = {
        n: getattr(system, n) * 0 for n in ("initial_mean", "state_intercept", "obs_intercept")
    }
    centred = eqx.tree_at(lambda s: [getattr(s, n) for n in zeros], system, list(zeros.values()))

    def deviation(key: PRNGKeyArray) -> Cells:
        """A draw of the signal less its mean, by the simulation smoother of section 4.9."""
        first, moves, errors = noise(with_variances(centred, variances), key, len(y))
        path = jnp.where(seen, propagate(centred, first, len(y), moves)[1], 0)
        values = jnp.where(seen, path + errors, jnp.nan)
        return path - smoothed(_filtered, (centred, steps), values, variances)[0]

    # The paths that find the mean are not weighted, since that would bias the likelihood.
    drawn = jax.vmap(deviation)(jax.random.split(key, pairs + max(pairs // 4, _PILOT)))
    deviations, pilot = (jnp.concatenate([part, -part]) for part in jnp.split(drawn, [pairs]))
    slope = jax.vmap(lambda d: family.slopes(signal + d, y, size)[0])(pilot).mean(axis=0)
    # Where the paths stray far, their mean slope says little of where the signal lies.
    reach, at_mode = lax.rsqrt(variances), family.slopes(signal, y, size)[0]
    slope = at_mode + reach * jnp.tanh((slope - at_mode) / reach)
    values = jnp.where(seen, signal + slope * variances, jnp.nan)
    centre, out = smoothed(_filtered, (system, steps), values, variances)

    def log_weight(deviation: Cells) -> Array:
        gaps = jnp.where(seen, values, 0) - centre - deviation
        normal = -(LOG_2PI + jnp.log(variances) + gaps**2 / variances) / 2
        return jnp.sum(tally.log_probabilities(centre + deviation) - jnp.where(seen, normal, 0))

    logs = jax.vmap(log_weight)(deviations)
    mean = jax.nn.logsumexp(logs) - jnp.log(jnp.asarray(2 * pairs, y.dtype))
    by_pair = lax.stop_gradient(jnp.exp(logs - mean)).reshape(2, pairs).mean(axis=0)
    return out.loglik + mean, by_pair.std(ddof=1) / pairs**0.5
