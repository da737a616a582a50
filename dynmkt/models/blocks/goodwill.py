"""Media whose effects carry over."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.models.blocks.block import Scope, part
from dynmkt.models.blocks.coefficient import Coefficient
from dynmkt.models.blocks.regression import Regression, paths, total
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter
from dynmkt.models.declarations.state import State
from dynmkt.models.goodwill.stock import half_life
from dynmkt.systems import LinearGaussian, Sparse, combine

CARRYOVER = Parameter("carryover", lower=0.0, upper=1.0, starts=(0.15, 0.55, 0.85))


class Goodwill(Regression):
    """A stock b_t = carryover · b_{t-1} + Σ β_it g(u_it), whose β are as for `Regression`.

    The parameter `start` is the stock carried into the first period.

    Attributes:
        columns: The channels. Any that the model does not list become media.
        shared: They build one stock. Otherwise each has its own, with its own carry-over.
        noise: Add N(0, goodwill_var) to each stock in each period.
    """

    shared: bool = eqx.field(default=True, kw_only=True)
    noise: bool = eqx.field(default=False, kw_only=True)

    def _stocks(self, scope: Scope) -> Iterator[tuple[str, list[Coefficient]]]:
        """Each stock's suffix and coefficients."""
        if self.shared:
            yield scope.suffix, self.coefficients(scope)
        else:
            yield from ((f"[{each.column}]", [each]) for each in self.coefficients(scope))

    def parameters(self, scope: Scope) -> list[Parameter]:
        found = super().parameters(scope)
        for suffix, _ in self._stocks(scope):
            found += [
                replace(CARRYOVER, name=f"carryover{suffix}"),
                Parameter(f"start{suffix}", units={scope.y: 1}, linear=True),
                *[Parameter.variance(f"goodwill_var{suffix}", scope.y)] * self.noise,
            ]
        return found

    def states(self, scope: Scope) -> list[State]:
        return [
            state
            for _, members in self._stocks(scope)
            for state in (State(), *(state for each in members for state in each.states()))
        ]

    def system(self, scope: Scope, params: Mapping[str, Any], inputs: Inputs) -> LinearGaussian:
        return combine(
            *(
                carried(
                    total(members, params, inputs),
                    params[f"carryover{suffix}"],
                    params[f"start{suffix}"],
                    params.get(f"goodwill_var{suffix}", 0.0),
                )
                for suffix, members in self._stocks(scope)
            )
        )

    def read(
        self, scope: Scope, params: Mapping[str, Any], inputs: Inputs, states: Array
    ) -> dict[str, Array]:
        found, regressors = {}, scope.model.regressors(inputs)
        for suffix, members in self._stocks(scope):
            effects = paths(members, params, inputs, states[:, 1:])
            added = sum(effects[each.name] * regressors[each.column] for each in members)
            found[f"goodwill{suffix}"] = states[:, 0] + added
            found |= {each.name: effects[each.name] for each in members if each.kind}
            states = states[:, 1 + sum(len(each.states()) for each in members) :]
        return found

    def derived(self, scope: Scope, params: Mapping[str, Any], inputs: Inputs) -> dict[str, Any]:
        found = {}
        for suffix, members in self._stocks(scope):
            carryover = params[f"carryover{suffix}"]
            found[f"half_life{suffix}"] = half_life(carryover)
            found |= {
                f"long_run_effect[{each.column}]": params[each.name] / (1 - carryover)
                for each in members
                if each.name in params
            }
        return found


def carried(added: LinearGaussian, carryover: Any, start: Any, variance: Any) -> LinearGaussian:
    """The stock that a system's observations build.

    The new state is what is carried into a period. That period's addition stays in the design, so
    that a varying β needs no correlated noise.
    """
    stock = combine(part(carryover, [1], variance, initial_cov=variance, initial_mean=start), added)
    transition, pattern = stock.transition, stock.pattern
    if added.states and stock.design.ndim == 2:
        transition, pattern[0] = transition.at[..., 0, :].set(carryover * stock.design[0]), True
    elif added.states:
        row = carryover * jnp.roll(stock.design[:, 0], 1, axis=0)
        transition = jnp.broadcast_to(transition, (len(row), *pattern.shape)).at[:, 0].set(row)
        pattern[0] = True
    earlier = carryover * jnp.roll(added.obs_intercept, 1, axis=0)
    return part(
        Sparse(transition, pattern),
        stock.design[..., 0, :],
        stock.state_cov,
        state_intercept=earlier * np.eye(1, stock.states),
        obs_intercept=stock.obs_intercept,
        initial_mean=stock.initial_mean,
        initial_cov=stock.initial_cov,
        diffuse=stock.diffuse,
    )
