"""The block whose structure is chosen for each series."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from dynmkt.errors import InputError, one_of
from dynmkt.models.automatic import averaging, candidates
from dynmkt.models.blocks.block import Block, Scope, part
from dynmkt.models.declarations import season as calendar
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.state import State, sized
from dynmkt.systems import LinearGaussian, Sparse
from dynmkt.systems.transformed import Transformed

_FAVOURED = 2 / 3  # the probability above which a part is named


class Auto(Block):
    """A block that averages over structures for each series. `blocks="auto"` stands for it.

    The candidates have a level, and with or without each of these: a damped trend, a drift,
    seasons, ARMA(1, 1) errors, and a logarithm of the outcome. Each is weighted by its posterior
    probability on the series' training data, and the fit holds the averaged variances.

    Attributes:
        season: The periods of the cycles to try, such as 12 or (7, 365.25), or None. "auto" is the
            calendar's year, and its week for daily data.
        transform: Whether the outcome may be replaced by its logarithm, or by a power in between.

    Example:
        >>> model = dm.models.Structural("sales", blocks=dm.models.Auto(season=12))
        >>> [p.name for p in model.parameters()][:4]
        ['level_var', 'slope_var', 'drift_size', 'error_var']
    """

    season: Any = eqx.field(default="auto", converter=calendar.cycles)
    transform: bool = eqx.field(default=True, kw_only=True)

    def __check_init__(self) -> None:
        if isinstance(self.season, str):
            one_of("season", self.season, ("auto",))
        for period in self._periods:
            calendar.count_harmonics(period, None)
        if len(self._periods) > min(candidates.MOST_SEASONS, len(set(self._periods))):
            raise InputError(f"Give up to {candidates.MOST_SEASONS} seasons, and each only once.")

    @property
    def _periods(self) -> tuple[float, ...]:
        return () if isinstance(self.season, str) else self.season

    @property
    def _seasons(self) -> list[candidates.Season]:
        return candidates.seasons(self._periods)

    @property
    def roots(self) -> set[Fraction]:
        return {Fraction(0), *(1 / Fraction(str(period)) for period in self._periods)}

    @property
    def reserved(self) -> tuple[str, ...]:
        return ("drift", *candidates.variances(self._seasons))

    def on_calendar(self, per_year: float) -> "Auto":
        return (
            replace(self, season=calendar.of_calendar(per_year)) if self.season == "auto" else self
        )

    def parameters(self, scope: Scope) -> list[Parameter]:
        variances = [
            Parameter.variance(name, scope.y) for name in candidates.variances(self._seasons)
        ]
        rates = [
            Parameter(name, lower=0.0, upper=1.0, starts=(0.8,)) for name in ("damping", "ar1")
        ]
        return variances[:-1] + rates  # the model has the observation noise

    def states(self, scope: Scope) -> list[State]:
        level = State("level", component="baseline", diffuse=True, spread=sized({scope.y: 1}))
        trend = [replace(level, level=True), *[State("slope", component="baseline")] * 2]
        return [*trend, State("errors")] + [
            State(None if i % 2 else f"season{season.suffix}", component=f"season{season.suffix}")
            for season in self._seasons
            for i in range(len(season.harmonics))
        ]

    def system(self, scope: Scope, params: Params, inputs: Inputs) -> LinearGaussian:
        values = {name: jnp.asarray(value) for name, value in params.items()}
        terms = candidates.matrices(self._periods, values, inputs.facts["fading"], jnp)
        return part(
            Sparse(terms.transition, terms.pattern),
            terms.design,
            jnp.diag(terms.state_var),
            initial_cov=jnp.diag(terms.initial_var),
            diffuse=np.arange(len(terms.design)) == 0,
        )

    def choose(self, y: np.ndarray, regressors: np.ndarray, may_transform: bool) -> dict[str, Any]:
        """A batch's facts, from its training outcomes and the regressors that stand for inputs."""
        return averaging.choose(self._periods, y, regressors, may_transform and self.transform)

    def transformed(self, system: LinearGaussian, inputs: Inputs) -> Transformed:
        names = "power", "centre", "floor", "periods"
        return Transformed(system, *(inputs.facts[name] for name in names))

    def structure(self, facts: Any) -> dict[str, np.ndarray]:
        """By series: the choice in words, the outcome's power, and each part's probability.

        The probabilities start from even odds, so they show what the data say.
        """
        parts = {"damped_trend": "slope_var", "drift": "drift_size", "arma_errors": "error_var"}
        parts |= {f"season[{s.period:g}]": f"season_size{s.suffix}" for s in self._seasons}
        chances = {name: facts[f"chance[{variance}]"] for name, variance in parts.items()}
        words = ["a damped trend", "a drift", "ARMA errors"]
        words += [f"a season of {season.period:g} periods" for season in self._seasons]
        is_named = np.stack(list(chances.values()), axis=1) > _FAVOURED
        texts = [
            _in_words(["a level", *np.compress(row, words)], power)
            for row, power in zip(is_named, facts["power"], strict=True)
        ]
        columns = {"structure": np.array(texts, object), "power": facts["power"]}
        return columns | {"log_outcome": facts["chance[log]"]} | chances


def _in_words(parts: list[str], power: float) -> str:
    text = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
    scale = "the log outcome" if power == 0 else f"the outcome to the power {power:g}"
    return text if power == 1 else f"{text}, in {scale}"
