"""A model's criterion for one series, with its linear parameters solved for.

A filter's gains do not depend on the data, so its innovations are linear in those parameters, and
their best values are a weighted regression. The optimiser sees only the rest.
"""

import functools
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dynmkt.errors import InputError, listing
from dynmkt.estimation.newton import Box, Local
from dynmkt.filters import Score
from dynmkt.filters.linear import schur
from dynmkt.models import Inputs, Model, Parameter
from dynmkt.models.base.model import footprint, inverse_gamma_by_outcome
from dynmkt.models.declarations.polynomial import LagPolynomial
from dynmkt.systems.linalg import LDL, ldl, matmul, matvec, select, symmetric, tolerance

MANY = 12  # searched parameters, beyond which reverse mode is worth its longer compiling

Bounds = tuple[tuple[str, float, float], ...]


class Series(NamedTuple):
    """All that one fit is given. In a batch, every array has one more leading axis.

    With `differences`, Schur's recursion scores it in place of the model's engine.
    """

    y: Any
    inputs: Inputs
    fixed: Mapping[str, Any]
    inverse_gamma: Any = None
    differences: schur.Differences | None = None


class Regression(NamedTuple):
    """The linear coordinates' best values, and the fit that they give."""

    b: Float[Array, " k"]
    gram: Float[Array, "k k"]
    factor: LDL
    value: Float[Array, ""]
    squares: Float[Array, ""]
    observations: Float[Array, ""]


class Details(NamedTuple):
    """What inference needs of a point. Matrices list the searched coordinates, then the linear."""

    b: Any
    hessian: Any
    outer: Any
    missed_gain: Any  # left by the regression, if a parameter is not really linear
    observations: Any
    squares: Any
    margin: Any

    def pack(self) -> tuple[Array, Array, Array]:
        """As few arrays: each one that an optimiser carries adds kernels to compile."""
        return self.b, jnp.stack([self.hessian, self.outer]), jnp.stack(self[3:])

    @classmethod
    def unpack(cls, packed: tuple[Any, Any, Any]) -> "Details":
        b, matrices, numbers = packed
        return cls(b, matrices[..., 0, :, :], matrices[..., 1, :, :], *numbers.T)


class _ModelKey(NamedTuple):
    """A model as a key, equal only to itself: its fields need not be hashable."""

    model: Model

    def __hash__(self) -> int:
        return id(self.model)

    def __eq__(self, other: Any) -> bool:
        return self.model is other.model


@functools.lru_cache(maxsize=16)
def _declared(key: _ModelKey, bounds: Bounds) -> tuple[Parameter, ...]:
    """A model takes milliseconds to list its parameters, and a fit asks hundreds of times."""
    ranges = {name: {"lower": lower, "upper": upper} for name, lower, upper in bounds}
    return tuple(
        replace(p, **ranges[p.name]) if p.name in ranges else p for p in key.model.parameters()
    )


