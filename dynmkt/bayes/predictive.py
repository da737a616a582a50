"""What a posterior implies for one series, as a mixture over its draws."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from dynmkt.bayes import systems
from dynmkt.bayes.target import expected_lifts
from dynmkt.filters import Engine, Particles, Prediction
from dynmkt.filters.engines.signal import SignalEngine
from dynmkt.filters.particle.particle_engine import ParticleEngine
from dynmkt.forecasting import effects, histories
from dynmkt.forecasting.accuracy import Z95
from dynmkt.models import Inputs, Model
from dynmkt.models.base.model import footprint
from dynmkt.models.base.readout import read_states, state_paths
from dynmkt.models.base.scale import as_projected, in_own_units
from dynmkt.runtime.vmap import chunked_vmap

_PASSES = 4


class Ensemble(NamedTuple):
    """Draws of the parameters, with the data that they are run through.

    A `mixture` has `weights` given the data, and `fresh` ones from their prior. With
    `particles`, those filter each draw in place of the model's own approximation.
    """

    params: Any
    inputs: Inputs
    y: Any
    basis: Any
    seed: Any
    mixture: Any = None
    tail_shape: Any = None
    weights: Any = None
    fresh: Any = None
    particles: Particles | None = None


class Mixture(NamedTuple):
    """The fields of a `Prediction`, then the mean and 95% interval in the outcome's own units.

    A residual is the normal score of the outcome's rank in its predictive distribution.
    """

    mean: Any
    variance: Any
    residuals: Any
    status: Any
    band: tuple[Any, Any, Any]


class _Member(NamedTuple):
    model: Model
    of: Ensemble
    i: Array

    @property
    def params(self) -> dict[str, Any]:
        return self.model.named(self.of.params[self.i])

    @property
    def key(self) -> Array:
        return jax.random.fold_in(
            jax.random.wrap_key_data(self.of.seed, impl="threefry2x32"), self.i
        )

    @property
    def weights(self) -> Array | None:
        if self.of.mixture is None:
            return None
        return jnp.where(jnp.isnan(self.of.y), self.of.fresh[self.i], self.of.weights[self.i])

    @property
    def engine(self) -> Engine:
        if self.of.particles is None:
            return self.model.engine
        return ParticleEngine(particles=self.of.particles, key=self.key)

    def system(self, weights: Array | None = None) -> Any:
        weights = self.weights if weights is None else weights
        return systems.build(self.model, self.params, self.of.inputs, self.of.basis, weights)

    def predict(self, weights: Array | None = None) -> Prediction:
        return self.engine.predict(self.system(weights), self.of.y)

    def history(self, key: Any = None) -> Any:
        return self.engine.history(self.system(), self.of.y, key)


def _map_draws(
    model: Model, of: Ensemble, function: Callable[[_Member], Any], passes: int = 1
) -> Any:
    """A function of each draw, which runs `passes` passes over the series side by side."""
    index, numbers = jnp.arange(len(of.params)), passes * footprint(model, len(of.y))
    numbers *= 1 if of.particles is None else of.particles.count
    return chunked_vmap(lambda i: function(_Member(model, of, i)), index, footprint=numbers)


def reweigh(model: Model, of: Ensemble) -> Float[Array, "draw time n"]:
    """Weights for the outcomes after the training periods, each from the data up to it.

    They approximate the exact filter by a few rounds of their expected value.
    """
    later = jnp.isnan(of.basis) & ~jnp.isnan(of.y)

    def weights_of(member: _Member) -> Array:
        shape, noise = of.tail_shape[member.i], member.params["obs_var"]

        def improve(_: Array, weights: Array) -> Array:
            mean, variance = member.predict(weights)[:2]
            share = noise / weights / variance
            square = (share * (of.y - mean)) ** 2 / noise + (1 - share) / weights
            return jnp.where(later, of.mixture.mean_weight(square, shape), weights)

        return lax.fori_loop(0, _PASSES, improve, jnp.where(later, 1, of.weights[member.i]))

    return _map_draws(model, of, weights_of)


def predict(model: Model, of: Ensemble) -> Mixture:
    if isinstance(engine := model.engine, SignalEngine):
        return _predict_signal(model, engine, of)

    def moments(member: _Member) -> tuple[Array, ...]:
        mean, variance, _, status = member.predict()
        if of.mixture is None:
            return mean, variance, variance, status
        noise = member.params["obs_var"]
        signal = jnp.maximum(variance - noise / member.weights, 0)
        # A log outcome with Student-t errors has no mean, so that of normal errors stands in.
        return mean, signal + noise / of.fresh[member.i], signal + noise, status

    mean, variance, normal_var, status = _map_draws(model, of, moments)
    sd = jnp.sqrt(variance)

    def below(x: Array) -> Array:
        return ndtr((x[None] - mean) / sd).mean(axis=0)

    def quantile(share: Array, z: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            short = below(middle) < share
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        return lax.fori_loop(0, 36, halve, ((mean + z * sd).min(0), (mean + z * sd).max(0)))[0]

    lower, upper = jax.vmap(quantile)(jnp.array([0.025, 0.975]), jnp.array([-Z95, Z95]))
    middle, total = mean.mean(axis=0), variance.mean(axis=0) + mean.var(axis=0)
    band = (middle, lower, upper)
    if model.log:
        band = jnp.exp(mean + normal_var / 2).mean(axis=0), jnp.exp(lower), jnp.exp(upper)
    elif model.data_needs.launches:
        band = jax.tree.map(lambda part: jnp.maximum(part, 0), band)
    known = jnp.isfinite(total) & (status.max() == 0)
    residual = jnp.where(known, ndtri(jnp.clip(below(of.y), 1e-15, 1 - 1e-15)), jnp.nan)
    band = jax.tree.map(lambda part: jnp.where(known, part, jnp.nan), band)
    return Mixture(middle, total, residual, status.max(), band)


def _predict_signal(model: Model, engine: SignalEngine, of: Ensemble) -> Mixture:
    """The draws' signals are pooled into one normal, which the engine turns into outcomes."""
    means, variances, status = _map_draws(model, of, lambda m: engine.signal(m.system(), of.y))
    typical = systems.build(model, model.named(of.params.mean(axis=0)), of.inputs, of.basis)
    mean, variance = means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)
    band = engine.band(typical, of.y, jnp.where(status.max() == 0, mean, jnp.nan), variance)
    return Mixture(*engine.predicted(typical, of.y, mean, variance, status.max()), band)


