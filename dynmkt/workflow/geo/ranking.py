"""Appraised tests with their costs, in order. docs/how-to/geo.md describes the table."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from dynmkt.experiments import placebos
from dynmkt.experiments.power import Appraisal, Sensitivity
from dynmkt.workflow.geo.regions import RegionPanel
from dynmkt.workflow.geo.search import Search

_CURVE = np.linspace(0, 2, 41)  # in least detectable effects


@dataclass(frozen=True)
class Stakes:
    """What a test should see, and what it may cost. An unknown amount is NaN.

    Attributes:
        sign: 1 for a test that adds spend, and -1 for one that cuts it.
        roi: The return on the money that is added or cut, in units of `value` times the outcome.
        usual: Each region's usual spend in a period, which is the most that can be cut.
    """

    sign: int
    power: float
    cooldown: int
    effect: float
    budget: float
    roi: float
    value: float
    usual: Float[np.ndarray, " region"]


def rank(panel: RegionPanel, search: Search, stakes: Stakes) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The designs and their power curves. The feasible come first, in the early periods' order."""
    tests = [_Test(panel, search, stakes, appraisal) for appraisal in search.appraisals]
    ranked = dict(enumerate(sorted(tests, key=_Test.order), 1))
    designs = pd.DataFrame.from_dict({i: test.row() for i, test in ranked.items()}, orient="index")
    curves = pd.concat({i: test.curve() for i, test in ranked.items()}, names=["rank"])
    return designs.rename_axis("rank"), curves.droplevel(1)


class _Test:
    """One candidate test, with its power and its cost.

    An effect is the whole lift, as a share of the outcome in the periods of the test itself.
    """

    def __init__(
        self, panel: RegionPanel, search: Search, stakes: Stakes, appraisal: Appraisal
    ) -> None:
        self._stakes, self._appraisal, regions = stakes, appraisal, appraisal.regions
        self._names, self._share = panel.named(regions), search.shares[regions].sum()
        self._periods = appraisal.horizon - stakes.cooldown
        self._dilution = self._periods / appraisal.horizon
        self._outcome = np.nanmean(panel.y[regions, search.split :], axis=1).sum() * self._periods
        self._usual = stakes.usual[regions].sum() * self._periods
        self._limit = np.fmin(stakes.budget, self._usual if stakes.sign < 0 else np.nan)

    def _least(self, sensitivity: Sensitivity) -> float:
        return sensitivity.detectable(self._stakes.power, self._stakes.sign) / self._dilution

    def _cost(self, effect: Any) -> Any:
        return np.abs(effect) * self._outcome * self._stakes.value / self._stakes.roi

    def _power(self, effect: Any) -> Any:
        return self._appraisal.held_out.power(effect * self._dilution)

    def _shortfall(self, sensitivity: Sensitivity) -> float:
        """The least detectable effect over the largest that is allowed. Above 1 is infeasible."""
        least = abs(self._least(sensitivity))
        whole = least if self._stakes.sign < 0 else 0  # No cut can lose more than all the outcome.
        return np.nanmax(
            [whole, self._cost(least) / (self._limit or 1e-300), least / self._stakes.effect]
        )

    def order(self) -> tuple[bool, bool, float]:
        early, is_out = self._appraisal.early, bool(self._shortfall(self._appraisal.held_out) > 1)
        if (shortfall := self._shortfall(early)) > 1:
            return is_out, True, shortfall
        is_aimed = math.isfinite(self._stakes.effect)  # Then the cheapest that sees it is best.
        return is_out, False, abs(self._least(early)) * (self._outcome if is_aimed else 1)

    def row(self) -> dict[str, Any]:
        stakes, (*_, held_out, own, others) = self._stakes, self._appraisal
        least, (alarms, count) = self._least(held_out), placebos.alarms(np.append(own, others))
        return {
            "regions": "; ".join(self._names),
            "size": len(self._names),
            "periods": self._periods,
            "market_share": self._share,
            "detectable_effect": least,
            "detectable_lift": least * self._outcome,
            "lift_se": held_out.true * held_out.leverage * self._outcome / self._dilution,
            "spend_needed": self._cost(least),
            "usual_spend": self._usual,
            "power_at_effect": self._power(stakes.sign * stakes.effect),
            "power_at_limit": self._power(stakes.sign * self._limit / self._cost(1)),
            "feasible": bool(self._shortfall(held_out) <= 1),
            "false_alarm_rate": alarms / count if count else np.nan,
            "placebos": count,
            "own_false_alarms": placebos.alarms(own)[0],
            "own_placebos": placebos.alarms(own)[1],
        }

    def curve(self) -> pd.DataFrame:
        effects = _CURVE * self._least(self._appraisal.held_out) + 0.0
        effects = effects[effects >= -1]
        columns = {"effect": effects, "lift": effects * self._outcome, "spend": self._cost(effects)}
        return pd.DataFrame(columns | {"power": self._power(effects)})
