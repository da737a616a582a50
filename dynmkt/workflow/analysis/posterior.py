"""A study whose results are averages over a posterior's draws."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import jax
import numpy as np

from dynmkt.bayes import predictive
from dynmkt.bayes.diagnostics import convergence
from dynmkt.bayes.mcmc import chains, reweighting
from dynmkt.bayes.particles import correction
from dynmkt.control import planning
from dynmkt.data.panel import Note, Panel
from dynmkt.errors import counted, listing
from dynmkt.estimation import draws as drawing
from dynmkt.estimation.solution import Standing
from dynmkt.forecasting import histories
from dynmkt.runtime.batch_map import batch_map, take
from dynmkt.workflow.analysis import returns
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.analysis.evidence import calibration
from dynmkt.workflow.inference import sampling
from dynmkt.workflow.spec import lifts

_ENDS = (0.025, 0.975)
_MIN_DRAWS = 20
_CONVERGENCE = ("r_hat", "ess", "ess_tail")


class PosteriorAnalysis(Analysis):
    """An estimate is a posterior mean, its `se` a standard deviation, and an interval central."""

    @property
    def _draws(self) -> chains.Draws:
        return self.results.draws

    @cached_property
    def letters(self) -> np.ndarray:
        return np.full(len(self.ok), None)

    def over(self, function: Callable[..., Any], *extras: Any, panel: Panel | None = None) -> Any:
        """`function(model, ensemble, *extras)` for the fitted series, to which extras belong."""
        fitted, panel = self.fitted(), panel or self.panel
        context = self.model, panel, self.options, fitted, take(self._draws, fitted), panel.y
        with self.options.arithmetic():
            return sampling.over(function, *context, *extras)

    def _convergence(self, values: np.ndarray) -> dict[str, np.ndarray]:
        if self.options.settings.method == "laplace":  # its draws are independent
            return dict.fromkeys(convergence.MEASURES, values[:, 0, 0] + np.nan)
        measures = [convergence.measure(np.nan_to_num(series)) for series in values]
        return {name: np.stack([row[name] for row in measures]) for name in measures[0]}

    @cached_property
    def params(self) -> dict[str, np.ndarray]:
        columns = dict(super().params)
        free = columns["reason"] == ""
        lower, upper = np.quantile(self._draws.params, _ENDS, axis=(1, 2))
        extras = {"lower": lower, "upper": upper, "se_sandwich": np.nan}
        columns |= {
            k: np.where(free, v, np.nan)
            for k, v in (extras | self._convergence(self._draws.params)).items()
        }
        prior = sampling.chances(self.model, self.panel, self.options)
        extras = {
            "inclusion": self._draws.included.mean(axis=(1, 2)),
            "inclusion_mcse": np.nan_to_num(self._convergence(self._draws.included)["mcse"]),
            "prior_inclusion": prior,
        }
        return columns | {
            k: np.where(free & ~np.isnan(prior), v, np.nan) for k, v in extras.items()
        }

    @cached_property
    def table(self) -> tuple[list[str], dict[str, np.ndarray]]:
        """A channel's ROI is shown as `returns` has it, which counts all that the channel adds."""
        names, columns = super().table
        if not (self.model.media_terms.roi and self.ok.any()):
            return names, columns
        figures = returns.default(self)
        columns = {name: values.copy() for name, values in columns.items()}
        for channel, name in self.model.media_terms.roi.items():
            i, j = self.model.media.index(channel), names.index(name)
            values = *figures.by_series[:, i, 0, 0].T, figures.deviations[:, i, 0, 0]
            for column, value in zip(("estimate", "lower", "upper", "se"), values, strict=True):
                is_known = (columns["reason"][:, j] == "") & ~np.isnan(value)
                columns[column][:, j] = np.where(is_known, value, columns[column][:, j])
        return names, columns

    @cached_property
    def sizes(self) -> np.ndarray:
        """By series, the probability of each number of selected columns."""
        selected = ~np.isnan(self.params["inclusion"])
        counts = (self._draws.included & selected[:, None, None]).sum(axis=-1)
        chances = [(counts == size).mean(axis=(1, 2)) for size in range(selected.sum(1).max() + 1)]
        return np.where(self.ok[:, None], np.stack(chances, axis=1), np.nan)

    @cached_property
    def summary(self) -> dict[str, np.ndarray]:
        tails = (
            {}
            if self._draws.tail_shape is None
            else self._convergence(self._draws.tail_shape[..., None])
        )
        r_hat, ess, ess_tail = (
            np.hstack([self.params[k], tails.get(k, self.params[k])]) for k in _CONVERGENCE
        )
        columns = {
            "r_hat": np.fmax.reduce(r_hat, axis=1),
            "ess": np.fmin.reduce(ess, axis=1),
            "ess_tail": np.fmin.reduce(ess_tail, axis=1),
            "divergences": self._draws.diverged.sum(axis=(1, 2)),
            "model_size": np.where(
                np.isnan(self.params["inclusion"]).all(axis=1),
                np.nan,
                np.nansum(self.params["inclusion"], axis=1),
            ),
        }
        columns["kappa"] = np.nan
        if self._draws.particles is not None:
            columns["particles"] = self._draws.particles
            for name in ("noise", "collapsed", "efficiency"):
                columns[f"particle_{name}"] = getattr(self._draws, name)
        elif self._draws.efficiency is not None:
            columns["importance_efficiency"] = self._draws.efficiency
        return super().summary | {k: np.where(self.ok, v, np.nan) for k, v in columns.items()}

    def method_warnings(self) -> Iterator[Note]:
        yield from super().method_warnings()
        r_hat, ess, ess_tail = (self.summary[name] for name in _CONVERGENCE)
        unmixed = (r_hat > convergence.R_HAT) | (np.fmin(ess, ess_tail) < convergence.ESS)
        for i in np.flatnonzero(unmixed).tolist():
            yield Note(
                i,
                "not_mixed",
                f"The chains have not mixed, so do not rely on these results: R-hat is up to "
                f"{r_hat[i]:.2f} (it should be under {convergence.R_HAT}), and the effective "
                f"sample size as low as {ess[i]:.0f} in the bulk and {ess_tail[i]:.0f} in the "
                f"tails (both should be over {convergence.ESS}). Raise warmup and draws.",
            )
        divergences = self.summary["divergences"]
        for i in np.flatnonzero(divergences > 0.01 * self._draws.diverged[0].size).tolist():
            text = f"The sampler diverged in {counted(int(divergences[i]), 'draw')}"
            text += (
                ", so it may have missed a part of the posterior. A higher target_accept may help."
            )
            yield Note(i, "diverged", text)
        if self._draws.particles is not None:
            for i in np.flatnonzero(self.ok).tolist():
                yield from (Note(i, *note) for note in correction.cautions(take(self._draws, i)))
        yield from (note for note in self._lifts if note.kind != "lift")
        yield from calibration.warnings(self)

    @cached_property
    def _lifts(self) -> list[Note]:
        tests = self.options.settings.lifts
        if not (tests and self.ok.any()):
            return []
        inputs = self.panel.inputs.knowing({"lifts": lifts.by_series(tests, len(self.ok))})
        with self.options.arithmetic():
            arrays = self.draws(np.arange(len(self.ok)))[0], inputs
            expected = batch_map(predictive.lifts, self.model, *arrays, size=1)
        expected = np.where(self.ok[:, None, None], expected, np.nan)
        return list(lifts.notes(self.model, tests, expected))

    def method_notes(self) -> Iterator[Note]:
        yield from (note for note in self._lifts if note.kind == "lift")
        shares = self.summary.get("importance_efficiency", np.ones(0))
        for i in np.flatnonzero(shares < reweighting.USABLE).tolist():
            yield Note(
                i,
                "unweighted",
                "These draws rest on the Laplace approximation, which can be biased if most "
                "counts are under 3. The importance weights that would correct it are only "
                f"{shares[i]:.1%} effective, so they were not applied.",
            )
        for name, lower, upper in self.problem.bounds:
            text = f"Your bounds confine the prior of '{name}', and so its draws, to "
            text += f"[{lower:g}, {upper:g}]. The data may favour a value beyond them."
            yield from (Note(i, "bounded", text) for i in np.flatnonzero(self.ok).tolist())
        count = len(chains.thinned(*self._draws.params.shape[1:3])[0])
        columns = np.array([p.column for p in self.model.parameters()], object)
        rare = (self.params["inclusion"] * count < _MIN_DRAWS) & np.isin(columns, self.model.media)
        for i in np.flatnonzero(rare.any(axis=1)).tolist():
            yield Note(
                i,
                "rare",
                f"The returns and contributions of {listing(columns[rare[i]])} rest on under "
                f"{_MIN_DRAWS} of {count} draws. Read them as about zero, whatever their sign.",
            )

    @cached_property
    def derived(self) -> dict[str, np.ndarray]:
        """Medians, since a half-life or a long-run effect may have no mean."""
        derived = {}
        if not self.ok.any():
            return derived
        known = self.estimates.solution.standing <= Standing.FIXED
        points = np.where(known[:, None, None], self._draws.params, np.nan)
        points = points.reshape(len(points), -1, points.shape[-1])
        with self.options.arithmetic():
            derived = batch_map(drawing.derive, self.model, points, self.panel.inputs, size=1)
        if (mixture := self.options.settings.mixture) is not None:
            derived[mixture.parameter().name] = self._draws.tail_shape.reshape(len(points), -1)
        return self._of_states() | {
            name: np.quantile(values, (0.5, *_ENDS), axis=1, method="nearest").T
            for name, values in derived.items()
        }

    def draws(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        params = self._draws.params[indices]
        thinned = params[:, *chains.thinned(*params.shape[1:3])]
        points = np.concatenate([self.estimates.solution.params[indices, None], thinned], axis=1)
        return points, np.ones(points.shape[:2], bool)

    def centre(self, values: np.ndarray) -> np.ndarray:
        return values[..., 1:].mean(axis=-1)

    def band(self, which: str) -> tuple[np.ndarray, ...]:
        return getattr(self.estimates, which).band

    def forecast(self, panel: Panel, parameter_uncertainty: bool) -> tuple[np.ndarray, ...]:
        return self.widened(self.over(predictive.predict, panel=panel).band)

    @cached_property
    def _averages(self) -> tuple[histories.Course, np.ndarray]:
        return self.widened(self.over(predictive.explain, take(self.references, self.fitted())))

    @cached_property
    def course(self) -> histories.Course:
        return self._averages[0]

    def parts(self) -> np.ndarray:
        return self._averages[1]

    def _paths(self, panel: Panel) -> dict[str, tuple[np.ndarray, ...]]:
        return self.widened(self.over(predictive.paths, panel=panel))

    def _milestones(self) -> dict[str, np.ndarray]:
        last = self.panel.train[self.fitted()] - 1
        return self.over(predictive.milestones, last, panel=self.training)

    def outlook(self, outlook: planning.Outlook, panel: Panel, current: np.ndarray) -> Any:
        fitted, model = self.fitted(), self.model
        within = np.arange(panel.y.shape[1]) < outlook.first[:, None] + current.shape[1]
        # Where the states bear on what spend does, or have been seen, their mean will not serve.
        drawn = model.engine.approximate or (outlook.first < panel.length[fitted]).any()
        function = predictive.simulations if drawn else predictive.prospects
        futures = self.over(function, outlook.weights * within, outlook.first - 1, panel=panel)
        length = int((outlook.weights > 0).sum(axis=1).max()) + 1
        arrays = outlook, current, self.draws(fitted)[0][:, 1:], futures
        with jax.enable_x64(True):
            prospects = batch_map(planning.prospects, (model, length), *arrays, size=1)
        return outlook._replace(prospects=prospects)
