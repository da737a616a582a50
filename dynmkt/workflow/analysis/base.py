"""`Analysis`: the estimates, intervals and predictions that a fit reports, each computed once."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Any, Self, TypeVar

import numpy as np

from dynmkt.data.panel import Note, Panel
from dynmkt.errors import require_integer
from dynmkt.estimation import conservatism, diagnostics, draws
from dynmkt.estimation.batch import one_pass
from dynmkt.estimation.problem import Problem
from dynmkt.estimation.solution import Solution, Standing
from dynmkt.filters.engines.signal import SignalEngine
from dynmkt.forecasting import effects, histories, prediction
from dynmkt.forecasting.accuracy import Z95, accuracy
from dynmkt.forecasting.prediction import band
from dynmkt.models.base.model import footprint
from dynmkt.runtime.batch_map import batch_map, either, join, take
from dynmkt.runtime.devices import chunk_size
from dynmkt.workflow.inference.estimates import Estimates, predict, spread
from dynmkt.workflow.inference.study import Study

T = TypeVar("T")
_DEFAULT_LAGS = 12
_BOUNDED = "at the bound that you gave"
_UNMOVED = "no bootstrap interval: the Kalman fit has it on a bound, or cannot identify it"
_HAS_ESTIMATE = (Standing.FREE, Standing.AT_BOUND, Standing.FIXED, Standing.RIDGE)


@dataclass(frozen=True, eq=False)
class Analysis(Study):
    """A study with the numbers that it reports, which are NaN wherever none is to be trusted.

    They come from `filter`, which is "kalman" or "robust". None takes each series' chosen one.
    """

    filter: str | None = None

    @cached_property
    def filters(self) -> dict[str, Self]:
        """The analysis of each filter that was fitted."""
        if self.results.robust is None:
            return {"kalman": self}
        return {name: replace(self, filter=name) for name in ("kalman", "robust")}

    @cached_property
    def estimates(self) -> Estimates:
        kalman, robust = self.results[:2]
        if robust is None or self.filter == "kalman":
            return kalman
        return robust if self.filter else either(self.uses_robust, robust, kalman)

    @cached_property
    def uses_robust(self) -> np.ndarray:
        return self.results.uses_robust(self.options)

    @cached_property
    def bootstrapped(self) -> np.ndarray:
        """The series whose intervals and draws rest on the bootstrap."""
        if self.results.bootstrap is None or self.filter == "kalman":
            return np.zeros(len(self.ok), bool)
        return self.ok & (self.results.bootstrap.replicates > 0)

    @cached_property
    def paper(self) -> Self:
        """The same analysis with the intervals of Rubel and Naik (2017) and no bootstrap."""
        if not self.bootstrapped.any():
            return self
        return replace(self, results=self.results._replace(bootstrap=None))

    @cached_property
    def midpoints(self) -> np.ndarray:
        """The estimates without any minimax shift that the bootstrap's intervals take out."""
        kalman = self.results.kalman.solution.params
        return either(self.bootstrapped, kalman, self.estimates.solution.params)

    @cached_property
    def letters(self) -> np.ndarray:
        """Each series' panel, from A to D."""
        letters = np.array(list("ABCD"), object)[2 * self.uses_robust + self.uses_sandwich]
        letters[~self.ok] = None
        return letters

    @cached_property
    def gamma_min(self) -> np.ndarray:
        path = self.results.path
        return (
            np.full(len(self.ok), np.nan) if path is None else gamma(path.fits.inverse_gamma[:, -1])
        )

    @cached_property
    def prices(self) -> np.ndarray:
        """By series and channel, the training periods' cost of a unit, or 1 if it has no cost."""
        means, costs = self.panel.inputs.means, self.model.column_roles.costs
        paid, bought = (
            np.array([means[column.get(c, c)] for c in self.model.media]).T
            for column in (costs, {})
        )
        return np.divide(paid, bought, np.ones(paid.shape), where=(paid > 0) & (bought > 0))

    @cached_property
    def problem(self) -> Problem:
        """The model with the user's bounds, which intervals and draws respect."""
        return replace(self.options, fixed={}).problem(self.model)

    @cached_property
    def uses_sandwich(self) -> np.ndarray:
        panel = self.options.panel
        return (
            self.estimates.white.rejects if panel is None else np.full(len(self.ok), panel in "BD")
        )

    @cached_property
    def cov(self) -> np.ndarray:
        solution = self.estimates.solution
        cov = either(self.uses_sandwich, solution.sandwich_cov, solution.hessian_cov)
        bootstrap = self.results.bootstrap
        return cov if bootstrap is None else either(self.bootstrapped, bootstrap.cov, cov)

    @cached_property
    def params(self) -> dict[str, np.ndarray]:
        """Columns of the table of parameters, each as (series, parameter)."""
        columns = reported(self.estimates.solution, self.ok)
        se = either(self.uses_sandwich, columns["se_sandwich"], columns["se"])
        lower, upper = np.array([(p.lower, p.upper) for p in self.problem.parameters]).T

        def ends(middle: np.ndarray, se: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return np.maximum(middle - Z95 * se, lower), np.minimum(middle + Z95 * se, upper)

        columns["lower"], columns["upper"] = paper = ends(columns["estimate"], se)
        columns["reason"] = np.where(self._on_bounds.any(axis=0), _BOUNDED, columns["reason"])
        if self.options.minimax:
            se, chosen = self._bootstrap_errors(), self.bootstrapped
            columns["lower"], columns["upper"] = either(chosen, ends(self.midpoints, se), paper)
            lost = np.isnan(columns["lower"]) & (columns["reason"] == "") & chosen[:, None]
            columns["reason"] = np.where(lost, _UNMOVED, columns["reason"])
            columns |= {"se_bootstrap": se, "paper_lower": paper[0], "paper_upper": paper[1]}
        return columns

    def _bootstrap_errors(self) -> np.ndarray:
        """Bootstrap standard errors. An estimate on a bound has one if the replicates leave it."""
        variance = np.diagonal(self.cov, axis1=1, axis2=2)
        known = self.bootstrapped[:, None] & (variance > 0)
        for fit in (self.results.kalman, self.estimates):
            known &= fit.solution.standing <= Standing.AT_BOUND
        return np.sqrt(np.where(known, variance, np.nan))

    @cached_property
    def _on_bounds(self) -> np.ndarray:
        """Whether each estimate is on the user's lower and upper bound: (2, series, parameter)."""
        solution = self.estimates.solution
        bounds, ranges = (
            np.array([(p.lower, p.upper) for p in parameters]).T[:, None]
            for parameters in (self.problem.parameters, self.model.parameters())
        )
        stopped = self.ok[:, None] & (solution.standing == Standing.AT_BOUND)
        return stopped & (bounds != ranges) & (solution.params == self.options.cast(bounds))

    @cached_property
    def summary(self) -> dict[str, np.ndarray]:
        """Each series' γ, κ, criterion and residual tests, as columns of `fit.series`."""
        estimates, solution = self.estimates, self.estimates.solution
        columns = {
            "gamma": gamma(solution.inverse_gamma),
            "kappa": conservatism.kappa(gamma(solution.inverse_gamma), self.gamma_min),
            "criterion": solution.value,
            "loglik": np.where(solution.inverse_gamma > 0, np.nan, solution.value),
            "jarque_bera": estimates.jarque_bera.statistic,
            "jarque_bera_p": estimates.jarque_bera.p_value,
            "white": estimates.white.statistic,
            "white_df": estimates.white.df,
            "white_p": estimates.white.p_value,
        }
        if solution.value_error is not None:
            columns["loglik_error"] = solution.value_error
        return {name: np.where(self.ok, values, np.nan) for name, values in columns.items()}

    @cached_property
    def derived(self) -> dict[str, np.ndarray]:
        """Each derived quantity as (series, 3): the estimate and its 95% interval."""
        filters = self.filters
        if self.filter is None and "robust" in filters:
            robust, kalman = filters["robust"].derived, filters["kalman"].derived
            return {name: either(self.uses_robust, robust[name], kalman[name]) for name in kalman}
        fitted, options = np.flatnonzero(self.ok), self.options
        if not len(fitted):
            return {}
        if self.is_large:
            return dict(self.widened(join([OrderedDict(p.derived) for p in self.in_parts()])))
        shift = self.midpoints - self.estimates.solution.params
        arrays = take((self.params["estimate"], self.cov, self.panel.inputs, shift), fitted)
        params, cov, inputs, shift = options.cast(arrays)
        with options.arithmetic():
            derived = draws.derived(
                self.problem, params, cov, inputs, options.seed, options.draws, shift
            )
        for values in derived.values():  # an interval of no width comes from a parameter on a bound
            values[values[:, 1] == values[:, 2], 1:] = np.nan
        derived = {name: spread(values, fitted, len(self.ok)) for name, values in derived.items()}
        return self._of_states() | derived

    def _of_states(self) -> dict[str, np.ndarray]:
        drawn = self._milestones() if self.model.reporting.milestones else {}
        ends = {n: np.quantile(v, (0.5, 0.025, 0.975), axis=1).T for n, v in drawn.items()}
        ends = {name: self.widened(values) for name, values in ends.items()}
        latest = self._latest_effects()
        ends = latest | ends if self.model.media_terms.flighted else ends
        for column in self.model.drivers:
            for name in (name for name in ends if name.endswith(f"[{column}]")):
                ends[name][self.idle(column)] = np.nan
        return latest | ends

    def _milestones(self) -> dict[str, np.ndarray]:
        past = self.past(self.training)._replace(last=self.panel.train - 1)
        fitted = self.fitted()
        # Reported states stand in for parameters, and carry the uncertainty that matters.
        points = (
            self.estimates.solution.params[fitted, None] if self.reported else self.draws(fitted)[0]
        )
        with self.options.arithmetic():
            arrays = self.options.cast(points), take(past, fitted)
            return batch_map(histories.milestones, self.model, *arrays, size=1, style=self.style)

    @cached_property
    def reported(self) -> dict[str, np.ndarray]:
        """The states that are listed with the parameters, as (series, 3) at the end of training."""
        names = [str(state.name) for state in self.model.states() if state.reported]
        if not (names and self.ok.any()):
            return {name: np.full((len(self.ok), 3), np.nan) for name in names}
        paths = self._paths(self.training) if self.held_out else self.paths
        last = np.arange(len(self.ok)), self.panel.train - 1
        return {name: np.stack([values[last] for values in paths[name]], axis=1) for name in names}

    @cached_property
    def table(self) -> tuple[list[str], dict[str, np.ndarray]]:
        """The names and columns of the `reported` states, and then of the parameters."""
        model, params = self.model, self.params
        names = [*self.reported, *(p.name for p in model.parameters())]
        if not self.reported:
            return names, params
        states = [state for state in model.states() if state.reported]
        estimate, lower, upper = np.stack(list(self.reported.values()), axis=1).T.mT
        with np.errstate(all="ignore"):
            width = np.where(
                [s.log for s in states], estimate * np.log(upper / lower), upper - lower
            )
        reason = np.where(self.ok[:, None], np.where(width == 0, Standing.FIXED, 0), -1)
        for j, state in enumerate(states):
            if state.column is not None:
                reason[:, j] = np.where(self.idle(state.column), Standing.IDLE, reason[:, j])
        columns: dict[str, Any] = {"se": width / (2 * Z95), "lower": lower, "upper": upper}
        columns = {name: np.where(reason == 0, values, np.nan) for name, values in columns.items()}
        columns["estimate"] = np.where(reason == Standing.IDLE, np.nan, estimate)
        columns |= {"reason": _REASONS[reason], "at_bound": np.zeros(reason.shape, bool)}
        return names, {
            k: np.hstack([columns.get(k, estimate + np.nan), v]) for k, v in params.items()
        }

    def idle(self, column: str) -> np.ndarray:
        """Where an input never varies in training, so that a state's prior is all that is known."""
        panel, lag = self.panel, self.model.lag
        values = panel.inputs.columns[column]
        values = values[:, : panel.y.shape[1]] if column in self.model.media else values[:, lag:]
        varies = (panel.before(panel.train) & (values != values[:, :1])).any(axis=1)
        return self.ok & ~varies

    def _latest_effects(self) -> dict[str, np.ndarray]:
        """The effects that are states and not parameters, in the last period."""
        model, latest = self.model, {}
        last = np.arange(len(self.ok)), self.panel.length - 1
        taken = {None, *(p.name for p in model.parameters()), *self.reported}
        for name in (s.name for s in model.states() if s.column and s.name not in taken):
            latest[name] = np.stack([values[last] for values in self.paths[str(name)]], axis=1)
            estimate, lower, upper = latest[name].T
            latest[name][upper - lower <= 1e-6 * np.abs(estimate), 1:] = np.nan  # it has no noise
        return latest

    def run(self, function: Callable[..., Any], panel: Panel | None = None) -> Any:
        return self.map_fitted(function, self.estimates.solution, panel)

    @cached_property
    def course(self) -> histories.Course:
        return self.run(histories.mean_course)

    @cached_property
    def references(self) -> dict[str, np.ndarray]:
        """The level of each input that its contribution is measured against."""
        model, panel = self.model, self.panel
        levels = {name: np.zeros(len(panel)) for name in model.media}
        training = panel.before(panel.train)
        for name in model.controls:
            ever_zero = (training & (panel.inputs.columns[name][:, model.lag :] == 0)).any(axis=1)
            ever_zero |= name in model.column_roles.organic
            levels[name] = np.where(ever_zero, 0, panel.inputs.means[name])
        return levels

    def parts(self) -> np.ndarray:
        """`effects.decompose` for each series."""
        model, panel = self.model, self.panel
        arrays = self.estimates.solution.params, panel.inputs, self.course, self.references
        arrays = self.options.cast(take(arrays, self.fitted()))
        size = chunk_size(len(panel), footprint(model, panel.y.shape[1]))
        with self.options.arithmetic():
            return self.widened(batch_map(effects.decompose, model, *arrays, size=size))

    def forecast(self, panel: Panel, parameter_uncertainty: bool) -> tuple[np.ndarray, ...]:
        """The mean and 95% interval over a continuation of the panel."""
        solution = self.estimates.solution
        model, options, fitted = self.model, self.options, self.fitted()
        if isinstance(model.engine, SignalEngine):
            return self._signal_band(panel, parameter_uncertainty)
        with options.arithmetic():
            predicted = predict(model, panel, options, fitted, take(solution, fitted), panel.y)
            variance = predicted.variance
            if options.minimax:  # see `band`
                kalman = take(self.results.kalman.solution, fitted)
                floor = predict(model, panel, options, fitted, kalman, panel.y).variance
                variance = np.maximum(variance, floor)
            if parameter_uncertainty:
                blocks, rate = [], solution.inverse_gamma if options.minimax else None
                for block in np.array_split(fitted, -(-len(fitted) // 64)):
                    points, inside = self.draws(block)
                    points, *data = options.cast(
                        (points, *take((panel.inputs, panel.y, rate), block))
                    )
                    arrays = points, inside, *data
                    blocks.append(batch_map(prediction.uncertain_variance, model, *arrays, size=1))
                noise = np.where(np.isfinite(predicted.variance), predicted.variance, 0)
                variance = variance + np.maximum(join(blocks) - noise, 0)
        sound = (predicted.status == 0)[:, None, None] & np.isfinite(variance)
        return band(
            model, *self.widened([np.where(sound, x, np.nan) for x in (predicted.mean, variance)])
        )

    def _signal_band(self, panel: Panel, parameter_uncertainty: bool) -> tuple[np.ndarray, ...]:
        fitted, bands = self.fitted(), []
        is_drawn = parameter_uncertainty and self.cov[fitted].any()
        shape = len(fitted), panel.y.shape[1]
        how: dict[str, Any] = {"size": 1} if is_drawn else one_pass(self.model, *shape)
        for block in np.array_split(fitted, -(-len(fitted) // 64) if is_drawn else 1):
            estimates = self.estimates.solution.params[block, None], np.ones((len(block), 1), bool)
            points, inside = self.draws(block) if is_drawn else estimates
            points, *data = self.options.cast((points, *take((panel.inputs, panel.y), block)))
            with self.options.arithmetic():
                arrays = points, inside, *data
                bands.append(batch_map(prediction.signal_band, self.model, *arrays, **how))
        return self.widened(join(bands))

    @cached_property
    def _signal_bands(self) -> dict[str, tuple[np.ndarray, ...]]:
        from_origin = self._signal_band(self.training, False)
        one_step = self._signal_band(self.panel, False) if self.held_out else from_origin
        return {"from_origin": from_origin, "one_step": one_step}

    def outlook(self, outlook: Any, panel: Panel, current: np.ndarray) -> Any:
        """The `Outlook` that a plan is valued by. A posterior adds its draws to this one."""
        return outlook

    def method_warnings(self) -> Iterator[Note]:
        """The warnings that the model or the method of estimation gives for each series."""
        if (warn := self.model.reporting.warnings) is not None and self.ok.any():
            by_series = {**self.panel.inputs.facts, **self.reported}
            by_series |= self.derived if self.reported else {}
            for i in self.fitted().tolist():
                facts = {name: values[i] for name, values in by_series.items()}
                if (draws := self.results.draws) is not None:
                    facts["draws"] = self.model.named(np.concatenate(draws.params[i]))
                yield from (Note(i, kind, text) for kind, text in warn(facts).items())

    def method_notes(self) -> Iterator[Note]:
        """Notes on the method that need no warning."""
        for side, i, j in np.argwhere(self._on_bounds).tolist():
            p = self.problem.parameters[j]
            end, value = (("lower", p.lower), ("upper", p.upper))[side]
            yield Note(
                i,
                "bounded",
                f"'{p.name}' stops at your {end} bound of {value:g}. The data favour a value "
                "beyond it, so this estimate reflects your bound and not the data.",
            )

    @cached_property
    def structure(self) -> dict[str, np.ndarray]:
        """The columns of `fit.structure`, if the model chose one for each series."""
        describe = self.model.reporting.structure
        columns = describe(self.panel.inputs.facts) if describe else {}
        return {name: np.where(self.ok, values, np.nan) for name, values in columns.items()}

    def basis(self, parameter_uncertainty: bool) -> str:
        """What a forecast's intervals cover."""
        link = " and" if parameter_uncertainty else ", but not for"
        text = f"The 95% intervals allow for noise{link} the uncertainty of the estimates."
        if self.model.reporting.structure and not self.model.log:
            text += " They are widened because the chosen structure is itself uncertain."
        return text

    def centre(self, values: np.ndarray) -> np.ndarray:
        """The figure to report, from values at each of `draws` along the last axis."""
        return values[..., 0]

    @cached_property
    def paths(self) -> dict[str, tuple[np.ndarray, ...]]:
        """Each named state's estimate and 95% interval, as (series, time) arrays."""
        return self._paths(self.panel)

    def _paths(self, panel: Panel) -> dict[str, tuple[np.ndarray, ...]]:
        paths, logs = {}, {state.name for state in self.model.states() if state.log}
        for name, (mean, variance) in self.run(histories.paths, panel).items():
            mean, reach = (
                np.where(np.isinf(variance), np.nan, mean),
                Z95 * np.maximum(variance, 0) ** 0.5,
            )
            ends = mean, mean - reach, mean + reach
            with np.errstate(over="ignore"):
                paths[name] = tuple(np.exp(ends)) if name in logs else ends
        return paths

    @cached_property
    def standings(self) -> dict[str, np.ndarray]:
        """By input, each series' worst `Standing` among the parameters and states of its effect."""
        model, standing = self.model, self.estimates.solution.standing
        owners = [p.column for p in model.parameters()]
        if histories.holds_effects(model) and self.ok.any():
            owners += [state.column for state in model.states()]
            standing = np.hstack([standing, Standing.IDLE * self.run(histories.unresolved)])
        worst = {
            column: standing[:, np.array(owners, object) == column].max(axis=1, initial=0)
            for column in model.drivers
        }
        guessed = (s for s in model.states() if s.reported or not model.engine.linear)
        for column in {state.column for state in guessed if state.column}:
            worst[column] = np.where(self.idle(column), Standing.IDLE, worst[column])
        return worst

    def diagnostics(self, lags: Any) -> dict[str, diagnostics.Test]:
        """Tests of each outcome's training residuals, as (series, outcome) arrays."""
        residuals = np.swapaxes(self.estimates.from_origin.residuals, 1, 2)
        if lags is None:
            lags = np.clip((~np.isnan(residuals)).sum(axis=-1) // 5, 1, _DEFAULT_LAGS)
        else:
            require_integer("lags", lags, 1)
        searched = np.array([p.dynamic and not p.linear for p in self.model.parameters()])
        fitted = (searched & (self.estimates.solution.standing == Standing.FREE)).sum(axis=1)
        used = np.maximum(fitted[:, None] // residuals.shape[1] - 1, 0)
        return {
            "ljung_box": diagnostics.ljung_box(residuals, lags, used),
            "heteroskedasticity": diagnostics.heteroskedasticity(residuals),
        }

    def band(self, which: str) -> tuple[np.ndarray, ...]:
        """The `one_step` or `from_origin` predictions with their 95% interval.

        A minimax fit trades state variance for a margin that only observed periods add. Its
        variance many periods ahead is then far too small, so the Kalman fit's is the floor there.
        """
        if isinstance(self.model.engine, SignalEngine) and self.ok.any():
            return self._signal_bands[which]
        predicted = getattr(self.estimates, which)
        if which == "from_origin":
            floor = self.results.kalman.from_origin.variance
            predicted = predicted._replace(variance=np.maximum(predicted.variance, floor))
        sound = (predicted.status == 0)[:, None] | self.panel.before(self.panel.train)
        known = (sound & self.ok[:, None])[..., None] & np.isfinite(predicted.variance)
        mean, variance = (np.where(known, moment, np.nan) for moment in predicted[:2])
        return band(self.model, mean, variance)

    def draws(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For some series, the estimates and then draws of them, and which are in range.

        There are fewer than for derived quantities, as each is run through the whole series.
        """
        params = self.estimates.solution.params[indices]
        fewer = 50 if self.model.engine.approximate else 10
        seeds, count = [self.seeds[i] for i in indices], max(self.options.draws // fewer, 100)
        middle, cov = self.midpoints[indices], self.cov[indices]
        drawn, inside = draws.draw(self.problem, middle, cov, seeds, count)
        points = np.concatenate([params[:, None], drawn], axis=1)
        inside = np.pad(inside, ((0, 0), (1, 0)), constant_values=True)
        return np.where(inside[..., None], points, params[:, None]), inside

    @cached_property
    def accuracy(self) -> dict[str, dict[str, np.ndarray]]:
        """By sample and then by measure, (series, outcome) arrays."""
        panel, y = self.panel, self.outcomes
        training = panel.before(panel.train)[..., None]
        scores = {"in_sample": accuracy(np.where(training, y, np.nan), *self.band("one_step"))}
        if self.held_out:
            holdout = np.where(training, np.nan, y)
            scores |= {
                name: accuracy(holdout, *self.band(name)) for name in ("one_step", "from_origin")
            }
        return scores


def gamma(inverse_gamma: np.ndarray) -> np.ndarray:
    return np.divide(
        1, inverse_gamma, np.full(inverse_gamma.shape, np.inf), where=inverse_gamma != 0
    )


def reported(solution: Solution, ok: np.ndarray) -> dict[str, np.ndarray]:
    """Estimates and both standard errors, for solutions with any leading axes."""
    standing = np.where(ok[..., None], solution.standing, -1)

    def error(cov: np.ndarray) -> np.ndarray:
        variance = np.diagonal(cov, axis1=-2, axis2=-1)
        return np.sqrt(np.where(standing == Standing.FREE, np.maximum(variance, 0), np.nan))

    return {
        "estimate": np.where(np.isin(standing, _HAS_ESTIMATE), solution.params, np.nan),
        "se": error(solution.hessian_cov),
        "se_sandwich": error(solution.sandwich_cov),
        "at_bound": standing == Standing.AT_BOUND,
        "reason": _REASONS[standing],
    }


# By `Standing`, why a parameter has no standard error; the last is for a failed series.
_REASONS = np.array(
    [
        "",
        "at the edge of its range",
        "held fixed",
        "not estimable: it plays no part in the training periods",
        "not estimable: its input is constant",
        "not estimable: it cannot be told apart from another parameter",
        "one of many values that fit equally well",
        "the series was not fitted",
    ],
    object,
)


def cached(function: Callable[[Analysis], T]) -> Callable[[Analysis], T]:
    """Compute a function of an analysis once, and keep its value with that analysis."""

    @wraps(function)
    def once(analysis: Analysis) -> T:
        if (name := f"{function.__module__}.{function.__name__}") not in vars(analysis):
            vars(analysis)[name] = function(analysis)
        return vars(analysis)[name]

    return once
