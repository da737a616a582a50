"""Sales or shares that saturate, in continuous time: Naik (2015), equations 2.15 to 2.21."""

import abc
import itertools
from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.errors import InputError, listing, one_of, require_integer
from dynmkt.models.base.model import Model, response_field, saturate
from dynmkt.models.base.nonlinear import NonlinearModel
from dynmkt.models.base.traits import ClosedForms, ColumnRoles, DataNeeds
from dynmkt.models.declarations.columns import effect_name, including, names
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.state import State
from dynmkt.models.media.response import Response
from dynmkt.models.media.saturation import Saturation, SquareRoot
from dynmkt.systems import Nonlinear

_RESERVED = ("decay", "synergy", "obs_var", "state_var", "headroom")
_DRIVE, _SIZE, _SHIFT = "\0drive", "\0size", "\0shift"  # no parameter's names


def _root(room: Array, size: Any) -> Array:
    """√room, made linear through zero so that a state beyond the market's size is pulled back."""
    return room / jnp.sqrt(jnp.maximum(room, 1e-4 * size))


class Share(NonlinearModel):
    """Each outcome is a level S that moves as dS = rate dt + dW, plus controls and noise.

    Var dW is state_var · dt. Spend runs at a steady rate over its period, and controls are measured
    from their means. S starts about the outcome's mean, with three times its standard deviation.
    """

    market_size: float | None = eqx.field(default=1.0, kw_only=True)
    gap: str | None = eqx.field(default=None, kw_only=True)
    substeps: int = eqx.field(default=4, kw_only=True)

    def __post_init__(self) -> None:
        self.controls = including(self.controls, (*self._rivals, *names(self.gap)))

    def __check_init__(self) -> None:
        require_integer("substeps", self.substeps, 1)
        if self.market_size is not None and not (
            isinstance(self.market_size, Real) and 0 < self.market_size < np.inf
        ):
            raise InputError(
                f"market_size is {self.market_size!r}; give a positive number, or None."
            )
        if self.log or not self.media:
            raise InputError(
                f"{type(self).__name__} needs some media, and takes no log. Give at least one "
                "channel, and leave out log."
            )
        if self._rivals and not isinstance(self.response, Response):
            raise InputError(f"A model with rivals takes a response of {listing(Response)}.")
        if self.gap is not None and self.lag:
            raise InputError(
                "A lag counts rows, and with gap the rows are unevenly spaced. Leave out lag."
            )

    @abc.abstractmethod
    def rate(self, S: Array, size: Any, push: Array, params: Params) -> Any:
        """dS/dt. `push` is effect · g(spend) for each medium and then each rival."""

    @abc.abstractmethod
    def _control(self, params: Params, inputs: Inputs, state: Array) -> tuple[str, Any]: ...

    @property
    def _rivals(self) -> tuple[str, ...]:
        return ()

    @property
    def _untapped_power(self) -> float:
        """The power of the untapped market, size - S, that advertising acts on."""
        return 1.0

    def _further(self) -> list[Parameter]:
        starts = (0.02, 0.1, 0.4)
        return [Parameter("decay", lower=0.0, units=self._per_time(), starts=starts)]

    @property
    def column_roles(self) -> ColumnRoles:
        return ColumnRoles(clock=self.gap)

    @property
    def data_needs(self) -> DataNeeds[Model]:
        return DataNeeds(warm_up=1, facts=self._facts, validate_series=self._validate_series)

    @property
    def closed_forms(self) -> ClosedForms:
        return ClosedForms(control=self._control)

    @property
    def _spenders(self) -> tuple[str, ...]:
        return self.media + self._rivals

    @property
    def _beside(self) -> list[tuple[str, str]]:
        controls = [c for c in self.drivers if c not in self._spenders]
        return list(itertools.product(self.outcomes, controls))

    def _per_time(self, power: float = -1.0) -> dict[str, float]:
        return {} if self.gap is None else {self.gap: power}

    def effect(self, column: str, y: str | None = None) -> str:
        if y is not None and len(self.outcomes) > 1:
            return f"effect[{y},{column}]"
        return effect_name(column, column in _RESERVED)

    def _push(self, name: str, column: str) -> Parameter:
        power = self.response.power
        units = {self.outcomes[0]: 1 - self._untapped_power, column: -power} | self._per_time(
            power - 1
        )
        starts = (0.02, 0.15) if self._untapped_power == 1 else (0.1, 0.8)
        return Parameter(name, lower=0.0, units=units, column=column, dynamic=False, starts=starts)

    def parameters(self) -> list[Parameter]:
        params = [self._push(self.effect(c), c) for c in self._spenders] + self._further()
        for y, c in self._beside:
            name, units = self.effect(c, y), {y: 1, c: -1}
            params.append(Parameter(name, units=units, column=c, dynamic=False, starts=(0.0,)))
        if self.market_size is None:
            units = {self.outcomes[0]: 1}
            params.append(Parameter("headroom", lower=0.0, units=units, starts=(2.0, 15.0)))
        variance = partial(Parameter, lower=0.0, is_variance=True, starts=(0.03, 0.3))
        for y in self.outcomes:
            params.append(variance(self._name_for("obs_var", y), units={y: 2}))
            params.append(variance(self._name_for("state_var", y), units={y: 2} | self._per_time()))
        return params

    def states(self) -> list[State]:
        return [State(self._name_for("level", y)) for y in self.outcomes]

    def _facts(self, y: np.ndarray, inputs: Inputs) -> dict[str, float]:
        return {"highest": float(np.max(y, initial=0, where=~np.isnan(y)))}

    def _validate_series(self, y: np.ndarray, inputs: Inputs) -> str | None:
        if (
            self.market_size is not None
            and max(np.nanmedian(y), np.nanmax(y) / 1.5) > self.market_size
        ):
            return (
                f"The outcome goes well above the market's size, {self.market_size:g}. Give "
                "market_size=100 for a percentage, the most that could be sold, or None to "
                "estimate it."
            )
        if negative := [c for c in self._rivals if (inputs.columns[c] < 0).any()]:
            return f"{listing(negative)} is a rival's spend, and cannot be negative."
        return None

    def _size(self, params: Params, inputs: Inputs) -> Any:
        return (
            inputs.facts["highest"] + params["headroom"]
            if self.market_size is None
            else self.market_size
        )

    def regressors(self, inputs: Inputs) -> dict[str, Any]:
        x, (gap, mean_gap) = super().regressors(inputs), (1.0, 1.0)
        if self.gap is not None:
            gap = jnp.where(inputs[self.gap] > 0, inputs[self.gap], jnp.inf)
            mean_gap = inputs.scale(self.gap)
        for c in self._spenders:
            scale = self.response_scale or inputs.scale(c) / mean_gap
            x[c] = saturate(self, c, inputs.lagged(c, self.lag) / gap, inputs, scale=scale)
        return x

    def system(self, params: Params, inputs: Inputs) -> Nonlinear:
        x, periods = self.regressors(inputs), len(inputs.time)
        shift = {y: jnp.zeros(periods) for y in self.outcomes}
        for y, c in self._beside:
            shift[y] += params[self.effect(c, y)] * (x[c] - inputs.mean(c))

        def diagonal(values: Any) -> Array:
            return jnp.diag(jnp.array(list(values)))

        def rate(S: Array, values: Mapping[str, Any]) -> Any:
            effects = jnp.array([values[self.effect(c)] for c in self._spenders])
            return self.rate(S, values[_SIZE], effects * values[_DRIVE], values)

        return Nonlinear(
            transition=rate,
            observation=_level,
            state_cov=diagonal(params[self._name_for("state_var", y)] for y in self.outcomes),
            obs_cov=diagonal(params[self._name_for("obs_var", y)] for y in self.outcomes),
            initial_mean=jnp.array([inputs.mean(y) for y in self.outcomes]),
            initial_cov=diagonal(9 * inputs.scale(y) ** 2 for y in self.outcomes),
            params={**params, _SIZE: self._size(params, inputs)},
            inputs={
                _DRIVE: jnp.stack([x[c] for c in self._spenders], axis=1),
                _SHIFT: jnp.stack(list(shift.values()), axis=1),
            },
            gaps=1.0 if self.gap is None else inputs[self.gap],
            substeps=self.substeps,
        )

    def derived(self, params: Params, inputs: Inputs) -> dict[str, Any]:
        return {"market_size": self._size(params, inputs)} if self.market_size is None else {}

    def _terms(self, response: Response, params: Params) -> Array:
        """The effects, if spend passes through the curve that a closed form assumes."""
        if self.response is not response:
            raise InputError(
                f"The optimal control of {type(self).__name__} needs response='{response}'."
            )
        return jnp.array([params[self.effect(c)] for c in self._spenders])


