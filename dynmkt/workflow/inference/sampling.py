"""The posterior of a block of series: its draws, and the predictions that follow from them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dynmkt.bayes import predictive
from dynmkt.bayes.mcmc import chains, from_mode, reweighting
from dynmkt.bayes.mcmc.chains import Draws
from dynmkt.bayes.mcmc.moves import Nuts
from dynmkt.bayes.particles import correction
from dynmkt.bayes.predictive import Ensemble
from dynmkt.bayes.target import Target
from dynmkt.data.panel import Panel
from dynmkt.errors import InputError, listing, suggestion
from dynmkt.estimation.problem import Series
from dynmkt.estimation.solution import Solution, Standing, Verdict
from dynmkt.filters import Particles
from dynmkt.models import Model
from dynmkt.models.declarations.columns import matching
from dynmkt.runtime.batch_map import batch_map, join, take
from dynmkt.workflow.inference import estimates
from dynmkt.workflow.inference.results import Results
from dynmkt.workflow.spec import lifts, search
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.sampling_options import EXACT

_BLOCK = 32
_RIDGE_ACCEPT = (
    0.95  # the target acceptance on the bent ridge between a saturation curve and its ROI
)
_PARTICLES = Particles(128)  # for each of the draws that a prediction averages over


def target(model: Model, options: Options) -> Target:
    settings = options.settings
    information = settings.information if settings.selects(model) else None
    bounds = search.narrowed(model, options.bounds)
    return Target(model, options.fixed, settings.priors, information, settings.mixture, bounds)


def standings(model: Model, panel: Panel, options: Options) -> np.ndarray:
    """By series and parameter. An input that never varies in training is left out of the model."""
    parameters = model.parameters()
    constant = any(s.level for s in model.states()) or any(p.centre for p in parameters)
    constant |= model.sampler_hints.needs_priors
    codes = np.zeros((len(panel), len(parameters)), int)
    for j, p in enumerate(parameters):
        if p.name in options.fixed:
            codes[:, j] = Standing.FIXED
        elif p.column and (
            model.sampler_hints.needs_priors or (p.linear and p.name not in options.settings.priors)
        ):
            values = panel.inputs.columns[p.column]
            values = (
                values[:, : panel.y.shape[1]] if p.column in model.media else values[:, model.lag :]
            )
            read = panel.before(panel.train)
            least = np.where(read, values, np.inf).min(1)
            most = np.where(read, values, -np.inf).max(1)
            flat = np.where(most == 0, Standing.IDLE, Standing.CONSTANT * constant)
            codes[:, j] = np.where(least == most, flat, Standing.FREE)
        elif p.alike is not None:
            codes[:, j] = Standing.IDLE * (p.alike(panel.inputs) == 0)
    owners = [p.column for p in parameters]
    for i, channel, *_ in options.settings.lifts or ():  # a test varies a constant channel
        j = owners.index(model.media[int(channel)])
        codes[int(i), j] *= codes[int(i), j] != Standing.CONSTANT
    for j, column in ((j, c) for j, c in enumerate(owners) if c in model.media):
        shapes = [
            bool(p.alike) and not p.column and p.name.endswith(f"[{column}]") for p in parameters
        ]
        codes[np.outer(codes[:, j] == Standing.CONSTANT, shapes) & (codes == 0)] = Standing.IDLE
    return codes


def chances(model: Model, panel: Panel, options: Options) -> np.ndarray:
    """Each parameter's prior probability of inclusion, by series. NaN if it is not selected."""
    settings, posterior = options.settings, target(model, options)
    linear = [p.name for p in posterior.problem.linear] if posterior.information is not None else []
    owners = [p.column if p.name in linear else None for p in model.parameters()]
    columns, stated = tuple(dict.fromkeys(filter(None, owners))), {}
    for pattern, value in settings.inclusion.items():
        named = matching(pattern, columns)
        if not named and not (value == 1 and matching(pattern, model.drivers)):
            raise InputError(
                f"'{pattern}' is not among the columns that are selected."
                f"{suggestion(pattern, columns)} They are {listing(columns) or 'none'}. "
                "A column whose effect varies in time, is "
                "fixed, or has a prior that is not normal is always in the model."
            )
        stated |= dict.fromkeys(named, value)
    usable = standings(model, panel, options) == Standing.FREE
    unstated = usable & np.array([c is not None and c not in stated for c in owners])
    size = settings.expected_size or model.sampler_hints.expected_size or np.inf
    default = np.minimum(size / np.maximum(unstated.sum(axis=1, keepdims=True), 1), 1)
    chosen = np.array([stated.get(c, np.nan) for c in owners])
    return np.where(usable, np.where(unstated, default, chosen), np.nan)


def steps(model: Model, options: Options, series: int) -> int:
    """The steps that a block of series adds to the progress bar."""
    if (settings := options.settings).method == "laplace":
        return 1
    count = chains.segments(settings.warmup) + chains.segments(settings.draws)
    count += correction.SETTLING * (settings.method in EXACT)
    return count * (series if settings.uses_particles(model) else 1)


def given(
    model: Model, panel: Panel, options: Options, indices: np.ndarray
) -> tuple[Target, Series, np.ndarray, np.ndarray, list[list[int]]]:
    """The arguments that `chains.run` and `chains.prepare` start with."""
    goal = target(model, options)
    linear = [goal.problem.names.index(p.name) for p in goal.problem.linear]
    usable = standings(model, panel, options) == Standing.FREE
    chance = np.where(usable, np.nan_to_num(chances(model, panel, options), nan=1), 0)
    fixed = {name: np.full(len(indices), value) for name, value in options.fixed.items()}
    inputs, tests = panel.inputs, options.settings.lifts
    inputs = inputs.knowing({"lifts": lifts.by_series(tests, len(panel))}) if tests else inputs
    series = Series(panel.training_y[indices], take(inputs, indices), fixed)
    return (
        goal,
        series,
        series.y,
        chance[indices][:, linear],
        options.seeds(panel.keys.iloc[indices]),
    )


