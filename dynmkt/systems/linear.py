"""The linear Gaussian state-space system."""

from collections.abc import Callable
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from dynmkt.errors import InputError
from dynmkt.systems.linalg import tolerance
from dynmkt.systems.sparse import Banded, Dense, Layout, Sparse, layout

# The axes of each field in one period: m counts states and n observed series.
_AXES = {
    "transition": "mm",
    "state_intercept": "m",
    "state_cov": "mm",
    "design": "nm",
    "obs_intercept": "n",
    "obs_cov": "nn",
    "initial_mean": "m",
    "initial_cov": "mm",
    "diffuse": "m",
}
MOVES = ("transition", "state_intercept", "state_cov")
_MAY_VARY = (*MOVES, "design", "obs_intercept", "obs_cov")


class Period(NamedTuple):
    """The matrices of a `LinearGaussian` in one period, which its method `at` returns.

    Attributes:
        transition: T, which moves the state into this period, as (states, states).
        state_intercept: d, as (states,).
        state_cov: Q, the covariance of the state noise.
        design: Z, which maps the state to the observations, as (observed, states).
        obs_intercept: c, as (observed,).
        obs_cov: H, the covariance of the observation noise.
        banded: A sparse transition in the form that filters multiply by, or None if it is dense.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> level.at(0).obs_cov.tolist()
        [[2.0]]
    """

    transition: Float[Array, "m m"]
    state_intercept: Float[Array, " m"]
    state_cov: Float[Array, "m m"]
    design: Float[Array, "n m"]
    obs_intercept: Float[Array, " n"]
    obs_cov: Float[Array, "n n"]
    banded: Banded | None = None

    @property
    def operator(self) -> Banded | Dense:
        return self.banded or Dense(self.transition)


