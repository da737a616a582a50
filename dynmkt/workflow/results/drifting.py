"""What `dm.fit` returns for a model whose parameters are states."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from dynmkt.data.panel import padded
from dynmkt.errors import InputError
from dynmkt.forecasting import tracks
from dynmkt.forecasting.accuracy import Z95
from dynmkt.forecasting.rivals import METHODS, NEAR, Rivals
from dynmkt.report.naming import Naming
from dynmkt.workflow.analysis import scenarios, tables
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.results.fit import Fit

_ACCEPTED_RATIO = 0.1  # of variances, below which a random walk is accepted


class DriftingFit(Fit):
    """A `Fit` whose forecasts extend the paths of the parameters that drift.

    `dm.fit` returns one for `Bass` and its variants, for `ForecastCovariate`, and for any model
    from `dm.models.drifting`.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> alberta = dm.demo_data().query("province == 'Alberta'")
        >>> dm.fit(dm.models.drifting(model, "radio"), alberta)
        <DriftingFit of Drifting: 1 of 1 series fitted>
    """

    _periods: int | None = None

    def showing(self, periods: int | None) -> Self:
        """The same fit, with a forecast of this many periods in its summary, JSON and report."""
        scenarios.check_periods(self._analysis, 1 if periods is None else periods)
        shown = type(self)(self._analysis, self._naming)
        shown._periods = periods
        return shown

    def extending(self, extension: str, degree: int | None = None) -> Self:
        """The same estimates, with another of `dm.fit`'s `extension` and `degree`."""
        options = replace(self._analysis.options, extension=extension, degree=degree)
        options.check(self.model)
        return self._like(replace(self._analysis, options=options), self._naming)

    def _like(self, analysis: Analysis, naming: Naming) -> Self:
        return type(self)(analysis, naming).showing(self._periods)

    def parameter_paths(self, periods: int = 0) -> pd.DataFrame:
        """The filtered path of each drifting parameter, and its forecast for `periods` more.

        `lower` and `upper` are the filter's 95% band, which grows as a random walk's does. A
        Chebyshev forecast also has the paper's band, which is no prediction interval.
        """
        scenarios.check_periods(self._analysis, periods, 0)
        analysis, states = self._analysis, [self.model.states()[i] for i in self._places]
        panel = self._continued(max(periods, 1))
        paths = np.full((5, len(panel), len(states), panel.y.shape[1]), np.nan)
        with analysis.options.arithmetic():
            for i in analysis.fitted().tolist():
                path = self._extended(self._rivals(i, panel), int(panel.length[i]), periods)
                paths[:, i, :, : path.shape[1]] = path.mT
        with np.errstate(over="ignore"):
            paths = np.where(np.array([s.log for s in states])[:, None], np.exp(paths), paths)
        names = ("estimate", "lower", "upper", "band_lower", "band_upper")
        columns: dict[str, Any] = dict(zip(names, paths, strict=True))
        columns["forecast"] = ~panel.before(panel.length)[:, None]
        wanted = panel.before(panel.length + periods) & analysis.ok[:, None]
        return tables.by_state(
            analysis, "parameter", [self._naming.name(str(s.name)) for s in states], wanted, columns
        )

    def _extended(self, rivals: Rivals, origin: int, periods: int) -> np.ndarray:
        method, track = rivals.choose(self._analysis.options.extension, origin), rivals.track
        future = rivals.forecast(method, origin, padded(periods))[1][:periods]
        middle = np.vstack([track.mean[:origin, rivals.places], future])
        variance = np.maximum(np.diagonal(track.cov[:origin], axis1=1, axis2=2), 0)
        later = variance[-1] + np.outer(np.arange(1, periods + 1), np.diagonal(track.step))
        reach, paper = Z95 * np.vstack([variance, later]) ** 0.5, middle + np.nan
        if method == "chebyshev":
            paper[origin:] = rivals.reach(origin, periods)
        return middle + np.array([0 * reach, -reach, reach, -paper, paper])

    @cached_property
    def validation(self) -> pd.DataFrame:
        """Each extension method's MAPE, in forecasts up to eight periods from rolling origins."""
        analysis, _, panel = self._analysis, self._places, self._continued(self._default_periods)
        errors, degrees = np.full((2, len(analysis.ok), len(METHODS)), np.nan)
        chosen = np.zeros(errors.shape, bool)
        with analysis.options.arithmetic():
            for i in analysis.fitted().tolist():
                rivals, origin = self._rivals(i, panel), int(panel.length[i])
                errors[i] = [rivals.score(method, origin, NEAR) for method in METHODS]
                degrees[i, METHODS.index("chebyshev")] = rivals.degree(origin)
                chosen[i, METHODS.index(rivals.choose(analysis.options.extension, origin))] = True
        columns = {"mape": errors, "degree": degrees, "chosen": chosen}
        return tables.grid(analysis.panel.keys, {"method": METHODS}, columns)

    @cached_property
    def random_walk(self) -> pd.DataFrame:
        """A check of whether each drifting parameter can be forecast as a random walk.

        `ratio` is the variance of the parameter's steps over that of the one-step errors, each
        relative to its own level. Under 0.1, the last value is accepted as the forecast.
        """
        analysis, states = self._analysis, [self.model.states()[i] for i in self._places]
        panel = self._continued(self._default_periods)
        actual, expected = analysis.outcomes[..., 0], analysis.band("one_step")[0][..., 0]
        ratios = np.full((len(panel), len(states)), np.nan)
        for i in analysis.fitted().tolist():
            with analysis.options.arithmetic():
                means = self._rivals(i, panel).track.mean[:, self._places]
            used = np.s_[min(6, analysis.panel.train[i] // 4) : analysis.panel.train[i]]
            level = np.where([s.log for s in states], 1, np.mean(means[used] ** 2, axis=0))
            misses = np.nanvar((actual - expected)[i, used]) / np.nanmean(actual[i, used] ** 2)
            with np.errstate(all="ignore"):
                steps = np.diff(means[used], axis=0).var(axis=0)
                ratios[i] = np.where(steps > 0, steps / level / misses, 0)
        for j, column in ((j, state.column) for j, state in enumerate(states) if state.column):
            ratios[analysis.idle(column), j] = np.nan
        axes = {"parameter": [self._naming.name(str(s.name)) for s in states]}
        return tables.grid(
            analysis.panel.keys, axes, {"ratio": ratios, "accepted": ratios < _ACCEPTED_RATIO}
        )

    def _summary_tables(self) -> list[str]:
        return ["forecast", *self._further()]

    @property
    def _places(self) -> np.ndarray:
        if not len(places := tracks.extended(self.model)):
            raise InputError("No parameter of this model drifts, so there is no path to extend.")
        return places

    def _continued(self, periods: int) -> Any:
        """The panel as a forecast has it, so that they share their compiled programs."""
        return scenarios.build(self._analysis, None, periods, None)[0][None].panel

    def _rivals(self, i: int, panel: Any) -> Rivals:
        return self._analysis.rivals(i, panel)  # pyright: ignore[reportAttributeAccessIssue]

    def _plot_kinds(self) -> list[str]:
        return super()._plot_kinds() + ["parameter_paths"] * ("parameter_paths" in self._further())

    def _further(self) -> list[str]:
        if not len(tracks.extended(self.model)):
            return super()._further()
        validated = self._analysis.options.extension in ("auto", "chebyshev")
        return ["parameter_paths", "random_walk", *["validation"] * validated, *super()._further()]

    def _exhibit(self, name: str, shown: list[int]) -> pd.DataFrame:
        if name == "parameter_paths":
            return self._default_paths
        return self._default_forecast if name == "forecast" else super()._exhibit(name, shown)

    @cached_property
    def _default_forecast(self) -> pd.DataFrame:
        return super()._exhibit("forecast", [])

    @cached_property
    def _default_paths(self) -> pd.DataFrame:
        return self.parameter_paths(self._default_periods)

    @property
    def _default_periods(self) -> int:
        panel = self._analysis.panel
        return self._periods or int(min(panel.calendar.horizon, 24, max(panel.length.max(), 4)))
