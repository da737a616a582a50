"""The procedure of Rubel and Naik (2017) for a block of series: Kalman, then the minimax fits."""

from typing import Any, NamedTuple

import numpy as np

from dynmkt.data.panel import Panel
from dynmkt.estimation import conservatism, sharing
from dynmkt.estimation.batch import Solver
from dynmkt.estimation.conservatism import Path
from dynmkt.estimation.problem import Series
from dynmkt.estimation.solution import Solution
from dynmkt.models import Model
from dynmkt.runtime.batch_map import take
from dynmkt.runtime.devices import chunk_size
from dynmkt.workflow.inference.estimates import Estimates, assess, prepare
from dynmkt.workflow.spec.options import Options


class Known(NamedTuple):
    """What is kept of `Results`: a posterior's draws, or the solutions and the path."""

    kalman: Solution | None = None
    robust: Solution | None = None
    path: Path | None = None
    draws: Any = None


class Results(NamedTuple):
    """`robust` is at γ_min, or at the γ or κ that was asked for. A posterior has `draws`."""

    kalman: Estimates
    robust: Estimates | None = None
    path: Path | None = None
    draws: Any = None

    @property
    def known(self) -> Known:
        if self.draws is not None:
            return Known(draws=self.draws)
        return Known(self.kalman.solution, self.robust and self.robust.solution, self.path)


def run(model: Model, panel: Panel, options: Options) -> Results:
    """Fit every series of a panel."""
    zeros = np.zeros(len(panel))
    fixed = {name: zeros + value for name, value in options.fixed.items()}
    series = Series(panel.training_y, panel.inputs, fixed)
    # With 1/γ as data, the Kalman fit and the minimax fits share their compiled programs.
    series = options.cast(series._replace(inverse_gamma=zeros if options.minimax else None))
    problem = options.problem(model)
    derivatives = (len(problem.searched) + 1) ** 2
    size = chunk_size(len(panel), model.footprint(panel.y.shape[1]) * derivatives)
    solver = Solver(problem, series, size, options.method, options.starts)
    prepare(model, panel, options)
    solution = solver.kalman()
    if options.shared:
        solution = sharing.share(solver, solution, options.shared)
    kalman = assess(model, panel, options, solution)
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
            robust = solver.robust(np.arange(len(panel)), share * robust.inverse_gamma, near)
    return Results(kalman, assess(model, panel, options, robust), path)


def replay(model: Model, panel: Panel, options: Options, known: Known) -> Results:
    """Results for every series of a panel, from estimates or draws that are already known."""
    with options.arithmetic():
        if known.kalman is None:
            from dynmkt.workflow.inference import sampling  # loads NumPyro

            return sampling.assess(model, panel, options, known.draws)
        robust = known.robust and assess(model, panel, options, known.robust)
        return Results(assess(model, panel, options, known.kalman), robust, known.path)


def median_variance(estimates: Estimates) -> np.ndarray:
    """Each series' median one-step variance of its first outcome, in the training periods."""
    variances, errors = (part[..., 0] for part in estimates.from_origin[1:3])
    used = (variance[~np.isnan(e)] for variance, e in zip(variances, errors, strict=True))
    return np.array([np.median(variances) if len(variances) else np.nan for variances in used])
