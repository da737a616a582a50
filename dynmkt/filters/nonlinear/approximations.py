"""The steps of the nonlinear filters: Naik (2015), section 3.5.

Each replaces a function by a linear map with noise, and leaves the rest to the Kalman filter's own
steps. The maps along a pass make a linear system, whose smoother is the filter's smoother.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.errors import InputError, require_integer
from dynmkt.filters.belief import Belief, Evidence
from dynmkt.filters.driver import align, run
from dynmkt.filters.linear.kalman_step import Kalman
from dynmkt.systems.linalg import congruence, ldl, matmul, matvec, symmetric
from dynmkt.systems.linear import LinearGaussian, Period
from dynmkt.systems.nonlinear import Nonlinear, Stage


class Map(NamedTuple):
    """f(x) is about value + slope (x - centre) + N(0, cov)."""

    centre: Float[Array, " m"]
    value: Float[Array, " k"]
    slope: Float[Array, "k m"]
    cov: Float[Array, "k k"]

    @property
    def intercept(self) -> Float[Array, " k"]:
        return self.value - matvec(self.slope, self.centre)

    def image(self, belief: Belief) -> Belief:
        """The belief about f(x), given a belief about x whose mean is this map's centre."""
        return Belief(self.value, congruence(self.slope, belief.cov) + symmetric(self.cov))

    def condition(
        self, belief: Belief, y: Array, seen: Array, steps: Kalman | None = None
    ) -> tuple[Belief, Evidence]:
        unread: Any = None
        now = Period(unread, unread, unread, self.slope, self.intercept, self.cov)
        return (steps or Kalman()).update(belief, now, y, seen)


class _MatrixFree(Kalman):
    """The update for one series, whose row z is applied as the linear function `times_z`."""

    times_z: Callable[[Array], Array]

    def _times(self, P: Array, z: Array) -> Array:
        return jax.vmap(self.times_z)(P)[:, 0]


class Approximation(eqx.Module):
    """How a filter carries a normal belief through a nonlinear function."""

    @abc.abstractmethod
    def through(self, function: Callable[[Array], Array], belief: Belief) -> Map: ...

    @abc.abstractmethod
    def move(self, system: Nonlinear, now: Stage, belief: Belief) -> Map: ...

    def predict(self, system: Nonlinear, now: Stage, belief: Belief) -> Belief:
        return self.move(system, now, belief).image(belief)

    def update(
        self, system: Nonlinear, now: Stage, belief: Belief, y: Array, seen: Array
    ) -> tuple[Belief, Evidence]:
        return self.observe(system, now, belief, y, seen).condition(belief, y, seen)

    def expect(self, system: Nonlinear, now: Stage, belief: Belief) -> Map:
        """The observation's map, before it is seen."""
        fit = self.through(lambda x: system.observe(x, now), belief)
        return fit._replace(cov=fit.cov + system.obs_noise(belief.mean, now, len(fit.value)))

    def observe(self, system: Nonlinear, now: Stage, belief: Belief, y: Array, seen: Array) -> Map:
        """The map that the update uses."""
        return self.expect(system, now, belief)


class Extended(Approximation):
    """The extended Kalman filter's approximation, which takes Jacobians at the latest mean.

    Attributes:
        iterations: With more than one, each update takes the observation's Jacobian again at its
            own result, which leads to the mode of the state's posterior. The likelihood is then
            Laplace's approximation.
        direct: In continuous time, integrate the covariance itself, as Kolsarici and Vakratsas
            (2015) do. The default integrates the move's Jacobian and noise, which has the same
            limit and keeps a nearly singular covariance semidefinite.

    Example:
        >>> system = dm.Nonlinear(
        ...     transition=lambda x, v: x, observation=lambda x, v: jnp.exp(x),
        ...     state_cov=0.1, obs_cov=0.5, initial_mean=0.0, initial_cov=1.0,
        ... )
        >>> method = dm.filters.Extended(iterations=3)
        >>> round(float(dm.filters.loglik(system, np.array([1.0, 2.0, 4.0]), method=method)), 2)
        -5.72
    """

    iterations: int = eqx.field(default=1, static=True)
    direct: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        require_integer("iterations", self.iterations, 1)

    def through(self, function: Callable[[Array], Array], belief: Belief) -> Map:
        slope, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(belief.mean)
        return Map(belief.mean, value, slope, jnp.zeros(value.shape * 2, value.dtype))

    def move(self, system: Nonlinear, now: Stage, belief: Belief) -> Map:
        return Map(
            belief.mean, *system.tangent(belief.mean, now, belief.cov if self.direct else None)
        )

    def predict(self, system: Nonlinear, now: Stage, belief: Belief) -> Belief:
        if now.gap is not None:
            return super().predict(system, now, belief)
        # Most of a Jacobian is usually known to be zero, so applying it beats forming it.
        mean, times_F = jax.linearize(lambda x: system.move(x, now), belief.mean)
        return Belief(mean, jax.vmap(times_F)(jax.vmap(times_F, 0, 1)(belief.cov)) + now.state_cov)

    def update(
        self, system: Nonlinear, now: Stage, belief: Belief, y: Array, seen: Array
    ) -> tuple[Belief, Evidence]:
        if len(y) > 1 or self.iterations > 1:
            return super().update(system, now, belief, y, seen)
        times_z = jax.linearize(lambda x: system.observe(x, now), belief.mean)[1]
        steps = _MatrixFree(lambda v: jnp.where(seen, times_z(v), 0))
        return self.expect(system, now, belief).condition(belief, y, seen, steps)

    def observe(self, system: Nonlinear, now: Stage, belief: Belief, y: Array, seen: Array) -> Map:
        def refine(_: Array, last: Map) -> Map:
            better = last.condition(belief, y, seen)[0]
            return self.through(lambda x: system.observe(x, now), better)._replace(cov=last.cov)

        first = self.expect(system, now, belief)
        return first if self.iterations == 1 else lax.fori_loop(1, self.iterations, refine, first)


