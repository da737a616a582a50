"""Each series' status. Those that cannot be fitted are set aside first, and so spoil no batch."""

from collections.abc import Iterator

import numpy as np

from dynmkt.data.panel import Panel
from dynmkt.errors import counted
from dynmkt.estimation.solution import Verdict
from dynmkt.models import Model
from dynmkt.workflow.inference.results import Results, median_variance
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.specify import rows_needed

_FAILURES = {
    Verdict.NOT_CONVERGED: "The optimiser found no maximum. The model may not suit this series.",
    Verdict.NOT_FINITE: "The criterion is not finite at any starting value. Check the model's "
    "system and any fixed values.",
    Verdict.NOT_LINEAR: "A parameter that is declared linear does not enter linearly. Correct the "
    "model's declaration.",
    Verdict.EXACT_FIT: "The model leaves no noise that this precision can resolve. Check that no "
    "input repeats the outcome; in float32, use float64 or subtract a constant from the outcome.",
    Verdict.TOO_SHORT: "The first observations only determine the starting state, and too few "
    "are left after them. Add data, or use a smaller model.",
}


def unsuitable_series(model: Model, panel: Panel, among: np.ndarray) -> Iterator[tuple[int, str]]:
    """The series that the model rules out, holdout included, and why."""
    if (validate := model.data_needs.validate_series) is not None:
        for i in np.flatnonzero(among).tolist():
            if fault := validate(*panel.opening(i, panel.length[i])):
                yield i, fault


def _unmixable_series(
    model: Model, panel: Panel, options: Options, among: np.ndarray
) -> Iterator[tuple[int, str]]:
    """The series on which the model knows that chains do not mix, and why.

    It knows that only of its own priors and the default sampler, so a user who chooses either is
    not refused.
    """
    settings, find_fault = options.sampling, model.sampler_hints.mixing_fault
    if settings is None or find_fault is None:
        return
    if settings.method != "auto" or settings.max_tree_depth:
        return
    if settings.priors or options.fixed or options.bounds:
        return
    for i in np.flatnonzero(among).tolist():
        if fault := find_fault(*panel.opening(i, panel.train[i])):
            yield i, f"{fault} To sample it all the same, give method='nuts' (--method nuts)."


def screen(model: Model, panel: Panel, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """Each series' status, which is "ok" if it is worth fitting, and the reason if it is not."""
    y = panel.training_y
    seen = ~np.isnan(y)
    rows = seen.any(axis=2).sum(axis=1)
    needed, unknowns = rows_needed(model, options)
    sparing = options.sampling is None and model.data_needs.min_rows is None
    flat = np.where(seen, y, -np.inf).max(axis=1) <= np.where(seen, y, np.inf).min(axis=1)

    status, reason = np.full(len(panel), "ok", object), np.full(len(panel), "", object)
    for i in np.flatnonzero((rows < needed) | flat.any(axis=1)):
        if rows[i] < needed:
            before = f" before the holdout of {options.holdout}" if options.holdout else ""
            status[i] = "too_short" if panel.length[i] else "no_data"
            reason[i] = (
                f"It has {counted(rows[i], 'usable row')}{before}, and {unknowns} "
                f"need at least {needed}. Add data{' or use fewer columns' * sparing}."
            )
        else:
            status[i] = "constant"
            reason[i] = (
                f"'{model.outcomes[flat[i].argmax()]}' never varies, so there is nothing to "
                "explain."
            )
    reason[model.data_needs.launches & (panel.length == 0)] = "It has no sale yet."
    for i, fault in unsuitable_series(model, panel, status == "ok"):
        status[i], reason[i] = "unsuitable", fault
    for i, fault in _unmixable_series(model, panel, options, status == "ok"):
        status[i], reason[i] = "unsuitable", fault
    if options.precision == "float32":  # covariances hold the units' fourth power
        scales = np.stack([panel.inputs.scales[name] for name in model.outcomes], axis=1)
        extreme = (status == "ok") & (np.abs(np.log10(scales)) > 7).any(axis=1)
        status[extreme] = "out_of_range"
        reason[extreme] = "The outcome's spread is outside 1e-7 to 1e7. Rescale it, or use float64."
    return status, reason


def failures(results: Results) -> Iterator[tuple[int, str, str]]:
    """The series whose fit failed, each with its status and the reason."""
    kalman = results.kalman.solution.verdict
    for i in np.flatnonzero(kalman != Verdict.OK).tolist():
        yield i, Verdict(kalman[i]).name.lower(), _FAILURES[Verdict(kalman[i])]
    if results.robust is None:
        return
    if (lost := (kalman == Verdict.OK) & (results.robust.solution.verdict != Verdict.OK)).any():
        variance = median_variance(results.kalman)
        for i in np.flatnonzero(lost).tolist():
            reason = (
                "The Kalman fit succeeds, but no minimax fit is found at this gamma. Gamma is in "
                "the outcome's squared units and is seldom useful below the prediction variance, "
                f"here {variance[i]:.3g}. Raise it, or use kappa."
            )
            yield i, "gamma_too_small", reason
