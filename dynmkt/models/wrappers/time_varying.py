"""Any model, with some of its parameters made to drift."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from dynmkt.errors import InputError, listing, suggestion
from dynmkt.models.base.model import Model
from dynmkt.models.base.nonlinear import NonlinearModel
from dynmkt.models.base.readout import read_states
from dynmkt.models.base.traits import ClosedForms, DataNeeds, Reporting, SamplerHints, SearchHints
from dynmkt.models.base.wrapper import Wrapper
from dynmkt.models.declarations.columns import names, resolved
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.state import State
from dynmkt.systems import Drift, LinearGaussian, Nonlinear, joining
from dynmkt.systems.linalg import matvec

_INPUTS = "\0inputs"  # no parameter's name
_WIDE = 10


def drifting(model: Model, walk: Any = (), *, revert: Any = (), filter: str = "extended") -> Model:
    """A model in which some parameters vary in time, and `fit.states` has their paths.

    Each gains drift_var[name], the variance of its steps. A path is clipped to the parameter's
    range before the system uses it. Noise covariances and the first state keep the parameter's own
    estimate.

    Args:
        model: A model with a Gaussian system and named states, which needs no priors.
        walk: Parameters that follow a random walk, which starts at their estimate.
        revert: Parameters that return to their estimate, at the rate reversion[name].
        filter: See `NonlinearModel`.

    Returns:
        The model with those parameters among its states. It is otherwise the same as `model`.

    Example:
        >>> model = dm.models.drifting(dm.models.NerloveArrow("sales", media="tv"), "tv")
        >>> [state.name for state in model.states()]
        ['goodwill', 'tv']
    """
    return Drifting.around(model, walk=walk, revert=revert, filter=filter)


class Drifting(NonlinearModel, Wrapper):
    """See `drifting`."""

    walk: tuple[str, ...] = eqx.field(default=(), converter=names, kw_only=True)
    revert: tuple[str, ...] = eqx.field(default=(), converter=names, kw_only=True)

    def __check_init__(self) -> None:
        if not self._names or len(set(self._names)) < len(self._names):
            raise InputError("Name the parameters that drift, each of them once.")
        if self.base.sampler_hints.needs_priors or not (
            self.base.engine.gaussian and self.base.states()
        ):
            raise InputError(f"The parameters of {type(self.base).__name__} cannot drift.")
        if resolved(self.media + self.controls):
            self._drifters()

    @property
    def _names(self) -> tuple[str, ...]:
        return self.walk + self.revert

    def _drifters(self) -> list[Parameter]:
        known = {p.name: p for p in self.base.parameters()}
        for name in self._names:
            if name not in known:
                raise InputError(
                    f"The model has no parameter '{name}' to drift.{suggestion(name, known)} It "
                    f"has {listing(known)}."
                )
            if known[name].is_variance:
                raise InputError(
                    f"'{name}' is a variance, and cannot drift: a Kalman filter cannot estimate a "
                    "variance that is part of its state."
                )
        return [known[name] for name in self._names]

    @property
    def data_needs(self) -> DataNeeds[Model]:
        needs, diffuse = super().data_needs, sum(state.diffuse for state in self.base.states())
        return replace(needs, warm_up=max(needs.warm_up, diffuse))

    @property
    def search_hints(self) -> SearchHints[Model]:
        """Values that give one likelihood while they are constant need not do so as they drift."""
        return replace(self.base.search_hints, simpler=self.base, identify=lambda params: params)

    @property
    def sampler_hints(self) -> SamplerHints:
        """The other hints concern linear parameters and linear systems, and here there are none."""
        return SamplerHints(uses_particles=self.base.sampler_hints.uses_particles)

    @property
    def closed_forms(self) -> ClosedForms:
        """A control takes the drifting parameters at their latest values."""
        control, m = self.base.closed_forms.control, len(self.base.states())

        def at_latest(params: Params, inputs: Inputs, state: Array) -> tuple[str, Any]:
            assert control is not None
            latest = dict(zip(self._names, state[m:], strict=True))
            return control({**params, **latest}, inputs, state[:m])

        return ClosedForms(control=control and at_latest)

    @property
    def reporting(self) -> Reporting:
        shown, m = self.base.reporting, len(self.base.states())

        def read(params: Params, inputs: Inputs, states: Array) -> dict[str, Array]:
            drifters = {name: states[:, i] for i, name in enumerate(self._names, m)}
            return read_states(self.base, params, inputs, states[:, :m]) | drifters

        def milestones(params: Params, inputs: Inputs, states: Array, last: Array) -> Any:
            return shown.milestones and shown.milestones(params, inputs, states[:, :m], last)

        def notes(estimates: Mapping[str, float]) -> list[str]:
            constant = {name: v for name, v in estimates.items() if name not in self._names}
            caveat = (
                f"Derived quantities use the initial value of {listing(self._names)}, before any "
                "drift. The table of states has the later values."
            )
            return [*shown.notes(constant), caveat]

        milestones_if_any = shown.milestones and milestones
        return replace(shown, read=read, paths=None, milestones=milestones_if_any, notes=notes)

    def parameters(self) -> list[Parameter]:
        declared = [
            replace(p, linear=False, centre=None, dynamic=p.dynamic and not p.linear)
            for p in self.base.parameters()
        ]
        per_time = {} if self.column_roles.clock is None else {self.column_roles.clock: -1.0}
        for p in self._drifters():
            units = {c: 2 * p.units.get(c, 0) + per_time.get(c, 0) for c in {**p.units, **per_time}}
            name, starts = f"drift_var[{p.name}]", (1e-5, 1e-3, 2e-2)
            declared.append(
                Parameter(name, lower=0.0, units=units, is_variance=True, starts=starts)
            )
        return declared + [
            Parameter(f"reversion[{n}]", lower=0.01, upper=3.0, starts=(0.05, 0.5))
            for n in self.revert
        ]

    def priors(self, inputs: Inputs) -> dict[str, Any]:
        from numpyro import distributions as dist

        level = jnp.hypot(1, inputs.mean(self.outcomes[0]) / inputs.scale(self.outcomes[0]))
        return self.base.priors(inputs) | {
            p.name: dist.Normal(0, _WIDE * level * p.unit(inputs))
            for p in self.base.parameters()
            if p.linear
        }

    def states(self) -> list[State]:
        return [replace(state, diffuse=False, level=False) for state in self.base.states()] + [
            State(p.name, column=p.column, component=p.component or "baseline", extended=True)
            for p in self._drifters()
        ]

    def system(self, params: Params, inputs: Inputs) -> Nonlinear:
        """Each step builds the base's system over its period and the one before."""
        base_params = {p.name: params[p.name] for p in self.base.parameters()}
        base = self.base.system(base_params, inputs)
        fields: dict[str, Any]
        if isinstance(base, LinearGaussian):
            fields = {"initial_cov": _proper(self, base, inputs), "obs_cov": base.obs_cov}
        elif isinstance(base, Nonlinear) and not callable(base.obs_cov):
            copied = ("initial_cov", "obs_cov", "gaps", "substeps", "reset", "lead")
            fields = {name: getattr(base, name) for name in copied}
        else:
            raise InputError(f"The parameters of {type(self.base).__name__} cannot drift.")

        def windows(column: str) -> Array:
            return jnp.stack([inputs.lagged(column, k) for k in range(self.lag + 1, -1, -1)], 1)

        time = jnp.asarray(inputs.time)
        local = {c: windows(c) for c in inputs.columns}, jnp.stack([time - 1, time], axis=1)
        summaries = replace(inputs, time=None, columns={})
        system = Nonlinear(
            transition=jax.tree_util.Partial(partial(_mean, self.base, True), summaries),
            observation=jax.tree_util.Partial(partial(_mean, self.base, False), summaries),
            state_cov=base.state_cov,
            initial_mean=base.initial_mean,
            params=base_params,
            inputs={_INPUTS: local},
            **fields,
        )
        per = 1 if self.column_roles.clock is None else inputs.scale(self.column_roles.clock)
        drifts = {name: Drift(params[f"drift_var[{name}]"]) for name in self._names}
        for name in self.revert:  # it starts in its stationary distribution
            rate, variance = params[f"reversion[{name}]"] / per, drifts[name].variance
            fading = -jnp.expm1(-2 * rate) if system.gaps is None else 2 * rate
            drifts[name] = Drift(variance, variance / fading, rate)
        return joining.drifting(system, drifts)