def gaps(model: Model, of: Ensemble, actual: Float[Array, "time n"], numbers: Array) -> Any:
    """`actual` less the counterfactual, by period and in total, from a path for each number."""

    def simulate(member: _Member) -> Array:
        keys = jax.vmap(lambda number: jax.random.fold_in(member.key, number))(numbers)
        return jax.vmap(lambda key: model.engine.continuation(member.system(), of.y, key))(keys)

    def summary(name: str, middle: Array, values: Array) -> dict[str, Array]:
        lower, upper = jnp.quantile(values, jnp.array([0.025, 0.975]), axis=0)
        return {name: middle, f"{name}_lower": lower, f"{name}_upper": upper}

    paths = _map_draws(model, of, simulate).reshape(-1, *actual.shape)
    paths, (mean, lower, upper) = in_own_units(model, paths, jnp), predict(model, of).band
    running = jnp.nancumsum(actual[None] - paths, axis=1)
    by_date = OrderedDict(
        counterfactual=mean, counterfactual_lower=lower, counterfactual_upper=upper
    )
    by_date |= {
        "effect": actual - mean,
        "effect_lower": actual - upper,
        "effect_upper": actual - lower,
    }
    by_date |= summary("cumulative", jnp.nancumsum(actual - mean, axis=0), running)

    total, gap = jnp.nansum(actual, axis=0), by_date["cumulative"][-1]
    expected = total[None] - running[:, -1]
    shares = jnp.where(expected > 0, running[:, -1] / expected, jnp.nan)
    totals = OrderedDict(counterfactual=total - gap) | summary("effect", gap, running[:, -1])
    totals |= summary(
        "relative", jnp.where(jnp.isnan(shares).any(0), jnp.nan, gap / (total - gap)), shares
    )
    above = (running[:, -1] > 0).sum(axis=0)
    totals["p_value"] = jnp.minimum(
        2 * (jnp.minimum(above, len(paths) - above) + 1) / (len(paths) + 1), 1
    )
    return by_date, totals


