"""`dm.compare`: Naik (2015), section 4.3."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from dynmkt.data.records import describe
from dynmkt.errors import InputError, listing, one_of, suggestion, warn
from dynmkt.estimation import selection
from dynmkt.estimation.solution import ESTIMATED
from dynmkt.forecasting import prediction
from dynmkt.models.base.scale import takes_logs
from dynmkt.models.wrappers.curves import class_name
from dynmkt.runtime.progress import doing
from dynmkt.workflow.analysis import tables
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.results.base import Result
from dynmkt.workflow.results.bayes_factors import BayesFactors
from dynmkt.workflow.results.posterior import Posterior
from dynmkt.workflow.results.shown import Shown, titled


class _Scores(NamedTuple):
    """Arrays by series and model."""

    loglik: np.ndarray
    parameters: np.ndarray
    observations: np.ndarray


class Comparison(Shown):
    """What `dm.compare` returns for fits: the models ranked by information criteria.

    All are scored on the same observations, from each fit's Kalman results. `table` ranks them for
    each series, and `totals` for all series together.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> free = dm.fit(model, dm.demo_data(), by="province")
        >>> fixed = dm.fit(model, dm.demo_data(), by="province", fixed={"carryover": 0.3})
        >>> test = dm.compare({"free": free, "fixed": fixed}).likelihood_ratio("fixed", "free")
        >>> test["df"].tolist()
        [1.0, 1.0, 1.0, 1.0, 1.0]
    """

    def __init__(self, analyses: Mapping[str, Analysis], aicc: str) -> None:
        self._analyses, self._aicc = analyses, aicc
        self._first = first = next(iter(analyses.values()))
        self._ok = np.stack([analysis.ok for analysis in analyses.values()], axis=1)
        width = int(first.panel.train.max())
        self._diffuse = {name: _diffuse(analysis)[:, :width] for name, analysis in analyses.items()}
        cells = (~np.isnan(first.panel.training_y[:, :width])).sum(axis=2)
        cells[:, : max(analysis.model.data_needs.warm_up for analysis in analyses.values())] = 0
        cells[np.any(list(self._diffuse.values()), axis=0)] = 0
        loglik = [
            np.where(cells > 0, _terms(analysis)[:, :width], 0).sum(axis=1)
            for analysis in analyses.values()
        ]
        counts = [_parameters(analysis) for analysis in analyses.values()]
        usable = self._ok & cells.any(axis=1)[:, None]
        self._scores = _Scores(
            np.where(usable, np.stack(loglik, axis=1), np.nan),
            np.where(usable, np.stack(counts, axis=1), np.nan),
            np.broadcast_to(cells.sum(axis=1)[:, None], usable.shape),
        )

    @cached_property
    def table(self) -> pd.DataFrame:
        """By series and model: the information criteria, the one used, and the gap in it."""
        return self._ranked(self._first.panel.keys, self._scores)

    @cached_property
    def totals(self) -> pd.DataFrame:
        """The ranking of `table` for all series together, over those that every model fitted."""
        return self._ranked(pd.DataFrame(index=range(1)), self._summed(self._scores))

    def likelihood_ratio(
        self, restricted: str, full: str, *, total: bool = False, boundary: bool | None = None
    ) -> pd.DataFrame:
        """Test a model against a larger one that contains it, by series or with `total` for all.

        `boundary` says that the restriction is on the edge of a range, such as a variance of zero.
        The p-value is then from an even mixture of χ² with df and df - 1. By default it is read
        from the fixed values, and from the parameters that the smaller model lacks.
        """
        names = list(self._analyses)
        for name in (restricted, full):
            if name not in names:
                raise InputError(
                    f"There is no model '{name}'.{suggestion(str(name), names)} They are "
                    f"{listing(names)}."
                )
        small, large, pair = *(self._analyses[n] for n in (restricted, full)), [restricted, full]
        both = small.ok & large.ok
        if (self._diffuse[restricted] != self._diffuse[full])[both].any():
            raise InputError(
                f"{listing(pair)} have different diffuse starts, so neither contains the other. "
                "Restrict the larger model with `fixed`, or rank the two by the information "
                "criteria."
            )
        if small.options.pooled or large.options.pooled:
            raise InputError("A pooled fit has no likelihood-ratio test. Compare by a backtest.")
        if (small.options.shared or large.options.shared) and not total:
            raise InputError("Series that share parameters are tested together: give total=True.")
        scores = _Scores(*(part[:, list(map(names.index, pair))] for part in self._scores))
        loglik, counts, _ = self._summed(scores) if total else scores
        df = np.rint(counts[:, 1] - counts[:, 0])
        if not (df > 0).any():
            raise InputError(
                f"'{full}' has no more parameters than '{restricted}'. Give the restricted model "
                "first."
            )
        boundary = _on_edge(small, large) if boundary is None else boundary
        test = selection.likelihood_ratio(2 * (loglik[:, 1] - loglik[:, 0]), df, boundary)
        if (worse := test.statistic < -1e-3).any():
            text = f"'{full}' fits worse than '{restricted}' in {worse.sum():,} of the tests."
            text += " It does not contain that model, or its fit is at a local optimum."
            warn(text)
        keys = pd.DataFrame(index=range(1)) if total else self._first.panel.keys
        return tables.grid(keys, {}, test._asdict() | {"boundary": np.array(boundary)})

    def summary(self) -> str:
        """`table` as text, or for several series `totals` and how many each model won."""
        return titled("Models by information criteria, where lower is better", self._overview())

    def _overview(self) -> pd.DataFrame:
        if len(self._ok) == 1:
            return self.table
        wins = self.table["best"].groupby(level=-1, sort=False).sum()
        complete = np.isfinite(self._scores.loglik).all(axis=1).any()
        return self.totals.assign(series_won=wins.to_numpy()) if complete else wins.to_frame()

    def _summed(self, scores: _Scores) -> _Scores:
        if not (complete := np.isfinite(scores.loglik).all(axis=1)).any():
            raise InputError("No series was fitted by every model.")
        return _Scores(*(part[complete].sum(axis=0, keepdims=True) for part in scores))

    def _ranked(self, keys: pd.DataFrame, scores: _Scores) -> pd.DataFrame:
        columns = scores._asdict() | selection.rank(*scores, self._aicc == "regression")
        return tables.grid(keys, {"model": list(self._analyses)}, columns)


@doing("Comparing the fits")
def compare(
    *fits: Result | Iterable[Result] | Mapping[str, Result],
    aicc: Literal["usual", "regression"] = "usual",
) -> Comparison | BayesFactors:
    """Rank fits to the same observations by AIC, AICc and BIC, or posteriors by Bayes factors.

    A fit's log-likelihood is that of the outcome in its own units, over the periods in which every
    model makes a proper prediction. Neither a diffuse start nor a logarithm can then tilt a
    ranking.

    Args:
        fits: Two or more fits, or two or more posteriors: as arguments, in a list, or in a
            dictionary that names them.
        aicc: The penalty of AICc, for N observations and K parameters. "usual" is
            2 K N / (N - K - 1), and "regression" is that of Naik (2015), N (N + K) / (N - K - 2).

    Returns:
        A `Comparison` for fits, or `BayesFactors` for posteriors.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> free = dm.fit(model, dm.demo_data(), by="province")
        >>> fixed = dm.fit(model, dm.demo_data(), by="province", fixed={"carryover": 0.3})
        >>> dm.compare({"free": free, "fixed": fixed}).totals["best"].to_dict()
        {'free': True, 'fixed': False}
    """
    one_of("aicc", aicc, ("usual", "regression"))
    items: Any = fits[0] if len(fits) == 1 and isinstance(fits[0], Iterable) else fits
    results = list(items.values() if isinstance(items, Mapping) else items)
    if len(results) < 2 or not all(isinstance(fit, Result) for fit in results):
        raise InputError("Give two or more fits, as arguments, a list or a dictionary by name.")
    sampled = [fit for fit in results if isinstance(fit, Posterior)]
    if 0 < len(sampled) < len(results):
        raise InputError(
            "Give only fits, for information criteria, or only posteriors, for Bayes factors."
        )
    names = list(map(str, items)) if isinstance(items, Mapping) else _names(results)
    analyses = {name: fit._analysis for name, fit in zip(names, results, strict=True)}
    for name, analysis in list(analyses.items())[1:]:
        if difference := _difference(analyses[names[0]], analysis):
            raise InputError(
                f"'{names[0]}' and '{name}' were fitted to different observations, so their "
                f"likelihoods cannot be compared: {difference}."
            )
    return (
        BayesFactors(dict(zip(names, sampled, strict=True)))
        if sampled
        else Comparison(analyses, aicc)
    )


def _names(fits: list[Result]) -> list[str]:
    kinds = [class_name(fit.model) for fit in fits]
    uses = Counter(kinds)
    return [
        f"{kind} {kinds[: i + 1].count(kind)}" if uses[kind] > 1 else kind
        for i, kind in enumerate(kinds)
    ]


def _difference(a: Analysis, b: Analysis) -> str | None:
    if set(a.model.outcomes) != set(b.model.outcomes):
        return f"the outcomes are {listing(a.model.outcomes)} and {listing(b.model.outcomes)}"
    if a.panel.keys.astype(str).values.tolist() != b.panel.keys.astype(str).values.tolist():
        return "they have different series"
    differs = (a.panel.start != b.panel.start) | (a.panel.train != b.panel.train)
    what = "the training periods differ"
    if not (differs := differs & ((a.panel.train > 0) | (b.panel.train > 0))).any():
        width, order = int(a.panel.train.max()), list(map(b.model.outcomes.index, a.model.outcomes))
        first, second = (_training(analysis)[:, :width] for analysis in (a, b))
        same = np.isclose(first, second[..., order], rtol=1e-12, atol=0, equal_nan=True)
        differs, what = ~same.all(axis=(1, 2)), "the outcomes differ in values, units or blanks"
    if not differs.any():
        return None
    where = f" for {describe(a.panel.keys, int(differs.argmax()))}" * bool(a.options.layout.by)
    return f"{what}{where}. Use one table and one holdout; a blank control also blanks its row"


def _training(analysis: Analysis) -> np.ndarray:
    return np.where(np.isnan(analysis.panel.training_y), np.nan, analysis.outcomes)


def _diffuse(analysis: Analysis) -> np.ndarray:
    """The diffuse periods, in which an observation's prediction has infinite variance."""
    endless = np.isinf(analysis.results.kalman.from_origin.variance)
    return (endless & ~np.isnan(analysis.panel.training_y)).any(axis=2) & analysis.ok[:, None]


