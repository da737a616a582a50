"""The procedure of Rubel and Naik (2017) for a block of series: Kalman, then the minimax fits."""

from typing import Any, NamedTuple

import numpy as np

from dynmkt.data.panel import Panel
from dynmkt.estimation import conservatism, sharing
from dynmkt.estimation.batch import Solver
from dynmkt.estimation.conservatism import Path
from dynmkt.estimation.problem import Problem, Series
from dynmkt.estimation.solution import Solution
from dynmkt.models import Model
from dynmkt.systems.lanes import chunk_size, take
from dynmkt.workflow.estimates import Estimates, assess, prepare, spread
from dynmkt.workflow.options import Options


class Results(NamedTuple):
    """`robust` is at γ_min, or at the γ or κ that was asked for. A posterior has `draws`."""

    kalman: Estimates
    robust: Estimates | None = None
    path: Path | None = None
    draws: Any = None


def run(model: Model, panel: Panel, options: Options, lanes: np.ndarray) -> Results:
    """Fit series `lanes` of a panel."""
    zeros = np.zeros(len(lanes))
    fixed = {name: zeros + value for name, value in options.fixed.items()}
    series = Series(panel.training_y[lanes], take(panel.inputs, lanes), fixed)
    # With 1/γ as data, the Kalman fit and the minimax fits share their compiled programs.
    series = options.cast(series._replace(inverse_gamma=zeros if options.minimax else None))
    problem = Problem(model, tuple(sorted(fixed)))
    derivatives = (len(problem.searched) + 1) ** 2
    size = chunk_size(len(panel), model.footprint(panel.y.shape[1]) * derivatives)
    solver = Solver(problem, series, size, options.method)
    prepare(model, panel, options)
    solution = solver.kalman()
    if options.shared:
        solution = sharing.share(solver, solution, options.shared)
    kalman = assess(model, panel, options, lanes, solution)
    if not options.minimax:
        return Results(kalman)

    variances = [p.name for p in problem.searched if p.is_variance and options.hold_variances]
    if held := [*options.shared, *variances]:
        solver = solver.fixing({name: model.named(solution.params)[name] for name in held})

    path = None
    if options.gamma is not None:
        robust = conservatism.descend(solver, solution, zeros + 1 / options.gamma)
    else:
        path = conservatism.trace(solver, solution, median_variance(kalman), options.path_points)
        robust = take(path.fits, np.s_[:, -1])
        if options.kappa is not None and options.kappa < 1:
            share = 1 / (1 - np.log(options.kappa)) if options.kappa else 0.0
            near = take(path.fits, np.s_[:, int(share * options.path_points)])
            robust = solver.robust(np.arange(len(lanes)), share * robust.inverse_gamma, near)
    return Results(kalman, assess(model, panel, options, lanes, robust), path)


def replay(
    model: Model,
    panel: Panel,
    options: Options,
    ok: np.ndarray,
    kalman: Solution,
    robust: Solution | None,
    path: Path | None,
) -> Results:
    """Results for a whole panel from estimates that are already known."""
    lanes = np.flatnonzero(ok) if ok.any() else np.arange(len(ok))

    def one(solution: Solution) -> Estimates:
        with options.arithmetic():
            found = assess(model, panel, options, lanes, take(solution, lanes))
        return spread(found, lanes, len(ok))._replace(solution=solution)

    return Results(one(kalman), robust and one(robust), path)


def median_variance(estimates: Estimates) -> np.ndarray:
    """Each series' median one-step variance of its first outcome, in the training periods."""
    variances, errors = (part[..., 0] for part in estimates.from_origin[1:3])
    used = (variance[~np.isnan(e)] for variance, e in zip(variances, errors, strict=True))
    return np.array([np.median(variances) if len(variances) else np.nan for variances in used])