class Problem(eqx.Module):
    """A model with some parameters fixed, and some `shared` that are searched even if linear.

    The searched coordinates x and the linear coordinates b are in multiples of their units, except
    that x holds the partial autocorrelations of each of the `polynomials`. For an autoregression it
    holds their arcsines, which straighten the ridges that lead to a unit root.

    Attributes:
        bounds: The user's, as (name, lower, upper). They narrow the model's own ranges.
        by_partials: If false, x holds the coefficients of every lag polynomial.
        integrates: A posterior integrates the linear parameters out, under any engine. A fit
            searches for them if the criterion is not quadratic in them.
    """

    model: Model
    fixed: tuple[str, ...] = ()
    shared: tuple[str, ...] = ()
    bounds: Bounds = ()
    by_partials: bool = True
    integrates: bool = False

    def __check_init__(self) -> None:
        uses = Counter(self.names)
        if repeated := [name for name, count in uses.items() if count > 1]:
            raise InputError(
                f"The model has more than one parameter named {listing(repeated)}. If one belongs "
                "to your own model, curve or adstock, rename it."
            )

    @property
    def parameters(self) -> list[Parameter]:
        return list(_declared(_ModelKey(self.model), self.bounds))

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def linear(self) -> list[Parameter]:
        return self._free(is_linear=True)

    @property
    def searched(self) -> list[Parameter]:
        return self._free(is_linear=False)

    @property
    def simpler(self) -> Model | None:
        """The model whose estimates start the search. A posterior of counts starts from none."""
        is_needless = self.integrates and not self.model.engine.quadratic
        return None if is_needless else self.model.search_hints.simpler

    @property
    def bounded(self) -> list[str]:
        return [name for name, _, _ in self.bounds]

    def fixing(self, names: Iterable[str]) -> "Problem":
        """The problem with these parameters held too."""
        fixed = tuple(sorted({*self.fixed, *names}))
        return replace(self, fixed=fixed, bounds=tuple(b for b in self.bounds if b[0] not in fixed))

    @property
    def polynomials(self) -> dict[LagPolynomial, list[int]]:
        """The lag polynomials that are searched by partial autocorrelations, and their places.

        One of several terms is left out if the user bounds any, as no box then describes it. So is
        one with a term that is fixed or shared.
        """
        places = {p.name: i for i, p in enumerate(self.searched)}
        declared = dict.fromkeys(p.polynomial for p in self.searched if self.by_partials)
        return {
            polynomial: [places[name] for name in polynomial.names]
            for polynomial in filter(None, declared)
            if set(polynomial.names) <= places.keys() - set(self.shared)
            and (len(polynomial.names) == 1 or set(polynomial.names).isdisjoint(self.bounded))
        }

    def ranges(self) -> tuple[Float[np.ndarray, " d"], Float[np.ndarray, " d"]]:
        """The least and greatest values of the searched parameters that a search may try."""
        reach = np.array([_reach(p) for p in self.searched])
        lower, upper = np.array([(p.lower, p.upper) for p in self.searched]).reshape(-1, 2).T
        return np.clip(-reach, lower, upper), np.clip(reach, lower, upper)

    def footprint(self, series: Series) -> int:
        """Roughly how many numbers a pass over one series may hold, which limits batches."""
        periods = series.y.shape[-2]
        if series.differences is None:
            return footprint(self.model, periods)
        return periods * (len(self.model.states()) + series.differences.dummies.shape[-1])

    def units(self, series: Series) -> Float[Array, " d"]:
        return jnp.array([p.unit(series.inputs) for p in self.searched], series.y.dtype)

    def box(self, series: Series) -> Box:
        ends = np.stack(self.ranges())
        for polynomial, places in self.polynomials.items():
            ends[:, places] = _angles(polynomial, ends[:, places])
        return Box(*(jnp.array(end, series.y.dtype) / self.units(series) for end in ends))

    def multiples(self, x: Any, xp: ModuleType = jnp) -> list[Any]:
        """Each searched parameter in multiples of its unit. x may have leading axes."""
        values = [x[..., i] for i in range(x.shape[-1])]
        for polynomial, places in self.polynomials.items():
            partials = [
                values[i] if polynomial.moving_average else xp.sin(values[i]) for i in places
            ]
            for i, value in zip(places, polynomial.coefficients(partials), strict=True):
                values[i] = value
        return values

    def coordinates(self, multiples: Float[np.ndarray, "... d"]) -> Float[np.ndarray, "... d"]:
        """The inverse of `multiples`, in NumPy. A point that was on an edge stays exactly on it."""
        x, rounding = np.array(multiples), tolerance(multiples.dtype) / 8
        for polynomial, places in self.polynomials.items():
            partials = np.stack(polynomial.partials([multiples[..., i] for i in places]), axis=-1)
            for end in np.clip(self.ranges(), -polynomial.reach, polynomial.reach)[:, places]:
                partials = np.where(np.abs(partials - end) < rounding, end, partials)
            x[..., places] = _angles(polynomial, partials)
        return x

    def params(
        self, x: Float[Array, " d"], b: Float[Array, " k"], series: Series
    ) -> dict[str, Any]:
        """Coordinates as named parameters in the user's units."""
        pairs = zip(self.multiples(x), self.searched, strict=True)
        return self.completed([value * p.unit(series.inputs) for value, p in pairs], b, series)

    def given(self, values: Any, series: Series) -> dict[str, Any]:
        """By name, the searched parameters' own values and those that are fixed."""
        # The gradient of an index is a whole padded vector for each entry.
        values = jnp.unstack(values) if isinstance(values, Array) and len(values) else values
        return dict(zip((p.name for p in self.searched), values, strict=True)) | dict(series.fixed)

    def completed(self, values: Any, b: Float[Array, " k"], series: Series) -> dict[str, Any]:
        """All parameters by name: the searched ones at `values`, the fixed, and the linear at b."""
        inputs, known = series.inputs, self.given(values, series)
        return known | {
            p.name: b[i] * p.unit(inputs) + (p.centre(known, inputs) if p.centre else 0)
            for i, p in enumerate(self.linear)
        }

    def score(self, x: Float[Array, " d"], b: Float[Array, " k"], series: Series) -> Score:
        system = self.model.system(self.params(x, b, series), series.inputs)
        if (data := series.differences) is not None:
            out, count = schur.run(system.astype(series.y.dtype), data), data.informative.sum()
            return Score(out.loglik, out.kept[0], out.squares, count, out.margin, out.kept[1])
        caution = inverse_gamma_by_outcome(self.model, series.inverse_gamma, series.inputs)
        return self.model.engine.score(system, series.y, caution)

    def regress(self, x: Float[Array, " d"], series: Series) -> Regression:
        """Solve for the linear coordinates at x. One with an idle or repeated column is zero."""

        def slope(b: Array) -> tuple[Array, tuple[Array, Score]]:
            if not len(b):  # which spares tracing the derivatives
                return b, (b, self.score(x, b, series))
            grad, score = jax.jacfwd(lambda b: self._total(x, b, series), has_aux=True)(b)
            return grad, (grad, score)

        # The criterion is quadratic in b, so its derivatives at zero are the normal equations.
        hessian, (grad, score) = jax.jacfwd(slope, has_aux=True)(
            jnp.zeros(len(self.linear), x.dtype)
        )
        sizes = -jnp.diagonal(hessian)
        active = sizes > float(jnp.finfo(x.dtype).eps) ** 1.5 * jnp.maximum(
            sizes.max(initial=0), score.squares
        )
        gram = select(jnp.outer(active, active), -hessian, 0)
        factor = ldl(gram)
        b = factor.solve(grad)
        explained = jnp.sum(b * grad)
        value, squares = score.total + explained / 2, score.squares - explained
        return Regression(b, gram, factor, value, squares, score.observations.astype(x.dtype))

    def _total(self, x: Array, b: Array, series: Series) -> tuple[Array, Score]:
        score = self.score(x, b, series)
        return score.total, score

    def profile(self, x: Float[Array, " d"], series: Series) -> Float[Array, ""]:
        """The criterion at x and the best b. Its slope in b is zero, so b needs no gradient."""
        return self.score(x, self.regress(lax.stop_gradient(x), series).b, series).total

    def evaluate(self, x: Float[Array, " d"], series: Series) -> Local:
        """The profile criterion at x, with its exact gradient and Hessian."""
        fit, d = self.regress(x, series), len(x)

        def terms(x: Array, b: Array) -> tuple[tuple[Array, Array], Score]:
            score = self.score(x, b, series)
            return (score.total, score.terms), score

        def slope(x: Array) -> tuple[Array, tuple[Array, Array, Score]]:
            # Apart, so that JAX sees that no covariance depends on b.
            in_x, score = jax.jacfwd(terms, argnums=0, has_aux=True)(x, fit.b)
            in_b = jax.tree.map(lambda slopes: slopes[..., :0], in_x)
            if self.linear:
                in_b, _ = jax.jacfwd(terms, argnums=1, has_aux=True)(x, fit.b)
            grad, scores = (jnp.concatenate(pair, axis=-1) for pair in zip(in_x, in_b, strict=True))
            return grad, (grad, scores, score)

        # Only x needs second derivatives: the Hessian in b is minus the regression's Gram matrix.
        if d > MANY:
            reverse = jax.grad(lambda x, b: terms(x, b)[0][0], argnums=(0, 1))
            columns = jax.jacfwd(lambda x: jnp.concatenate(reverse(x, fit.b)))(x)
            grad, scores, score = slope(x)[1]
        else:
            columns, (grad, scores, score) = jax.jacfwd(slope, has_aux=True)(x)
        block, cross = symmetric(columns[:d]), columns[d:]
        shift = jax.vmap(fit.factor.solve)(cross.T)
        details = Details(
            fit.b,
            jnp.block([[block, cross.T], [cross, -fit.gram]]),
            matmul(scores.T, scores),
            jnp.sum(grad[d:] * fit.factor.solve(grad[d:])) / 2,
            score.observations.astype(x.dtype),
            score.squares,
            score.margin,
        )
        profile_grad = grad[:d] + matvec(shift, grad[d:])
        return Local(
            score.total, profile_grad, symmetric(block + matmul(shift, cross)), details.pack()
        )

    def expect(self, x: Float[Array, " d"], series: Series) -> Local:
        """`evaluate` for one outcome, with the expected Hessian, as in Fisher scoring.

        It needs first derivatives alone, and is a surer guide to a variance that is far out.
        """
        b = self.regress(x, series).b

        def parts(x: Array) -> tuple[tuple[Array, ...], Score]:
            score = self.score(x, b, series)
            return (score.total, score.terms, score.residuals[:, 0]), score

        (grad, terms, errors), score = jax.jacfwd(parts, has_aux=True)(x)
        half_log_variance = -terms - score.residuals * errors
        means = errors + score.residuals * half_log_variance
        information = 2 * matmul(half_log_variance.T, half_log_variance) + matmul(means.T, means)
        return Local(score.total, grad, -information)

    def blank(self, series: Series) -> Local:
        """The shapes that `evaluate` returns, without the cost of tracing it."""
        d, k = len(self.searched), len(self.linear)

        def shaped(*shape: int) -> Any:
            return jax.ShapeDtypeStruct(shape, series.y.dtype)

        details = shaped(k), shaped(2, d + k, d + k), shaped(4)
        return Local(shaped(), shaped(d), shaped(d, d), details)

    def identify(self, x: Float[Array, " d"], b: Float[Array, " k"], series: Series) -> Array:
        """The point that the model prefers to x, unless that would move a parameter that is not a
        coordinate, or take one beyond the user's bounds.
        """
        before, searched = self.params(x, b, series), [p.name for p in self.searched]
        after = self.model.search_hints.identify(before)
        moved = {name: after[name] != before[name] for name in before}
        movable = set(searched).difference(*(poly.names for poly in self.polynomials))
        blocks = [moved[name] for name in before if name not in movable]
        blocks += [
            moved[name] & ((after[name] < lower) | (after[name] > upper))
            for name, lower, upper in self.bounds
        ]
        preferred = jnp.array([after[name] for name in searched], x.dtype) / self.units(series)
        wanted = jnp.array([moved[name] for name in searched], bool)
        return jnp.where(wanted & ~jnp.array(blocks, bool).any(), preferred, x)

    def _free(self, is_linear: bool) -> list[Parameter]:
        solves = self.integrates or self.model.engine.quadratic

        def is_solved(p: Parameter) -> bool:
            is_unbounded = math.isinf(p.lower) and math.isinf(p.upper)
            return solves and p.linear and is_unbounded and p.name not in self.shared

        return [
            p for p in self.parameters if p.name not in self.fixed and is_solved(p) == is_linear
        ]


def _reach(p: Parameter) -> float:
    """How far from zero a parameter can be, if it is the only term of a stable polynomial."""
    return p.polynomial.reach if p.polynomial and len(p.polynomial.names) == 1 else math.inf


def _angles(polynomial: LagPolynomial, partials: np.ndarray) -> np.ndarray:
    """The coordinates of some partial autocorrelations, or of the nearest that are in reach."""
    partials = np.clip(partials, -polynomial.reach, polynomial.reach)
    return partials if polynomial.moving_average else np.arcsin(partials)
