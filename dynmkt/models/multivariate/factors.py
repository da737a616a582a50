"""Dynamic factors, and the hierarchies of effects: Naik (2015), equations 2.8 to 2.11."""

import abc
import itertools

import equinox as eqx
import jax.numpy as jnp

from dynmkt.errors import InputError, one_of, require_integer
from dynmkt.models.base.model import Model
from dynmkt.models.declarations.columns import names
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.state import State
from dynmkt.models.multivariate.vector import Vector, matrix, ratio
from dynmkt.runtime import memory
from dynmkt.runtime.arithmetic import full_precision
from dynmkt.systems import LinearGaussian

_STAGES = {"C": "cognition", "A": "affect", "E": "experience"}


class _Factors(Model):
    """Series that measure a vector autoregression. Each factor has the units of its anchor."""

    @abc.abstractmethod
    def vector(self) -> Vector: ...

    @abc.abstractmethod
    def loadings(self) -> dict[tuple[str, str], float]:
        """The (series, factor) pairs to estimate, with a first guess at each."""

    def controlled(self) -> tuple[str, ...]:
        """The series that the controls act on."""
        return self.outcomes

    def noisy(self) -> tuple[str, ...]:
        return self.outcomes

    def parameters(self) -> list[Parameter]:
        vector = self.vector()
        of = vector.variables
        return [
            *vector.parameters(),
            *(
                Parameter(
                    f"loading[{y},{f}]", units=ratio(y, of[f]), starts=(start,), dynamic=False
                )
                for (y, f), start in self.loadings().items()
            ),
            *(
                Parameter(f"offset[{y}]", units={y: 1}, linear=True)
                for y in self.outcomes
                if vector.intercept and y not in of.values()
            ),
            *(
                Parameter(f"control[{y},{c}]", units=self.effect_units(c, y), linear=True, column=c)
                for y, c in itertools.product(self.controlled(), self.controls)
            ),
            *(
                Parameter(f"obs_var[{y}]", lower=0.0, units={y: 2}, is_variance=True, starts=(0.3,))
                for y in self.noisy()
            ),
        ]

    def states(self) -> list[State]:
        vector = self.vector()
        return [*map(State, vector.variables), *[State()] * (vector.size - len(vector.variables))]

    @full_precision()
    def system(self, params: Params, inputs: Inputs) -> LinearGaussian:
        vector, y = self.vector(), self.outcomes
        anchors = jnp.array([[float(b == a) for a in vector.variables.values()] for b in y])
        offset, noise = (
            jnp.array([params.get(f"{kind}[{b}]", 0.0) for b in y])
            for kind in ("offset", "obs_var")
        )
        if self.controls:
            w = jnp.stack([inputs[c] - inputs.mean(c) for c in self.controls], axis=1)
            offset = offset[None] + w @ matrix("control", y, self.controls, params).T
        loadings = anchors + matrix("loading", y, vector.variables, params)
        return vector.system(
            params, inputs, loadings, obs_cov=jnp.diag(noise), obs_intercept=offset
        )


class DynamicFactor(_Factors):
    """Several series that follow a few factors, which are a vector autoregression in the media.

        y_t = offset + loading · f_t + control · (w_t - mean w) + N(0, diag obs_var)
        f_t = intercept + Σ ar_k f_{t-k} + effect · g(u_t) + e_t

    The first `factors` outcomes are anchors: each is one factor plus noise.

    Attributes:
        factors: The number of factors, which must be below the number of outcomes.
        p: The lags of the autoregression.
        intercept: Whether there are intercepts and offsets.
        y, media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> model = dm.models.DynamicFactor(["sales", "visits", "searches"], media="tv")
        >>> [p.name for p in model.parameters() if p.name.startswith("loading")]
        ['loading[visits,factor1]', 'loading[searches,factor1]']
    """

    factors: int = eqx.field(default=1, kw_only=True)
    p: int = eqx.field(default=1, kw_only=True)
    intercept: bool = eqx.field(default=True, kw_only=True)

    def __check_init__(self) -> None:
        require_integer("factors", self.factors, 1)
        require_integer("p", self.p, 1)
        memory.require_states(
            self.p * self.factors, f"factors = {self.factors:,} and p = {self.p:,}"
        )
        if len(self.outcomes) <= self.factors:
            raise InputError(
                f"With factors={self.factors}, give at least {self.factors + 1} outcomes."
            )

    def vector(self) -> Vector:
        anchors = {f"factor{i + 1}": y for i, y in enumerate(self.outcomes[: self.factors])}
        links, effects = (
            list(itertools.product(anchors, other)) for other in (anchors, self.media)
        )
        return Vector(self, anchors, links, effects, self.p, intercept=self.intercept)

    def loadings(self) -> dict[tuple[str, str], float]:
        pairs = itertools.product(self.outcomes[self.factors :], self.vector().variables)
        return dict.fromkeys(pairs, 0.1)


