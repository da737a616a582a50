"""Which channel of a fitted mix is most worth a test: see docs/explanation/geo.md."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dynmkt.errors import InputError
from dynmkt.experiments import information
from dynmkt.forecasting.accuracy import Z95
from dynmkt.workflow.geo import ranking
from dynmkt.workflow.geo.ranking import Stakes
from dynmkt.workflow.geo.regions import RegionPanel
from dynmkt.workflow.geo.search import Search

MOVABLE = 0.3  # the share of a channel's spend that a plan may add or take away
_BIAS = 0.5  # of a fitted ROI: a deviation for the confounding that the fit's interval leaves out


def beliefs(returns: pd.DataFrame, periods_per_ours: float) -> pd.DataFrame:
    """Each paid channel's ROI and spend, from the fit's table of returns over one span."""
    table = returns.loc[(returns["kind"] == "channel") & (returns["spend_share"] > 0)].droplevel(0)
    if (table := table.dropna(subset="marginal_roi")).empty:
        raise InputError("The fit has no paid channel with an estimated return. Give roi instead.")
    deviation = (table["marginal_roi_upper"] - table["marginal_roi_lower"]) / (2 * Z95)
    columns = {
        "spend": table["spend"],
        "per_period": table["spend"] / table["periods"] * periods_per_ours,
        "roi": table["roi"],
        "marginal_roi": table["marginal_roi"],
        "marginal_roi_sd": np.hypot(deviation, _BIAS * table["marginal_roi"]),
    }
    return pd.DataFrame(columns).rename_axis("channel")


def at_stake(stakes: Stakes, belief: Any, search: Search) -> Stakes:
    """One channel's stakes. Added money earns the marginal ROI, and a cut loses the average."""
    roi = belief["marginal_roi" if stakes.sign > 0 else "roi"]
    usual = np.where(np.isnan(stakes.usual), belief["per_period"] * search.shares, stakes.usual)
    roi = stakes.roi if np.isfinite(stakes.roi) else roi if roi > 0 else np.nan
    return replace(stakes, roi=roi, usual=usual)


def worth(panel: RegionPanel, search: Search, stakes: Stakes, table: pd.DataFrame) -> pd.DataFrame:
    """The channels by the value of their best test, most valuable first."""
    rows, general = {}, replace(stakes, roi=np.nan, usual=stakes.usual + np.nan)
    for channel, belief in table.iterrows():
        best = ranking.rank(panel, search, at_stake(general, belief, search))[0].iloc[0]
        is_limited = np.isfinite(stakes.budget) and stakes.sign > 0
        moved = stakes.budget if is_limited else np.fmin(best["usual_spend"], stakes.budget)
        error, others = stakes.value * best["lift_se"] / moved, table.drop(index=channel)
        rival = np.average(others["marginal_roi"], weights=others["spend"]) if len(others) else 1.0
        advantage, deviation = belief["marginal_roi"] - rival, belief["marginal_roi_sd"]
        rows[channel] = {
            "rival_roi": rival,
            "test_spend": moved,
            "test_roi_se": error,
            "value_of_test": information.value(
                advantage, deviation, error, MOVABLE * belief["spend"]
            ),
        }
    table = table.drop(columns="per_period").join(pd.DataFrame.from_dict(rows, orient="index"))
    return table.sort_values("value_of_test", ascending=False, kind="stable")
