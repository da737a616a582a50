"""The interface that fitting, forecasting and reporting are written against."""

import abc
from collections import Counter
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt.errors import InputError, listing, require_integer
from dynmkt.filters import Engine, KalmanEngine
from dynmkt.models.declarations.columns import is_collection, names
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter
from dynmkt.models.declarations.state import State
from dynmkt.models.media.response import Response


def _outcome(columns: Any) -> Any:
    return names(columns) if is_collection(columns) else str(columns)


def summed(declared: Sequence[State], states: Float[Array, "time m"]) -> dict[str, Array]:
    """The sum of the states of each name."""
    found = {}
    for i, state in enumerate(declared):
        if state.name is not None:
            found[state.name] = found.get(state.name, 0) + states[:, i]
    return found


class Model(eqx.Module):
    """A model of one series. A subclass supplies `parameters` and `system`; the rest is optional.

    Attributes:
        y: The outcome's column, or several.
        media: Columns of spend or exposure, which may not be negative.
        controls: Any other inputs.
        response: The curve g that spend passes through.
        response_scale: The s of the `log1p` response. By default it is each channel's mean spend
            in its active training periods, so that results do not depend on units.
        lag: The periods between spend and its first effect.
        log: The system describes the outcome's logarithm, so effects multiply.
    """

    y: Any = eqx.field(converter=_outcome)
    media: tuple[str, ...] = eqx.field(default=(), converter=names, kw_only=True)
    controls: tuple[str, ...] = eqx.field(default=(), converter=names, kw_only=True)
    response: Response = eqx.field(default=Response.SQRT, converter=Response, kw_only=True)
    response_scale: float | None = eqx.field(default=None, kw_only=True)
    lag: int = eqx.field(default=0, kw_only=True)
    log: bool = eqx.field(default=False, kw_only=True)

    def __check_init__(self) -> None:
        require_integer("lag", self.lag, 0)
        if self.response_scale is not None and not self.response_scale > 0:
            raise InputError(f"response_scale is {self.response_scale!r}; it must be positive.")
        uses = Counter(self.outcomes + self.media + self.controls)
        if repeated := [column for column, count in uses.items() if count > 1]:
            raise InputError(
                f"{listing(repeated)} is used more than once among the outcome, the media and "
                "the controls. Give each column one role."
            )

    def check_one_outcome(self) -> None:
        """Refuse several outcomes. A model of one calls it in `__check_init__`."""
        if len(self.outcomes) != 1:
            raise InputError(f"{type(self).__name__} takes one outcome, not {len(self.outcomes)}.")

    @abc.abstractmethod
    def parameters(self) -> Sequence[Parameter]:
        """Every parameter that `system` reads."""

    @abc.abstractmethod
    def system(self, params: Mapping[str, Any], inputs: Inputs) -> Any:
        """The state-space system at these parameters, as a pure JAX function of both arguments."""

    @property
    def engine(self) -> Engine:
        """What scores, predicts and simulates the system."""
        return KalmanEngine()

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' columns."""
        return names(self.y)

    @property
    def clock(self) -> str | None:
        """The control that holds the time since the row before, if rows are unevenly spaced."""
        return None

    @property
    def constants(self) -> tuple[str, ...]:
        """The controls that only give each series a number, their mean, and may be blank."""
        return ()

    @property
    def drivers(self) -> tuple[str, ...]:
        """The inputs that have an effect: all but the clock and the constants."""
        others = (self.clock, *self.constants)
        return tuple(column for column in self.media + self.controls if column not in others)

    @property
    def warm_up(self) -> int:
        """The first periods, in which an assumed start and not the model explains the outcome."""
        return 0

    @property
    def climbs(self) -> int | None:
        """If the likelihood has many peaks, how many of the best starting points to climb from."""
        return None

    @property
    def simpler(self) -> "Model | None":
        """A model with some of these parameters, whose estimates start the search for them."""
        return None

    @property
    def launches(self) -> bool:
        """Whether outcomes are never negative, and a series starts at its first above zero."""
        return False

    @property
    def flighted(self) -> bool:
        """Whether being on air matters in itself, so that a plan keeps channels on or off."""
        return False

    @property
    def curved(self) -> bool:
        """Whether it fits its own response curves, which a plan must then search along."""
        return False

    @property
    def needs_priors(self) -> bool:
        """Whether a fit is its posterior's normal approximation, from which chains also start."""
        return False

    @property
    def takes_text(self) -> bool:
        """Whether a control of text becomes a column for each of its values."""
        return False

    @property
    def costs(self) -> dict[str, str]:
        """For each channel that is an exposure, the one of the `constants` that is its cost."""
        return {}

    @property
    def priced(self) -> tuple[str, ...]:
        """The channels that it knows to be money, or to have a cost."""
        return ()

    def settled(self, per_year: float, money: tuple[str, ...]) -> "Model":
        """The model once the data's periods in a year, and the media that are money, are known."""
        return self

    def fixed_regressors(self, inputs: Inputs) -> Float[Array, "time k"] | None:
        """If each linear parameter multiplies a fixed regressor of the one outcome, those.

        The model must then supply `core` and `spreads` too, and a posterior is much quicker.
        """
        return None

    @property
    def shifts(self) -> tuple[str, ...]:
        """With `fixed_regressors`: the other parameters that change no spread or covariance."""
        return ()

    def core(self, params: Mapping[str, Any], inputs: Inputs) -> Any:
        """The smallest system with the same likelihood. A linear parameter left out is zero."""
        return self.system(params, inputs)

    def spreads(self, params: Mapping[str, Any]) -> Float[Array, " k"] | None:
        """The deviation of each linear parameter's normal prior, in its units."""
        return None

    def lift(
        self, params: Mapping[str, Any], inputs: Inputs, channel: Array, levels: Array
    ) -> Float[Array, " test"]:
        """What one period of each lift test adds in all, given its channel's place among the
        media, and its spend without and with the test as (2, test).
        """
        raise NotImplementedError

    @property
    def corrected(self) -> bool:
        """Whether a posterior corrects the model's approximate filter by particles, by default."""
        return False

    @property
    def exhibits(self) -> tuple[str, ...]:
        """The further tables of a fit or posterior that its summary and report should show."""
        return ()

    def supplies(self, hook: str) -> bool:
        """Whether it has its own version of an optional method."""
        return getattr(type(self), hook) is not getattr(Model, hook)

    @property
    def least_rows(self) -> int | None:
        """The fewest outcomes that it can be fitted to, if its priors let it do with few."""
        return None

    def facts(self, y: Float[np.ndarray, "time n"], inputs: Inputs) -> dict[str, Any]:
        """Numbers or arrays from a series' training periods, for `inputs.facts`. They are saved.

        Every series gets the same names, even one that is blank. Here `inputs.facts` has only
        `per_year`, the periods in a year, which is 0 if they are only numbered.
        """
        return {}

    def objection(self, y: Float[np.ndarray, "time n"], inputs: Inputs) -> str | None:
        """Why a series with these periods cannot be used, if it cannot."""
        return None

    def priors(self, inputs: Inputs) -> dict[str, Any]:
        """NumPyro distributions by name, for nonlinear parameters that need their own prior."""
        return {}

    @property
    def expected_size(self) -> float | None:
        """How many inputs are expected to matter, if a posterior selects among them by default."""
        return None

    @property
    def conjugate(self) -> bool:
        """Whether each variance scales independent noises, so that it can be drawn given them."""
        return False

    @property
    def noise_state(self) -> int | None:
        """The state that holds the noise of variance obs_var, if the system's obs_cov does not."""
        return None

    def states(self) -> Sequence[State]:
        """Every state of the system in order, or none."""
        return ()

    def footprint(self, periods: int) -> int:
        """Roughly how many numbers a pass over a series may hold, which limits batches."""
        return periods * max(len(self.states()), 1) ** 2

    def read(
        self, params: Mapping[str, Any], inputs: Inputs, states: Float[Array, "time m"]
    ) -> dict[str, Float[Array, " time"]]:
        """What `fit.states` shows. Each must be an affine function of its period's states."""
        return summed(self.states(), states)

    def paths(
        self, params: Mapping[str, Any], inputs: Inputs, y: Float[Array, "time n"]
    ) -> dict[str, tuple[Float[Array, " time"], Float[Array, " time"]]]:
        """The mean and variance, given all of y, of each thing that the model can `read`."""
        zero = jnp.zeros(len(self.states()), y.dtype)

        def read(state: Array) -> dict[str, Array]:
            return self.read(params, inputs, jnp.tile(state, (len(y), 1)))

        if not (offsets := read(zero)):
            return {}
        weights = jax.jacfwd(lambda state: jnp.stack(list(read(state).values()), axis=1))(zero)
        mean, variance = self.engine.signals(self.system(params, inputs), y, weights)
        return {
            name: (offsets[name] + mean[:, i], variance[:, i]) for i, name in enumerate(offsets)
        }

    def effect_units(self, column: str, outcome: str) -> dict[str, float]:
        """The units of an input's coefficient."""
        return {outcome: 1, column: -(self.response.power if column in self.media else 1)}

    def named(self, values: Any) -> dict[str, Any]:
        """A vector of parameters, in the order of `parameters`, by name."""
        return {p.name: values[..., i] for i, p in enumerate(self.parameters())}

    def caution(self, inverse_gamma: Any, inputs: Inputs) -> Any:
        """1/γ by outcome, so that γ has the first one's units and the others' do not matter."""
        if inverse_gamma is None or len(self.outcomes) == 1:
            return inverse_gamma
        scales = jnp.array([inputs.scale(name) for name in self.outcomes])
        return inverse_gamma * (scales[0] / scales) ** 2

    def curve(self, column: str, spend: Any, inputs: Inputs, xp: ModuleType = jnp) -> Any:
        """g(u) for one channel."""
        return self.response.apply(spend, self.knee(inputs.scale(column)), xp)

    def knee(self, usual: Any) -> Any:
        """The s of a channel's response, given its mean spend in its active training periods."""
        return self.response_scale or usual

    def regressors(self, inputs: Inputs) -> dict[str, Any]:
        """Each input as it enters the model: g of lagged spend, and the controls unchanged."""
        media = {c: self.curve(c, inputs.lagged(c, self.lag), inputs) for c in self.media}
        return media | {column: inputs[column] for column in self.controls}

    def derived(self, params: Mapping[str, Any], inputs: Inputs) -> dict[str, Any]:
        """Quantities to report with intervals, as a pure JAX function."""
        return {}

    def milestones(
        self, params: Mapping[str, Any], inputs: Inputs, states: Float[Array, "time m"], last: Array
    ) -> dict[str, Any]:
        """Like `derived`, for a path of the states whose training ends at `last`."""
        return {}

    def doubts(self, found: Mapping[str, Any]) -> dict[str, str]:
        """Warnings by kind, given the facts. With `reported` states, also given those and the
        derived quantities, each as an estimate and its interval. A posterior adds its `draws`.
        """
        return {}

    def closed_form(
        self, params: Mapping[str, Any], inputs: Inputs, state: Array
    ) -> tuple[str, Any]:
        """The function of `dm.control` that solves this model, and its arguments at this state."""
        raise InputError(f"No closed form is tied to {type(self).__name__}. Use dm.plan.")

    def goodwill(self, params: Mapping[str, Any], inputs: Inputs) -> dict[str, Any] | None:
        """If the model is one stock that √spend builds, its terms for `control.hold_target`."""
        return None

    def identify(self, params: Mapping[str, Any]) -> Mapping[str, Any]:
        """Of several parameter values with one likelihood, the one to report. Pure JAX."""
        return params

    def remarks(self, estimated: Mapping[str, float]) -> list[str]:
        """Sentences that a reader of these estimates needs. Fixed parameters are left out."""
        return []
