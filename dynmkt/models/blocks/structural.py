"""A model that is a sum of blocks."""

import itertools
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dynmkt.errors import InputError, listing
from dynmkt.filters import Engine
from dynmkt.filters.engines.transformed import TransformedEngine
from dynmkt.models.base.counting import CountingModel, Rough
from dynmkt.models.base.model import Model
from dynmkt.models.base.scale import rough_signal
from dynmkt.models.base.traits import ColumnRoles, DataNeeds, Reporting, SearchHints
from dynmkt.models.blocks import ARIMA, Auto, Block, Goodwill, Regression, Scope
from dynmkt.models.blocks.block import known, part
from dynmkt.models.blocks.holidays import Holidays
from dynmkt.models.blocks.stand_ins import stand_ins
from dynmkt.models.declarations import holidays as calendar
from dynmkt.models.declarations.columns import names, references, spelt_out
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter, Params
from dynmkt.models.declarations.state import State
from dynmkt.systems import combine

_LEAST_CHOSEN = 5  # outcomes, for an automatic structure with no inputs


def _checked(blocks: Any) -> tuple[Block, ...]:
    given = blocks if isinstance(blocks, list | tuple) else [blocks]
    listed: list[Any] = [Auto() if isinstance(b, str) and b == "auto" else b for b in given]
    for block in listed:
        if not isinstance(block, Block):
            raise InputError(
                f"{block!r} is not a block. Give 'auto', or blocks such as Level() or Season(12)."
            )
    return tuple(listed)


