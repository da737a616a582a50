"""`dm.backtest`."""

import os
from collections.abc import Iterable, Sized
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.data import intake
from dynmkt.data.panel import Panel, build
from dynmkt.errors import InputError, counted, require_integer, warn
from dynmkt.forecasting.accuracy import accuracy
from dynmkt.forecasting.baselines import naive
from dynmkt.models import Model
from dynmkt.runtime import memory
from dynmkt.workflow.analysis import notes, tables
from dynmkt.workflow.jobs.fitting import estimate_each
from dynmkt.workflow.jobs.running import Runner
from dynmkt.workflow.results.analysing import analyse
from dynmkt.workflow.results.shown import Shown, titled
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.specify import specify

_PER_SCORE = 60  # numbers for one series, origin and horizon: three methods, and their labels


@dataclass(frozen=True, repr=False)
class Backtest(Shown):
    """What `dm.backtest` returns: forecasts from rolling origins, and their accuracy.

    Attributes:
        forecasts: The actual outcome, and the forecast with its 95% interval, by series, method,
            origin (counted from the earliest) and horizon.
        accuracy: MSE, MAPE, MAD and 95% coverage by series, method and horizon.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> test = dm.backtest(model, dm.demo_data(), by="province", horizons=1, origins=2)
        >>> list(test.forecasts.columns)
        ['date', 'actual', 'mean', 'lower', 'upper']
    """

    forecasts: pd.DataFrame
    accuracy: pd.DataFrame
    _depth: int

    @property
    def totals(self) -> pd.DataFrame:
        """Accuracy by method and horizon, as the mean over series."""
        levels = list(range(self._depth, self.accuracy.index.nlevels))
        grouped = self.accuracy.groupby(level=levels, sort=False)
        return pd.DataFrame(grouped.mean()).assign(periods=grouped["periods"].sum())

    def summary(self) -> str:
        """`totals` as text."""
        return titled("Accuracy from rolling origins, with MAPE in percent", self.totals)


