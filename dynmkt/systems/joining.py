"""Parameters that drift, by joining the state: Kolsarici and Vakratsas (2015), equation 11."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Var
from jaxtyping import Array, Float

from dynmkt.errors import InputError, listing, suggestion
from dynmkt.systems.nonlinear import Function, Nonlinear


class Drift(NamedTuple):
    """How one parameter moves under `drifting`. It starts about its value in the system's `params`.

    Attributes:
        variance: The variance of its steps, per period or per unit of time. Zero makes it a
            constant.
        initial_variance: The variance of its first value.
        reversion: The rate at which it returns to `mean`. Zero makes it a random walk.
        mean: The level to which it returns. By default this is its value in `params`.
        log: Whether its logarithm is the state, so that it stays positive. Both variances are then
            those of the logarithm.

    Example:
        >>> walk = dm.systems.Drift(variance=0.01, log=True)
        >>> walk.reversion
        0.0
    """

    variance: Any = 0.0
    initial_variance: Any = 0.0
    reversion: Any = 0.0
    mean: Any = None
    log: bool = False


class _Reading(eqx.Module):
    """A function of the original state, fed its drifting parameters from the augmented state."""

    function: Function
    logs: tuple[tuple[str, bool], ...] = eqx.field(static=True)

    def __call__(self, x: Array, values: Mapping[str, Any]) -> Any:
        m = len(x) - len(self.logs)
        params = {n: jnp.exp(x[i]) if log else x[i] for i, (n, log) in enumerate(self.logs, m)}
        return self.function(x[:m], {**values, **params})


class _Moving(eqx.Module):
    reading: _Reading
    reversion: Float[Array, " k"]
    mean: Float[Array, " k"]
    continuous: bool = eqx.field(static=True)

    def __call__(self, x: Array, values: Mapping[str, Any]) -> Array:
        params = x[len(x) - len(self.mean) :]
        if self.continuous:
            moved = self.reversion * (self.mean - params)
        else:
            moved = params + jnp.expm1(-self.reversion) * (params - self.mean)
        return jnp.append(jnp.asarray(self.reading(x, values), x.dtype), moved)


def drifting(system: Nonlinear, drifts: Mapping[str, Drift]) -> Nonlinear:
    """Make some parameters of a nonlinear system vary in time, by adding them to its state.

    In discrete time, the transition into a period uses their values in the period before.

    Args:
        system: The nonlinear system.
        drifts: A `Drift` for each parameter that varies, by its name in the system's `params`. Each
            must be one number that enters the transition or the observation's mean.

    Returns:
        A `Nonlinear` in which these parameters are further states, in the order of `drifts`.

    Example:
        >>> system = dm.Nonlinear(
        ...     transition=lambda x, v: v["carryover"] * x, observation=lambda x, v: x,
        ...     state_cov=1.0, obs_cov=1.0, initial_mean=0.0, initial_cov=1.0,
        ...     params={"carryover": 0.5},
        ... )
        >>> wider = dm.systems.drifting(system, {"carryover": dm.systems.Drift(variance=0.01)})
        >>> wider.initial_mean.tolist()
        [0.0, 0.5]
    """
    if not drifts:
        return system
    _check(system, list(drifts))
    dtype, specs = system.initial_mean.dtype, drifts.values()

    def column(values: Any) -> Array:
        return jnp.stack([jnp.asarray(value, dtype) for value in values])

    def joined(cov: Array, variances: Array) -> Array:
        m, k, lead = cov.shape[-1], len(variances), [(0, 0)] * (cov.ndim - 2)
        cov = jnp.pad(cov, [*lead, (0, k), (0, k)])
        return cov + jnp.broadcast_to(jnp.diag(jnp.pad(variances, (m, 0))), cov.shape)

    def state(name: str, value: Any) -> Array:
        value = jnp.asarray(system.params[name] if value is None else value, dtype)
        return jnp.log(value) if drifts[name].log else value

    logs = tuple((name, bool(spec.log)) for name, spec in drifts.items())
    pull = column(s.reversion for s in specs), column(state(n, s.mean) for n, s in drifts.items())
    return Nonlinear(
        transition=_Moving(_Reading(system.transition, logs), *pull, system.gaps is not None),
        observation=_Reading(system.observation, logs),
        state_cov=joined(system.state_cov, column(s.variance for s in specs)),
        obs_cov=_Reading(system.obs_cov, logs) if callable(system.obs_cov) else system.obs_cov,
        initial_mean=jnp.append(system.initial_mean, column(state(n, None) for n in drifts)),
        initial_cov=joined(system.initial_cov, column(s.initial_variance for s in specs)),
        params={name: value for name, value in system.params.items() if name not in drifts},
        inputs=system.inputs,
        gaps=system.gaps,
        substeps=system.substeps,
        reset=system.reset,
        lead=system.lead,
    )


def _check(system: Nonlinear, names: list[str]) -> None:
    for name in names:
        if name not in system.params:
            raise InputError(
                f"There is no parameter '{name}' to drift.{suggestion(name, system.params)} The "
                f"system's are {listing(system.params) or 'none'}."
            )
        if jnp.ndim(system.params[name]):
            raise InputError(f"'{name}' is an array. Give each number that drifts its own name.")

    def means(*params: Array) -> Any:
        x, values = system.initial_mean, system.at(0).values | dict(zip(names, params, strict=True))
        return system.transition(x, values), system.observation(x, values)

    number = jax.ShapeDtypeStruct((), system.initial_mean.dtype)
    traced = jax.make_jaxpr(means)(*[number] * len(names)).jaxpr
    needed = {v for v in traced.outvars if isinstance(v, Var)}
    for step in reversed(traced.eqns):
        if needed.intersection(step.outvars):
            needed.update(v for v in step.invars if isinstance(v, Var))
    if idle := [name for name, v in zip(names, traced.invars, strict=True) if v not in needed]:
        raise InputError(
            f"{listing(idle)} cannot drift: it enters neither the transition nor the "
            "observation's mean, and a Kalman filter cannot estimate a variance that is part of "
            "its state."
        )
