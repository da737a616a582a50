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

from dynmkt.bayes import selection, systems
from dynmkt.bayes.priors import NU, Coordinate, Coordinates
from dynmkt.bayes.selection import Regression
from dynmkt.estimation.problem import Problem, Series
from dynmkt.filters import Score
from dynmkt.models import Inputs, Model, Parameter
from dynmkt.systems.linalg import matmul, tolerance, vecmat

_SHRINKAGE = 0.5  # of the slab's precision towards its diagonal
_EFFECT, _NUISANCE = 10, 100  # the widths of the priors on linear parameters outside the slab


class Data(NamedTuple):
    """One series and its fixed priors, in the linear coordinates of `Problem`.

    Their precision is `slab` over the noise variance, plus `precision` on the diagonal.
    """

    series: Series
    basis: Float[Array, "time n"]
    chance: Float[Array, " k"]
    slab: Float[Array, "k k"]
    precision: Float[Array, " k"]
    coordinates: Coordinates


class Target(eqx.Module):
    """A model and the choices that define its posterior.

    Attributes:
        priors: The user's, by name.
        information: The slab's weight in observations, or None if nothing is selected.
    """

    problem: Problem
    priors: Mapping[str, Any]
    information: float | None
    student: bool

    def __init__(
        self,
        model: Model,
        fixed: Any = (),
        priors: Mapping[str, Any] | None = None,
        information: float | None = None,
        student: bool = False,
    ) -> None:
        self.priors, self.information, self.student = dict(priors or {}), information, student
        sampled = (name for name, prior in self.priors.items() if type(prior) is not dist.Normal)
        self.problem = Problem(model, tuple(sorted(fixed)), tuple(sorted(sampled)))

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
        return Coordinate.of(NU, self.priors.get(NU.name), data.series.inputs)

    def params(self, z: Float[Array, " d"], b: Float[Array, " k"], data: Data) -> dict[str, Any]:
        return self.problem.completed(data.coordinates.map(Coordinate.value, z), b, data.series)

    def log_prior(self, z: Float[Array, " d"], data: Data) -> Float[Array, ""]:
        return data.coordinates.map(Coordinate.log_density, z).sum()

    def log_density(self, z: Array, data: Data, included: Array, weights: Array | None) -> Array:
        """Of z and the outcomes, with the included linear parameters integrated out."""
        regression = self.regression(z, data, weights)
        return selection.score(regression, selection.sweep(regression, included))

    def system(self, params: Mapping[str, Any], data: Data, weights: Array | None) -> Any:
        return systems.build(self.model, params, data.series.inputs, data.basis, weights)

    def regression(self, z: Float[Array, " d"], data: Data, weights: Array | None) -> Regression:
        """Its `base` includes the prior density of z."""
        zero = jnp.zeros_like(data.chance)
        gram, pull, score = whiten(
            self.model, lambda b: self.system(self.params(z, b, data), data, weights), zero, data
        )
        base = score.total + self.log_prior(z, data)
        return Regression(base, gram, pull, *self.linear_prior(z, data))

    def linear_prior(self, z: Array, data: Data) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
        """The precision and mean of b."""
        inputs, centres = data.series.inputs, self.params(z, jnp.zeros_like(data.chance), data)
        noise = centres.get("obs_var", inputs.scale(self.model.outcomes[0]) ** 2)
        mean = [
            (self.priors[p.name].loc - centres[p.name]) / p.unit(inputs)
            if p.name in self.priors
            else 0
            for p in self.problem.linear
        ]
        return data.slab / noise + jnp.diag(data.precision), jnp.array(mean, z.dtype)

    def data(self, series: Series, basis: Array, chance: Float[Array, " k"]) -> Data:
        """Scale the linear parameters' priors to their regressors, at a middling z."""
        inputs, model, zero = series.inputs, self.model, jnp.zeros_like(chance)
        x = jnp.array([_middle(p) for p in self.problem.searched], chance.dtype)
        scales = jnp.array([inputs.scale(y) for y in model.outcomes])
        seen = ~jnp.isnan(basis)[..., None]

        def path(b: Array) -> Array:
            system = model.system(self.problem.params(x, b, series), inputs)
            return model.engine.project(system, system.initial_mean, len(basis)) / scales[None]

        coordinates = Coordinates.of(self.coordinates(inputs), chance.dtype)
        if not len(chance):
            return Data(series, basis, chance, jnp.diag(zero), zero, coordinates)
        D = jnp.where(seen, jax.jacfwd(path)(zero), 0)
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
        return Data(series, basis, chance, slab, precision, coordinates)


def whiten(model: Model, system: Any, b: Array, data: Data) -> tuple[Array, Array, Score]:
    """E'E, E'r and the score at b, where r + E b are the standardised errors of `system(b)`."""

    def residuals(b: Array) -> tuple[Array, Score]:
        score = model.engine.score(system(b), data.series.y)
        assert score.residuals is not None
        return score.residuals.ravel(), score

    if not len(b):
        return jnp.diag(b), b, model.engine.score(system(b), data.series.y)
    slopes, score = jax.jacfwd(residuals, has_aux=True)(b)
    return matmul(slopes.T, slopes), -vecmat(score.residuals.ravel(), slopes), score


def _middle(p: Parameter) -> float:
    if np.isfinite(p.upper - p.lower) and not p.units:
        return (p.lower + p.upper) / 2
    return 1.0 if p.is_variance else float(np.median(p.starts or [0.1]))
