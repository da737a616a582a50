"""How a model declares a state."""

from dataclasses import KW_ONLY, dataclass


@dataclass(frozen=True)
class State:
    """One entry of the state vector.

    Attributes:
        name: Its name in `fit.states`, where states of one name are summed. None leaves it out.
        column: The input whose effect it carries, if any.
        component: The part of the outcome that it belongs to, or "baseline". The noise of a state
            with neither a column nor a component counts as unexplained.
        diffuse: It starts with infinite variance, and so takes one observation.
    """

    name: str | None = None
    _: KW_ONLY
    column: str | None = None
    component: str | None = None
    diffuse: bool = False
