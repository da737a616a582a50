"""One series' fit as a pure function, whose estimates have implicit gradients."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from dynmkt.estimation import importance, lbfgs, newton, scoring, starts
from dynmkt.estimation.newton import Box, State
from dynmkt.estimation.optimize import Optimum, exact, implicit
from dynmkt.estimation.problem import MANY, Problem, Series
from dynmkt.models import Inputs, Model

_STEPS, _PEAKS = 200, 3
Values = Mapping[str, Array]


def fit(model: Model, y: Array, inputs: Inputs, start: Values | None, fixed: Values) -> Optimum:
    """See `Bound.fit`."""
    fixed = {name: inputs.facts[name] for name in model.search_hints.held} | dict(fixed)
    series = Series(y, inputs, fixed)
    if model.sampler_hints.needs_priors:
        return _mode(model, series, start)
    problem, constant = Problem(model, tuple(sorted(fixed))), lax.stop_gradient(series)
    if start is not None or problem.simpler:  # they give no partial autocorrelations
        problem = replace(problem, by_partials=False)
    end = _climb(problem, constant, lax.stop_gradient(start))
    box, d = problem.box(series), len(end.x)

    def criterion(z: Array) -> Array:
        return problem.score(z[:d], z[d:], series).total

    def loglik(z: Array) -> Array:
        return model.engine.loglik(model.system(problem.params(z[:d], z[d:], series), inputs), y)

    b = problem.regress(end.x, constant).b
    z, open_ends = jnp.append(end.x, b), jnp.full_like(b, jnp.inf)
    box = Box(jnp.append(box.lower, -open_ends), jnp.append(box.upper, open_ends))
    z, at_bound = implicit(criterion, z, box), (z <= box.lower) | (z >= box.upper)
    if not model.engine.quadratic and len(z):
        z = importance.towards(loglik, criterion, z, box, ~at_bound)
    params = model.search_hints.identify(problem.params(z[:d], z[d:], series))
    marks = dict(zip((p.name for p in problem.searched), at_bound, strict=False))
    return _optimum(problem, params, loglik(z), marks, end)


def _optimum(problem: Problem, params: Values, value: Array, marks: Values, end: State) -> Optimum:
    params = {name: jnp.asarray(params[name], value.dtype) for name in problem.names}
    at_bound = {name: marks.get(name, jnp.asarray(False)) for name in problem.names}
    return Optimum(params, value, at_bound, end.status, end.steps)


def _climb(problem: Problem, series: Series, start: Values | None) -> State:
    """The highest of the climbs from each start, with the linear parameters solved for."""
    box = problem.box(series)

    def evaluate(x: Array) -> newton.Local:
        return problem.evaluate(x, series)._replace(aux=None)

    def climb(x: Array) -> State:
        x = jnp.clip(x, *box)
        x = lbfgs.approach(lambda x: problem.profile(x, series), x, box) if len(x) > MANY else x
        return newton.climb(evaluate, x, box, _STEPS)

    points = _starts(problem, series) if start is None else _placed(problem, series, start)[None]
    ends = lax.map(climb, points)
    # A climb that converged wins over one that did not, unless it is clearly lower.
    merit = ends.local.value - jnp.where(ends.status == newton.Convergence.OK.value, 0, 1e-3)
    return jax.tree.map(lambda leaf: leaf[jnp.argmax(merit)], ends)


def _placed(problem: Problem, series: Series, values: Values) -> Float[Array, " d"]:
    given = [values.get(p.name, jnp.nan) for p in problem.searched]
    return jnp.array(given, series.y.dtype) / problem.units(series)


def _starts(problem: Problem, series: Series) -> Float[Array, "start d"]:
    """The best peaks of the grid that `dm.fit` surveys, and any scattered starts."""
    model, grid = problem.model, starts.grid(problem)
    if scoring.is_possible(model) and not problem.simpler:
        grid = starts.with_scatter(problem, grid)
    points, regular = jnp.asarray(grid.points, series.y.dtype), len(grid.adjacent)
    if (simpler := problem.simpler) is not None:
        names = [p.name for p in simpler.parameters()]
        plain = series._replace(fixed={n: v for n, v in series.fixed.items() if n in names})
        easier = Problem(simpler, tuple(sorted(plain.fixed)))
        x = _climb(easier, plain, None).x
        seeds = _placed(problem, series, easier.params(x, easier.regress(x, plain).b, plain))
        points = jnp.where(jnp.isnan(points), seeds[None], points)
    if len(points) == 1:
        return points
    _, points, values = starts.survey(problem, points, series)
    values = jnp.where(jnp.isfinite(values), values, -jnp.inf)[:regular]
    if (count := model.search_hints.n_starts) is None:
        around = jnp.where(grid.adjacent, values[None], -jnp.inf).max(axis=1)
        count, values = _PEAKS, jnp.where(values >= around, values, values - 1e6)
    return jnp.concatenate([points[lax.top_k(values, min(count, regular))[1]], points[regular:]])


def _mode(model: Model, series: Series, start: Values | None) -> Optimum:
    """The mode in the sampler's coordinates, with the linear parameters integrated out."""
    from dynmkt.bayes.priors import Coordinate  # NumPyro is slow to import
    from dynmkt.bayes.target import Target

    target = Target(model, tuple(series.fixed))
    problem, dtype = target.problem, series.y.dtype
    data = target.data(series, series.y, jnp.ones(len(problem.linear), dtype))

    def given(z: Array, data: Any) -> tuple[Array, Array]:
        """The log density of z and the mean of b, with derivatives of every order."""
        base, gram, pull, precision, mean = target.regression(z, data._replace(design=None), None)
        b = jnp.linalg.solve(gram + precision, pull := pull + precision @ mean)
        volume = jnp.linalg.slogdet(precision)[1] - jnp.linalg.slogdet(gram + precision)[1]
        return base + (volume + b @ pull - mean @ precision @ mean) / 2, b

    def density(data: Any) -> Callable[[Array], Array]:
        return lambda z: given(z, data)[0]

    values = jnp.array([starts.middle(p) for p in problem.searched], dtype) * problem.units(series)
    if start is not None:
        values = jnp.array([start[p.name] for p in problem.searched], dtype)
    z = lax.stop_gradient(data.coordinates.map(Coordinate.place, values))
    box, constant = Box(z - jnp.inf, z + jnp.inf), density(lax.stop_gradient(data))
    end = newton.climb(exact(constant), lbfgs.approach(constant, z, box), box, _STEPS)
    z = implicit(density(data), end.x, box)
    value, b = given(z, data)
    return _optimum(problem, target.params(z, b, data), value, {}, end)
