"""Inputs that act within the period."""

from typing import Any

import equinox as eqx
from jaxtyping import Array

from dynmkt.errors import InputError, one_of
from dynmkt.models.blocks.block import Block, Scope
from dynmkt.models.blocks.coefficient import Coefficient
from dynmkt.models.blocks.waves import Cycle
from dynmkt.models.declarations.columns import names, spelt_out
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.state import State
from dynmkt.systems import LinearGaussian, combine
from dynmkt.systems.linalg import matvec


class Regression(Block):
    """A block for inputs that act within the period, with fixed or time-varying coefficients.

    It adds Σ β_it x_it, where x is a control or the response of a medium's spend.

    Attributes:
        columns: The inputs. Any that the model does not list become controls.
        diffuse: Hold each constant β as a diffuse state, and not as a parameter. The variances are
            then restricted maximum likelihood estimates, and β is among the derived quantities.
        varying: How each β moves. A "random_walk" takes steps of variance drift_var, and a "spline"
            has second differences of that variance. A "cycle" oscillates about a mean, as `Cycle`
            does.
        driver: A control z that moves each β, which is then its parameter + driver · (z - mean z).
        period: The period of a "cycle", as for `Cycle`.

    Example:
        >>> block = dm.models.Regression("price", varying="random_walk")
        >>> [p.name for p in dm.models.Structural("sales", blocks=block).parameters()]
        ['intercept', 'drift_var[price]', 'obs_var']
    """

    columns: tuple[str, ...] = eqx.field(converter=names)
    diffuse: bool = eqx.field(default=False, kw_only=True)
    varying: str | None = eqx.field(default=None, kw_only=True)
    driver: str | None = eqx.field(default=None, kw_only=True)
    period: Any = eqx.field(default=(3, 100), converter=lambda v: Cycle(v).period, kw_only=True)

    def __check_init__(self) -> None:
        if not self.columns:
            raise InputError(f"A {type(self).__name__} block needs at least one column.")
        if self.varying is not None:
            one_of("varying", self.varying, ("random_walk", "spline", "cycle"))
        if self.diffuse + (self.varying is not None) + (self.driver is not None) > 1:
            raise InputError("Give only one of diffuse, varying and driver.")

    @property
    def tag(self) -> str:
        return self.columns[0]

    def claimed(self, listed: tuple[str, ...]) -> list[str]:
        return list(dict.fromkeys(c for name in self.columns for c in spelt_out(name, listed)))

    def coefficients(self, scope: Scope) -> list[Coefficient]:
        kind = "diffuse" if self.diffuse else "driver" if self.driver else self.varying
        return [
            Coefficient(scope, column, kind, self.driver, Cycle(self.period))
            for column in self.claimed(scope.model.drivers)
        ]

    def parameters(self, scope: Scope) -> list[Parameter]:
        return [p for term in self.coefficients(scope) for p in term.parameters()]

    def states(self, scope: Scope) -> list[State]:
        return [state for term in self.coefficients(scope) for state in term.states()]

    def system(self, scope: Scope, params: Params, inputs: Inputs) -> LinearGaussian:
        return total(self.coefficients(scope), params, inputs)

    def read(self, scope: Scope, params: Params, inputs: Inputs, states: Array) -> dict[str, Array]:
        effects = paths(self.coefficients(scope), params, inputs, states)
        return {term.name: effects[term.name] for term in self.coefficients(scope) if term.kind}


def total(coefficients: list[Coefficient], params: Params, inputs: Inputs) -> LinearGaussian:
    regressors = coefficients[0].scope.model.regressors(inputs)
    return combine(*(c.times(regressors[c.column], c.system(params, inputs)) for c in coefficients))


def paths(
    coefficients: list[Coefficient], params: Params, inputs: Inputs, states: Array
) -> dict[str, Array]:
    """Each coefficient by period, read from the states of all the coefficients."""
    effects = {}
    for term in coefficients:
        system = term.system(params, inputs)
        effects[term.name] = system.obs_intercept[:, 0] + matvec(
            states[:, : system.states], system.design[0]
        )
        states = states[:, system.states :]
    return effects
