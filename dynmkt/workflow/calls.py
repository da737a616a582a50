"""`dm.fit` and `dm.load`."""

import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Literal

from dynmkt.data.panel import build
from dynmkt.errors import DataWarning
from dynmkt.models import Model
from dynmkt.workflow import notes, storage
from dynmkt.workflow.fitting import estimate, take_in
from dynmkt.workflow.options import Options
from dynmkt.workflow.result import Fit


def fit(
    model: Model,
    data: Any,
    *,
    date: str | None = None,
    by: str | Iterable[str] | None = None,
    date_format: str | None = None,
    sum_to: Literal["week", "month"] | None = None,
    channel: str | None = None,
    amount: str | None = None,
    spend: Any = None,
    money: str | Iterable[str] | None = None,
    holdout: int = 0,
    gaps: Literal["mean", "zero", "error"] = "mean",
    fixed: Mapping[str, float] | None = None,
    shared: str | Iterable[str] | None = None,
    method: Literal["newton", "em", "bhhh"] = "newton",
    robust: bool = False,
    kappa: float | None = None,
    gamma: float | None = None,
    panel: Literal["A", "B", "C", "D"] | None = None,
    hold_variances: bool = False,
    path_points: int = 20,
    draws: int = 10_000,
    seed: int = 0,
    precision: Literal["float64", "float32"] = "float64",
    progress: bool | None = None,
) -> Fit:
    """Estimate a model for each series in a table, by maximum likelihood or the minimax criterion.

    Args:
        data: A pandas or polars frame, or the path of a file.
        date: The column of dates or period numbers. By default it is the one column or index of
            dates; with none, rows are consecutive periods.
        by: The columns that tell series apart.
        date_format: "dmy", "mdy", "ymd", "excel", "number" or a `strptime` pattern, if in doubt.
        sum_to: Sum daily rows to these periods. Controls are averaged.
        channel, amount: For spend in long form, the columns of channel names and of amounts.
        spend: The table that holds those, if `data` does not.
        money: The media that are money, beyond those that show a currency.
        holdout: Each series' last periods, which are predicted and inform no estimate.
        gaps: What unknown spend is taken as: the spend whose response is the training mean,
            zero, or an error.
        fixed: Values of parameters that are not to be estimated.
        shared: Parameters that have one value for all series. Minimax fits hold them at their
            Kalman estimates.
        method: The optimiser that climbs from each start. Newton's method always finishes.
        robust: Also fit the minimax filter from γ = ∞ down to γ_min, and let the residual tests
            choose a panel for each series.
        kappa: Use the minimax fit at this conservatism, from 0 (Kalman) to 1 (γ_min).
        gamma: Use the minimax fit at this γ, which has the units of the outcome's variance.
        panel: Overrule the tests. A is Kalman, B Kalman with sandwich errors, C minimax, and D
            minimax with sandwich errors.
        hold_variances: Keep the variances at their Kalman estimates in the minimax fits.
        path_points: The number of values of γ on the path.
        draws: The number of draws of the estimates behind the intervals of derived quantities.
        seed: With each series' key, it determines those draws.
        progress: Whether long work shows a progress bar. By default it does at a terminal.

    Raises:
        InputError: If the data or options are faulty, or no series is fit to be estimated.
    """
    options = Options.of(
        date=date,
        by=by,
        date_format=date_format,
        sum_to=sum_to,
        channel=channel,
        amount=amount,
        money=money,
        holdout=holdout,
        gaps=gaps,
        fixed=fixed,
        shared=shared,
        method=method,
        robust=robust,
        kappa=kappa,
        gamma=gamma,
        panel=panel,
        hold_variances=hold_variances,
        path_points=path_points,
        draws=draws,
        seed=seed,
        precision=precision,
    )
    records, model, options = take_in(model, data, spend, options)
    study = estimate(model, records, build(records, model, gaps, holdout), options, progress)
    for text in notes.warnings(study):
        warnings.warn(text, DataWarning, stacklevel=2)
    return Fit(study)


def load(path: str | os.PathLike[str], model: Model | None = None) -> Fit:
    """Open a saved fit. Nothing is refitted, and nothing in the file is run.

    `model` is needed only for your own model, if its class is not yet defined or its fields are
    not plain values.
    """
    return Fit(storage.unpack(path, model))
