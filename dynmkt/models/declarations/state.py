"""How a model declares a state."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from jaxtyping import Array, Float

from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter


@dataclass(frozen=True)
class State:
    """The declaration of one entry of the state vector, as `Model.states` lists them.

    Attributes:
        name: Its name in `fit.states`, where states of one name are summed. None leaves it out.
        column: The input whose coefficient this state is, as for a time-varying effect. Leave it
            None for a stock that an input feeds.
        component: The part of the outcome that it belongs to, or "baseline". The noise of a state
            with neither a column nor a component counts as unexplained.
        diffuse: True if it starts with infinite variance, and so uses up one observation.
        spread: For a diffuse state, the standard deviation that it starts with in a posterior.
        level: True if it is the series' level. In a posterior, its initial mean is then set so that
            the first prediction equals the first outcome.
        log: True if the state is the logarithm of the quantity that tables show.
        reported: True if its value at the end of training is listed with the parameters.
        extended: True if it is a time-varying parameter whose path a forecast may extrapolate.

    Example:
        >>> level = dm.models.State("level", component="baseline", diffuse=True)
        >>> level.name, level.diffuse
        ('level', True)
    """

    name: str | None = None
    _: KW_ONLY
    column: str | None = None
    component: str | None = None
    diffuse: bool = False
    spread: Callable[[Inputs], Any] | None = None
    level: bool = False
    log: bool = False
    reported: bool = False
    extended: bool = False


def sized(units: Mapping[str, float], times: float = 1.0) -> Callable[[Inputs], Any]:
    """A `spread` that is a multiple of some units."""
    return lambda inputs: times * Parameter("", units=units).unit(inputs)


def summed(declared: Sequence[State], states: Float[Array, "time m"]) -> dict[str, Array]:
    """The sum of the states of each name."""
    sums = {}
    for i, state in enumerate(declared):
        if state.name is not None:
            sums[state.name] = sums.get(state.name, 0) + states[:, i]
    return sums