def backtest(
    model: Model,
    data: Any,
    *,
    horizons: int | Iterable[int] = (1, 4),
    origins: int = 8,
    step: int = 1,
    season: int | None = None,
    posterior: bool = False,
    spend_table: Any = None,
    progress: bool | None = None,
    executor: Any = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Backtest:
    """Refit at several origins, and score the forecasts beside naive and seasonal-naive ones.

    Each forecast is given the inputs of the periods it forecasts, and nothing else from after its
    origin but any lift tests. Every origin runs on arrays of the full length, so nothing is
    compiled twice.

    Args:
        model, data, spend_table: As for `fit`.
        horizons: The periods ahead at which to score.
        origins: The number of origins. The last leaves each series room for the longest horizon.
        step: The periods between origins.
        season: The seasonal-naive forecast's cycle. The default is the calendar's, if it has one.
        posterior: Use `sample` and not `fit`.
        progress, executor, chunk_size, checkpoint: As for `fit`. All origins share the executor.
        options: Any other options of `fit`, or of `sample` for a posterior, except `holdout`.

    Returns:
        A `Backtest`, with each forecast and the accuracy of each method at each horizon.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> test = dm.backtest(model, dm.demo_data(), by="province", horizons=1, origins=2)
        >>> test.totals.index.tolist()
        [('model', 1), ('naive', 1), ('seasonal_naive', 1)]
    """
    if isinstance(horizons, Sized):
        memory.require(_PER_SCORE * len(horizons), f"A backtest at {len(horizons):,} horizons")
    ahead = sorted(set(horizons)) if isinstance(horizons, Iterable) else [horizons]
    for name, value in [
        ("origins", origins),
        ("step", step),
        *(("a horizon", h) for h in ahead or [None]),
    ]:
        require_integer(name, value, 1)
    if "holdout" in options:
        raise InputError("A backtest sets its own holdouts, from origins, step and horizons.")
    if options.get("stress"):
        raise InputError("A backtest gives no verdict, so it takes no stress tests. Use dm.fit.")
    if options.get("bootstrap"):
        raise InputError("A backtest shows no estimates, so it takes no bootstrap. Use dm.fit.")
    records, model, settings = specify(
        model, data, spend_table, (Options.sampled if posterior else Options.of)(**options)
    )
    work = f"A backtest of {len(records.keys):,} series from {origins:,} origins"
    memory.require(_PER_SCORE * len(records.keys) * int(origins) * len(ahead), work)
    if (longest := ahead[-1] + (int(origins) - 1) * int(step)) > intake.MOST_PERIODS:
        raise InputError(
            f"The first origin would lie {longest:,} periods before the end of the data. Lower "
            "origins, step or horizons."
        )
    season = records.calendar.season if season is None else season
    require_integer("season", 1 if season is None else season, 1)
    baselines = {"naive": 1} | ({} if season is None else {"seasonal_naive": season})

    def laid_out(origin: int) -> tuple[Panel, Options]:
        holdout = ahead[-1] + (origins - 1 - origin) * step
        at_origin = replace(settings, holdout=holdout, bootstrap=0)
        return build(records, model, settings.gaps, holdout), at_origin

    jobs = [partial(laid_out, origin) for origin in range(origins)]
    runner = Runner(progress, executor, chunk_size, checkpoint)
    terms = {"origins": int(origins), "step": int(step), "longest horizon": int(ahead[-1])}
    by_origin: list[Any] = [None] * origins
    messages, failures, unmixed = [], 0, 0
    for k, estimated in estimate_each(model, records, jobs, settings, runner, terms):
        analysis = analyse(estimated)
        panel = analysis.panel
        messages = notes.data_warnings(analysis) if k == origins - 1 else messages
        if posterior:
            kinds = ("not_mixed", "diverged")
            unmixed += len(
                {note.series for note in analysis.method_warnings() if note.kind in kinds}
            )
        failures += int((~analysis.ok).sum())
        history = np.where(panel.before(panel.train)[..., None], analysis.outcomes, np.nan)
        bands = [
            analysis.band("from_origin"),
            *(naive(history, cycle) for cycle in baselines.values()),
        ]
        times = np.minimum(panel.train[:, None] + np.array(ahead) - 1, panel.y.shape[1] - 1)
        at = np.arange(len(panel))[:, None], times
        values = np.array([[part[at] for part in (analysis.outcomes, *band)] for band in bands])
        # Every method is scored on the same cells.
        values[:, 1:] = np.where(np.isnan(values[0, 1]), np.nan, values[:, 1:])
        by_origin[k] = values, panel.dates(*at)

    # To (column, series, method, origin, horizon, outcome).
    values = np.stack([part for part, _ in by_origin]).transpose(2, 3, 1, 0, 4, 5)
    dates = np.stack([part for _, part in by_origin], axis=1)[:, None, :, :, None]
    methods, names = ["model", *baselines], ("actual", "mean", "lower", "upper")
    axes = {
        "method": methods,
        "origin": range(origins),
        "horizon": ahead,
        "outcome": model.outcomes,
    }
    forecasts = tables.grid(
        records.keys, axes, {"date": dates} | dict(zip(names, values, strict=True))
    )
    del axes["origin"]
    scores = tables.grid(records.keys, axes, accuracy(*values.swapaxes(2, 3)))
    if failures:
        messages.append(f"{counted(failures, 'fit')} failed. No method is scored at those origins.")
    if unmixed:
        messages.append(
            f"The chains mixed poorly in {counted(unmixed, 'fit')}. Raise warmup and draws."
        )
    for text in messages:
        warn(text)
    if len(model.outcomes) == 1:
        forecasts, scores = forecasts.droplevel(-1), scores.droplevel(-1)
    return Backtest(forecasts, scores, len(records.keys.columns))
