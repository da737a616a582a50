"""`dm.fit`, `dm.sample` and `dm.load`."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from typing import Any, Literal

from dynmkt.data.panel import build
from dynmkt.errors import InputError, warn
from dynmkt.models import Family, Model
from dynmkt.report.naming import Naming
from dynmkt.runtime.progress import doing
from dynmkt.workflow.analysis import notes
from dynmkt.workflow.analysis.base import Analysis
from dynmkt.workflow.analysis.time_varying import TimeVaryingAnalysis
from dynmkt.workflow.jobs import manifest, output, storage
from dynmkt.workflow.jobs.fitting import estimate
from dynmkt.workflow.jobs.running import Runner
from dynmkt.workflow.results import geo
from dynmkt.workflow.results.analysing import analyse
from dynmkt.workflow.results.base import Result
from dynmkt.workflow.results.drifting import DriftingFit
from dynmkt.workflow.results.fit import Fit
from dynmkt.workflow.results.posterior import Posterior
from dynmkt.workflow.spec.options import DEFAULT_DRAWS, DEFAULT_REPLICATES, Options
from dynmkt.workflow.spec.specify import specify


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
    pooled: bool | str | Iterable[str] = False,
    method: Literal["newton", "em", "bhhh"] = "newton",
    robust: bool = False,
    kappa: float | None = None,
    gamma: float | None = None,
    panel: Literal["A", "B", "C", "D"] | None = None,
    hold_variances: bool = False,
    path_points: int = 20,
    bootstrap: int = DEFAULT_REPLICATES,
    extension: str = "last",
    degree: int | None = None,
    lifts: Any = None,
    stress: bool = False,
    draws: int = DEFAULT_DRAWS,
    seed: int = 0,
    precision: Literal["float64", "float32"] = "float64",
    progress: bool | None = None,
    executor: Any = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    labels: Mapping[str, str] | None = None,
    groups: Mapping[str, str | Iterable[str]] | None = None,
) -> Result:
    """Estimate a model for each series in a table, by maximum likelihood or the minimax criterion.

    Args:
        model: The model to estimate, such as `dm.models.NerloveArrow("sales", media="tv")`.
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
        gaps: What unknown spend is taken as: the spend whose response is the training mean ("mean")
            or zero ("zero"). With "error" it is refused.
        fixed: Values of parameters that are not to be estimated.
        starts: Starting values by parameter, in the data's units, such as {"carryover": 0.8}. The
            optimiser runs from them as well as from its own starts, and keeps the best optimum.
        bounds: A (lower, upper) range by parameter, in the data's units, such as
            {"tv": (0, None)}. None leaves that end as the model has it.
        shared: Parameters that have one value for all series. Minimax fits hold them at their
            Kalman estimates.
        pooled: Parameters that are partly pooled, as in a hierarchical linear model: each is normal
            across the series, with a mean and a spread that are estimated. True pools the effects
            and the carry-over. See docs/how-to/pool.md.
        method: The optimiser to run from each start. Whichever is chosen, Newton's method takes the
            last steps.
        robust: Also fit the minimax filter from γ = ∞ down to γ_min, and let the residual tests
            choose a panel for each series.
        kappa: Use the minimax fit at this conservatism, from 0 (Kalman) to 1 (γ_min).
        gamma: Use the minimax fit at this γ, which has the units of the outcome's variance.
        panel: Overrule the tests. A is Kalman, B Kalman with sandwich errors, C minimax, and D
            minimax with sandwich errors.
        hold_variances: Keep the variances at their Kalman estimates in the minimax fits.
        path_points: The number of values of γ on the path.
        bootstrap: The number of replicates behind the intervals of a series in panel C or D. With
            0 it has only the paper's intervals, which do not allow for the minimax bias.
        extension: How a forecast extends parameters that drift: "last", "mean", "chebyshev",
            "pool", "reverting", "draws", "spline", "var", "koyck", or "auto" to choose by
            validation.
        degree: The degree of the Chebyshev polynomial. By default validation chooses from 0 to 2.
        lifts: For `MarketingMix`, a table of lift tests.
        stress: For `MarketingMix`, add the checks that need refits: see docs/reference/warnings.md.
        draws: The number of draws of the estimates behind the intervals of derived quantities.
            For `MarketingMix` they are the draws of the normal approximation, 1,000 unless given.
        seed: The random seed of those draws, and with each series' key that of its bootstrap.
        precision: The floating-point type of the arithmetic, "float64" or "float32".
        progress: Whether long work shows its progress. By default a terminal or notebook does.
        executor: A Dask `Client`, or any `concurrent.futures` executor, to run the chunks on.
        chunk_size: The most series in a chunk, which is what a worker gets and a checkpoint keeps.
        checkpoint: A folder for finished chunks. The same call resumes from it, and another call
            is refused.
        labels: Names to show for channels and controls, such as {"mdsp_vidtr": "TV"}.
        groups: Groups of them, which returns, explanations and plans add up: either by column, as
            in {"hldy_*": "Holidays"}, or by group, as in {"Digital": ["search", "social"]}.

    Returns:
        A `Fit`, which is a `DriftingFit` if some parameters drift. A model that needs its priors,
        such as `MarketingMix`, has no maximum-likelihood fit. It gets a `Posterior`: the quick
        normal approximation that `sample` gives with method="laplace".

    Raises:
        InputError: If the data or options are faulty, or no series can be estimated.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> dm.fit(model, dm.demo_data(), by="province")
        <Fit of NerloveArrow: 5 of 5 series fitted>
    """
    return shown(*_analysis(Options.of, **locals()))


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
    stress: bool = False,
    errors: Literal["gaussian", "student"] | Family = "gaussian",
    method: Literal[
        "auto", "metropolis", "nuts", "gibbs", "laplace", "pmmh", "particle_gibbs"
    ] = "auto",
    particles: int | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    target_accept: float | None = None,
    max_tree_depth: int | None = None,
    seed: int = 0,
    spend_table: Any = None,
    progress: bool | None = None,
    executor: Any = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    labels: Mapping[str, str] | None = None,
    groups: Mapping[str, str | Iterable[str]] | None = None,
    **options: Any,
) -> Posterior:
    """Draw from a model's posterior for each series in a table.

    Args:
        model, data: As for `fit`.
        priors: NumPyro distributions by parameter, in the data's units, in place of the defaults.
        expected_size: How many inputs are expected to matter. Giving it puts spike-and-slab priors
            on their effects, as a `BSTS` model does anyway with a size of 1.
        forced: Columns that are always in the model, and do not count towards that size.
        inclusion: The prior probability of some columns, which do not count towards it either.
        information: The weight of the prior on an included effect (the slab), in observations. A
            larger weight shrinks the effects more.
        lifts: For `MarketingMix`, a table of lift tests, which count as evidence.
        stress: For `MarketingMix`, add the checks that need refits: see docs/reference/warnings.md.
        errors: The `Family` of the observation errors, or its name. "student" gives them a t
            distribution, which resists outliers.
        method: The sampler of the nonlinear parameters, with the states and effects integrated out:
            by default "metropolis" for up to 8 and "nuts" for more. "gibbs" is the Gibbs sampler of
            Gallego et al. "laplace" is the quick normal approximation at the mode, with one chain's
            draws. For a nonlinear model, "pmmh" and "particle_gibbs" are exact.
        particles: For a nonlinear model, the number of particles that correct its filter, or 0 for
            none. By default `Wearout` and the exact samplers take as many as they need, and other
            models none.
        chains: The number of MCMC chains.
        warmup, draws: The draws of each chain that are discarded as warm-up, and that are kept. The
            defaults are 500 and 1,000, but see docs/explanation/mix.md for those of `MarketingMix`.
        target_accept: The acceptance rate that warm-up tunes NUTS to. A higher one takes shorter
            steps and diverges less. The default is 0.85, or 0.95 for `MarketingMix`.
        max_tree_depth: The most times that NUTS doubles a trajectory. The default is 7.
        seed: The random seed. Together with a series' key, it determines that series' draws.
        date, by, holdout, spend_table, progress, executor, chunk_size, checkpoint: As for `fit`.
        labels, groups: As for `fit`.
        options: The others of `fit` that describe the data, and `gaps` and `fixed`.

    Returns:
        A `Posterior`.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> alberta = dm.demo_data().query("province == 'Alberta'")
        >>> dm.sample(model, alberta, method="laplace").draws().shape
        (1000, 5)
    """
    arguments = dict(locals())
    return Posterior(*_analysis(Options.sampled, **arguments.pop("options"), **arguments))


def _analysis(
    read: Callable[..., Options],
    model: Model,
    data: Any,
    spend_table: Any,
    labels: Any,
    groups: Any,
    **arguments: Any,
) -> tuple[Analysis, Naming]:
    """Check the call, read the data, estimate, and warn of what the analysis finds."""
    running = {field.name: arguments.pop(field.name) for field in fields(Runner)}
    options, runner = read(**arguments), Runner(**running)
    with doing("", runner.progress):
        with doing("Reading the data"):
            records, model, options = specify(model, data, spend_table, options)
            naming = Naming().updated(model.drivers, labels, groups)
            panel = build(records, model, options.gaps, options.holdout)
        analysis = analyse(estimate(model, records, panel, options, runner))
        with doing("Checking the fit"):
            texts = notes.warnings(analysis)
    for text in texts:
        warn(naming.text(text))
    return analysis, naming


@doing("Opening the fit")
def load(path: str | os.PathLike[str], model: Model | None = None) -> Result | Any:
    """Open a saved result, or its folder. Nothing is refitted, and no code in the file is run.

    Args:
        path: A file that `save` wrote, or a folder that `write` or `--out` wrote.
        model: Your own model, which is needed only if its class is not yet defined or its fields
            are not plain values.

    Returns:
        The `Fit` or `Posterior` that was saved, or the `dm.geo.Experiment` or `dm.geo.Design`. A
        folder that holds several of these gives the first in that order.

    Example:
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> dm.fit(model, dm.demo_data(), by="province").save("donations.dynmkt")
        >>> dm.load("donations.dynmkt")
        <Fit of NerloveArrow: 5 of 5 series fitted>
    """
    if os.path.isdir(output.expanded(path)):
        files = [
            os.path.join(path, n) for n in (manifest.FIT, geo.Experiment.FILE, geo.Design.FILE)
        ]
        path = next((file for file in files if output.expanded(file).exists()), files[0])
    stored, arrays = storage.unzipped(path)
    with storage.reading(path):
        if stored["format"] == storage.GEO_FORMAT:
            return geo.reopened(stored)
        study, naming = storage.unpack(stored, arrays, model)
    return shown(analyse(study), naming)


def opened(fit: Result | str | os.PathLike[str]) -> Result:
    """A result, or the one that is saved at a path."""
    if not isinstance(fit, Result | str | os.PathLike):
        raise InputError(f"Give a fit or the path of a saved one, and not {type(fit).__name__}.")
    result = fit if isinstance(fit, Result) else load(fit)
    if not isinstance(result, Result):
        raise InputError(f"{fit} holds a geo design or experiment. Give a fitted model.")
    return result


def shown(analysis: Analysis, naming: Naming) -> Result:
    if analysis.options.sampling is not None:
        return Posterior(analysis, naming)
    return (DriftingFit if isinstance(analysis, TimeVaryingAnalysis) else Fit)(analysis, naming)
