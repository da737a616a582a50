"""The data, the options and all that inference found, as arrays."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from dynmkt.data import spill
from dynmkt.data.panel import Panel
from dynmkt.data.records import Records
from dynmkt.errors import InputError
from dynmkt.estimation.solution import Solution
from dynmkt.forecasting import histories
from dynmkt.models import Model
from dynmkt.models.base.model import footprint
from dynmkt.models.base.scale import in_own_units
from dynmkt.runtime.batch_map import batch_map, take
from dynmkt.runtime.compiling import Style
from dynmkt.runtime.devices import chunk_size
from dynmkt.workflow.inference.check import Check
from dynmkt.workflow.inference.estimates import spread
from dynmkt.workflow.inference.results import Results
from dynmkt.workflow.spec.options import Options

_PART = 512  # series
_LIGHT, _TINY = 2**20, 2**12  # numbers that one pass over all the series holds


class WildCell(NamedTuple):
    """The note on a series' wild cells. A serious one is also a warning."""

    series: int
    text: str
    is_serious: bool


@dataclass(frozen=True, eq=False)
class Study:
    """Arrays have a leading axis of series. `status` is "ok" where the estimates can be used."""

    model: Model
    records: Records
    panel: Panel
    options: Options
    status: np.ndarray
    reason: np.ndarray
    results: Results
    wild_cells: tuple[WildCell, ...] = ()
    stress: tuple[Check, ...] = ()

    @cached_property
    def ok(self) -> np.ndarray:
        return self.status == "ok"

    @property
    def pooled(self) -> bool:
        """Whether the series have one joint posterior, or a fit that pools them partly."""
        return bool(self.options.pooled) or self.options.pools(self.model, int(self.ok.sum()))

    @property
    def is_large(self) -> bool:
        """Whether it is a fit of so many series that its tables are worked out in parts."""
        return self.options.sampling is None and len(self.ok) > _PART

    @property
    def _footprint(self) -> int:
        return len(self.ok) * footprint(self.model, self.panel.y.shape[1])

    @property
    def is_light(self) -> bool:
        """Whether there is memory to work out several tables at once."""
        return self._footprint <= _LIGHT and not self.is_large

    @property
    def style(self) -> Style | None:
        """How to compile a program that runs once. For a tiny fit, compiling is all the wait."""
        is_tiny = self._footprint <= _TINY and self.options.sampling is None
        return Style(fast_compile=True) if is_tiny else None

    def subset(self, indices: np.ndarray) -> Self:
        """Some series of a fit, without the notes on their data."""
        arrays = {
            name: take(getattr(self, name), indices) for name in ("status", "reason", "results")
        }
        return replace(self, panel=self.panel.subset(indices), wild_cells=(), **arrays)

    def in_parts(self) -> Iterator[Self]:
        """The fitted series, as studies that are small enough to work on at once."""
        if not self.is_large:
            yield self
            return
        fitted = self.fitted()
        for indices in np.array_split(fitted, -(-len(fitted) // _PART)):
            yield self.subset(indices)
            spill.release()

    def fitted(self) -> np.ndarray:
        """The positions of the series that were fitted. There must be some."""
        if not self.ok.any():
            raise InputError(f"No series was fitted. {self.reason[0]}")
        return np.flatnonzero(self.ok)

    @cached_property
    def outcomes(self) -> np.ndarray:
        """The panel's outcomes in the user's units."""
        return in_own_units(self.model, self.panel.y)

    @cached_property
    def held_out(self) -> int:
        """The most periods that any series has after its training periods."""
        return int((self.panel.length - self.panel.train).max())

    @cached_property
    def training(self) -> Panel:
        """The panel without the outcomes after the training periods."""
        return replace(self.panel, y=self.panel.training_y)

    @cached_property
    def keys(self) -> np.ndarray:
        """Each series' seed as the two words of a JAX key."""
        return np.array([np.random.SeedSequence(seed).generate_state(2) for seed in self.seeds])

    def past(self, panel: Panel) -> histories.Past:
        """Every series' data, from this study's panel or a continuation of it."""
        inputs, y = self.options.cast((panel.inputs, panel.y))
        return histories.Past(inputs, y, panel.length - 1, self.keys)

    @cached_property
    def seeds(self) -> list[list[int]]:
        return self.options.seeds(self.panel.keys)

    def widened(self, tree: Any) -> Any:
        """Results for the fitted series as arrays over all."""
        return spread(tree, self.fitted(), len(self.ok))

    def map_fitted(
        self, function: Callable[..., Any], solution: Solution, panel: Panel | None = None
    ) -> Any:
        """`function(model, params, inputs, y)` for each series that was fitted."""
        panel = panel or self.panel
        arrays = self.options.cast(take((solution.params, panel.inputs, panel.y), self.fitted()))
        size = chunk_size(len(panel), footprint(self.model, panel.y.shape[1]))
        with self.options.arithmetic():
            return self.widened(
                batch_map(function, self.model, *arrays, size=size, style=self.style)
            )
