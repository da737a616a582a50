"""What a marketing mix's priors say, before any fit."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from dynmkt.data.panel import build
from dynmkt.errors import InputError
from dynmkt.models import Model
from dynmkt.models.wrappers.curves import class_name
from dynmkt.report.naming import Naming
from dynmkt.runtime.batch_map import take
from dynmkt.runtime.progress import doing
from dynmkt.workflow.analysis import tables
from dynmkt.workflow.results.shown import Shown, titled
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.specify import specify

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS = 20_000
_ENDS = {"median": 0.5, "lower": 0.05, "upper": 0.95}
_ALL = "all channels"


@dataclass(frozen=True, repr=False)
class Priors(Shown):
    """What `dm.priors` returns: the ROI and the share of the outcome that the priors expect.

    Attributes:
        table: By series and channel, the median and the 90% interval of the ROI and of the share of
            the outcome. The last row of each series is for all channels together.

    Example:
        >>> mix = dm.models.MarketingMix("donations", media=["radio", "calls"])
        >>> list(dm.priors(mix, dm.demo_data(), by="province").table.columns[:3])
        ['roi_median', 'roi_lower', 'roi_upper']
    """

    table: pd.DataFrame

    def summary(self) -> str:
        """The table as text."""
        return titled("What the priors expect, with 90% intervals", self.table)

    def plot(self, key: Any = None) -> "Figure":
        """One series' intervals as a matplotlib figure. The default is the first series."""
        from dynmkt.report import plots

        if self.table.index.nlevels == 1:
            return plots.priors(self.table)
        keys = self.table.index.droplevel(-1)
        if (key := keys[0] if key is None else key) not in keys:
            raise InputError(f"No series has the key {key!r}.")
        return plots.priors(self.table.loc[key])


@doing("Drawing from the priors")
def priors(model: Model, data: Any, **options: Any) -> Priors:
    """Show what a marketing mix's priors expect of each channel, without fitting it.

    The data set only the priors' scale: the size of the outcome and of each channel's spend.

    Args:
        model: A `MarketingMix`.
        data: A DataFrame, or the path of a file.
        **options: The options of `dm.fit` that say how to read the data, such as `by` and `money`.

    Returns:
        The priors of each channel's ROI and share of the outcome, which `plot` draws.

    Example:
        >>> mix = dm.models.MarketingMix("donations", media="radio", share={"radio": (0.1, 0.4)})
        >>> table = dm.priors(mix, dm.demo_data(), by="province").table
        >>> round(float(table.loc[("Alberta", "radio"), "share_median"]), 1)
        0.2
    """
    spend_table, *named = (options.pop(n, None) for n in ("spend_table", "labels", "groups"))
    records, model, settings = specify(model, data, spend_table, Options.of(**options))
    if (draw := model.media_terms.prior_draws) is None:
        raise InputError(
            f"dm.priors shows the priors of a MarketingMix, and not of {class_name(model)}."
        )
    panel, ends = build(records, model, settings.gaps, settings.holdout), []
    with settings.arithmetic():
        for i in range(len(panel)):
            roi, weights = map(np.asarray, draw(take(panel.inputs, i), jax.random.key(0), _DRAWS))
            shares = np.column_stack([roi * weights, roi @ weights])
            roi = np.column_stack([roi, shares[:, -1] / (weights.sum() or np.nan)])
            ends.append(np.quantile([roi, shares], list(_ENDS.values()), axis=1))
    columns = {
        f"{measure}_{end}": np.array(ends)[:, j, k]
        for k, measure in enumerate(("roi", "share"))
        for j, end in enumerate(_ENDS)
    }
    channels = map(Naming().updated(model.drivers, *named).label, model.media)
    return Priors(tables.grid(panel.keys, {"channel": [*channels, _ALL]}, columns))
