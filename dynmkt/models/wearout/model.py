"""Advertising themes that wear out: Bruce (2008)."""

import itertools
import math
from functools import partial
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.errors import InputError, listing, one_of, suggestion
from dynmkt.models.base.model import Model, response_field, saturate
from dynmkt.models.base.nonlinear import NonlinearModel
from dynmkt.models.base.traits import DataNeeds, MediaTerms, Reporting, SamplerHints
from dynmkt.models.declarations.columns import effect_name, including, matching, names, resolved
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.season import waves
from dynmkt.models.declarations.state import State, summed
from dynmkt.models.media.adstock import half_life
from dynmkt.models.media.response import Response
from dynmkt.models.media.saturation import Saturation
from dynmkt.models.wearout import caveats, instruments, priors, themes
from dynmkt.systems import Nonlinear

# The paper's Table 4: forgetting, pooling and interaction.
VARIANTS = {
    1: ("constant", "none", False),
    2: ("constant", "common", False),
    3: ("dynamic", "none", False),
    4: ("dynamic", "common", False),
    5: ("constant", "none", True),
    6: ("dynamic", "pairwise", False),
    7: ("dynamic", "pairwise", True),
}
_RESERVED = (
    *priors.NORMAL,
    "potency",
    "shape",
    "obs_var",
    "goodwill_var",
    "quality_var",
    "goodwill",
)
_GRPS = 100  # what a theme's usual spend counts as, which is about the paper's
_TRACE = 1e-12  # of the usual spend: an optimiser's probe just above zero is not on air