class LinearGaussian(eqx.Module):
    """A linear Gaussian state-space system.

        x_t = T_t x_{t-1} + d_t + N(0, Q_t)
        y_t = Z_t x_t + c_t + N(0, H_t)

    An array varies in time when it has one more, leading, axis. Entry t moves the state from t-1 to
    t, so entry 0 of T, d and Q is never read. A bare number stands for a vector or matrix of one
    entry. Covariances may be singular. Batch with `jax.vmap`.

    The first state is N(initial_mean, initial_cov), plus infinite variance for the states marked in
    `diffuse`. With neither `initial_cov` nor `diffuse`, every state is diffuse.

    Attributes:
        transition: T, as (states, states). It may be given as a `Sparse`.
        design: Z, as (observed, states).
        state_cov: Q, as (states, states).
        obs_cov: H, as (observed, observed).
        initial_mean: The first state's mean, which is zero by default.
        initial_cov: The finite part of the first state's covariance, which is zero by default.
        state_intercept: d, as (states,), which is zero by default.
        obs_intercept: c, as (observed,), which is zero by default.
        diffuse: Which states start with infinite variance, given as one boolean or one for each
            state. It is stored as ones and zeros, or None.
        entries: The (row, column) pairs of a `Sparse` transition's pattern, or None. It is derived,
            and is not an argument.

    Example:
        >>> trend = dm.LinearGaussian(
        ...     transition=[[1.0, 1.0], [0.0, 1.0]], design=[[1.0, 0.0]],
        ...     state_cov=0.1 * np.eye(2), obs_cov=1.0,
        ... )
        >>> trend.states, trend.observed
        (2, 1)
    """

    transition: Float[Array, "..."]
    design: Float[Array, "..."]
    state_cov: Float[Array, "..."]
    obs_cov: Float[Array, "..."]
    initial_mean: Float[Array, "..."]
    initial_cov: Float[Array, "..."]
    state_intercept: Float[Array, "..."]
    obs_intercept: Float[Array, "..."]
    diffuse: Float[Array, "..."] | None  # ones and zeros, so that grad accepts the whole system
    entries: tuple[tuple[int, ...], ...] | None = eqx.field(static=True)  # of a sparse transition
    # True if a filter computed the covariances, which then carry rounding and truncation error.
    is_computed: ClassVar[bool] = False

    def __init__(
        self,
        *,
        transition: Any,
        design: Any,
        state_cov: Any,
        obs_cov: Any,
        initial_mean: Any = None,
        initial_cov: Any = None,
        state_intercept: Any = None,
        obs_intercept: Any = None,
        diffuse: Any = None,
    ) -> None:
        transition, pattern = transition if isinstance(transition, Sparse) else (transition, None)
        fields = {
            "transition": transition,
            "design": design,
            "state_cov": state_cov,
            "obs_cov": obs_cov,
            "initial_mean": initial_mean,
            "initial_cov": initial_cov,
            "state_intercept": state_intercept,
            "obs_intercept": obs_intercept,
        }
        dtype = common_dtype(fields)
        arrays = {}
        for name, value in fields.items():
            if value is not None:
                array = jnp.asarray(value, dtype)
                arrays[name] = array if array.ndim else array.reshape([1] * len(_AXES[name]))
        if arrays["design"].ndim < 2:
            shape = arrays["design"].shape
            raise InputError(f"design has shape {shape}; it must be (observed, states).")
        sizes = dict(zip("nm", arrays["design"].shape[-2:], strict=True))
        for name in fields:
            shape = [sizes[axis] for axis in _AXES[name]]
            setattr(self, name, arrays[name] if name in arrays else jnp.zeros(shape, dtype))

        if diffuse is None and initial_cov is None:
            diffuse = True
        if diffuse is None or diffuse is False:
            self.diffuse = None
        else:
            mask = jnp.asarray(diffuse, bool).astype(dtype)
            self.diffuse = mask if mask.ndim else jnp.full(sizes["m"], mask)
        self.check()
        self.entries = None if pattern is None else tuple(map(tuple, np.argwhere(pattern).tolist()))
        if pattern is not None:
            if np.shape(pattern) != self.transition.shape[-2:]:
                raise InputError(f"The pattern has shape {np.shape(pattern)}, unlike its matrix.")
            mask = np.broadcast_to(np.asarray(pattern, bool), self.transition.shape)
            self.transition = jnp.where(mask, self.transition, 0)

    @property
    def states(self) -> int:
        return self.design.shape[-1]

    @property
    def observed(self) -> int:
        return self.design.shape[-2]

    @property
    def pattern(self) -> np.ndarray:
        """Where the transition may differ from zero."""
        pattern = np.full((self.states, self.states), self.entries is None)
        pattern[tuple(np.array(self.entries or (), int).reshape(-1, 2).T)] = True
        return pattern

    @property
    def cover(self) -> Layout | None:
        return None if self.entries is None else layout(self.pattern)

    def check(self, periods: int | None = None) -> int | None:
        """Refuse shapes that do not fit, and return the length of the time axis if there is one."""
        sizes = {"m": self.states, "n": self.observed}
        for name, axes in _AXES.items():
            array, shape = getattr(self, name), tuple(sizes[axis] for axis in axes)
            if array is None or array.shape == shape:
                continue
            may_vary = name in _MAY_VARY
            if not may_vary or array.shape[1:] != shape:
                varying = f", or {('time', *shape)} if it varies".replace("'", "") * may_vary
                raise InputError(
                    f"{name} has shape {array.shape}. With {self.states} state(s) and "
                    f"{self.observed} observed series it must be {shape}{varying}. "
                    "Use jax.vmap for a batch of systems."
                )
            if periods not in (None, len(array)):
                raise InputError(
                    f"{name} covers {len(array)} periods where {periods} are needed. If that axis "
                    "is a batch, use jax.vmap."
                )
            periods = len(array)
        return periods

    def dense(self) -> "LinearGaussian":
        """The same system without its transition's pattern, whose filter compiles more quickly."""
        return LinearGaussian(**{name: getattr(self, name) for name in _AXES})

    def astype(self, dtype: DTypeLike) -> "LinearGaussian":
        return jax.tree.map(lambda array: jnp.asarray(array, dtype), self)

    def map_varying(self, function: Callable[[str, Array], Array]) -> "LinearGaussian":
        """Apply a function to the name and value of each array that varies in time."""
        varying = self._varying()
        return eqx.tree_at(
            lambda system: [getattr(system, name) for name in varying],
            self,
            [function(name, array) for name, array in varying.items()],
        )

    def cleaned(
        self, blank: Bool[Array, " time"], padding: Bool[Array, " time"]
    ) -> "LinearGaussian":
        """With zeros for the unread entries that would spoil gradients."""

        def clean(name: str, array: Array) -> Array:
            unread = padding | (jnp.arange(len(blank)) == 0) if name in MOVES else blank
            return jnp.where(jax.vmap(jnp.logical_and)(unread, ~jnp.isfinite(array)), 0, array)

        return self.map_varying(clean)

    def at(self, t: int | Array) -> Period:
        """The matrices of period t."""
        return self.reader()({name: array[t] for name, array in self._varying().items()})

    def reader(self) -> Callable[[dict[str, Array]], Period]:
        """A function that joins one period's entries of the varying arrays with the others.

        Call this outside a loop, so that a constant transition is taken apart only once.
        """
        cover, constant = self.cover, self.transition.ndim == 2
        banded = Banded(self.transition, cover) if cover and constant else None

        def period(varying: dict[str, Array]) -> Period:
            arrays: list[Any] = [varying.get(name, getattr(self, name)) for name in _MAY_VARY]
            now = Period(*arrays)
            return now._replace(banded=banded or (cover and Banded(now.transition, cover)))

        return period

    def schedule(self) -> dict[str, Array]:
        """The time-varying arrays, arranged for a loop that observes and then moves on.

        Entry t holds period t's observation equation and the move from t to t+1.
        """
        return {
            name: jnp.concatenate([array[1:], jnp.zeros_like(array[:1])])
            if name in MOVES
            else array
            for name, array in self._varying().items()
        }

    def valid(self) -> Bool[Array, ""]:
        """Whether no variance is negative, and no correlation is lopsided or beyond one."""
        if self.is_computed:  # from covariances that were checked
            return jnp.asarray(True)
        arrays = {"state_cov": self.state_cov, "obs_cov": self.obs_cov} | self.schedule()
        covariances = (self.initial_cov, arrays["state_cov"], arrays["obs_cov"])
        return reduce(jnp.logical_and, (plausible(cov) for cov in covariances))

    def _varying(self) -> dict[str, Array]:
        arrays = {name: getattr(self, name) for name in _MAY_VARY}
        return {name: array for name, array in arrays.items() if array.ndim > len(_AXES[name])}


