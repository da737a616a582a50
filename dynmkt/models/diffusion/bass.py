"""Diffusion with drifting parameters: Kolsarici and Vakratsas (2015), equations 9 to 11."""

import math
from collections.abc import Mapping
from functools import partial
from numbers import Real
from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.errors import InputError, listing, require_integer, suggestion
from dynmkt.models.base.model import Model, saturate
from dynmkt.models.base.nonlinear import NonlinearModel
from dynmkt.models.base.refined import Fitted, RefinedReporting
from dynmkt.models.base.traits import ColumnRoles, DataNeeds, Reporting
from dynmkt.models.declarations.columns import effect_name, including, names, resolved
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.season import waves
from dynmkt.models.declarations.state import State, summed
from dynmkt.models.diffusion import bass_curve, peak, posterior
from dynmkt.models.diffusion.terms import EXPOSURES, Numbers, Term, Values
from dynmkt.systems import Drift, Nonlinear, drifting

_MEAN_SALES = "\0usual"  # no term's name
_TAKEN = ("p", "q", "market_size", "renewal", "refill", "adopters", "season", "sales_rate")
_YEARLY_Q, _SOLD_TIMES, _GUESSED, _EFFECT, _WAVE = 0.48, 3.0, 0.7, 0.2, 0.3
_ROUGH = 1.5  # the deviation of a logarithm about a rough value