def _terms(analysis: Analysis) -> np.ndarray:
    """Each period's log density, of the outcome and not of its logarithm."""
    if not analysis.ok.any():
        return np.zeros(analysis.panel.y.shape[:2])
    terms = analysis.filters["kalman"].run(prediction.log_densities)
    return terms - np.nansum(analysis.panel.y, axis=2) * takes_logs(analysis.model)


def _parameters(analysis: Analysis) -> np.ndarray:
    """Each series' number of estimated parameters. A shared one is divided among its series.

    A pooled one counts for the share that is not shrunk, and its part of the mean and the spread.
    """
    counted = np.isin(analysis.results.kalman.solution.standing, ESTIMATED)
    shared = np.isin(tables.parameter_names(analysis), analysis.options.shared)
    count = counted @ np.where(shared, 1 / max(analysis.ok.sum(), 1), 1)
    if (pooling := analysis.results.pooling) is not None:
        members = np.maximum(np.isfinite(pooling.shrinkage).sum(axis=0), 1)
        count = count + np.nansum(2 / members - pooling.shrinkage, axis=1)
    return count


def _on_edge(small: Analysis, large: Analysis) -> bool:
    """Whether the smaller model holds a parameter of the larger at an end of its range."""
    names = tables.parameter_names(small)
    added = (name for name in tables.parameter_names(large) if name not in names)
    # A parameter that the smaller model has without its brackets was split, and not added.
    fixed = {name: 0.0 for name in added if name.partition("[")[0] not in names}
    fixed |= small.options.fixed
    free = (p for p in large.problem.parameters if p.name not in large.options.fixed)
    return any(fixed.get(p.name) in (p.lower, p.upper) for p in free)
