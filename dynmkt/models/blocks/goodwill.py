"""Media whose effects carry over."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.models.blocks.block import Scope, leading, part
from dynmkt.models.blocks.coefficient import Coefficient
from dynmkt.models.blocks.regression import Regression, paths, total
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.state import State
from dynmkt.models.media.adstock import Adstock, as_adstock
from dynmkt.systems import LinearGaussian, Sparse, combine
from dynmkt.systems.linalg import matvec


class Goodwill(Regression):
    """A block for media whose effects carry over in a stock of goodwill, also called adstock.

        b_t = carryover · b_{t-1} + Σ β_it g(u_it)

    The saturation curve g is the model's `response`, and the β are as for `Regression`. The
    parameter `start` is the stock carried into the first period.

    Attributes:
        columns: The channels. Any that the model does not list become media.
        shared: Whether all the channels build one stock. Otherwise each has its own, with its own
            carry-over.
        noise: Add N(0, goodwill_var) to each stock in each period.
        adstock: "geometric", which is the equation above, "delayed" or an `Adstock`.
        diffuse, varying, driver, period: As for `Regression`.

    Example:
        >>> block = dm.models.Goodwill("tv", adstock="delayed")
        >>> model = dm.models.Structural("sales", blocks=block)
        >>> [p.name for p in model.parameters()]
        ['intercept', 'tv', 'carryover', 'delay', 'start', 'obs_var']
    """

    shared: bool = eqx.field(default=True, kw_only=True)
    noise: bool = eqx.field(default=False, kw_only=True)
    adstock: Adstock | str = eqx.field(default="geometric", kw_only=True)

    def __check_init__(self) -> None:
        as_adstock(self.adstock)

    @property
    def _adstock(self) -> Adstock:
        return as_adstock(self.adstock)

    @property
    def reserved(self) -> tuple[str, ...]:
        return tuple(p.name for p in self._adstock.parameters())

    def _stocks(self, scope: Scope) -> Iterator[tuple[str, list[Coefficient]]]:
        """Each stock's suffix and coefficients."""
        if self.shared:
            yield scope.suffix, self.coefficients(scope)
        else:
            yield from ((f"[{term.column}]", [term]) for term in self.coefficients(scope))

    def parameters(self, scope: Scope) -> list[Parameter]:
        declared = super().parameters(scope)
        for suffix, _ in self._stocks(scope):
            declared += [
                *(replace(p, name=p.name + suffix) for p in self._adstock.parameters()),
                Parameter(f"start{suffix}", units={scope.y: 1}, linear=True),
                *[Parameter.variance(f"goodwill_var{suffix}", scope.y)] * self.noise,
            ]
        return declared

    def states(self, scope: Scope) -> list[State]:
        stocks = [State()] * self._adstock.size
        return [
            state
            for _, members in self._stocks(scope)
            for state in (*stocks, *(state for term in members for state in term.states()))
        ]

    def system(self, scope: Scope, params: Params, inputs: Inputs) -> LinearGaussian:
        return combine(
            *(
                carried(
                    total(members, params, inputs),
                    self._adstock,
                    self._adstock.values(params, suffix),
                    params[f"start{suffix}"],
                    params.get(f"goodwill_var{suffix}", 0.0),
                )
                for suffix, members in self._stocks(scope)
            )
        )

    def read(self, scope: Scope, params: Params, inputs: Inputs, states: Array) -> dict[str, Array]:
        shown, regressors, size = {}, scope.model.regressors(inputs), self._adstock.size
        for suffix, members in self._stocks(scope):
            effects = paths(members, params, inputs, states[:, size:])
            added = sum(effects[term.name] * regressors[term.column] for term in members)
            share = self._adstock.stocks(self._adstock.values(params, suffix))[1][0]
            shown[f"goodwill{suffix}"] = states[:, 0] + share * added
            shown |= {term.name: effects[term.name] for term in members if term.kind}
            states = states[:, size + sum(len(term.states()) for term in members) :]
        return shown

    def derived(self, scope: Scope, params: Params, inputs: Inputs) -> dict[str, Any]:
        derived = {}
        for suffix, members in self._stocks(scope):
            values = self._adstock.values(params, suffix)
            derived |= {name + suffix: v for name, v in self._adstock.derived(values).items()}
            loss = self._adstock.steady_state(values)[0]
            derived |= {
                f"long_run_effect[{term.column}]": params[term.name] / loss
                for term in members
                if term.name in params
            }
        return derived


def carried(
    added: LinearGaussian, adstock: Adstock, params: Params, start: Any, variance: Any
) -> LinearGaussian:
    """The stocks that a system's observations build.

    The new states are what is carried into a period. That period's addition stays in the design, so
    that a varying β needs no correlated noise.
    """
    terms = *adstock.stocks(params), adstock.steady_state(params)[1]
    T, inflow, levels = (jnp.array(term, added.obs_intercept.dtype) for term in terms)
    n, passed, noise = len(T), matvec(T, inflow), leading(variance, len(T))
    kept = matvec(T, levels)  # steady spend carries the stocks into a period in these proportions
    first = jnp.append(start, start * kept[1:] / jnp.where(kept[0] > 0, kept[0], 1))
    stocks = part(T, np.eye(n)[0], noise, initial_cov=noise, initial_mean=first)
    joint = combine(stocks, added)
    transition, pattern, design = joint.transition, joint.pattern, joint.design[..., 0, :]
    if added.states:
        earlier = design if design.ndim == 1 else jnp.roll(design, 1, axis=0)
        feed = jnp.stack([share * earlier[..., n:] for share in passed], axis=-2)
        shape = jnp.broadcast_shapes(transition.shape, (*feed.shape[:-2], 1, 1))
        transition, pattern[:n] = (
            jnp.broadcast_to(transition, shape).at[..., :n, n:].set(feed),
            True,
        )
    return part(
        Sparse(transition, pattern),
        jnp.concatenate([design[..., :n], inflow[0] * design[..., n:]], axis=-1),
        joint.state_cov,
        state_intercept=jnp.roll(added.obs_intercept, 1, 0)
        * jnp.pad(passed, (0, added.states))[None],
        obs_intercept=inflow[0] * joint.obs_intercept,
        initial_mean=joint.initial_mean,
        initial_cov=joint.initial_cov,
        diffuse=joint.diffuse,
    )