def _level(S: Array, values: Mapping[str, Any]) -> Array:
    return S + values[_SHIFT]


class VidaleWolfe(Share):
    """The Vidale-Wolfe model of sales or share: Naik (2015), equation 2.15.

        dS/dt = Σ effect_i · u_i · (size - S) - decay · S

    Attributes:
        market_size: The most that S can be, which the equation calls size: 1 for a share, 100 for a
            percentage, or None to estimate it.
        gap: For unevenly spaced rows, the column of the time since the row before.
        substeps: The Runge-Kutta steps in each period. Keep them above the rate at which S adjusts.
        filter: As for `NonlinearModel`.
        y, media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> model = dm.models.VidaleWolfe("share", media="tv")
        >>> [p.name for p in model.parameters()]
        ['tv', 'decay', 'obs_var', 'state_var']
    """

    response: Response | Saturation = response_field(Response.LINEAR)

    def __check_init__(self) -> None:
        self.check_one_outcome()

    def rate(self, S: Array, size: Any, push: Array, params: Params) -> Any:
        return push.sum() * (size - S) - params["decay"] * S

    def _control(self, params: Params, inputs: Inputs, state: Array) -> tuple[str, Any]:
        if len(effects := self._terms(Response.LINEAR, params)) > 1:
            raise InputError("The Vidale-Wolfe control is for one medium. Use dm.plan.")
        size = self._size(params, inputs)
        return "vidale_wolfe", {"effect": effects[0], "decay": params["decay"], "market_size": size}


