"""What the models with a nonlinear system have in common."""

import equinox as eqx

from dynmkt.errors import one_of
from dynmkt.filters import Extended, NonlinearEngine, Unscented
from dynmkt.models.base.model import Model

FILTERS = {
    "extended": Extended(),
    "iterated": Extended(iterations=5),
    "cubature": Unscented(),
    "unscented": Unscented(alpha=0.1, beta=2.0),
}


class NonlinearModel(Model):
    """A model whose `system` is `Nonlinear`. No parameter of one may be declared linear.

    Attributes:
        filter: The nonlinear Kalman filter to use: "extended"; "iterated", which linearises each
            observation five times; "cubature"; or "unscented", whose sigma points lie close to the
            mean (α = 0.1, β = 2).
        y, media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> model = dm.models.Sethi("share", media="tv", filter="cubature")
        >>> isinstance(model, dm.models.NonlinearModel), model.engine.linear
        (True, False)
    """

    filter: str = eqx.field(default="extended", kw_only=True)

    def __check_init__(self) -> None:
        one_of("filter", self.filter, tuple(FILTERS))

    @property
    def engine(self) -> NonlinearEngine:
        return NonlinearEngine(FILTERS[self.filter])

    def _name_for(self, name: str, y: str) -> str:
        return name if len(self.outcomes) == 1 else f"{name}[{y}]"