def run(model: Model, panel: Panel, options: Options, tick: Callable[[], Any]) -> Results:
    settings, arguments = options.settings, given(model, panel, options, np.arange(len(panel)))
    from_the_mode = options.starts_at_mode(model, len(panel))
    default = (
        Nuts(_RIDGE_ACCEPT) if from_the_mode and not settings.uses_particles(model) else Nuts()
    )
    nuts = Nuts(
        float(settings.target_accept or default.target_accept),
        int(settings.max_tree_depth or default.max_tree_depth),
    )
    lengths = settings.chains, settings.warmup, settings.draws
    schedule = chains.Schedule(settings.method, *lengths, nuts, tick)
    if settings.uses_particles(model):
        posterior, series, _, _, seeds = arguments
        draws = correction.run(posterior, series, seeds, schedule, settings.particles)
    elif from_the_mode:
        draws = from_mode.run(*arguments, schedule, options.starts)
    else:
        draws = chains.run(*arguments, schedule)
    if model.data_needs.counts is not None and settings.method != "laplace":
        (posterior, series, _, chance, seeds), pooled = arguments, options.pools(model, len(panel))
        draws = reweighting.run(posterior, series, chance, seeds, draws, pooled)
    return assess(model, panel, options, draws)


def assess(model: Model, panel: Panel, options: Options, draws: Draws) -> Results:
    """Results for a panel, from its draws."""

    def average(function: Callable[..., Any], y: np.ndarray) -> Any:
        return over(function, model, panel, options, np.arange(len(panel)), draws, y)

    later = bool(np.any(panel.train < panel.length))
    if later and draws.weights is not None:
        draws = draws._replace(weights=average(predictive.reweigh, panel.y))
    elif draws.weights is not None:  # another chunk's new periods may have widened the panel
        draws = draws._replace(weights=_widened(draws.weights, panel.y.shape[1]))
    from_origin = average(predictive.predict, panel.training_y)
    one_step = average(predictive.predict, panel.y) if later else from_origin

    flat = draws.params.reshape(len(panel), -1, draws.params.shape[-1])
    mean, zero = flat.mean(axis=1), np.zeros(len(panel))
    cov = (flat - mean[:, None]).mT @ (flat - mean[:, None]) / flat.shape[1]
    solution = Solution(
        params=mean,
        hessian_cov=cov,
        sandwich_cov=cov,
        standing=standings(model, panel, options),
        tangled=np.zeros(cov.shape, bool),
        value=zero + np.nan,
        inverse_gamma=zero,
        margin=zero + 1,
        observations=(~np.isnan(panel.training_y)).sum(axis=(1, 2)),
        verdict=np.where(np.isfinite(cov).all(axis=(1, 2)), Verdict.OK, Verdict.NOT_FINITE),
        rival=mean + np.nan,
        rival_gap=zero + np.inf,
    )
    if options.settings.method == "laplace":
        solution.verdict[solution.verdict != Verdict.OK] = Verdict.NOT_CONVERGED
    counted = draws.included.mean(axis=(1, 2)).sum(axis=1).round() - len(options.fixed)
    counted = np.minimum(counted, solution.observations // 2)
    tested = estimates.tested(model, panel, options, solution, (from_origin, one_step), counted)
    return Results(tested, draws=draws)


def over(
    function: Callable[..., Any],
    model: Model,
    panel: Panel,
    options: Options,
    indices: np.ndarray,
    draws: Draws,
    y: np.ndarray,
    *extras: Any,
) -> Any:
    """`function(model, ensemble, *extras)` for some series. Draws and extras are theirs alone."""
    at, chunks = np.s_[:, *chains.thinned(*draws.params.shape[1:3])], []
    for part in np.array_split(np.arange(len(indices)), -(-len(indices) // _BLOCK)):
        block, drawn = indices[part], take(draws, part)
        seeds = [[*seed, 2] for seed in options.seeds(panel.keys.iloc[block])]
        generators = [np.random.default_rng(seed) for seed in seeds]
        keys = np.concatenate([chains.random_keys(rng, 1) for rng in generators])
        data = take((panel.inputs, y, panel.training_y), block)
        ensemble = Ensemble(drawn.params[at], *data, keys)
        if options.settings.uses_particles(model):
            ensemble = ensemble._replace(particles=_PARTICLES)
        if (mixture := options.settings.mixture) is not None:
            shapes, (periods, n) = np.nan_to_num(drawn.tail_shape[at], nan=3), y.shape[1:]
            fresh = [
                mixture.prior_weights(rng, shape, (periods, n, len(shape))).transpose(2, 0, 1)
                for rng, shape in zip(generators, shapes, strict=True)
            ]
            weights = _widened(drawn.weights, periods)
            ensemble = Ensemble(*ensemble[:5], mixture, shapes, weights, np.stack(fresh))
        chunks.append(batch_map(function, model, ensemble, *take(extras, part), size=1))
    return join(chunks)


def _widened(weights: np.ndarray, periods: int) -> np.ndarray:
    more = [(0, 0), (0, 0), (0, max(periods - weights.shape[2], 0)), (0, 0)]
    return np.pad(weights[:, :, :periods], more, constant_values=1)