class Structural(CountingModel):
    """A structural time-series model, which is a sum of independent blocks.

        y_t = intercept + the sum of the blocks + N(0, obs_var)

    Media that no block names share one `Goodwill`, and such controls get a `Regression`. A control
    of text gets an effect for each of its values, against the commonest or a blank.

    Attributes:
        blocks: One block or a list of them, from `Level`, `Trend`, `Season`, `Cycle`, `ARIMA`,
            `Regression` and `Goodwill`. "auto" is an `Auto`, which chooses for each series.
        family: "poisson", "negative_binomial", "binomial" or a `CountFamily`, if the outcome is a
            count. The sum of the blocks is then the logarithm of its rate, or the log-odds.
        exposure: For a count, the column that its mean is proportional to, or that of the trials.
        holidays: A country, such as "US" or "DE-BY". Each of its holidays gets an effect in its own
            period and in the one before.
        holiday_names: Which of those holidays to use. The default is all.
        intercept: Whether there is an intercept. By default there is, unless a block has a level of
            its own.
        noise: Whether there is observation noise. By default there is, unless a block is `ARIMA`.
        y, media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> blocks = [dm.models.Level(), dm.models.Season(12)]
        >>> model = dm.models.Structural("sales", media="tv", blocks=blocks)
        >>> [p.name for p in model.parameters()]
        ['level_var', 'season_var', 'tv', 'carryover', 'start', 'obs_var']
    """

    blocks: tuple[Block, ...] = eqx.field(default=(), converter=_checked, kw_only=True)
    intercept: bool | None = eqx.field(default=None, kw_only=True)
    noise: bool | None = eqx.field(default=None, kw_only=True)
    holidays: str | None = eqx.field(default=None, kw_only=True)
    holiday_names: tuple[str, ...] = eqx.field(default=(), converter=names, kw_only=True)

    def __post_init__(self) -> None:
        """List the columns that only a block names."""
        media, controls = names(self.media), names(self.controls)
        regressions = [block for block in _checked(self.blocks) if isinstance(block, Regression)]
        for block in regressions:
            new = tuple(c for c in block.columns if not spelt_out(c, media + controls))
            if isinstance(block, Goodwill):
                media += new
            else:
                controls += new
        drivers = dict.fromkeys(block.driver for block in regressions if block.driver)
        self.media = media
        self.controls = controls + tuple(c for c in drivers if c not in media + controls)
        super().__post_init__()

    def __check_init__(self) -> None:
        self.check_one_outcome()
        for first, second in itertools.combinations(self._blocks, 2):
            if common := first.roots & second.roots:
                what = f"a wave of {1 / float(max(common)):g} periods" if any(common) else "a level"
                raise InputError(
                    f"{type(first).__name__} and {type(second).__name__} both hold {what}, and no "
                    "data could tell them apart. Drop one, or give a season fewer harmonics."
                )
        if self.intercept and self._has_level:
            raise InputError("A block has a level of its own, so there can be no intercept.")
        uses = Counter(self._claimed)
        if twice := [column for column, count in uses.items() if count > 1]:
            raise InputError(f"{listing(twice)} is in more than one block. Give each column one.")
        calendar.check(self.holidays, self.holiday_names)
        if self._counts and self.noise:
            raise InputError(
                "A count's noise is that of its family, so leave noise out. For counts that "
                "scatter more than Poisson ones, use family='negative_binomial'."
            )
        if not (self._counts or any(p.is_variance for p in self.parameters())):
            raise InputError("The model has no noise. Add a block that has some, or noise=True.")
        if self._auto and (
            self.noise is False or not all(isinstance(b, Auto | Regression) for b in self._blocks)
        ):
            raise InputError(
                "An automatic structure chooses its own trend, seasons and noise. Give it only "
                "Regression and Goodwill blocks beside it, and give any seasons to Auto(season=)."
            )

    @property
    def _auto(self) -> Auto | None:
        return next((block for block in self._blocks if isinstance(block, Auto)), None)

    @property
    def _blocks(self) -> tuple[Block, ...]:
        return self.blocks

    def _for_media(self, columns: list[str]) -> Block:
        return Goodwill(columns)

    @property
    def _has_level(self) -> bool:
        return any(0 in block.roots for block in self._blocks)

    @property
    def _noisy(self) -> bool:
        errors = self._counts or any(isinstance(block, ARIMA) for block in self._blocks)
        return not errors if self.noise is None else self.noise

    @property
    def _claimed(self) -> list[str]:
        regressions = (block for block in self.blocks if isinstance(block, Regression))
        return [c for block in regressions for c in block.claimed(self.drivers)]

    @property
    def _parts(self) -> list[tuple[Block, Scope]]:
        blocks, claimed = list(self._blocks), self._claimed
        controls = self.drivers[len(self.media) :]
        for kind, columns in ((self._for_media, self.media), (Regression, controls)):
            if unclaimed := [column for column in columns if column not in claimed]:
                blocks.append(kind(unclaimed))
        if self.holidays and self.holiday_names:
            blocks.append(Holidays(self.holidays, self.holiday_names))
        kinds = [type(block) for block in blocks]
        tags = (block.tag or kinds[: i + 1].count(type(block)) for i, block in enumerate(blocks))
        return [
            (block, Scope(self, f"[{tag}]" if kinds.count(type(block)) > 1 else ""))
            for block, tag in zip(blocks, tags, strict=True)
        ]

    def parameters(self) -> list[Parameter]:
        y = self.outcomes[0]
        intercept = Parameter(
            "intercept", units={y: 1}, linear=True, centre=lambda _, inputs: inputs.mean(y)
        )
        return [
            *[intercept] * (not self._has_level if self.intercept is None else self.intercept),
            *(p for block, scope in self._parts for p in block.parameters(scope)),
            *[Parameter.variance("obs_var", y)] * self._noisy,
            *(self._counts.parameters() if self._counts else ()),
        ]

    def priors(self, inputs: Inputs) -> dict[str, Any]:
        return self._counts.priors() if self._counts else {}

    @property
    def engine(self) -> Engine:
        return TransformedEngine() if self._auto and not self.log else super().engine

    def states(self) -> list[State]:
        return [state for block, scope in self._parts for state in block.states(scope)] or [State()]

    def system(self, params: Params, inputs: Inputs) -> Any:
        parts = [block.system(scope, params, inputs) for block, scope in self._parts]
        if not any(piece.states for piece in parts):  # a filter needs a state
            parts.append(part(0, [0], 0, initial_cov=0))
        total = combine(*parts, known(jnp.full(len(inputs.time), params.get("intercept", 0.0))))
        total = eqx.tree_at(lambda s: s.obs_cov, total, total.obs_cov + params.get("obs_var", 0.0))
        if self._auto and not self.log:
            return self._auto.transformed(total, inputs)
        return self._observed(total, params, inputs)

    def _read(self, params: Params, inputs: Inputs, states: Array) -> dict[str, Array]:
        paths = {}
        for block, scope in self._parts:
            count = len(block.states(scope))
            paths |= block.read(scope, params, inputs, states[:, :count])
            states = states[:, count:]
        return paths

    def derived(self, params: Params, inputs: Inputs) -> dict[str, Any]:
        by_block = (block.derived(scope, params, inputs) for block, scope in self._parts)
        return {name: value for values in by_block for name, value in values.items()}

    @property
    def column_roles(self) -> ColumnRoles:
        return ColumnRoles(
            modifiers=references(self.controls),
            takes_text=True,
            needs_reference=True,
            exposure=self._exposure,
        )

    @property
    def data_needs(self) -> DataNeeds[Model]:
        return DataNeeds(
            min_rows=_LEAST_CHOSEN + 2 * len(self.drivers) if self._auto else None,
            facts=self._facts,
            resolve=self._resolve if self._auto or self.holidays else None,
            batch_facts=self._choose if self._auto else None,
            counts=self._counts,
        )

    def _resolve(self, per_year: float, money: tuple[str, ...]) -> "Structural":
        named = self.holidays and calendar.chosen(self.holidays, self.holiday_names, per_year)
        blocks = [block.on_calendar(per_year) for block in self.blocks]
        return replace(self, blocks=blocks, holiday_names=named)

    def _facts(self, y: np.ndarray, inputs: Inputs) -> dict[str, Any]:
        by_block = (block.facts(scope, y, inputs) for block, scope in self._parts)
        return {name: value for facts in by_block for name, value in facts.items()}

    def _choose(self, y: np.ndarray, inputs: Inputs) -> dict[str, np.ndarray]:
        assert self._auto is not None
        holidays = [block for block, _ in self._parts if isinstance(block, Holidays)]
        regressors = stand_ins(self, holidays, inputs)
        return self._auto.choose(rough_signal(self, y, inputs)[..., 0], regressors, not self.log)

    @property
    def search_hints(self) -> SearchHints[Model]:
        held = [p.name for p in self._auto.parameters(Scope(self))] if self._auto else []
        held += ["obs_var"] * bool(held and self._noisy)
        simpler = Rough.around(self) if self._counts else None
        return SearchHints(identify=self._identify, simpler=simpler, held=tuple(held))

    @property
    def reporting(self) -> Reporting:
        structure = self._auto.structure if self._auto else None
        return Reporting(read=self._read, notes=self._notes, structure=structure)

    def _notes(self, estimated: Mapping[str, float]) -> list[str]:
        moving = any(name.startswith("drift_var") for name in estimated)
        notes = ["An effect that drifts is reported as it stands in the last period."] * moving
        return notes + [t for block, scope in self._parts for t in block.notes(scope, estimated)]

    def _identify(self, params: Params) -> Params:
        by_block = (block.identify(scope, params) for block, scope in self._parts)
        return {**params, **{name: value for values in by_block for name, value in values.items()}}
