"""A study whose forecasts extend the paths of parameters that drift."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import jax
import numpy as np

from dynmkt.data.panel import Note, Panel, padded
from dynmkt.forecasting import tracks
from dynmkt.forecasting.rivals import HORIZON, Rivals
from dynmkt.models import Model
from dynmkt.models.base.refined import Fitted, RefinedReporting
from dynmkt.runtime.batch_map import batch_map, take
from dynmkt.workflow.analysis.base import Analysis

_POINTS = 32  # draws of the estimates behind an interval
_DESCRIBED = {
    "last": "follow the model from their last values",
    "mean": "hold the means of their paths",
    "chebyshev": "follow a Chebyshev polynomial through their paths",
    "pool": "follow a pool of six extensions of their paths",
    "reverting": "revert to their means",
    "draws": "are drawn at random about their last values",
    "spline": "follow a smoothing spline through their paths",
    "var": "follow a vector autoregression of their paths",
    "koyck": "give way to a Bayesian Koyck model",
    "auto": "follow the method that validated best in each series",
}


def applies(model: Model) -> bool:
    return any(state.extended or state.reported for state in model.states())


class TimeVaryingAnalysis(Analysis):
    def rivals(self, i: int, panel: Panel) -> Rivals:
        """The rival ways to extend series i's paths. Use them within `options.arithmetic()`."""
        degree = self.options.degree
        data = self.options.cast(take((self.estimates.solution.params, panel.inputs, panel.y), i))
        source = tracks.Source(self.model, *data)
        degrees, years = (0, 1, 2) if degree is None else (degree,), panel.calendar.per_year
        horizon = max(round(2 * years), 4) if years else HORIZON
        return Rivals(source, self.seeds[i], degrees, horizon=horizon)

    @cached_property
    def reported(self) -> dict[str, np.ndarray]:
        return self._refine(super().reported)

    def _of_states(self) -> dict[str, np.ndarray]:
        return self._refine(super()._of_states())

    def _refine(self, quantities: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The filter's estimates with the model's own intervals, stretched to hold them."""
        refined = {name: values.copy() for name, values in quantities.items()}
        for i, ends in self._intervals.items():
            for name in ends.keys() & refined.keys():
                estimate, lower, upper = refined[name][i]
                if lower != upper:  # or else it is known
                    low, high = ends[name]
                    refined[name][i, 1:] = min(low, estimate), max(high, estimate)
        return refined

    @cached_property
    def _intervals(self) -> dict[int, dict[str, np.ndarray]]:
        """By series, the central 95% of the draws that the model offers, or none if they failed."""
        reporting, panel = self.model.reporting, self.panel
        if not (isinstance(reporting, RefinedReporting) and self.ok.any()):
            return {}
        names, intervals = [p.name for p in self.model.parameters()], {}
        paths = self._training_paths
        for i in self.fitted().tolist():
            params = dict(zip(names, self.estimates.solution.params[i].tolist(), strict=True))
            seen = np.s_[i, : panel.train[i]]
            fitted = Fitted(
                params,
                frozenset(self.options.fixed),
                take(panel.inputs, i).knowing(params),  # an estimated curve reads its shape there
                panel.y[seen].astype(float),
                {name: band[0][seen].astype(float) for name, band in paths.items()},
            )
            try:
                with jax.enable_x64(True), np.errstate(all="ignore"):
                    draws = reporting.draws(fitted, np.random.default_rng(self.options.seed))
                    ends = {name: np.quantile(v, (0.025, 0.975)) for name, v in draws.items()}
            except np.linalg.LinAlgError:
                ends = {}
            intervals[i] = ends if np.isfinite(list(ends.values())).all() else {}
        return intervals

    @cached_property
    def _training_paths(self) -> dict[str, tuple[np.ndarray, ...]]:
        return super()._paths(self.training) if self.held_out else self.paths

    def _paths(self, panel: Panel) -> dict[str, tuple[np.ndarray, ...]]:
        """`reported` and the intervals share one pass over the training periods."""
        is_training = self.held_out and panel is self.training
        return self._training_paths if is_training else super()._paths(panel)

    def method_warnings(self) -> Iterator[Note]:
        yield from super().method_warnings()
        text = (
            "The posterior could not be computed, so the estimates have the filter's own "
            "intervals, which are often too narrow."
        )
        yield from (Note(i, "intervals", text) for i, ends in self._intervals.items() if not ends)

    def basis(self, parameter_uncertainty: bool) -> str:
        moving = f"The parameters that drift {_DESCRIBED[self.options.extension]}. "
        return moving * bool(len(tracks.extended(self.model))) + (
            "The 95% intervals allow for noise, for the uncertainty of the states and for their "
            + (
                "future drift, and for the other estimates."
                if parameter_uncertainty
                else "future drift."
            )
        )

    def forecast(self, panel: Panel, parameter_uncertainty: bool) -> tuple[np.ndarray, ...]:
        return self._ahead(panel, panel.length, parameter_uncertainty)

    def band(self, which: str) -> tuple[np.ndarray, ...]:
        band, panel = super().band(which), self.panel
        if which != "from_origin" or not self.ok.any():
            return band
        seen = panel.before(panel.train)[..., None]
        return tuple(np.where(seen, *pair) for pair in zip(band, self._held_out, strict=True))

    @cached_property
    def _held_out(self) -> tuple[np.ndarray, ...]:
        return self._ahead(self.training, self.panel.train, False)

    def _ahead(self, panel: Panel, origins: np.ndarray, uncertain: bool) -> tuple[np.ndarray, ...]:
        """The forecast under the chosen extension, and its 95% interval.

        The interval covers both the model's own interval and a copy that is shifted to this
        forecast.
        """
        model, width = self.model, panel.y.shape[1]
        band: Any = np.full((3, *panel.y.shape), np.nan)
        for i in self.fitted().tolist():
            origin, periods = int(origins[i]), padded(width - origins[i])
            points = self.estimates.solution.params[None, None, i]
            if uncertain:
                points, inside = self.draws(np.array([i]))
                points = points[:, np.resize(np.flatnonzero(inside), _POINTS)]
            data = self.options.cast((points, *take((panel.inputs, panel.y), [i])))
            with self.options.arithmetic():
                rivals = self.rivals(i, panel)
                default = rivals.forecast("last", origin, periods)[0]
                middle = rivals.forecast(self.options.extension, origin, periods)[0]
                arrays = *data, origins[[i]], self.keys[[i]]
                shared = model, periods
                futures = batch_map(tracks.futures, shared, *arrays, size=1, style=self.style)[0]
            with np.errstate(all="ignore"):
                ends = _ends(rivals.natural(futures))
                moved = ends * middle / default if model.log else ends + middle - default
                lower = np.min([ends[0], moved[0], middle], axis=0)
                upper = np.max([ends[1], moved[1], middle], axis=0)
            parts = np.stack(
                [middle, np.maximum(lower, 0) if model.data_needs.launches else lower, upper]
            )
            band[:, i, origin:] = np.where(np.isfinite(parts).all(0), parts, np.nan)[
                :, : width - origin
            ]
        return tuple(band)


def _ends(futures: np.ndarray) -> np.ndarray:
    """The central 95%. A path that overflowed counts against both ends."""
    lost = np.isnan(futures)
    return np.stack(
        [
            np.quantile(np.where(lost, edge, futures), share, axis=0, method="nearest")
            for edge, share in ((-np.inf, 0.025), (np.inf, 0.975))
        ]
    )