def explain(model: Model, of: Ensemble, references: Any) -> tuple[histories.Course, Array]:
    """The states' mean path, and the mean of `effects.decompose` over the draws' paths."""

    def decompose(member: _Member) -> tuple[histories.Course, Array]:
        along = histories.course(model, member.history())
        return along, effects.decompose(model, of.params[member.i], of.inputs, along, references)

    by_draw = _map_draws(model, of, decompose, passes=1 + len(model.drivers))
    return jax.tree.map(lambda leaf: leaf.mean(axis=0), by_draw)


def paths(model: Model, of: Ensemble) -> dict[str, tuple[Array, ...]]:
    """The mean and 95% interval of what the model reads from its states.

    A model that reads nothing gives the mean of its own `paths`, and no interval.
    """

    def read(member: _Member) -> Any:
        drawn = read_states(model, member.params, of.inputs, member.history(member.key).states)
        means = {} if drawn else state_paths(model, member.params, of.inputs, of.y)
        return OrderedDict(drawn), OrderedDict(means)

    drawn, means = _map_draws(model, of, read)
    drawn.update((s.name, jnp.exp(drawn[s.name])) for s in model.states() if s.log)
    bands = {
        n: (v.mean(0), *jnp.quantile(v, jnp.array([0.025, 0.975]), 0)) for n, v in drawn.items()
    }
    blank = of.y[:, 0] + jnp.nan
    return OrderedDict(bands | {name: (v.mean(0), blank, blank) for name, (v, _) in means.items()})


def milestones(model: Model, of: Ensemble, last: Array) -> dict[str, Float[Array, " draw"]]:
    """The model's milestones, such as the time of its peak, along a path for each draw."""

    def read(member: _Member) -> dict[str, Array]:
        assert model.reporting.milestones is not None
        return OrderedDict(
            model.reporting.milestones(
                member.params, of.inputs, member.history(member.key).states, last
            )
        )

    return _map_draws(model, of, read)


def prospects(
    model: Model, of: Ensemble, counted: Float[Array, " time"], last: Array, drawn: bool = False
) -> Any:
    """For each draw: the first outcome's expected path, as a logarithm if the model takes one; the
    state in period `last`; the variance of the outcomes' sum under the weights `counted`; and the
    states' noise. The states are `drawn`, or else they are the mean and have no noise.
    """

    def prospect(member: _Member) -> tuple[Any, ...]:
        weights = member.weights
        if weights is not None:  # the weight that gives an error its variance
            weights = jnp.where(
                jnp.isnan(of.y),
                1 if model.log else of.mixture.precision(of.tail_shape[member.i]),
                weights,
            )
        mean, variance = (part[:, 0] for part in member.predict(weights)[:2])
        level = mean + variance / 2 if model.log else mean
        level = jnp.where(ahead, level, as_projected(model, of.y[:, 0]))
        slope = jnp.where((counted > 0) & ahead, counted * (jnp.exp(level) if model.log else 1), 0)
        slope = jnp.zeros_like(of.y).at[:, 0].set(slope)
        noise = model.engine.total_variance(member.system(weights), of.y, slope)
        path = member.history(member.key if drawn else None)
        return level, path.states[last], noise, path.state_noise if drawn else None

    ahead = jnp.isnan(of.y[:, 0])
    return _map_draws(model, of, prospect)


def simulations(model: Model, *arguments: Any) -> Any:
    """`prospects`, with the states drawn."""
    return prospects(model, *arguments, drawn=True)


def lifts(model: Model, draws: Float[Array, "draw p"], inputs: Inputs) -> Float[Array, "draw test"]:
    return jax.vmap(lambda params: expected_lifts(model, model.named(params), inputs))(draws)
