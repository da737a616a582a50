"""The model of Gallego, Suárez-García, Angulo and Gómez-Ullate, equations 1 to 5."""

from typing import Any

import equinox as eqx
from jaxtyping import Array

from dynmkt.errors import InputError, one_of
from dynmkt.models.base.model import response_field
from dynmkt.models.base.traits import SamplerHints
from dynmkt.models.blocks import Block, Goodwill, Level, Regression, Season, Trend
from dynmkt.models.blocks.block import part
from dynmkt.models.blocks.goodwill import carried
from dynmkt.models.blocks.structural import Structural
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.season import waves
from dynmkt.models.declarations.state import State
from dynmkt.models.media.adstock import GEOMETRIC
from dynmkt.models.media.response import Response
from dynmkt.models.media.saturation import Saturation
from dynmkt.systems import combine

_SAMPLE = 0.01  # the weight of each variance's prior, in observations
_NO_CAP = 1e4


class BSTS(Structural):
    """A Bayesian structural time series, in which `dm.sample` selects the inputs that matter.

    The outcome is the sum of goodwill, a level, a season and a regression.

    Spend acts linearly, a period later, unless `response` and `lag` say otherwise.

    Attributes:
        trend: "level", or "slope" for a local linear trend.
        season, harmonics: As for `Season`.
        form: With "latent", goodwill is an unobserved stock with its own noise. With "lagged", a
            share of the whole outcome carries over to the next period, so every other term carries
            over too.
        blocks: Any further blocks, as for `Structural`.
        intercept, noise: Leave these out: the model always has a level and observation noise.
        family, exposure, holidays, holiday_names: As for `Structural`.
        y, media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> model = dm.models.BSTS("sales", media="tv")
        >>> [p.name for p in model.parameters()]
        ['level_var', 'tv', 'carryover', 'start', 'goodwill_var', 'obs_var']
    """

    response: Response | Saturation = response_field(Response.LINEAR)
    lag: int = eqx.field(default=1, kw_only=True)
    trend: str = eqx.field(default="level", kw_only=True)
    season: float | None = eqx.field(default=None, kw_only=True)
    harmonics: int | None = eqx.field(default=None, kw_only=True)
    form: str = eqx.field(default="latent", kw_only=True)

    def __check_init__(self) -> None:
        one_of("trend", self.trend, ("level", "slope"))
        one_of("form", self.form, ("latent", "lagged"))
        waves(self.season, self.harmonics)
        if self._lagged and any(isinstance(block, Goodwill) for block in self.blocks):
            raise InputError("The lagged form has its own carry-over, and takes no Goodwill block.")
        if self._lagged and self._counts:
            raise InputError(
                "The lagged form carries sales over, and so takes no family of counts."
            )
        if self.noise is False:
            raise InputError("A BSTS model always has observation noise.")

    @property
    def _lagged(self) -> bool:
        return self.form == "lagged"

    @property
    def _blocks(self) -> tuple[Block, ...]:
        season = [] if self.season is None else [Season(self.season, self.harmonics)]
        return Level() if self.trend == "level" else Trend(), *season, *self.blocks

    @property
    def _noisy(self) -> bool:
        return self._counts is None

    def _for_media(self, columns: list[str]) -> Block:
        return Regression(columns) if self._lagged else Goodwill(columns, noise=True)

    @property
    def sampler_hints(self) -> SamplerHints:
        noise_state = len(self.states()) - 1 if self._lagged else None
        conjugate = not (self.blocks or self._counts)
        return SamplerHints(expected_size=1.0, conjugate=conjugate, noise_state=noise_state)

    def parameters(self) -> list[Parameter]:
        start = Parameter(
            "start",
            units={self.outcomes[0]: 1},
            linear=True,
            centre=lambda params, inputs: params["carryover"] * inputs.mean(self.outcomes[0]),
        )
        return super().parameters() + [*GEOMETRIC.parameters(), start] * self._lagged

    def states(self) -> list[State]:
        return [State(), *super().states(), State()] if self._lagged else super().states()

    def system(self, params: Params, inputs: Inputs) -> Any:
        """In the lagged form the noise is a state, so that it carries over too."""
        if not self._lagged:
            return super().system(params, inputs)
        noise = part(0, [1], params["obs_var"], initial_cov=params["obs_var"])
        noiseless: dict[str, Any] = {**params, "obs_var": 0.0}
        added = combine(super().system(noiseless, inputs), noise)
        return carried(added, GEOMETRIC, params, params["start"], 0.0)

    def _read(self, params: Params, inputs: Inputs, states: Array) -> dict[str, Array]:
        return super()._read(params, inputs, states[:, int(self._lagged) :])

    def derived(self, params: Params, inputs: Inputs) -> dict[str, Any]:
        derived = super().derived(params, inputs)
        if self._lagged:
            derived |= GEOMETRIC.derived(params)
            derived |= {
                f"long_run_effect[{p.column}]": params[p.name] / (1 - params["carryover"])
                for p in self.parameters()
                if p.column in self.media
            }
        return derived

    def priors(self, inputs: Inputs) -> dict[str, Any]:
        """The defaults of R's bsts, and Beta(2, 2) for a carry-over."""
        from numpyro.distributions import Beta

        from dynmkt.models.declarations.priors import CappedInverseGamma

        priors = super().priors(inputs)
        for p in self.parameters():
            kind, unit = p.name.partition("[")[0], p.unit(inputs)
            if p.is_variance:
                guess, cap = (0.5 if self.drivers else 1, 1.44) if kind == "obs_var" else (1e-4, 1)
                cap = _NO_CAP if kind == "goodwill_var" else cap
                priors[p.name] = CappedInverseGamma(
                    _SAMPLE / 2, _SAMPLE * guess * unit / 2, cap * unit
                )
            elif kind == "carryover":
                priors[p.name] = Beta(2.0, 2.0, validate_args=False)
        return priors
