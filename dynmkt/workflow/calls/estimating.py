"""`dm.fit`, `dm.sample` and `dm.load`."""

import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Literal

from dynmkt.data.panel import build
from dynmkt.errors import DataWarning
from dynmkt.models import Model
from dynmkt.workflow.analysis import notes
from dynmkt.workflow.analysis.time_varying import Drifted
from dynmkt.workflow.inference.study import Study
from dynmkt.workflow.jobs import manifest, output, storage
from dynmkt.workflow.jobs.fitting import estimate, take_in
from dynmkt.workflow.jobs.running import Runner
from dynmkt.workflow.results.base import Fit
from dynmkt.workflow.results.drifting import DriftingFit
from dynmkt.workflow.results.posterior import Posterior
from dynmkt.workflow.spec.options import USUAL_DRAWS, Options


def fit(
    model: Model,
    data: Any,
    *,
    date: str | Iterable[str] | None = None,
    by: str | Iterable[str] | None = None,
    date_format: str | None = None,
    sum_to: Literal["week", "month"] | None = None,
    repeats: Literal["error", "sum"] = "error",
    channel: str | None = None,
    amount: str | None = None,
    spend_table: Any = None,
    money: str | Iterable[str] | None = None,
    holdout: int = 0,
    gaps: Literal["mean", "zero", "error"] = "mean",
    fixed: Mapping[str, float] | None = None,
    starts: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    shared: str | Iterable[str] | None = None,
    method: Literal["newton", "em", "bhhh"] = "newton",
    robust: bool = False,
    kappa: float | None = None,
    gamma: float | None = None,
    panel: Literal["A", "B", "C", "D"] | None = None,
    hold_variances: bool = False,
    path_points: int = 20,
    extension: str = "last",
    degree: int | None = None,
    lifts: Any = None,
    draws: int = USUAL_DRAWS,
    seed: int = 0,
    precision: Literal["float64", "float32"] = "float64",
    progress: bool | None = None,
    executor: Any = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Fit:
    """Estimate a model for each series in a table, by maximum likelihood or the minimax criterion.

    A model that needs its priors, such as `MarketingMix`, gets `sample` with method="laplace".

    Args:
        data: A pandas or polars frame, or the path of a file.
        date: The column of dates or period numbers, or several columns such as ["year", "week"].
            By default dates are found by their content. If there are none, the rows are taken as
            consecutive periods, oldest first, with a warning. "none" asks for that.
        by: The columns that tell series apart.
        date_format: If the cells leave it in doubt: "dmy", "mdy", "ymd", "ym", "yq", "yw", "yp",
            "excel", "excel1904", "unix", "number" or a `strptime` pattern.
        sum_to: Sum daily rows to these periods. Controls are averaged.
        repeats: "sum" adds up the rows of one series and date, such as one for each order or
            campaign, and averages their controls. By default they are an error.
        channel, amount: For spend in long form, the columns of channel names and of amounts.
        spend_table: The table that holds those, if `data` does not.
        money: The media that are money, beyond those that show a currency.
        holdout: Each series' last periods, which are predicted and inform no estimate.
        gaps: What unknown spend is taken as: the spend whose response is the training mean,
            zero, or an error.
        fixed: Values of parameters that are not to be estimated.
        starts: Starting values by parameter, in the data's units, such as {"carryover": 0.8}. The
            optimiser climbs from them as well as from its own starts, and keeps the best peak.
        bounds: A (lower, upper) range by parameter, in the data's units, such as
            {"tv": (0, None)}. None leaves that end as the model has it.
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
        extension: How a forecast extends parameters that drift: "last", "mean", "chebyshev",
            "pool",
            "reverting", "draws", "spline", "var", "koyck", or "auto" to choose by validation.
        degree: The Chebyshev polynomial's. By default validation chooses from 0 to 2.
        lifts: For `MarketingMix`, a table of lift tests.
        draws: The number of draws of the estimates behind the intervals of derived quantities.
            For `MarketingMix` they are the draws of the normal approximation, 1,000 unless given.
        seed: It determines those draws.
        progress: Whether long work shows a progress bar. By default it does at a terminal.
        executor: A Dask `Client`, or any `concurrent.futures` executor, to run the chunks on.
        chunk_size: The most series in a chunk, which is what a worker gets and a checkpoint keeps.
        checkpoint: A folder for finished chunks. The same call resumes from it, and another call
            is refused.

    Raises:
        InputError: If the data or options are faulty, or no series is fit to be estimated.
    """
    options = Options.of(
        date=date,
        by=by,
        date_format=date_format,
        sum_to=sum_to,
        repeats=repeats,
        channel=channel,
        amount=amount,
        money=money,
        holdout=holdout,
        gaps=gaps,
        fixed=fixed,
        starts=starts,
        bounds=bounds,
        shared=shared,
        method=method,
        robust=robust,
        kappa=kappa,
        gamma=gamma,
        panel=panel,
        hold_variances=hold_variances,
        path_points=path_points,
        extension=extension,
        degree=degree,
        lifts=lifts,
        draws=draws,
        seed=seed,
        precision=precision,
    )
    return _shown(
        _study(
            model, data, spend_table, options, Runner(progress, executor, chunk_size, checkpoint)
        )
    )


def sample(
    model: Model,
    data: Any,
    *,
    date: str | Iterable[str] | None = None,
    by: str | Iterable[str] | None = None,
    holdout: int = 0,
    priors: Mapping[str, Any] | None = None,
    expected_size: float | None = None,
    forced: str | Iterable[str] | None = None,
    inclusion: Mapping[str, float] | None = None,
    information: float = 0.01,
    lifts: Any = None,
    errors: Literal["gaussian", "student"] = "gaussian",
    method: Literal[
        "auto", "metropolis", "nuts", "gibbs", "laplace", "pmmh", "particle_gibbs"
    ] = "auto",
    particles: int | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    spend_table: Any = None,
    progress: bool | None = None,
    executor: Any = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Posterior:
    """Draw from a model's posterior for each series in a table.

    Args:
        priors: NumPyro distributions by parameter, in the data's units, in place of the defaults.
        expected_size: How many inputs are expected to matter. Giving it puts spike-and-slab priors
            on their effects, as a `BSTS` model does anyway with a size of 1.
        forced: Columns that are always in the model, and do not count towards that size.
        inclusion: The prior probability of some columns, which do not count towards it either.
        information: The weight of the slab, in observations. More shrinks the effects more.
        lifts: For `MarketingMix`, a table of lift tests, which count as evidence.
        errors: "student" gives the observation noise a t distribution, which resists outliers.
        method: How the nonlinear parameters move, with the states and effects integrated out: by
            default "metropolis" for up to 8 and "nuts" for more. "gibbs" is the paper's sampler.
            "laplace" is the quick normal approximation at the mode, with one chain's draws.
            For a nonlinear model, "pmmh" and "particle_gibbs" are exact.
        particles: For a nonlinear model, how many correct its filter, or 0 for none. By default
            `Wearout` and the exact samplers take as many as they need, and other models none.
        warmup, draws: The sweeps of each chain that are dropped, and that are kept. The defaults
            are 500 and 1,000, but see docs/mix.md for those of `MarketingMix`.
        seed: With each series' key, it determines every draw.
        date, by, holdout, spend_table, progress, executor, chunk_size, checkpoint: As for `fit`.
        options: The others of `fit` that describe the data, and `gaps` and `fixed`.
    """
    settings = Options.sampled(
        date=date,
        by=by,
        holdout=holdout,
        priors=priors,
        expected_size=expected_size,
        forced=forced,
        inclusion=inclusion,
        information=information,
        lifts=lifts,
        errors=errors,
        method=method,
        particles=particles,
        chains=chains,
        warmup=warmup,
        draws=draws,
        seed=seed,
        **options,
    )
    return Posterior(
        _study(
            model, data, spend_table, settings, Runner(progress, executor, chunk_size, checkpoint)
        )
    )


def _study(model: Model, data: Any, spend_table: Any, options: Options, runner: Runner) -> Study:
    records, model, options = take_in(model, data, spend_table, options)
    panel = build(records, model, options.gaps, options.holdout)
    study = estimate(model, records, panel, options, runner)
    for text in notes.warnings(study):
        warnings.warn(text, DataWarning, stacklevel=3)
    return study


def load(path: str | os.PathLike[str], model: Model | None = None) -> Fit:
    """Open a saved fit or posterior, or its folder. Nothing is refitted, or run from the file.

    `model` is needed only for your own model, if its class is not yet defined or its fields are
    not plain values.
    """
    path = os.path.join(path, manifest.FIT) if os.path.isdir(output.expanded(path)) else path
    return _shown(storage.unpack(path, model))


def _shown(study: Study) -> Fit:
    if study.options.sampling is not None:
        return Posterior(study)
    return DriftingFit(study) if isinstance(study, Drifted) else Fit(study)
