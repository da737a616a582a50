"""The posterior of one series, with its states and linear parameters integrated out.

A filter's gains do not depend on the data, so one pass whitens the outcome and every regressor.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro import distributions as dist

from dynmkt.bayes import counts, selection, systems
from dynmkt.bayes.priors import Coordinate, Coordinates
from dynmkt.bayes.selection import Regression
from dynmkt.estimation.problem import Bounds, Problem, Series
from dynmkt.estimation.starts import middle
from dynmkt.filters import CountEngine, KalmanEngine, Score
from dynmkt.filters.engines.signal import SignalEngine
from dynmkt.filters.linear import proper_start
from dynmkt.models import Inputs, Model, ScaleMixture
from dynmkt.models.declarations.lifts import LiftTests
from dynmkt.systems.linalg import crossed, matmul, tolerance, vecmat

_SHRINKAGE = 0.5  # of the slab's precision towards its diagonal
_EFFECT, _NUISANCE = 10, 100  # the widths of the priors on linear parameters outside the slab


class Data(NamedTuple):
    """One series and its fixed priors, in the linear coordinates of `Problem`.

    Their precision is `slab` over the noise variance, plus `precision` on the diagonal. `likeness`
    is each searched parameter's `alike` in its own units, and `design` the model's in these.
    With `filled`, Schur's recursion scores the series in place of the model's engine.
    """

    series: Series
    basis: Float[Array, "time n"]
    chance: Float[Array, " k"]
    slab: Float[Array, "k k"]
    precision: Float[Array, " k"]
    coordinates: Coordinates
    likeness: Float[Array, " d"]
    design: Float[Array, "time k"] | None = None
    filled: proper_start.Filled | None = None


class Target(eqx.Module):
    """A model and the choices that define its posterior.

    Attributes:
        priors: The user's, by name.
        information: The slab's weight in observations, or None if nothing is selected.
        mixture: The errors' family, or None if they are normal.
    """

    problem: Problem
    priors: Mapping[str, Any]
    information: float | None
    mixture: ScaleMixture | None

    def __init__(
        self,
        model: Model,
        fixed: Any = (),
        priors: Mapping[str, Any] | None = None,
        information: float | None = None,
        mixture: ScaleMixture | None = None,
        bounds: Bounds = (),
    ) -> None:
        self.priors, self.information, self.mixture = dict(priors or {}), information, mixture
        sampled = (name for name, prior in self.priors.items() if type(prior) is not dist.Normal)
        self.problem = Problem(
            model,
            tuple(sorted(fixed)),
            tuple(sorted(sampled)),
            bounds,
            by_partials=False,
            integrates=True,
        )

    @property
    def model(self) -> Model:
        return self.problem.model

    @property
    def in_slab(self) -> np.ndarray:
        selects = self.information is not None
        return np.array(
            [selects and bool(p.column) and p.name not in self.priors for p in self.problem.linear],
            bool,
        )

    def coordinates(self, inputs: Inputs) -> list[Coordinate]:
        priors = {**self.model.priors(inputs), **self.priors}
        return [Coordinate.of(p, priors.get(p.name), inputs) for p in self.problem.searched]

    def tails(self, data: Data) -> Coordinate:
        """The coordinate of the family's parameter."""
        assert self.mixture is not None
        shape = self.mixture.parameter()
        prior = self.priors.get(shape.name, self.mixture.prior())
        return Coordinate.of(shape, prior, data.series.inputs)

    def params(self, z: Float[Array, " d"], b: Float[Array, " k"], data: Data) -> dict[str, Any]:
        return self.problem.completed(data.coordinates.map(Coordinate.value, z), b, data.series)

    def log_prior(self, z: Float[Array, " d"], data: Data) -> Float[Array, ""]:
        return data.coordinates.map(Coordinate.log_density, z).sum() + self.log_coupling(z, data)

    def log_coupling(self, z: Float[Array, " d"], data: Data) -> Any:
        """What a joint prior adds to the log densities of the single parameters."""
        if (log_prior := self.model.sampler_hints.log_prior) is None:
            return 0.0
        stated = frozenset([*self.priors, *data.series.fixed])
        return log_prior(self.searched(z, data), data.series.inputs, stated)

    def searched(self, z: Float[Array, " d"], data: Data) -> dict[str, Any]:
        return self.problem.given(data.coordinates.map(Coordinate.value, z), data.series)

    def report(self, z: Array, b: Array, data: Data) -> Float[Array, " p"]:
        """The parameters in the model's order and units."""
        params = self.model.search_hints.identify(self.params(z, b, data))
        return jnp.array([params[name] for name in self.problem.names], z.dtype)

    def tail_shape(self, place: Array, data: Data) -> Array:
        return self.tails(data).value(place)

    def posterior(
        self, z: Array, data: Data, included: Any = None, weights: Any = None, prior: bool = True
    ) -> tuple[Array, Regression]:
        """The log density of z and the outcomes, with the included linear parameters integrated
        out, and their regression. By default all that can be are included.
        """
        regression = self.regression(z, data, weights, prior)
        included = data.chance > 0.5 if included is None else included
        return selection.marginal(regression, included, self.information is None), regression

    def log_density(self, z: Array, data: Data, included: Any = None, weights: Any = None) -> Array:
        return self.posterior(z, data, included, weights)[0]

    def system(self, params: Mapping[str, Any], data: Data, weights: Array | None) -> Any:
        return systems.build(self.model, params, data.series.inputs, data.basis, weights, core=True)

    def regression(
        self, z: Float[Array, " d"], data: Data, weights: Array | None, prior: bool = True
    ) -> Regression:
        """Its `base` includes any lift tests, and the `prior` density of z."""
        params, zero = self.searched(z, data), jnp.zeros_like(data.chance)
        engine, y, linear_prior = self.model.engine, data.series.y, self.linear_prior(params, data)

        def system(b: Array) -> Any:
            return self.system(self.params(z, b, data), data, weights)

        if isinstance(engine, CountEngine):
            plain = system(zero) if data.design is None else self.system(params, data, weights)
            design = counts.design(system, zero, len(y)) if data.design is None else data.design
            base, gram, pull = counts.regression(plain, y, design, linear_prior, data.chance > 0)
        elif data.design is None:
            gram, pull, score = whiten(self.model, system, zero, data)
            base = score.total
        else:
            system_without = self.system(params, data, weights)
            slopes, score = systems.whitened(engine, system_without, y, data.design)
            base, gram, pull = score.total, _gram(slopes), vecmat(score.residuals.ravel(), slopes)
        base += self.log_evidence(params, data) + (self.log_prior(z, data) if prior else 0)
        return Regression(base, gram, pull, *linear_prior)

    def log_evidence(self, params: Mapping[str, Any], data: Data) -> Any:
        """The log density of any lift tests of this series alone."""
        if (table := data.series.inputs.facts.get("lifts")) is None:
            return 0.0
        tests, expected = (
            LiftTests(*table.T),
            expected_lifts(self.model, params, data.series.inputs),
        )
        density = jax.scipy.stats.norm.logpdf(tests.lift, expected, tests.error)
        return jnp.sum(jnp.where(tests.members == 1, density, 0))

    def linear_prior(
        self, params: Mapping[str, Any], data: Data
    ) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
        """The precision and mean of b, given the other parameters."""
        inputs, linear, diagonal = data.series.inputs, self.problem.linear, data.precision
        noise = params.get("obs_var", inputs.scale(self.model.outcomes[0]) ** 2)
        mean = [
            (self.priors[p.name].loc - (p.centre(params, inputs) if p.centre else 0))
            / p.unit(inputs)
            if p.name in self.priors
            else 0
            for p in linear
        ]
        if (spreads := self.model.sampler_hints.spreads(params)) is not None:
            if (least := self.model.sampler_hints.least_spreads) is not None:
                spreads = jnp.hypot(spreads, least(inputs))
            learnt = ~self.in_slab & np.array([p.name not in self.priors for p in linear], bool)
            diagonal = jnp.where(learnt, spreads[self._columns] ** -2, diagonal)
        precision = jnp.diag(diagonal) + (0 if self.information is None else data.slab / noise)
        return precision, jnp.array(mean, diagonal.dtype)

    @property
    def _columns(self) -> np.ndarray:
        """Where those that are integrated out stand among the model's linear parameters."""
        names = [p.name for p in self.problem.parameters if p.linear]
        return np.array([names.index(p.name) for p in self.problem.linear], int)

    def data(self, series: Series, basis: Array, chance: Float[Array, " k"]) -> Data:
        """Scale the linear parameters' priors to their regressors, at a middling z."""
        inputs, model, zero = series.inputs, self.model, jnp.zeros_like(chance)
        x = jnp.array([middle(p) for p in self.problem.searched], chance.dtype)
        scales = jnp.array([inputs.scale(y) for y in model.outcomes])
        seen = ~jnp.isnan(basis)[..., None]

        def path(b: Array) -> Array:
            system = model.system(self.problem.params(x, b, series), inputs)
            engine = model.engine
            if isinstance(engine, SignalEngine):
                engine, system = KalmanEngine(), system.system
            return engine.project(system, system.initial_mean, len(basis)) / scales[None]

        coordinates = Coordinates.of(self.coordinates(inputs), chance.dtype)
        alike = [
            (p.alike(inputs) if p.alike else 1) / p.unit(inputs) for p in self.problem.searched
        ]
        likeness = jnp.array(alike, chance.dtype)
        if not len(chance):
            return Data(series, basis, chance, jnp.diag(zero), zero, coordinates, likeness)
        if (design := model.sampler_hints.fixed_regressors(inputs)) is not None:
            units = jnp.array([[p.unit(inputs) for p in self.problem.linear]])
            design = design[:, self._columns] * units
        D = jnp.where(
            seen, jax.jacfwd(path)(zero) if design is None else design[:, None] / scales[0], 0
        )
        count = jnp.maximum(seen.astype(D.dtype).sum(axis=0, keepdims=True), 1)
        D = (jnp.where(seen, D - D.sum(axis=0, keepdims=True) / count, 0) / count**0.5).reshape(
            -1, len(chance)
        )
        moments = matmul(D.T, D)
        varies = jnp.diagonal(moments) > tolerance(D.dtype) ** 2
        variance, within = jnp.where(varies, jnp.diagonal(moments), 1), self.in_slab
        slab = (1 - _SHRINKAGE) * moments + _SHRINKAGE * jnp.diag(variance)
        slab *= (self.information or 0) * scales[0] ** 2

        means = jnp.array([inputs.mean(y) for y in model.outcomes])
        flat = 1 / (_NUISANCE**2 * jnp.max(1 + (means / scales) ** 2))
        precision = [
            (p.unit(inputs) / self.priors[p.name].scale) ** 2
            if p.name in self.priors
            else jnp.where(varies[i] & bool(p.column), variance[i] / _EFFECT**2, flat)
            for i, p in enumerate(self.problem.linear)
        ]
        slab = jnp.where(np.outer(within, within), slab, 0)
        precision = jnp.where(within, 0, jnp.array(precision))
        return Data(series, basis, chance, slab, precision, coordinates, likeness, design)


