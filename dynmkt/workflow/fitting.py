"""`dm.fit`."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
from tqdm.auto import tqdm

from dynmkt.data import panel as panels
from dynmkt.data.records import bind, records
from dynmkt.data.table import Table
from dynmkt.errors import DataWarning, InputError
from dynmkt.estimation.lanes import join
from dynmkt.estimation.solution import Verdict
from dynmkt.models import Model
from dynmkt.models.model import names
from dynmkt.workflow import notes, procedure
from dynmkt.workflow.estimates import spread
from dynmkt.workflow.options import Options
from dynmkt.workflow.result import Fit
from dynmkt.workflow.screening import FAILURES, screen
from dynmkt.workflow.study import Study

# Series fitted between two ticks of the progress bar. It also bounds the working memory.
_BLOCK, _PATH_BLOCK = 1024, 128


def fit(
    model: Model,
    data: Any,
    *,
    date: str | None = None,
    by: str | Iterable[str] | None = None,
    holdout: int = 0,
    gaps: Literal["mean", "zero", "error"] = "mean",
    fixed: Mapping[str, float] | None = None,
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
    """Estimate a model for each series in a frame, by maximum likelihood or the minimax criterion.

    Args:
        date: The column of dates or period numbers. Without it, rows are consecutive periods.
        by: The columns that tell series apart.
        holdout: Each series' last periods, which are predicted and inform no estimate.
        gaps: What unknown spend is taken as: the spend whose response is the training mean,
            zero, or an error.
        fixed: Values of parameters that are not to be estimated.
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
    if not isinstance(model, Model):
        raise InputError(
            f"fit takes a model and then the data; it was given {type(model).__name__} first."
        )
    options = Options(
        date=date,
        by=names(by),
        holdout=holdout,
        gaps=gaps,
        fixed={name: float(value) for name, value in (fixed or {}).items()},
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
    table = Table(data)
    model = bind(model, table, options.by + names(date))
    options.check(model)
    laid_out = panels.build(records(table, model, date, options.by), model, holdout, gaps)
    study = estimate(model, laid_out, options, table.source, progress)
    for text in notes.warnings(study):
        warnings.warn(text, DataWarning, stacklevel=2)
    return Fit(study)


def estimate(
    model: Model, panel: panels.Panel, options: Options, source: str, progress: bool | None
) -> Study:
    """Fit every series of a panel that can be fitted."""
    status, reason = screen(model, panel, options)
    lanes = np.flatnonzero(status == "ok")
    if not len(lanes):
        which = f"No series in {source} can be fitted. Take {panels.describe(panel.keys, 0)}"
        raise InputError(f"{which if options.by else f'Cannot fit {source}'}. {reason[0]}")

    step = _PATH_BLOCK if options.minimax and options.gamma is None else _BLOCK
    blocks, hidden = [], None if progress is None else not progress
    bar = tqdm(
        total=len(lanes), desc="Fitting", unit=" series", delay=1, leave=False, disable=hidden
    )
    with options.arithmetic(), bar:
        for block in np.array_split(lanes, -(-len(lanes) // step)):
            blocks.append(procedure.run(model, panel, options, block))
            bar.update(len(block))
    results: procedure.Results = spread(join(blocks), lanes, len(panel))

    for estimates in filter(None, (results.kalman, results.robust)):
        for i in np.flatnonzero((status == "ok") & (estimates.solution.verdict != Verdict.OK)):
            verdict = Verdict(estimates.solution.verdict[i])
            status[i], reason[i] = verdict.name.lower(), FAILURES[verdict]
    return Study(model, panel, options, source, status, reason, results)