class Wearout(NonlinearModel):
    """Goodwill built by themes whose quality wears out on air, and recovers off it.

    docs/explanation/wearout.md gives the equations. Each of `media` is a theme.

    Attributes:
        competitor: The column of rivals' advertising, which changes the rate of forgetting.
        emotional: The themes with an emotional appeal. Their share of all advertising so far also
            changes the rate of forgetting.
        instruments: Instrumental variables, which move `price` but not demand. The model then uses
            the price that they predict in place of the observed one.
        price: The control that the instruments move. By default it is the one named "price", or
            else the first.
        variant: The paper's model, from 1 to 7. It sets whichever of `forgetting`, `pooling` and
            `interaction` is None.
        forgetting: "constant" or "dynamic".
        pooling: "none", "common" for one φ for each theme, or "pairwise".
        interaction: Whether themes that air together change each other's effect.
        repetition: Wear-out grows with spend as "linear" A/100, or "log" ln(1 + A).
        shape: The power m of the forgetting rate's sigmoid, or None to estimate it.
        start_quality: The mean and standard deviation of each theme's quality before the first
            period.
        response_scale: The spend that is one GRP. By default it is a hundredth of each column's
            mean in its active training periods.
        season, harmonics: As for `NerloveArrow`.
        response, log: Leave these out: the response is always "log1p", and the outcome takes no
            log.
        filter: As for `NonlinearModel`.
        y, media, controls, lag: As for `Model`.

    Example:
        >>> model = dm.models.Wearout("sales", media=["offer", "brand"])
        >>> [state.name for state in model.states()]
        ['goodwill', 'quality[offer]', 'quality[brand]']
    """

    response: Response | Saturation = response_field(Response.LOG1P)
    competitor: str | None = eqx.field(default=None, kw_only=True)
    emotional: tuple[str, ...] = eqx.field(default=(), converter=names, kw_only=True)
    instruments: tuple[str, ...] = eqx.field(default=(), converter=names, kw_only=True)
    price: str | None = eqx.field(default=None, kw_only=True)
    variant: int = eqx.field(default=7, kw_only=True)
    forgetting: str | None = eqx.field(default=None, kw_only=True)
    pooling: str | None = eqx.field(default=None, kw_only=True)
    interaction: bool | None = eqx.field(default=None, kw_only=True)
    repetition: str = eqx.field(default="linear", kw_only=True)
    shape: float | None = eqx.field(default=1.0, kw_only=True)
    start_quality: tuple[float, ...] = eqx.field(default=(0.3, 0.15), converter=tuple, kw_only=True)
    season: float | None = eqx.field(default=None, kw_only=True)
    harmonics: int | None = eqx.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        roles = (*names(self.price), *names(self.competitor), *names(self.instruments))
        self.controls = including(self.controls, roles)

    def __check_init__(self) -> None:
        self.check_one_outcome()
        if self.variant not in VARIANTS:
            raise InputError(f"variant is {self.variant!r}; the paper's models are 1 to 7.")
        one_of("forgetting", self._form[0], ("constant", "dynamic"))
        one_of("pooling", self._form[1], ("none", "common", "pairwise"))
        one_of("repetition", self.repetition, ("linear", "log"))
        waves(self.season, self.harmonics)
        if self.log or not self.media or self.response is not Response.LOG1P:
            raise InputError("Wearout needs some media and the log1p response, and takes no log.")
        if self.shape is not None and not (isinstance(self.shape, Real) and 0 < self.shape < 1e3):
            raise InputError(f"shape is {self.shape!r}; give a positive number, or None.")
        if len(start := self.start_quality) != 2 or not (start[1] > 0 and np.isfinite(start).all()):
            raise InputError(
                f"start_quality is {start}; give a mean and a positive standard deviation."
            )
        if self.price is not None and not self.instruments:
            raise InputError("price names the control that instruments move. Give instruments too.")
        if resolved(self.media + self.controls):
            self._check_roles()

    def _check_roles(self) -> None:
        for name in (name for name in self.emotional if not matching(name, self.media)):
            raise InputError(
                f"'{name}' is called emotional, but is not among the media, "
                f"{listing(self.media)}.{suggestion(name, self.media)}"
            )
        if self.emotional and len(self._among(self.emotional)) == len(self.media):
            raise InputError("Every theme is emotional, so their share never varies. Name fewer.")
        if len(self._among(self.competitor)) > 1:
            raise InputError(f"The competitor '{self.competitor}' must be one column.")
        if self.instruments and self._price not in self._direct:
            raise InputError(
                "Instruments need a price among the controls, and it cannot be one of the "
                "instruments."
            )

    @property
    def _form(self) -> tuple[str | bool, ...]:
        chosen = self.forgetting, self.pooling, self.interaction
        pairs = zip(chosen, VARIANTS[self.variant], strict=True)
        return tuple(default if choice is None else choice for choice, default in pairs)

    @property
    def _dynamic(self) -> bool:
        return self._form[0] == "dynamic"

    def _among(self, patterns: str | tuple[str, ...] | None) -> list[str]:
        matches = {
            c for name in names(patterns) for c in matching(name, self.media + self.controls)
        }
        return [column for column in self.media + self.controls if column in matches]

    @property
    def _direct(self) -> list[str]:
        """The controls that enter the outcome."""
        others = self._among(self.competitor) + self._among(self.instruments)
        return [column for column in self.controls if column not in others]

    @property
    def _price(self) -> str | None:
        named = matching(self.price or "price", self.controls)
        return next(iter(named or self._direct), None) if self.instruments else None

    @property
    def data_needs(self) -> DataNeeds[Model]:
        return DataNeeds(facts=self._facts, validate_series=self._validate_series)

    @property
    def sampler_hints(self) -> SamplerHints:
        is_full = self._form == VARIANTS[7]  # the only form that the rule was measured on
        fault = partial(caveats.mixing_fault, self.media) if is_full else None
        return SamplerHints(uses_particles=self._dynamic, mixing_fault=fault)

    @property
    def media_terms(self) -> MediaTerms:
        return MediaTerms(flighted=True, response_scale=lambda u: self.response_scale or u / _GRPS)

    @property
    def reporting(self) -> Reporting:
        has_pooling = len(self.media) > 1 and self._form[1] != "none"
        return Reporting(
            read=self._read,
            affine=False,
            milestones=self._milestones,
            warnings=partial(caveats.warnings, self.media, has_pooling, self._price),
            notes=lambda estimates: caveats.notes(self._price),
            exhibits=("errors_ahead", "identification", "marginal_likelihood"),
        )

    def effect(self, column: str) -> str:
        return effect_name(column, column in _RESERVED or column.startswith("season_"))

    def _pooling(self, receiver: str, giver: str) -> str:
        return (
            f"pooling[{receiver}]" if self._form[1] == "common" else f"pooling[{receiver},{giver}]"
        )

    def parameters(self) -> list[Parameter]:
        y, several = self.outcomes[0], len(self.media) > 1

        def plain(name: str, start: float | None = None, **terms: Any) -> Parameter:
            start = priors.NORMAL[name.partition("[")[0]][0] if start is None else start
            return Parameter(name, dynamic=False, starts=(start,), **terms)

        def of(*owners: str) -> dict[str, Any]:
            counts = [f"on_air[{c}]" for c in owners]
            return {"alike": lambda inputs: math.prod(inputs.facts[n] > 0 for n in counts) * 1.0}

        params = [plain("potency", 1.0, lower=0.0, units={y: 1})]
        params += [
            plain(f"copy_wearout[{c}]", 0.2, lower=0.0, upper=1.0, **of(c)) for c in self.media
        ]
        params += [plain(f"repetition_wearout[{c}]", **of(c)) for c in self.media]
        params += [
            plain(f"interaction[{c}]", **of(c)) for c in self.media if self._form[2] and several
        ]
        pairs = itertools.permutations(self.media, 2) if self._form[1] != "none" else ()
        common = self._form[1] == "common"
        owners = {self._pooling(*pair): pair[: 2 - common] for pair in pairs}
        params += [plain(name, **of(*owner)) for name, owner in owners.items()]
        params += [Parameter("forgetting", starts=(-2.5,))]
        if self._dynamic:
            params += map(plain, ("forgetting_goodwill", "forgetting_curve"))
            params += [
                plain("forgetting_competitor", column=c) for c in self._among(self.competitor)
            ]
            params += [plain("forgetting_emotional")] * bool(self.emotional)
            params += [plain("shape", 1.0, lower=0.0)] * (self.shape is None)
        params += [plain(self.effect(c), 0.0, units={y: 1, c: -1}, column=c) for c in self._direct]
        params += [plain(f"residual[{c}]", 0.0, units={y: 1, c: -1}) for c in names(self._price)]
        for name in waves(self.season, self.harmonics):
            params.append(plain(name, 0.0, units={y: 1}, component="season"))
        for name, start in {"obs_var": 0.1, "goodwill_var": 0.1, "quality_var": 2e-4}.items():
            units = {} if name == "quality_var" else {y: 2}
            params.append(
                Parameter(name, lower=0.0, units=units, is_variance=True, starts=(start,))
            )
        return params

    def priors(self, inputs: Inputs) -> dict[str, Any]:
        effects = {self.effect(c): c for c in self._direct}
        effects |= {f"residual[{c}]": c for c in names(self._price)}
        return priors.defaults(
            self.parameters(), inputs, self.outcomes[0], len(self.media), effects
        )

    def states(self) -> list[State]:
        return [State("goodwill"), *(State(f"quality[{c}]", column=c) for c in self.media)]

    def _facts(self, y: np.ndarray, inputs: Inputs) -> dict[str, Any]:
        on = {c: np.asarray(inputs.lagged(c, self.lag)) > 0 for c in self.media}
        facts = {"first_time": float(inputs.time[0]), "periods": float(len(y))}
        facts |= {f"on_air[{c}]": float(aired.sum()) for c, aired in on.items()}
        facts |= {f"deviation[{c}]": inputs.deviation(c) for c in self._direct}
        total = sum(inputs.mean(c) for c in self.media)
        facts["emotional"] = sum(map(inputs.mean, self._among(self.emotional))) / (total or 1)
        if self._price is not None:
            price, X = (np.asarray(a)[~np.isnan(y[:, 0])] for a in self._first_stage(inputs))
            facts |= instruments.first_stage(price, X, len(self._among(self.instruments)))
        return facts

    def _validate_series(self, y: np.ndarray, inputs: Inputs) -> str | None:
        if not inputs.mean(self.outcomes[0]) > 0:
            return "Goodwill is the outcome's level, so the outcome's mean must be positive."
        if any((inputs.columns[c] < 0).any() for c in self._among(self.competitor)):
            return f"'{self.competitor}' is a rival's advertising, and cannot be negative."
        return None

    def _first_stage(self, inputs: Inputs) -> tuple[Array, Array]:
        """Price, and the instruments followed by all else that the outcome depends on directly."""
        price, excluded = str(self._price), self._among(self.instruments)
        others = excluded + [c for c in self.controls if c not in (price, *excluded)]
        columns = [inputs[c] - inputs.mean(c) for c in others]
        columns += [wave(inputs.time) for wave in waves(self.season, self.harmonics).values()]
        return inputs[price] - inputs.mean(price), jnp.stack(columns, axis=1)

    def _spend(self, column: str, inputs: Inputs) -> Array:
        """A theme that never aired in training has no scale and no estimates, and so no effect."""
        return inputs.lagged(column, self.lag) * (inputs.facts[f"on_air[{column}]"] > 0)

    def _leaning(self, params: Params, inputs: Inputs) -> Array:
        index = jnp.full(len(inputs.time), params["forgetting"])
        if not self._dynamic:
            return index
        for c in self._among(self.competitor):
            level = saturate(self, c, inputs[c], inputs) - saturate(self, c, inputs.mean(c), inputs)
            index += params["forgetting_competitor"] * level
        if self.emotional:
            # Inputs that start later, as for a plan, follow periods of mean spend.
            before = jnp.maximum(inputs.time[0] - inputs.facts["first_time"], 0)
            part, total = (
                jnp.cumsum(sum(self._spend(c, inputs) for c in columns))
                + before * sum(map(inputs.mean, columns))
                for columns in (self._among(self.emotional), self.media)
            )
            begun = total > _TRACE * sum(map(inputs.scale, self.media))
            share = part / jnp.where(begun, total, 1) - inputs.facts["emotional"]
            index += params["forgetting_emotional"] * jnp.where(begun, share, 0)
        return index

    def system(self, params: Params, inputs: Inputs) -> Nonlinear:
        y, n = self.outcomes[0], len(self.media)

        def by_theme(kind: str) -> Array:
            return jnp.array([[params.get(f"{kind}[{c}]", 0.0) for c in self.media]])

        g = jnp.stack(
            [saturate(self, c, self._spend(c, inputs), inputs) for c in self.media], axis=1
        )
        on = (g > _TRACE).astype(g.dtype)
        pooling = jnp.array(
            [
                [params.get(self._pooling(i, j), 0.0) if i != j else 0.0 for j in self.media]
                for i in self.media
            ]
        )
        dose = jnp.expm1(g) / _GRPS if self.repetition == "linear" else g
        retention = 1 - by_theme("copy_wearout") - by_theme("repetition_wearout") * dose
        shift, noise = jnp.zeros_like(g[:, 0]), params["obs_var"]
        if self.instruments:
            gap = params[f"residual[{self._price}]"] - params[self.effect(str(self._price))]
            shift, more = instruments.confounding(*self._first_stage(inputs), gap, inputs)
            noise += more[:, None, None]
        for c in self._direct:
            shift += params[self.effect(c)] * (inputs[c] - inputs.mean(c))
        for name, wave in waves(self.season, self.harmonics).items():
            shift += params[name] * wave(inputs.time)
        week = themes.Week(
            params["potency"] * g * (1 + by_theme("interaction") * (g.sum(1, keepdims=True) - g)),
            pooling[None] * on[:, None, :] + jax.vmap(jnp.diag)(retention),
            1 - on,
            self._leaning(params, inputs),
            shift,
        )
        values = {"usual": inputs.mean(y)}
        if self._dynamic:
            values["slopes"] = params["forgetting_goodwill"], params["forgetting_curve"]
            values |= {} if self.shape == 1 else {"shape": params.get("shape", self.shape)}
        mean, deviation = self.start_quality
        return Nonlinear(
            transition=themes.move,
            observation=themes.observe,
            state_cov=jnp.diag(jnp.array([params["goodwill_var"], *[params["quality_var"]] * n])),
            obs_cov=noise,
            initial_mean=jnp.array([inputs.mean(y), *[mean] * n]),
            initial_cov=jnp.diag(jnp.array([inputs.scale(y), *[deviation] * n]) ** 2),
            params=values,
            inputs={"week": week},
            lead=True,
        )

    def _read(self, params: Params, inputs: Inputs, states: Array) -> dict[str, Array]:
        paths, system = summed(self.states(), states), self.system(params, inputs)
        if self._dynamic:
            goodwill = themes.earlier_states(system, states)[:, 0]
            leaning = system.inputs["week"].leaning
            paths["forgetting_rate"] = themes.forgetting(goodwill, leaning, system.params)
        return paths

    def _milestones(
        self, params: Params, inputs: Inputs, states: Array, last: Array
    ) -> dict[str, Any]:
        """The paper's Table 8: what each theme carries into later periods, per unit spent."""
        system, within = self.system(params, inputs), jnp.arange(len(states)) <= last
        week, earlier = system.inputs["week"], themes.earlier_states(system, states)
        delta = themes.forgetting(earlier[:, 0], week.leaning, system.params)
        rate = 1 - jnp.mean(delta, where=within)
        milestones = {"carryover": rate, "half_life": half_life(rate)}
        alone = {name: value for name, value in params.items() if "interaction[" not in name}
        cases = {"carried": params} | ({"carried_alone": alone} if len(alone) < len(params) else {})
        for kind, values in cases.items():
            added = self.system(values, inputs).inputs["week"].pressure * earlier[:, 1:]
            totals = jnp.sum(themes.carried(added, delta), axis=0, where=within[:, None])
            for c, total in zip(self.media, totals, strict=True):
                milestones[f"{kind}[{c}]"] = total / jnp.sum(
                    inputs.lagged(c, self.lag), where=within
                )
        return milestones
