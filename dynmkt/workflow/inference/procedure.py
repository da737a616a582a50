"""The procedure of Rubel and Naik (2017) for a block of series: Kalman, then the minimax fits."""

import numpy as np

from dynmkt.data.panel import Panel
from dynmkt.estimation import conservatism, sharing
from dynmkt.estimation.batch import Solver
from dynmkt.estimation.problem import Series
from dynmkt.models import Model
from dynmkt.models.base.model import footprint
from dynmkt.runtime.batch_map import take
from dynmkt.runtime.devices import chunk_size
from dynmkt.workflow.inference.estimates import assess, prepare
from dynmkt.workflow.inference.results import Results, median_variance
from dynmkt.workflow.spec.options import Options


def run(model: Model, panel: Panel, options: Options) -> Results:
    """Fit every series of a panel."""
    zeros = np.zeros(len(panel))
    fixed = {name: zeros + value for name, value in options.fixed.items()}
    series = Series(panel.training_y, panel.inputs, fixed)
    # With 1/γ as data, the Kalman fit and the minimax fits share their compiled programs.
    series = options.cast(series._replace(inverse_gamma=zeros if options.minimax else None))
    problem = options.problem(model)
    derivatives = (len(problem.searched) + 1) ** 2
    size = chunk_size(len(panel), footprint(model, panel.y.shape[1]) * derivatives)
    solver = Solver(problem, series, size, options.method, options.starts)
    prepare(model, panel, options)
    solution = solver.kalman()
    if options.shared:
        solution = sharing.share(solver, solution, options.shared)
    kalman = assess(model, panel, options, solution)
    if not options.minimax:
        return Results(kalman)

    variances = [p.name for p in problem.searched if p.is_variance and options.hold_variances]
    if frozen := [*options.shared, *variances]:
        solver = solver.fixing({name: model.named(solution.params)[name] for name in frozen})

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