class Duopoly(Share):
    """One brand's share, where a rival holds the rest: Naik (2015), equation 2.16.

        dS/dt = β₁ g(u₁) (size - S) - β₂ g(u₂) S

    Attributes:
        market_size: The most that S can be, which the equation calls size: 1 for a share, 100 for a
            percentage, or None to estimate it.
        gap: For unevenly spaced rows, the column of the time since the row before.
        substeps: The Runge-Kutta steps in each period. Keep them above the rate at which S adjusts.
        rival: The column of the rival's spend, u₂.
        filter: As for `NonlinearModel`.
        y, media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> model = dm.models.Duopoly("share", media="tv", rival="their_tv")
        >>> [p.name for p in model.parameters()]
        ['tv', 'their_tv', 'obs_var', 'state_var']
    """

    rival: str = eqx.field(default="rival", kw_only=True)

    def __check_init__(self) -> None:
        self.check_one_outcome()

    @property
    def _rivals(self) -> tuple[str, ...]:
        return (self.rival,)

    def _further(self) -> list[Parameter]:
        return []

    def rate(self, S: Array, size: Any, push: Array, params: Params) -> Any:
        return push[:-1].sum() * (size - S) - push[-1] * S

    def _control(self, params: Params, inputs: Inputs, state: Array) -> tuple[str, Any]:
        if len(effects := self._terms(Response.SQRT, params)) > 2:
            raise InputError("The duopoly's equilibrium is for one medium. Use dm.plan.")
        return "vidale_wolfe_duopoly", {
            "effect": effects,
            "market_size": self._size(params, inputs),
        }