def _mean(base: Model, moves: bool, summaries: Inputs, x: Array, values: Mapping[str, Any]) -> Any:
    (columns, time), params = values[_INPUTS], {}
    for p in base.parameters():
        inside = (p.lower <= values[p.name]) & (values[p.name] <= p.upper)
        params[p.name] = jnp.where(
            inside, values[p.name], jnp.clip(values[p.name], p.lower, p.upper)
        )
    system = base.system(params, replace(summaries, time=time, columns=columns))
    now = system.at(1)
    if isinstance(system, Nonlinear):
        return (system.transition if moves else system.observation)(x, now.values)
    if moves:
        return matvec(now.transition, x) + now.state_intercept
    return matvec(now.design, x) + now.obs_intercept


def _proper(model: Drifting, system: LinearGaussian, inputs: Inputs) -> Array:
    """A diffuse state starts about zero, with a deviation of ten times the outcome's size."""
    if system.diffuse is None:
        return system.initial_cov
    size = jnp.stack([jnp.hypot(inputs.mean(y), inputs.scale(y)) for y in model.outcomes])
    spreads = [
        state.spread(inputs) if state.spread and not state.level else _WIDE * size.max()
        for state in model.base.states()
    ]
    return system.initial_cov + jnp.diag(system.diffuse * jnp.array(spreads) ** 2)
