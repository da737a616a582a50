"""The procedure of Rubel and Naik (2017) for a block of series: Kalman, then the minimax fits."""

from typing import NamedTuple

import numpy as np

from dynmkt.data.panel import Panel
from dynmkt.estimation import conservatism
from dynmkt.estimation.batch import Solver
from dynmkt.estimation.conservatism import Path
from dynmkt.estimation.lanes import chunk_size, take
from dynmkt.estimation.problem import Problem, Series
from dynmkt.estimation.solution import Solution, Verdict
from dynmkt.models import Model
from dynmkt.workflow.estimates import Estimates, assess, spread
from dynmkt.workflow.options import Options


class Results(NamedTuple):
    """`robust` is at γ_min, or at the γ or κ that was asked for."""

    kalman: Estimates
    robust: Estimates | None = None
    path: Path | None = None


def run(model: Model, panel: Panel, options: Options, lanes: np.ndarray) -> Results:
    """Fit series `lanes` of a panel."""
    size, zeros = chunk_size(len(panel)), np.zeros(len(lanes))
    fixed = {name: zeros + value for name, value in options.fixed.items()}
    series = Series(panel.training_y[lanes], take(panel.inputs, lanes), fixed)
    # With 1/γ as data, the Kalman fit and the minimax fits share their compiled programs.
    series = options.cast(series._replace(inverse_gamma=zeros if options.minimax else None))
    problem = Problem(model, tuple(sorted(fixed)))
    solver = Solver(problem, series, size)
    solution = solver.kalman()
    kalman = assess(model, panel, options, lanes, solution._replace(x=None), zeros)
    if not options.minimax:
        return Results(kalman)

    start = solution.x
    if options.hold_variances:
        held = [p.name for p in problem.searched if p.is_variance]
        values = {name: model.named(solution.params)[name] for name in held}
        start = start[:, [not p.is_variance for p in problem.searched]]
        problem = Problem(model, tuple(sorted([*fixed, *held])))
        solver = Solver(problem, series._replace(fixed={**series.fixed, **values}), size)

    def refit(index: np.ndarray, inverse_gamma: np.ndarray, warm: np.ndarray) -> Solution:
        return solver.robust(index, inverse_gamma, [warm])

    everyone, path = np.arange(len(lanes)), None
    if options.gamma is not None:
        inverse_gamma = zeros + 1 / options.gamma
        robust = refit(everyone, inverse_gamma, start)
    else:
        path = _trace(refit, kalman, start, options)
        inverse_gamma, robust = (
            np.nan_to_num(path.inverse_gamma[:, -1]),
            take(path.fits, np.s_[:, -1]),
        )
        robust = robust._replace(x=np.nan_to_num(robust.x).astype(start.dtype))
        if options.kappa is not None and options.kappa < 1:
            inverse_gamma = inverse_gamma / (1 - np.log(options.kappa)) if options.kappa else zeros
            robust = refit(everyone, inverse_gamma, robust.x)
        path = path._replace(fits=path.fits._replace(x=None, tangled=None, rival=None))
    robust = assess(model, panel, options, lanes, robust._replace(x=None), inverse_gamma)
    return Results(kalman, robust, path)


def _trace(
    refit: conservatism.Refit, kalman: Estimates, start: np.ndarray, options: Options
) -> Path:
    """The γ path of each series whose Kalman fit succeeded."""
    fitted = np.flatnonzero(kalman.solution.verdict == Verdict.OK)
    scored = take(kalman.from_origin, fitted)
    variances = np.where(np.isnan(scored.residual), np.nan, scored.variance)
    noise = np.array([np.nanmedian(variance) for variance in variances], float)
    path = conservatism.trace(
        lambda index, inverse_gamma, warm: refit(fitted[index], inverse_gamma, warm),
        take(kalman.solution, fitted),
        start[fitted],
        noise,
        options.path_points,
    )
    return spread(path, fitted, len(start))
