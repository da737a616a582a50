"""Everything that a fit found, as arrays, and the road map's choice among its panels."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dynmkt.data.panel import Panel
from dynmkt.data.records import Records
from dynmkt.errors import InputError
from dynmkt.forecasting import histories
from dynmkt.models import Model
from dynmkt.runtime.batch_map import either
from dynmkt.workflow.analysis import significance
from dynmkt.workflow.analysis.base import View, gamma
from dynmkt.workflow.inference.estimates import spread
from dynmkt.workflow.inference.procedure import Results
from dynmkt.workflow.spec.options import Options


class WildCell(NamedTuple):
    """The note on a series' wild cells. A serious one is also a warning."""

    series: int
    text: str
    is_serious: bool


@dataclass(frozen=True)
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

    @cached_property
    def ok(self) -> np.ndarray:
        return self.status == "ok"

    @property
    def pooled(self) -> bool:
        """Whether the series have one joint posterior."""
        return self.options.pools(self.model, int(self.ok.sum()))

    @cached_property
    def prices(self) -> np.ndarray:
        """By series and channel, the training periods' cost of a unit, or 1 if it has no cost."""
        means, costs = self.panel.inputs.means, self.model.costs
        paid, bought = (
            np.array([means[own.get(c, c)] for c in self.model.media]).T for own in (costs, {})
        )
        return np.divide(paid, bought, np.ones(paid.shape), where=(paid > 0) & (bought > 0))

    def fitted(self) -> np.ndarray:
        """The positions of the series that were fitted. There must be some."""
        if not self.ok.any():
            raise InputError(f"No series was fitted. {self.reason[0]}")
        return np.flatnonzero(self.ok)

    @cached_property
    def outcomes(self) -> np.ndarray:
        """The panel's outcomes in the user's units."""
        return np.exp(self.panel.y) if self.model.log else self.panel.y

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
    def filters(self) -> dict[str, "View"]:
        """The results of each filter that was fitted."""
        found = {"kalman": self.results.kalman, "robust": self.results.robust}
        return {name: View(self, estimates) for name, estimates in found.items() if estimates}

    @cached_property
    def uses_robust(self) -> np.ndarray:
        """The road map of Rubel and Naik (2017), section 4.4, unless the user has chosen."""
        if self.options.panel is not None:
            return np.full(len(self.ok), self.options.panel in "CD")
        if self.options.robust:
            return self.results.kalman.jarque_bera.rejects
        robust = self.results.robust or self.results.kalman
        return robust.solution.inverse_gamma > 0

    @cached_property
    def chosen(self) -> "View":
        kalman, robust = self.results[:2]
        if robust is None:
            return self.filters["kalman"]
        return View(self, either(self.uses_robust, robust, kalman))

    @cached_property
    def letters(self) -> np.ndarray:
        """Each series' panel, from A to D."""
        letters = np.array(list("ABCD"), object)[2 * self.uses_robust + self.chosen.uses_sandwich]
        letters[~self.ok] = None
        return letters

    @cached_property
    def could_be_zero(self) -> np.ndarray:
        """By series and input, whether its estimated effect cannot be told from zero."""
        return significance.could_be_zero(self)

    @cached_property
    def gamma_min(self) -> np.ndarray:
        path = self.results.path
        return (
            np.full(len(self.ok), np.nan) if path is None else gamma(path.fits.inverse_gamma[:, -1])
        )

    @cached_property
    def seeds(self) -> list[list[int]]:
        return self.options.seeds(self.panel.keys)

    def widened(self, tree: Any) -> Any:
        """Results for the fitted series as arrays over all."""
        return spread(tree, self.fitted(), len(self.ok))
