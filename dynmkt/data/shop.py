"""A simulated shop that advertises in five channels, for the demonstration of a marketing mix."""

import numpy as np
import pandas as pd
import scipy

# By channel: its spend when it runs, the share of weeks in which it does, its carry-over and ROI.
CHANNELS = {
    "tv_spend": (60_000, 0.45, 0.6, 2.5),
    "search_spend": (18_000, 1.0, 0.1, 4.0),
    "social_spend": (16_000, 0.7, 0.3, 3.0),
    "radio_spend": (20_000, 0.5, 0.4, 1.5),
    "print_spend": (22_000, 0.4, 0.3, 0.6),
}
_WEEKS = 169


def demo_mix_data(seed: int = 0) -> pd.DataFrame:
    """Simulated weekly sales of a shop, with its price and its spend in five channels.

    `dynmkt demo mix` uses them. They run for three years and a quarter. Sales have a rising trend,
    a season, a December peak, an effect of price and 2% noise. Spend carries over and then
    saturates. The true ROIs are 2.5 for TV, 4 for search, 3 for social, 1.5 for radio and 0.6 for
    print.

    Args:
        seed: The seed of the simulation.

    Returns:
        A table with a row for each week.

    Example:
        >>> list(dm.demo_mix_data().columns[:4])
        ['week', 'sales', 'price', 'tv_spend']
    """
    rng, time = np.random.default_rng(seed), np.arange(_WEEKS)
    weeks = pd.date_range("2022-01-03", periods=_WEEKS, freq="7D")
    price = (20 + 0.004 * time - 1.5 * (rng.random(_WEEKS) < 0.15)).round(2)
    season = 0.08 * np.cos(2 * np.pi * time / 52.18) + 0.12 * np.isin(weeks.month, [12])
    sales = 750_000 * (1 + 0.0008 * time + season) - 40_000 * (price - 20)
    spends = {}
    for name, (usual, share, carryover, roi) in CHANNELS.items():
        is_on = np.repeat(rng.random(_WEEKS) < share, 3)[:_WEEKS]  # in flights of three weeks
        growth = 1 + 0.004 * time * (name == "social_spend")
        spends[name] = spend = (is_on * growth * usual * rng.gamma(4, 1 / 4, _WEEKS)).round()
        stock = np.asarray(scipy.signal.lfilter([1 - carryover], [1, -carryover], spend))
        effect = stock / (stock + 1.5 * usual)
        sales = sales + roi * spend.sum() * effect / effect.sum()
    sales = (sales + rng.normal(0, 0.02 * sales.mean(), _WEEKS)).round()
    frame = pd.DataFrame({"week": weeks, "sales": sales, "price": price, **spends})
    frame.attrs["source"] = "the simulated shop"
    return frame
