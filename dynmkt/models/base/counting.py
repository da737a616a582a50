"""The base of the models whose outcome may be a count."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from dynmkt.errors import InputError
from dynmkt.filters import CountEngine, Engine, KalmanEngine, Score
from dynmkt.models.base.model import Model
from dynmkt.models.base.scale import exposure
from dynmkt.models.base.traits import SearchHints
from dynmkt.models.base.wrapper import Wrapper
from dynmkt.models.counts import CountFamily, as_counts
from dynmkt.models.declarations.columns import including, matching, names
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.family import Family
from dynmkt.systems import LinearGaussian
from dynmkt.systems.counts import Counts


class CountingModel(Model):
    """A linear model of a signal, which is the outcome's mean or else sets a count's distribution.

    With a family of counts `log` is true, since effects multiply the expected count.
    """

    family: str | Family = eqx.field(default="gaussian", kw_only=True)
    exposure: str | None = eqx.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.log = self.log or self._counts is not None
        if self.exposure is not None:
            self.controls = including(self.controls, [str(self.exposure)])

    def __check_init__(self) -> None:
        if self.exposure is not None and self._counts is None:
            raise InputError(
                "An exposure belongs to a family of counts. Give family='poisson', "
                "'negative_binomial' or 'binomial' too."
            )

    @property
    def _counts(self) -> CountFamily | None:
        return as_counts(self.family)

    @property
    def _exposure(self) -> str | None:
        """The exposure's column, as the controls spell it."""
        return next(
            (c for name in names(self.exposure) for c in matching(name, self.controls)), None
        )

    @property
    def engine(self) -> Engine:
        return KalmanEngine() if self._counts is None else CountEngine()

    def _observed(self, signal: LinearGaussian, params: Params, inputs: Inputs) -> Any:
        """The system of the outcome, from that of the signal."""
        if (family := self._counts) is None:
            return signal
        return family.observe(signal, params, exposure(self, inputs))


class _RoughEngine(KalmanEngine):
    def score(self, system: Any, y: Array, inverse_gamma: Any = None) -> Score:
        counts: Counts = system
        return super().score(counts.system, counts.rough_signal(y, counts.sizes(y)))


class Rough(Wrapper):
    """A normal model of the counts' rough signals, whose estimates start the search for theirs."""

    @property
    def _unused(self) -> dict[str, float]:
        family = self.base.data_needs.counts
        return {p.name: p.starts[0] for p in (family.parameters() if family else ())}

    @property
    def engine(self) -> Engine:  # pyright: ignore[reportIncompatibleVariableOverride]
        return _RoughEngine()

    @property
    def search_hints(self) -> SearchHints[Model]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return replace(self.base.search_hints, simpler=None)

    def parameters(self) -> Sequence[Parameter]:
        noise = Parameter.variance("obs_var", self.outcomes[0])
        return [*(p for p in self.base.parameters() if p.name not in self._unused), noise]

    def system(self, params: Params, inputs: Inputs) -> Any:
        unused: dict[str, Any] = self._unused
        counts = self.base.system({**params, **unused}, inputs)
        return eqx.tree_at(
            lambda s: s.system.obs_cov, counts, jnp.reshape(params["obs_var"], (1, 1))
        )
