"""The procedure of Rubel and Naik (2017) for a block of series: Kalman, then the minimax fits."""

import numpy as np

from dynmkt.data.panel import Panel
from dynmkt.estimation import conservatism, differencing, importance
from dynmkt.estimation.batch import Solver, evaluated
from dynmkt.estimation.problem import Problem, Series
from dynmkt.estimation.refitting import pooling, sharing
from dynmkt.estimation.refitting.bootstrap import bootstrap
from dynmkt.estimation.solution import Verdict
from dynmkt.models import Model
from dynmkt.models.base.model import footprint
from dynmkt.runtime.batch_map import join, put, side_by_side, take
from dynmkt.runtime.devices import chunk_size, on_cpu
from dynmkt.workflow.inference.estimates import Estimates, assess, prepare
from dynmkt.workflow.inference.results import Results, median_variance
from dynmkt.workflow.spec.options import Options

_IN_CACHE = 16  # series whose second derivatives in Schur's recursion fit in a core's cache


def run(model: Model, panel: Panel, options: Options) -> Results:
    """Fit every series of a panel."""
    zeros = np.zeros(len(panel))
    fixed = {name: zeros + value for name, value in options.fixed.items()}
    fixed = {name: panel.inputs.facts[name] for name in model.search_hints.held} | fixed
    series = Series(panel.training_y, panel.inputs, fixed)
    # With 1/γ as data, the Kalman fit and the minimax fits share their compiled programs.
    series = options.cast(series._replace(inverse_gamma=zeros if options.minimax else None))
    problem = options.problem(model).fixing(fixed)
    if model.search_hints.held and not (problem.searched or problem.linear):
        prepare(model, panel, options)
        return Results(assess(model, panel, options, evaluated(problem, series)))
    if not (options.is_joint or options.minimax):
        return Results(_separately(problem, series, panel, options))
    if pooled := options.pooled_names(model):
        problem, series = pooling.penalised(problem, series, pooled)
    solver = _solver(problem, series, options)
    prepare(model, panel, options)
    solution = solver.kalman()
    if pooled:
        solution, shrunk = pooling.pool(solver, solution, pooled)
        return Results(assess(model, panel, options, solution), pooling=shrunk)
    if options.shared:
        solution = sharing.share(solver, solution, options.shared)
    kalman = assess(model, panel, options, solution)
    if not options.minimax:
        return Results(kalman)

    variances = [p.name for p in problem.searched if p.is_variance and options.hold_variances]
    estimates = model.named(solution.params)
    if options.shared:
        solver = solver.fixing({name: estimates[name] for name in options.shared})
    unheld = solver
    if variances:
        solver = solver.fixing({name: estimates[name] for name in variances})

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
    results = Results(kalman, assess(model, panel, options, robust), path)
    if not options.bootstrap:
        return results
    chosen = results.uses_robust(options) & (robust.verdict == Verdict.OK)
    errors = bootstrap(unheld, solution, chosen, options.seeds(panel.keys), options.bootstrap)
    return results._replace(bootstrap=errors)


def _separately(problem: Problem, series: Series, panel: Panel, options: Options) -> Estimates:
    """Each series' own Kalman fit, by the quickest likelihood that is exact for it."""
    model = problem.model
    size = chunk_size(len(panel), footprint(model, panel.y.shape[1]))
    groups = differencing.groups(problem, series, size)
    solvers = [_solver(problem, group.series, options) for group in groups]
    prepare(model, panel, options)
    importance.prepare(problem, series)
    order = np.argsort(np.concatenate([group.indices for group in groups]))
    # The Kalman filter's group is last. It may take long, so it stays where Ctrl-C reaches it.
    quick = [solver.kalman for solver in solvers if solver.series.differences is not None]
    solutions = side_by_side(quick) + [solver.kalman() for solver in solvers[len(quick) :]]
    solution = importance.corrected(problem, series, take(join(solutions), order))
    estimates = assess(model, panel, options, solution)

    again = np.zeros(len(panel), bool)
    for indices, part in groups:
        if part.differences is not None:
            fitted = take((solution.value, estimates.from_origin), indices)
            again[indices] = differencing.disagrees(part.differences, *fitted)
            again[indices] |= solution.verdict[indices] == Verdict.NOT_CONVERGED
    if not (again := again & (solution.verdict < Verdict.EXACT_FIT)).any():
        return estimates
    put(solution, again, _solver(problem, take(series, again), options).kalman())
    return assess(model, panel, options, solution)


def _solver(problem: Problem, series: Series, options: Options) -> Solver:
    derivatives = (len(problem.searched) + 1) ** 2
    size = chunk_size(len(series.y), problem.footprint(series) * derivatives)
    if series.differences is not None and on_cpu():
        size = min(size, _IN_CACHE)
    return Solver(problem, series, size, options.method, options.starts)