class Unscented(Approximation):
    """The unscented Kalman filter's approximation, with scaled sigma points.

    The defaults give the cubature rule. A direction of zero variance has no points of its own, and
    takes the function's derivative.

    Attributes:
        alpha: With m states, the points lie alpha √(m + kappa) standard deviations from the mean.
            It must not be zero.
        beta: The extra weight of the central point in the covariance.
        kappa: What is added to m in that distance. It must be above -m.

    Example:
        >>> system = dm.Nonlinear(
        ...     transition=lambda x, v: x, observation=lambda x, v: jnp.exp(x),
        ...     state_cov=0.1, obs_cov=0.5, initial_mean=0.0, initial_cov=1.0,
        ... )
        >>> method = dm.filters.Unscented(kappa=2.0)
        >>> round(float(dm.filters.loglik(system, np.array([1.0, 2.0, 4.0]), method=method)), 2)
        -6.58
    """

    alpha: float = eqx.field(default=1.0, static=True)
    beta: float = eqx.field(default=0.0, static=True)
    kappa: float = eqx.field(default=0.0, static=True)

    def through(self, function: Callable[[Array], Array], belief: Belief) -> Map:
        a, m, factor = belief.mean, len(belief.mean), ldl(belief.cov)
        if not (reach := self.alpha**2 * (m + self.kappa)) > 0:
            raise InputError(f"alpha must not be zero, and kappa must be above {-m}.")
        varies = (factor.pivots > 0)[:, None]
        size = jnp.sqrt(reach * jnp.where(varies, factor.pivots[:, None], 1))
        steps = jnp.where(varies, size * factor.lower.T, 0)
        up, down = jnp.split(jax.vmap(function)(a[None] + jnp.vstack([steps, -steps])), 2)
        middle, derivative = jax.linearize(function, a)
        slopes = jnp.where(varies, (up - down) / (2 * size), jax.vmap(derivative)(factor.lower.T))

        # What the slopes leave of the points' covariance comes from the function's curvature.
        bends = (up + down) / 2 - middle[None]
        shift = bends.sum(axis=0) / reach
        cov = matmul(bends.T, bends) / reach + (self.beta - self.alpha**2) * jnp.outer(shift, shift)
        return Map(a, middle + shift, matmul(slopes.T, factor.inverse), cov)

    def move(self, system: Nonlinear, now: Stage, belief: Belief) -> Map:
        fit = self.through(lambda x: system.move(x, now), belief)
        return fit._replace(cov=fit.cov + system.tangent(belief.mean, now)[2])


class Approximate(NamedTuple):
    """The steps that the driver runs."""

    rule: Approximation
    system: Nonlinear

    def start(self, system: Nonlinear) -> Belief:
        prior = Belief(system.initial_mean, symmetric(system.initial_cov))
        return self.predict(prior, (None, system.at(0))) if system.lead else prior

    def belief(self, state: Belief) -> Belief:
        return Belief(state.mean, symmetric(state.cov))

    def update(
        self, belief: Belief, now: Any, y: Float[Array, " n"], seen: Bool[Array, " n"]
    ) -> tuple[Belief, Evidence]:
        return self.rule.update(self.system, now[0], belief, y, seen)

    def predict(self, belief: Belief, now: Any) -> Belief:
        return self.rule.predict(self.system, now[1], belief)


def linearise(system: Nonlinear, y: Any, rule: Approximation) -> LinearGaussian:
    """The linear system on which the Kalman filter repeats a nonlinear filter's pass over y."""
    system, y = align(system, y)
    out = run(Approximate(rule, system), system, y, lambda at: (at.predicted, at.filtered))
    (before, after), seen = out.kept, ~jnp.isnan(y)

    def maps(t: Array, before: Belief, after: Belief, y: Array, seen: Array) -> tuple[Any, ...]:
        move = rule.move(system, system.at(t + 1), after)
        obs = rule.observe(system, system.at(t), before, y, seen)
        return (move.slope, move.intercept, move.cov), (obs.slope, obs.intercept, obs.cov)

    moves, (Z, c, H) = jax.vmap(maps)(jnp.arange(len(y)), before, after, jnp.nan_to_num(y), seen)
    T, d, Q = (jnp.roll(part, 1, axis=0) for part in moves)
    return _Linearised(  # pyright: ignore[reportCallIssue]
        transition=T,
        state_intercept=d,
        state_cov=Q,
        design=Z,
        obs_intercept=c,
        obs_cov=H,
        initial_mean=jnp.where(out.status == 0, before.mean[0], jnp.nan),
        initial_cov=before.cov[0],
    )


class _Linearised(LinearGaussian):
    is_computed: ClassVar[bool] = True