def common_dtype(tree: Any) -> np.dtype:
    """The widest float type among some arrays. Python's numbers and integers have no say."""
    dtypes = [
        leaf.dtype
        for leaf in jax.tree.leaves(tree)
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    widest = max(dtypes, key=lambda dtype: dtype.itemsize, default=float)
    return jax.dtypes.canonicalize_dtype(widest)


def plausible(cov: Float[Array, "*time m m"]) -> Bool[Array, ""]:
    # Written so that NaN passes: it is harmless in padding, and reported elsewhere when it is read.
    cov = jax.lax.stop_gradient(cov)
    variance = jnp.diagonal(cov, axis1=-2, axis2=-1)
    if cov.shape[-1] == 1:
        return ~jnp.any(variance < 0)
    slack = tolerance(cov.dtype) ** 0.5
    deviation = jnp.sqrt(jnp.abs(variance))
    rounding = 16 * float(jnp.finfo(cov.dtype).eps) * jnp.abs(variance).max(-1, keepdims=True)
    bound = deviation[..., :, None] * deviation[..., None, :]
    room = slack * bound + rounding[..., None]
    bad = (jnp.abs(cov) > bound + room) | (jnp.abs(cov - cov.mT) > room)
    return ~(jnp.any(variance < -rounding) | jnp.any(bad))