class Bass(NonlinearModel):
    """The Bass model of a new product's diffusion, with parameters that drift.

        dN/dt = (p + q N / market_size)(market_size - N) · exp(Σ effect_i x_i + season)

    N counts adopters from the first period with a sale, and the outcome is its rise in each period.
    x is g(spend), or a control less its mean. The noise has variance obs_var · sales² + count_var ·
    sales, or obs_var if the outcome is a `log`. Each unknown is a state with a prior, and is
    reported at the end of training. The logarithms of p, q and the market's size take steps of
    variance drift_var, and an effect at its input's usual size takes steps of variance effect_var.
    In a fit, the intervals of the rates, the size and the peak come from their posterior, with the
    variances integrated out. Before the peak the size's interval may be open above.

    Attributes:
        market_size: A guess of the final number of adopters, or the column that holds each series'
            guess.
        guess: Prior medians by name, such as {"q": 0.04}.
        spread: Prior standard deviations by name. For a rate or the market's size, it is that of
            the logarithm. For an effect, it is that of the effect on the logarithm of the adoption
            rate, at the input's usual size. Zero says that the guess is known exactly.
        drift: What varies in time, as a list of parameters' names, inputs' columns or "season". By
            default the rates, the market's size and the media's effects do, unless they are known.
            An empty list gives a constant Bass curve.
        season, harmonics: The periods in a seasonal cycle, and the sine waves that shape it.
        substeps: The number of Runge-Kutta steps in each period. It also caps p + q times the
            exponential factor above.
        filter: As for `NonlinearModel`.
        y, media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> model = dm.models.Bass("units", market_size=50_000)
        >>> [state.name for state in model.states() if state.reported]
        ['p', 'q', 'market_size']
    """

    market_size: float | str | None = eqx.field(default=None, kw_only=True)
    guess: dict[str, float] = eqx.field(default_factory=dict, converter=dict, kw_only=True)
    spread: dict[str, float] = eqx.field(default_factory=dict, converter=dict, kw_only=True)
    drift: tuple[str, ...] | None = eqx.field(
        default=None, converter=lambda given: None if given is None else names(given), kw_only=True
    )
    season: float | None = eqx.field(default=None, kw_only=True)
    harmonics: int | None = eqx.field(default=None, kw_only=True)
    substeps: int = eqx.field(default=2, kw_only=True)

    def __post_init__(self) -> None:
        self.controls = including(self.controls, self._read_apart)

    def __check_init__(self) -> None:
        require_integer("substeps", self.substeps, 1)
        if len(self.outcomes) != len(self._flows):
            raise InputError(f"{type(self).__name__} takes y as {listing(self._flows)}.")
        if not resolved(self.media + self.controls):
            return
        terms = {term.name: term for term in self._terms()}
        for name in (*self._guesses, *self.spread, *(self.drift or ())):
            if self.effect(name) not in terms and not (name == "season" and self.season):
                known = [name for name, term in terms.items() if not term.season]
                raise InputError(
                    f"The model has no '{name}'.{suggestion(name, known)} It has {listing(known)}."
                )
        for name, value in self._guesses.items():
            least = 0 if name in terms and terms[name].log else -math.inf
            if not (isinstance(value, Real) and least < float(value) < math.inf):
                raise InputError(f"The guess of '{name}' is {value!r}; give a positive number.")
        for name, value in self.spread.items():
            if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise InputError(f"The spread of '{name}' is {value!r}; give zero or more.")
            if value == 0 and name in terms and terms[name].log and not self._guessed(name):
                raise InputError(f"A spread of zero says that '{name}' is known. Give its value.")

    # The members that a variant overrides.

    @property
    def _flows(self) -> tuple[str, ...]:
        return ("sales",)

    @property
    def _read_apart(self) -> tuple[str, ...]:
        """The columns that the model reads outside the multiplier's exponent."""
        return self.column_roles.constants

    def _further(self) -> list[Term]:
        return []

    def _multiplier(self, values: Values, xp: ModuleType) -> Numbers:
        terms = (t.name for t in self._exponent())
        return xp.exp(sum(values[name] * values[EXPOSURES][name] for name in terms))

    def _rates(
        self, trials: Numbers, adopters: Numbers, values: Values, xp: ModuleType
    ) -> list[Numbers]:
        return [trials]

    def _centres(self, y: np.ndarray, inputs: Inputs) -> dict[str, float]:
        """Rough values of the terms that are positive."""
        sold = float(np.nanmean(y[:, 0]) * len(y))
        guesses = self._guesses
        if isinstance(self.market_size, str) and inputs.mean(self.market_size):
            guesses["market_size"] = float(inputs.mean(self.market_size))
        size = guesses.get("market_size", _SOLD_TIMES * sold)
        per_year = inputs.facts.get("per_year")
        q = min(_YEARLY_Q / per_year if per_year else 3 / len(y), 1)
        return {"p": float(np.nanmean(y[:3, 0])) / size, "q": q, "market_size": size} | guesses

    # The terms.

    @property
    def column_roles(self) -> ColumnRoles:
        size = self.market_size
        return ColumnRoles(constants=(size,) if isinstance(size, str) else ())

    @property
    def data_needs(self) -> DataNeeds[Model]:
        return DataNeeds(
            launches=True,
            warm_up=3,
            min_rows=max(len(self.parameters()) // len(self.outcomes) + 1, 4),
            facts=self._facts,
            validate_series=self._validate_series,
        )

    @property
    def reporting(self) -> Reporting:
        warnings = partial(peak.warnings, self._guessed("market_size"))
        return RefinedReporting(
            read=self._read,
            milestones=self._milestones,
            draws=self._draws,
            warnings=warnings,
            diffusion=True,
        )

    @property
    def _guesses(self) -> dict[str, Any]:
        number = self.market_size is not None and not isinstance(self.market_size, str)
        return {**self.guess, **({"market_size": self.market_size} if number else {})}

    def _guessed(self, name: str) -> bool:
        return name in self.guess or (name == "market_size" and self.market_size is not None)

    def effect(self, column: str) -> str:
        taken = column in _TAKEN or column.endswith("_var") or column.startswith("season_")
        return effect_name(column, taken and column in self.drivers)

    def _terms(self) -> list[Term]:
        terms = [Term("p", 1.5), Term("q", 1.0), Term("market_size", 1.0), *self._further()]
        terms = [t._replace(spread=_GUESSED) if self._guessed(t.name) else t for t in terms]
        terms += self._exponent()
        return [t._replace(spread=self._lookup(self.spread, t, t.spread)) for t in terms]

    def _exponent(self) -> list[Term]:
        """The terms in the multiplier's exponent, with their default spreads."""
        columns = (c for c in self.drivers if c not in self._read_apart)
        effects = [Term(self.effect(c), _EFFECT, False, c) for c in columns]
        seasons = waves(self.season, self.harmonics)
        return effects + [Term(name, _WAVE, False, season=True) for name in seasons]

    def _lookup(self, values: Mapping[str, Any], term: Term, otherwise: Any) -> Any:
        key = "season" if term.season else term.name
        return values.get(key, values.get(term.column or key, otherwise))

    def _drifts(self, term: Term) -> bool:
        if self.drift is not None:
            return self._lookup(dict.fromkeys(self.drift, True), term, False)
        by_default = term.column in self.media or (term.log and term.column is None)
        return by_default and term.spread > 0

    def parameters(self) -> list[Parameter]:
        variance, noises = partial(Parameter, lower=0.0, is_variance=True, dynamic=False), []
        for y in self.outcomes:
            noises.append(variance(self._name_for("obs_var", y), lower=1e-6, starts=(1e-3, 0.03)))
            if not self.log:
                noises.append(
                    variance(self._name_for("count_var", y), units={y: 1}, starts=(0.0, 0.1))
                )
        moving = {term.log for term in self._terms() if self._drifts(term)}
        return noises + [
            variance(name, upper=0.25, starts=(1e-5, 4e-4, 0.01))
            for name, log in (("drift_var", True), ("effect_var", False))
            if log in moving
        ]

    def states(self) -> list[State]:
        terms = self._terms()
        moving = [t for t in terms if self._drifts(t) and not t.season]
        # An extended market size can fall below the adopters so far, and end all sales at once.
        rates = [t for t in moving if t.name != "market_size"]
        extended = [t for t in moving if t.column] or rates or moving
        return [
            *[State(component="baseline")] * len(self._flows),
            State("adopters", component="baseline"),
            *(
                State(component="season")
                if t.season
                else State(
                    t.name,
                    column=t.column,
                    component="baseline",
                    log=t.log,
                    reported=True,
                    extended=t in extended,
                )
                for t in terms
            ),
        ]

    def _read(self, params: Params, inputs: Inputs, states: Array) -> dict[str, Array]:
        paths, x = summed(self.states(), states), self._exposures(inputs)
        terms = enumerate(self._terms(), len(self._flows) + 1)
        parts = [states[:, i] * x[term.name] for i, term in terms if term.season]
        return paths | ({"season": sum(parts)} if parts else {})  # pyright: ignore

    # The system.

    def _exposures(self, inputs: Inputs) -> dict[str, Any]:
        """What each term multiplies."""
        x = self.regressors(inputs)
        exposures = {
            t.name: x[t.column] - (t.column in self.controls) * inputs.mean(t.column)
            for t in self._terms()
            if t.column and not t.log
        }
        return exposures | {
            n: wave(inputs.time) for n, wave in waves(self.season, self.harmonics).items()
        }

    def _unit(self, term: Term, inputs: Inputs, xp: ModuleType = jnp) -> Any:
        if term.log or term.column is None:
            return 1.0
        if term.column in self.media:
            runs = xp.where(inputs.means.get(term.column, 1) > 0, 1.0, 0)  # or its effect is zero
            return runs / saturate(self, term.column, inputs.scale(term.column), inputs, xp)
        return 1 / inputs.facts.get(f"spread[{term.column}]", 1.0)

    def _facts(self, y: np.ndarray, inputs: Inputs) -> dict[str, float]:
        """Prior medians. Where nothing is guessed, they come from a curve with constant terms.

        The filter linearises about them, and the priors are wide beside what that fit has learnt.
        """
        facts = {f"spread[{c}]": inputs.deviation(c) for c in self.controls}
        facts[peak.RISING] = float(np.nan_to_num(y[:, 0], nan=-np.inf).argmax() >= len(y) - 2)
        inputs, terms = inputs.knowing(facts), self._terms()
        validate = self.data_needs.validate_series
        if np.isnan(y).all(axis=0).any() or (validate and validate(y, inputs)):
            return facts | {term.name: 1.0 for term in terms if term.log}
        y = np.exp(y) if self.log else y
        centres = self._centres(y, inputs)
        x = {name: np.asarray(values) for name, values in self._exposures(inputs).items()}

        def curve(terms_at: Mapping[str, float]) -> np.ndarray:
            v: Any = {
                t.name: np.exp(terms_at[t.name]) if t.log else terms_at[t.name] for t in terms
            }
            effort = np.cumsum(np.broadcast_to(self._multiplier(v | {EXPOSURES: x}, np), len(y)))
            N = v["market_size"] * bass_curve.share(v["p"], v["q"], np.append(0, effort))
            return np.stack(
                self._rates(np.diff(N), (N[1:] + N[:-1]) / 2, v | {EXPOSURES: x}, np), axis=1
            )

        priors = {
            t.name: (
                math.log(centres[t.name]) if t.log else self._lookup(self.guess, t, 0.0),
                t.spread * float(self._unit(t, inputs, np)),
            )
            for t in terms
        }
        mode = bass_curve.fit(curve, y, priors)
        blank = not all(map(inputs.mean, self.column_roles.constants))
        if blank:  # this series has no guess of its size
            centres["market_size"] = math.exp(mode["market_size"])
        mode["p"] += self._guessed("market_size") * (
            mode["market_size"] - math.log(centres["market_size"])
        )
        return facts | {
            t.name: centres[t.name] if self._guessed(t.name) else math.exp(mode[t.name])
            for t in terms
            if t.log
        }

    def _validate_series(self, y: np.ndarray, inputs: Inputs) -> str | None:
        y = np.exp(y) if self.log else y
        if (y < 0).any() or not (np.nansum(y, axis=0) > 0).all():
            return "Adoptions cannot be negative, or all zero. Correct them, or leave them blank."
        if self.spread.get("market_size") == 0 and not all(
            map(inputs.mean, self.column_roles.constants)
        ):
            return (
                "The market size has a spread of zero, which says that it is known, but "
                f"'{self.market_size}' is blank."
            )
        if self._guessed("market_size"):
            size, sold = self._centres(y, inputs)["market_size"], np.nansum(y[:, 0])
            room = 1.1 * math.exp(2 * self.spread.get("market_size", _GUESSED))
            if not size > 0 or (len(self._flows) == 1 and sold > room * size):
                return (
                    f"The product has already sold {sold:,.6g}, far above the market size of "
                    f"{size:,.6g} that was guessed. Give the guess in the outcome's units."
                )
        return None

    def system(self, params: Params, inputs: Inputs) -> Nonlinear:
        n, terms, known = len(self._flows), self._terms(), self._guesses | dict(inputs.facts)

        def rate(state: Array, v: Values) -> Array:
            p, q, size, N = v["p"], v["q"], v["market_size"], state[n]
            m = jnp.minimum(self._multiplier(v, jnp), self.substeps / (p + q))
            trials = (p + q * N / size) * (size - N) * m
            return jnp.stack([*self._rates(trials, N, v, jnp), trials])

        def observation(state: Array, v: Values) -> Array:
            return jnp.log(jnp.maximum(state[:n], 1e-6 * v[_MEAN_SALES])) if self.log else state[:n]

        def noise(state: Array, v: Values) -> Array:
            level = jnp.hypot(state[:n], 0.01 * v[_MEAN_SALES])
            return jnp.diag(v["obs_var"] * level**2 + v["count_var"] * level)

        values = {
            t.name: known[t.name] if t.log else self._lookup(self.guess, t, 0.0) for t in terms
        }
        for name in ("obs_var", *["count_var"] * (not self.log)):
            values[name] = jnp.array([params[self._name_for(name, y)] for y in self.outcomes])
        means = jnp.array([inputs.mean(y) for y in self.outcomes])
        curve = Nonlinear(
            transition=rate,
            observation=observation,
            state_cov=jnp.zeros((n + 1, n + 1)),
            obs_cov=jnp.diag(values["obs_var"]) if self.log else noise,
            initial_mean=jnp.zeros(n + 1),
            initial_cov=jnp.zeros((n + 1, n + 1)),
            params=values | {_MEAN_SALES: jnp.exp(means) if self.log else means},
            inputs={EXPOSURES: self._exposures(inputs) | {EXPOSURES: jnp.asarray(inputs.time)}},
            gaps=1.0,
            substeps=self.substeps,
            reset=range(n),
            lead=True,
        )

        def motion(t: Term) -> Drift:
            step = params["drift_var" if t.log else "effect_var"] if self._drifts(t) else 0.0
            square = self._unit(t, inputs) ** 2
            return Drift(step * square, t.spread**2 * square, log=t.log)

        return drifting(curve, {t.name: motion(t) for t in terms})

    # The quantities that are reported.

    def _milestones(
        self, params: Params, inputs: Inputs, states: Array, last: Array
    ) -> dict[str, Any]:
        """The time of the peak, and the elasticities, with the inputs at their means."""
        n, terms = len(self._flows), self._terms()
        v = {
            t.name: jnp.exp(x) if t.log else x
            for t, x in zip(terms, states.T[n + 1 :], strict=True)
        }
        multiplier = self._usual_multiplier(v, inputs, jnp)
        milestones = peak.timing(v["p"], v["q"], v["market_size"], states[:, n], multiplier, last)
        if self._drifts(terms[2]):
            milestones["size_growth"] = v["market_size"][last] / v["market_size"][2 * last // 3] - 1
        for c in self.media:
            slope = eqx.filter_grad(lambda s, c=c: saturate(self, c, s * inputs.mean(c), inputs))
            milestones[f"elasticity[{c}]"] = v[self.effect(c)][last] * slope(
                jnp.ones((), states.dtype)
            )
        return milestones

    def _usual_multiplier(self, values: Values, inputs: Inputs, xp: ModuleType) -> Numbers:
        typical = {c: saturate(self, c, inputs.mean(c), inputs, xp) for c in self.media}
        return xp.exp(sum(values[self.effect(c)] * typical[c] for c in self.media))

    # The posterior behind a fit's intervals.

    def _draws(self, fitted: Fitted, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draws of the positive terms at the end of training, and of the peak."""
        terms, inputs, periods = self._terms(), fitted.inputs, len(fitted.y)
        x = {name: np.asarray(v)[:periods, None] for name, v in self._exposures(inputs).items()}

        def named(paths: posterior.Paths) -> tuple[dict[str, Any], bass_curve.Terms]:
            v: dict[str, Any] = {
                t.name: np.exp(path) if t.log else path
                for t, path in zip(terms, paths, strict=True)
            }
            multiplier: Any = self._multiplier(v | {EXPOSURES: x}, np)
            return v, (v["p"], v["q"], v["market_size"], multiplier)

        def period(paths: posterior.Paths, before: np.ndarray) -> np.ndarray:
            v, curve = named(paths)
            after = bass_curve.step(curve, before)
            rates = self._rates(after - before, (after + before) / 2, v | {EXPOSURES: x}, np)
            return np.stack([after, *rates], axis=1)

        y = np.exp(fitted.y) if self.log else fitted.y
        start = np.array([fitted.paths.get(t.name, np.zeros(periods)) for t in terms])
        start = np.array([np.log(s) if t.log else s for t, s in zip(terms, start, strict=True)])
        steps = self._steps(fitted)
        whole, slices, is_open = self._priors(y, inputs, float(fitted.paths["adopters"][-1]))
        launch = posterior.Launch(
            lambda paths: bass_curve.adopters(named(paths)[1]),
            period,
            y,
            self.log,
            start,
            units=np.reshape(list(steps.values()), (len(steps), len(terms))),
            at_end=np.array([is_open and t.name == "market_size" for t in terms]),
            known=self._known(fitted, list(steps)),
        )
        v, curve = named(posterior.draw(launch, whole, slices, rng))
        v, N = {name: paths.T for name, paths in v.items()}, bass_curve.adopters(curve)
        multiplier = self._usual_multiplier(v, inputs, np)
        timing = peak.timing(v["p"], v["q"], v["market_size"], N[1:].T, multiplier, periods - 1, np)
        draws = {t.name: v[t.name][:, -1] for t in terms if t.log}
        # Once sales have died out, nothing stops a size that drifts from passing its adopters.
        return draws | timing | {"market_size": np.maximum(draws["market_size"], N.max(axis=0))}

    def _steps(self, fitted: Fitted) -> dict[str, list[float]]:
        """By variance of drift, the unit of each term's steps, or zero if it takes none."""
        return {
            name: [
                float(self._unit(t, fitted.inputs, np)) * (t.log == log and self._drifts(t))
                for t in self._terms()
            ]
            for name, log in (("drift_var", True), ("effect_var", False))
            if name in fitted.params and (name not in fitted.fixed or fitted.params[name] > 0)
        }

    def _known(self, fitted: Fitted, drifts: list[str]) -> posterior.Known | None:
        """The fit's variances, if the user fixed any above zero."""
        params = fitted.params
        if not any(params[name] > 0 for name in fitted.fixed):
            return None
        relative, count = (
            np.array([params.get(self._name_for(name, y), 0) for y in self.outcomes])
            for name in ("obs_var", "count_var")
        )
        steps = np.array([params[name] for name in drifts])
        return posterior.Known(lambda level: relative + count / level, steps)

    def _priors(
        self, y: np.ndarray, inputs: Inputs, adopters: float
    ) -> tuple[posterior.Slices, posterior.Slices, bool]:
        """The terms' prior as one normal and in slices, and whether the market's size is open.

        A term with a guess or a spread has the filter's prior. The filter centres the others on a
        fit to these same data, which would count them twice, so here they take rough values.
        """
        terms, rough = self._terms(), self._centres(y, inputs)
        stated = {t.name for t in terms if self._guessed(t.name)}
        if not all(map(inputs.mean, self.column_roles.constants)):
            stated.remove("market_size")
        stated |= {t.name for t in terms if self._lookup(self.spread, t, None) is not None}

        def prior(t: Term) -> tuple[float, float]:
            if not t.log:
                return self._lookup(self.guess, t, 0.0), t.spread * float(self._unit(t, inputs, np))
            if t.name in stated:
                return math.log(inputs.facts[t.name]), t.spread
            return math.log(rough[t.name]), _ROUGH

        mean, spread = np.array([prior(t) for t in terms]).T[:, None]
        is_open = "market_size" not in stated
        sizes, widths, log_weights = (
            posterior.open_slices(adopters)
            if is_open
            else posterior.normal_slices(mean[0, 2], spread[0, 2])
        )
        means, spreads = (np.repeat(part, len(sizes), axis=0) for part in (mean, spread))
        means[:, 2], spreads[:, 2] = sizes, widths
        if "p" not in stated:  # the first sales are about p times the size, whatever that is
            means[:, 0] += math.log(rough["market_size"]) - sizes
        whole = posterior.Slices(mean, spread, np.zeros(1))
        return whole, posterior.Slices(means, spreads, log_weights), is_open
