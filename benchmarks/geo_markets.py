"""Simulated panels of regions, for the geo study and its tests. Each is (region, period)."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

WEEK = np.array([-1, -0.5, 0, 0.2, 0.8, 1, 0.5])


def autoregressive(shocks, coefficient):
    """A stationary AR(1) along the last axis."""
    shocks = shocks.copy()
    shocks[..., 0] /= np.sqrt(1 - coefficient**2)
    return lfilter([1], [1, -coefficient], shocks)


def yardstick(rng, controls=20, periods=105, larger=1):
    """The panel of Recast's study. The treated region, of median size, comes first."""
    sizes = np.sort(rng.lognormal(np.log(4000) - 0.18, 0.6, controls + 1))
    sizes = np.roll(sizes, -(len(sizes) // 2))[:, None]
    sizes[0] *= larger
    time, noise = np.arange(periods), rng.standard_normal((len(sizes), periods))
    noise = 0.2 * np.sqrt(sizes / sizes.mean()) * autoregressive(noise, 0.3)
    return sizes * (1 + 0.001 * time) * (1 + 0.1 * WEEK[time % 7]) * np.exp(noise)


def wandering(rng, regions=30, periods=208, drift=0.004, history=0, future=None):
    """Regions that load unequally on three common shocks, wander apart, and have odd days.

    With another generator as `future`, it draws the shocks after the first `history` periods.
    """

    def shocks(rows, tails=30):
        drawn = rng.standard_t(tails, (rows, periods))
        if future is not None:
            drawn[:, history:] = future.standard_t(tails, (rows, periods - history))
        return drawn

    sizes, time = rng.lognormal(8, 0.7, (regions, 1)), np.arange(periods)
    loadings = rng.normal([1, 0.5, 0], 0.4, (regions, 3))
    trend, *others = shocks(3)
    common = np.vstack([0.01 * trend.cumsum(), 0.03 * autoregressive(np.array(others), 0.7)])
    walks = drift * rng.lognormal(0, 0.4, (regions, 1)) * shocks(regions).cumsum(axis=1)
    noise = 0.04 * (sizes / sizes.mean()) ** -0.25 * autoregressive(shocks(regions, 5), 0.3)
    week = rng.normal(0.1, 0.02, (regions, 1)) * WEEK[time % 7]
    return sizes * np.exp(loadings @ common + walks + noise + week)


def table(y, freq="D", start="2024-01-01", **more):
    """The columns region, date and sales, and one for each further array. Regions are R00, R01…"""
    regions = [f"R{i:02}" for i in range(len(y))]
    index = pd.MultiIndex.from_product(
        [regions, pd.date_range(start, periods=y.shape[1], freq=freq)]
    )
    columns = {name: values.ravel() for name, values in ({"sales": y} | more).items()}
    return pd.DataFrame(columns, index).rename_axis(["region", "date"]).reset_index()


class Chasing:
    """Weekly regions in which the spend on search follows a national demand that nobody records."""

    HISTORY, TEST, COOLDOWN = 104, 8, 2

    def __init__(self, rng, regions=30):
        weeks = self.HISTORY + self.TEST + self.COOLDOWN
        self.sizes = 1e5 * rng.dirichlet(np.full(regions, 4.0))[:, None] * regions
        demand = autoregressive(rng.normal(0, 0.03, weeks), 0.6)
        own = rng.normal(0, 0.002, (regions, weeks)).cumsum(axis=1)
        own += rng.normal(0, 0.03, (regions, weeks))
        season = 0.08 * np.sin(2 * np.pi * np.arange(weeks) / 52)
        self.baseline = self.sizes * np.exp(season + demand + own)
        flights = np.repeat(rng.random(weeks) < 0.5, 3)[:weeks] * rng.lognormal(0, 0.3, weeks)
        self.spend = {
            "search": 0.04 * self.sizes * np.exp(5 * demand + rng.normal(0, 0.2, weeks)),
            "tv": 0.08 * self.sizes * flights,
        }
        self.roi = {"search": rng.uniform(1.5, 3), "tv": rng.uniform(1, 2)}

    def effect(self, channel, spend):
        """Carry-over, and then a curve that is half saturated at twice the mean spend."""
        carryover, usual = {"search": 0.2, "tv": 0.5}[channel], self.spend[channel].mean(1)[:, None]
        stock = lfilter([1 - carryover], [1, -carryover], spend) / usual
        return self.roi[channel] * usual * 3 * stock / (stock + 2)

    def data(self, dark=()):
        """The table if search is switched off in some regions during the test, and its true ROI."""
        spend = self.spend | {"search": self.spend["search"].copy()}
        spend["search"][list(dark), self.HISTORY : self.HISTORY + self.TEST] = 0
        effects = {channel: self.effect(channel, values) for channel, values in spend.items()}
        sales = self.baseline + sum(effects.values())
        roi = effects["search"].sum() / spend["search"].sum()
        return table(sales, "W-MON", **spend), roi
