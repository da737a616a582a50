"""A country's holidays as a block."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt.models.blocks.block import Block, Scope, known
from dynmkt.models.declarations import holidays
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.state import State
from dynmkt.systems import LinearGaussian
from dynmkt.systems.linalg import matvec


class Holidays(Block):
    """Each holiday's effect in its own period and in the one before.

    An effect that the training periods cannot tell from earlier ones is left out, as happens when
    two holidays always fall in one week.
    """

    place: str
    names: tuple[str, ...]

    def parameters(self, scope: Scope) -> list[Parameter]:
        terms: dict[str, Any] = {"units": {scope.y: 1}, "linear": True, "component": "holidays"}
        return [
            Parameter(name, alike=partial(_is_used, i), **terms)
            for i, name in enumerate(holidays.effects(self.names))
        ]

    def states(self, scope: Scope) -> list[State]:
        return []

    def facts(self, scope: Scope, y: np.ndarray, inputs: Inputs) -> dict[str, Any]:
        periods = holidays.periods(self.place, self.names, inputs)
        marks = holidays.indicators(inputs.time[~np.isnan(y[:, 0])], periods, np)
        used = np.zeros(marks.shape[1], bool)
        for i in np.flatnonzero(marks.any(axis=0)):
            used[i] = True
            used[i] = np.linalg.matrix_rank(marks[:, used]) == used.sum()
        return {"holidays": periods, "used_holidays": used}

    def regressors(self, inputs: Inputs, xp: Any = jnp) -> Float[Array, "time k"]:
        marks = holidays.indicators(xp.asarray(inputs.time), inputs.facts["holidays"], xp)
        return marks * inputs.facts["used_holidays"][None]

    def system(self, scope: Scope, params: Params, inputs: Inputs) -> LinearGaussian:
        effects = jnp.array([params[name] for name in holidays.effects(self.names)])
        return known(matvec(self.regressors(inputs), effects))


def _is_used(i: int, inputs: Inputs) -> Any:
    return inputs.facts["used_holidays"][..., i]
