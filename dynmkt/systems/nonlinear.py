"""The nonlinear state-space system, in discrete or continuous time."""

from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from dynmkt.errors import InputError, listing, require_integer
from dynmkt.runtime import memory
from dynmkt.systems.linalg import congruence, root_times, symmetric
from dynmkt.systems.linear import common_dtype, plausible

Function = Callable[[Array, Mapping[str, Any]], Any]


class Stage(NamedTuple):
    """What one period supplies. `values` are the parameters and its inputs, by name."""

    values: dict[str, Any]
    state_cov: Float[Array, "m m"]
    obs_cov: Float[Array, "n n"] | None
    gap: Float[Array, ""] | None


class Nonlinear(eqx.Module):
    """A nonlinear state-space system with additive normal noise, in discrete or continuous time.

        x_t = transition(x_{t-1}, v_t) + N(0, Q_t)
        y_t = observation(x_t, v_t) + N(0, H_t)

    v_t is a dictionary of `params` and of period t's entry of each of `inputs`. Given `gaps`, time
    is continuous: `transition` is dx/dt, Q is the noise's variance per unit of time, and v_t holds
    over the gap that ends at t. Covariances may be singular, and Q and H may have a leading time
    axis.

    Attributes:
        transition: A function of the state and v_t, which gives the next state's mean, or dx/dt.
        observation: A function of the state and v_t, which gives the observations' mean.
        state_cov: Q, as (states, states).
        obs_cov: H, as an array or a function like `observation`. Filters evaluate a function at
            their prediction.
        initial_mean: The first state's mean, as (states,).
        initial_cov: The first state's covariance, as (states, states).
        params: The values that are the same in every period, by name.
        inputs: Arrays with an entry for each period, by name.
        gaps: The time since the period before: one number, or one for each period. None means
            discrete time.
        substeps: The number of Runge-Kutta steps in each gap.
        reset: The indices of the states that start each move at zero, and so add up a flow over the
            period.
        lead: Whether N(initial_mean, initial_cov) describes the state before period 0's move, and
            not after it.

    Example:
        >>> goodwill = dm.Nonlinear(
        ...     transition=lambda x, v: v["carryover"] * x + jnp.sqrt(v["spend"]),
        ...     observation=lambda x, v: jnp.log1p(x),
        ...     state_cov=0.1, obs_cov=0.1, initial_mean=1.0, initial_cov=0.1,
        ...     params={"carryover": 0.8}, inputs={"spend": [4.0, 0.0, 1.0]},
        ... )
        >>> goodwill.states, goodwill.observed
        (1, 1)
    """

    transition: Function
    observation: Function
    state_cov: Float[Array, "..."]
    obs_cov: Any
    initial_mean: Float[Array, " m"]
    initial_cov: Float[Array, "m m"]
    params: dict[str, Any]
    inputs: dict[str, Any]
    gaps: Float[Array, "..."] | None
    substeps: int = eqx.field(static=True)
    reset: tuple[int, ...] = eqx.field(static=True)
    lead: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        transition: Function,
        observation: Function,
        state_cov: Any,
        obs_cov: Any,
        initial_mean: Any,
        initial_cov: Any,
        params: Mapping[str, Any] | None = None,
        inputs: Mapping[str, Any] | None = None,
        gaps: Any = None,
        substeps: int = 4,
        reset: Iterable[int] = (),
        lead: bool = False,
    ) -> None:
        require_integer("substeps", substeps, 1)
        memory.require(1000 * int(substeps), f"The gradient through {substeps:,} substeps a period")
        dtype = common_dtype((state_cov, obs_cov, initial_mean, initial_cov, params, inputs))

        def array(value: Any, rank: int) -> Array:
            return jnp.array(value, dtype, ndmin=rank)

        self.transition, self.observation = _as_pytree(transition), _as_pytree(observation)
        self.state_cov, self.initial_cov = array(state_cov, 2), array(initial_cov, 2)
        self.obs_cov = _as_pytree(obs_cov) if callable(obs_cov) else array(obs_cov, 2)
        self.initial_mean, self.params = array(initial_mean, 1), dict(params or {})
        self.inputs = jax.tree.map(
            jnp.asarray, dict(inputs or {}), is_leaf=lambda node: isinstance(node, list)
        )
        self.gaps = None if gaps is None else array(gaps, 0)
        self.substeps, self.reset, self.lead = substeps, tuple(reset), bool(lead)
        if clashes := self.params.keys() & self.inputs.keys():
            raise InputError(f"{listing(sorted(clashes))} is among both the params and the inputs.")
        self.check()

    @property
    def states(self) -> int:
        return self.initial_mean.shape[-1]

    @property
    def observed(self) -> int:
        return jax.eval_shape(lambda: self.observe(self.initial_mean, self.at(0))).size

    def check(self, periods: int | None = None) -> int | None:
        """Refuse shapes that do not fit, and return the length of the time axis if there is one."""
        m, batch = self.states, "Use jax.vmap for a batch of systems."
        for name, shape, ranks in (
            ("initial_mean", (m,), (1,)),
            ("initial_cov", (m, m), (2,)),
            ("state_cov", (m, m), (2, 3)),
        ):
            if (leaf := getattr(self, name)).shape[-2:] != shape or leaf.ndim not in ranks:
                raise InputError(f"{name} has shape {leaf.shape}; it must be {shape}. {batch}")
        if not all(0 <= i < m for i in self.reset):
            raise InputError(f"reset is {self.reset}, but the states run from 0 to {m - 1}.")
        for path, leaf in jax.tree.leaves_with_path(self._varying()):
            if leaf.ndim == 0 or periods not in (None, len(leaf)):
                raise InputError(
                    f"{jax.tree_util.keystr(path, simple=True, separator=' ')} has shape "
                    f"{leaf.shape}; it needs an entry for each of the {periods or 'given'} periods."
                )
            periods = len(leaf)
        return periods

    def astype(self, dtype: DTypeLike) -> "Nonlinear":
        def cast(leaf: Any) -> Any:
            floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            return jnp.asarray(leaf, dtype if floating else None)

        return jax.tree.map(cast, self)

    def cleaned(self, blank: Bool[Array, " time"], padding: Bool[Array, " time"]) -> "Nonlinear":
        """With NaN in the padding, which would spoil gradients, replaced by the last real entry."""

        def clean(array: Array) -> Array:
            unread = jax.vmap(jnp.logical_and)(padding, ~jnp.isfinite(array))
            return jnp.where(unread, array[(~padding).sum() - 1][None], array)

        varying = jax.tree.map(clean, self._varying())
        return eqx.tree_at(lambda s: [getattr(s, n) for n in varying], self, list(varying.values()))

    def unled(self) -> "Nonlinear":
        """With the state before a `lead` as period 0, which repeats the next period's values."""
        longer = jax.tree.map(lambda a: jnp.concatenate([a[:1], a]), self._varying())
        return Nonlinear(**vars(self) | longer | {"lead": False})

    def at(self, t: int | Array) -> Stage:
        """Period t's values. Those of the last period stand in for any after it."""
        return self._stage(jax.tree.map(lambda a: jnp.take(a, t, 0, mode="clip"), self._varying()))

    def reader(self) -> Callable[[Any], tuple[Stage, Stage]]:
        """A function from an entry of `schedule` to its period's stage and the next one's."""
        return lambda pair: (self._stage(pair[0]), self._stage(pair[1]))

    def schedule(self) -> tuple[dict[str, Any], dict[str, Any]]:
        varying = self._varying()
        return varying, jax.tree.map(lambda a: jnp.concatenate([a[1:], a[-1:]]), varying)

    def valid(self) -> Bool[Array, ""]:
        covs = [self.initial_cov, self.state_cov, *[self.obs_cov] * (not callable(self.obs_cov))]
        tests = [plausible(cov) for cov in covs]
        if self.gaps is not None:
            tests.append(
                ~jnp.any((self.gaps[1 - self.lead :] if self.gaps.ndim else self.gaps) < 0)
            )
        return reduce(jnp.logical_and, tests)

    def observe(self, x: Float[Array, " m"], now: Stage) -> Float[Array, " n"]:
        return jnp.asarray(self.observation(x, now.values), x.dtype).ravel()

    def obs_noise(self, x: Float[Array, " m"], now: Stage, n: int) -> Float[Array, "n n"]:
        """The covariance of the noise in the n observations of x."""
        cov = self.obs_cov(x, now.values) if now.obs_cov is None else now.obs_cov
        if (cov := jnp.array(cov, x.dtype, ndmin=2)).shape != (n, n):
            raise InputError(f"obs_cov has shape {cov.shape}; it must be {(n, n)}.")
        return cov

    @property
    def kicks(self) -> int:
        """How many times a move takes in noise: in continuous time, around each substep."""
        return 1 if self.gaps is None else self.substeps + 1

    def move(
        self, x: Float[Array, " m"], now: Stage, shocks: Float[Array, "kicks m"] | None = None
    ) -> Float[Array, " m"]:
        """The next state: with no noise, or with that made from standard normal shocks."""
        x, gap = self._kept * x if self.reset else x, now.gap
        noise = None if shocks is None else jax.vmap(root_times, (None, 0))(now.state_cov, shocks)
        if gap is None:
            return self._apply(x, now) + (0 if noise is None else noise[0])

        def substep(x: Array, kick: Array | None) -> tuple[Array, None]:
            x = _runge_kutta(lambda x: self._apply(x, now), x, gap / self.substeps)
            return x if kick is None else x + kick, None

        if noise is not None:
            shares = jnp.asarray([[0.5], *[[1.0]] * (self.substeps - 1), [0.5]], x.dtype)
            noise *= jnp.sqrt(shares * gap / self.substeps)
            x, noise = x + noise[0], noise[1:]
        return lax.scan(substep, x, noise, length=self.substeps)[0]

    def tangent(
        self, x: Float[Array, " m"], now: Stage, cov: Float[Array, "m m"] | None = None
    ) -> tuple[Array, Array, Array]:
        """The next state, its Jacobian in x, and the covariance of the noise that the move adds.

        In continuous time dP/dt = F P + P F' + Q is integrated from zero, or from `cov` and then
        less what the Jacobian makes of that.
        """
        gap = now.gap
        if gap is None:
            slope, moved = jax.jacfwd(lambda x: (self.move(x, now),) * 2, has_aux=True)(x)
            return moved, slope, now.state_cov

        def rate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """The Jacobian is held transposed. F is mostly zeros, so it is never formed."""
            f, times_F = jax.linearize(lambda x: self._apply(x, now), carry[0])
            slope, spread = jax.vmap(times_F)(carry[1]), jax.vmap(times_F)(carry[2])
            return f, slope, 2 * symmetric(spread) + now.state_cov

        mask = self._kept.astype(x.dtype)
        start = jnp.zeros_like(now.state_cov) if cov is None else congruence(jnp.diag(mask), cov)
        moved, slope, end = lax.fori_loop(
            0,
            self.substeps,
            lambda _, carry: _runge_kutta(rate, carry, gap / self.substeps),
            (mask * x, jnp.diag(mask), start),
        )
        return moved, slope.T, end if cov is None else end - congruence(slope.T, cov)

    @property
    def _kept(self) -> Float[Array, " m"]:
        mask = ~np.isin(np.arange(self.states), self.reset)
        return jnp.asarray(mask, self.initial_mean.dtype)

    def _apply(self, x: Array, now: Stage) -> Array:
        image = jnp.asarray(self.transition(x, now.values), x.dtype).ravel()
        if image.shape != x.shape:
            raise InputError(f"transition returns {image.size} numbers for {len(x)} states.")
        return image

    def _varying(self) -> dict[str, Any]:
        ranks = {"state_cov": 2, "obs_cov": 2, "gaps": 0}
        arrays = {name: getattr(self, name) for name in ranks}
        varying = {n: a for n, a in arrays.items() if getattr(a, "ndim", 0) > ranks[n]}
        return varying | ({"inputs": self.inputs} if self.inputs else {})

    def _stage(self, varying: Mapping[str, Any]) -> Stage:
        return Stage(
            self.params | varying.get("inputs", {}),
            varying.get("state_cov", self.state_cov),
            None if callable(self.obs_cov) else varying.get("obs_cov", self.obs_cov),
            varying.get("gaps", self.gaps),
        )


def _as_pytree(function: Any) -> Any:
    """A function as a pytree, so that a system can be an argument of `jit`."""
    if not callable(function):
        raise InputError(f"{function!r} is not a function of the state and a dictionary of values.")
    is_leaf = jax.tree_util.treedef_is_leaf(structure := jax.tree.structure(function))
    return jax.tree_util.Partial(function) if is_leaf and structure.num_leaves else function


def _runge_kutta(rate: Callable[[Any], Any], start: Any, h: Array) -> Any:
    """One classical step. Its stages are a loop, so that the rate compiles once."""

    def plus(base: Any, share: Array, slope: Any) -> Any:
        return jax.tree.map(lambda a, b: a + share * h * b, base, slope)

    def stage(carry: tuple[Any, Any], shares: Array) -> tuple[tuple[Any, Any], None]:
        slope = rate(carry[0])
        return (plus(start, shares[0], slope), plus(carry[1], shares[1], slope)), None

    shares = jnp.array([[1 / 2, 1 / 6], [1 / 2, 1 / 3], [1, 1 / 3], [0, 1 / 6]], h.dtype)
    return lax.scan(stage, (start, start), shares)[0][1]