class Sethi(Share):
    """The Sethi model of sales or share: Naik (2015), equations 2.19 and 2.20.

        dS/dt = (Σ effect_i · u_i + synergy √(u₁ u₂)) √(size - S) - decay · S

    The effort u is g(spend), so that by default it costs its square. Two media have a synergy.

    Attributes:
        market_size: The most that S can be, which the equation calls size: 1 for a share, 100 for a
            percentage, or None to estimate it.
        gap: For unevenly spaced rows, the column of the time since the row before.
        substeps: The Runge-Kutta steps in each period. Keep them above the rate at which S adjusts.
        filter: As for `NonlinearModel`.
        y, media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> model = dm.models.Sethi("share", media=["tv", "radio"])
        >>> [p.name for p in model.parameters()]
        ['tv', 'radio', 'synergy', 'decay', 'obs_var', 'state_var']
    """

    def __check_init__(self) -> None:
        self.check_one_outcome()

    @property
    def _untapped_power(self) -> float:
        return 0.5

    def _further(self) -> list[Parameter]:
        if len(self.media) != 2:
            return super()._further()
        units = dict(self._push("", self.media[0]).units)
        units |= dict.fromkeys(self.media, -self.response.power / 2)
        joint = Parameter("synergy", lower=0.0, units=units, dynamic=False, starts=(0.05,))
        return [joint, *super()._further()]

    def rate(self, S: Array, size: Any, push: Array, params: Params) -> Any:
        force = push.sum()
        if len(self.media) == 2:
            force += params["synergy"] * SquareRoot().apply(params[_DRIVE].prod(), None)
        return force * _root(size - S, size) - params["decay"] * S

    def _control(self, params: Params, inputs: Inputs, state: Array) -> tuple[str, Any]:
        effects, size = self._terms(Response.SQRT, params), self._size(params, inputs)
        terms = {
            "decay": params["decay"],
            "market_size": size,
            "start": jnp.clip(state[0], 0, size),
        }
        if len(effects) > 2:
            raise InputError("The Sethi control is for one medium or two. Use dm.plan.")
        if len(effects) == 1:
            return "sethi", terms | {"effect": effects[0]}
        return "sethi_two_media", terms | {"effect": effects, "synergy": params["synergy"]}


class Brands(Share):
    """The shares of several competing brands: Naik (2015), equation 2.21.

        dS_i/dt = β_i u_i √(size - S_i) - Σ_j rivalry_ij u_j √(size - S_j)

    `y` has each brand's share, with your own first, and `media` your spend. The noises are
    independent, so standard errors are a little small if the shares add up exactly.

    Attributes:
        market_size: The most that S can be, which the equation calls size: 1 for a share, 100 for a
            percentage, or None to estimate it.
        gap: For unevenly spaced rows, the column of the time since the row before.
        substeps: The Runge-Kutta steps in each period. Keep them above the rate at which S adjusts.
        rivals: The spend of each other brand, in the order of `y`.
        rivalry: "even" takes a brand's gains equally from the others. "free" estimates
            rivalry[i,j], what brand i loses to the spend in column j.
        filter: As for `NonlinearModel`.
        y, media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> model = dm.models.Brands(["ours", "theirs"], media="tv", rivals="their_tv")
        >>> [state.name for state in model.states()]
        ['level[ours]', 'level[theirs]']
    """

    rivals: tuple[str, ...] = eqx.field(default=(), converter=names, kw_only=True)
    rivalry: str = eqx.field(default="even", kw_only=True)

    def __check_init__(self) -> None:
        one_of("rivalry", self.rivalry, ("even", "free"))
        if len(self.media) != 1 or not 0 < len(self.rivals) == len(self.outcomes) - 1:
            raise InputError(
                "Give two or more brands' shares as y, the first one's spend as media, and one "
                "column for each of the others as rivals."
            )

    @property
    def _rivals(self) -> tuple[str, ...]:
        return names(self.rivals)

    @property
    def _untapped_power(self) -> float:
        return 0.5

    def _further(self) -> list[Parameter]:
        pairs = itertools.permutations(range(len(self.outcomes)), 2)
        return [
            self._push(f"rivalry[{self.outcomes[i]},{self._spenders[j]}]", self._spenders[j])
            for i, j in (pairs if self.rivalry == "free" else ())
        ]

    def _losses(self, params: Params) -> Array:
        def loss(y: str, c: str) -> Any:
            even = params[self.effect(c)] / len(self.rivals)
            return even if self.rivalry == "even" else params[f"rivalry[{y},{c}]"]

        return jnp.array(
            [
                [0 if i == j else loss(y, c) for j, c in enumerate(self._spenders)]
                for i, y in enumerate(self.outcomes)
            ]
        )

    def rate(self, S: Array, size: Any, push: Array, params: Params) -> Any:
        reach = _root(size - S, size)
        return push * reach - jnp.sum(self._losses(params) * (params[_DRIVE] * reach)[None], axis=1)

    def _control(self, params: Params, inputs: Inputs, state: Array) -> tuple[str, Any]:
        terms = {"effect": self._terms(Response.SQRT, params), "rivalry": self._losses(params)}
        size = self._size(params, inputs)
        return "nash", terms | {"market_size": size, "start": jnp.clip(state, 0, size), "cost": 1.0}