class Hierarchy(_Factors):
    """How advertising moves cognition, affect and experience, and how they move sales.

    The three stages and sales are factors, as in `DynamicFactor`, with independent shocks. Each
    stage's first metric is its anchor, and its others load on all three. Controls act on sales.

    Attributes:
        y: The column of sales.
        cognition, affect, experience: The columns that measure each stage.
        form: In the "classical" form media enter the first stage, and each stage moves the next and
            the last moves sales, a period later. The "integrated" form adds a carry-over in each,
            feedback from sales to each stage, and media in all four. In the "vakratsas_ambler" form
            media move every stage, every stage moves sales, and sales move experience.
        order: The stages' initials, such as "ECA". The Vakratsas-Ambler form has no order.
        media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> model = dm.models.Hierarchy(
        ...     "sales", media="tv", cognition="recall", affect="liking", experience="trial"
        ... )
        >>> [state.name for state in model.states()]
        ['cognition', 'affect', 'experience', 'sales']
    """

    cognition: tuple[str, ...] = eqx.field(default=(), converter=names, kw_only=True)
    affect: tuple[str, ...] = eqx.field(default=(), converter=names, kw_only=True)
    experience: tuple[str, ...] = eqx.field(default=(), converter=names, kw_only=True)
    form: str = eqx.field(default="integrated", kw_only=True)
    order: str = eqx.field(default="ECA", kw_only=True)

    def __check_init__(self) -> None:
        one_of("form", self.form, ("classical", "vakratsas_ambler", "integrated"))
        one_of("order", self.order, tuple(map("".join, itertools.permutations(_STAGES))))
        if len(names(self.y)) != 1:
            raise InputError("y is the one column of sales. Give each metric under its stage.")
        for role in (*_STAGES.values(), "media"):
            if not getattr(self, role):
                raise InputError(f"A hierarchy needs at least one column for {role}.")

    @property
    def outcomes(self) -> tuple[str, ...]:
        return names(self.y) + self.cognition + self.affect + self.experience

    def vector(self) -> Vector:
        stages, chain = list(_STAGES.values()), [*(_STAGES[key] for key in self.order), "sales"]
        anchors = {stage: getattr(self, stage)[0] for stage in stages} | {"sales": self.outcomes[0]}
        links, reached = [(b, a) for a, b in itertools.pairwise(chain)], chain[:1]
        if self.form == "vakratsas_ambler":
            links, reached = [("experience", "sales"), *(("sales", a) for a in stages)], stages
        elif self.form == "integrated":
            links += [(a, a) for a in anchors] + [(b, "sales") for b in stages]
            reached = list(anchors)
        effects = list(itertools.product(reached, self.media))
        return Vector(self, anchors, links, effects, correlated=False)

    def loadings(self) -> dict[tuple[str, str], float]:
        return {
            (metric, factor): 0.5 if factor == stage else 0.0
            for stage in _STAGES.values()
            for metric in getattr(self, stage)[1:]
            for factor in _STAGES.values()
        }

    def controlled(self) -> tuple[str, ...]:
        return names(self.y)

    def noisy(self) -> tuple[str, ...]:
        """Classical sales move nothing, so their shock and their noise would be the same."""
        return self.outcomes[self.form == "classical" :]