def expected_lifts(model: Model, params: Mapping[str, Any], inputs: Inputs) -> Array:
    """What one series adds to each test of `inputs.facts["lifts"]`."""
    tests = LiftTests(*inputs.facts["lifts"].T)
    inputs = inputs.knowing({"lift_timing": jnp.stack([tests.periods, tests.start])})
    assert model.media_terms.lift is not None
    lifts = model.media_terms.lift(params, inputs, tests.channel, jnp.stack(tests[1:3]))
    return tests.share * tests.periods * lifts


def whiten(model: Model, system: Any, b: Array, data: Data) -> tuple[Array, Array, Score]:
    """E'E, E'r and the score at b, where r + E b are the standardised errors of `system(b)`."""

    def scored(b: Array) -> Score:
        if data.filled is None:
            return model.engine.score(system(b), data.series.y)
        total, errors = proper_start.whiten(system(b), data.filled)
        count, unused = jnp.sum(~jnp.isnan(data.series.y)), jnp.zeros_like(errors)
        return Score(total, unused, jnp.sum(errors**2), count, jnp.ones_like(total), errors)

    def residuals(b: Array) -> tuple[Array, Score]:
        score = scored(b)
        assert score.residuals is not None
        return score.residuals.ravel(), score

    if not len(b):
        return jnp.diag(b), b, scored(b)
    slopes, score = jax.jacfwd(residuals, has_aux=True)(b)
    return matmul(slopes.T, slopes), -vecmat(score.residuals.ravel(), slopes), score


@jax.custom_vjp
def _gram(E: Float[Array, "time k"]) -> Float[Array, "k k"]:
    """Compute E'E. Its gradient takes one product, where JAX's rule takes two."""
    return crossed(E, E)


_gram.defvjp(lambda E: (crossed(E, E), E), lambda E, bar: (crossed(E.T, bar + bar.T),))
