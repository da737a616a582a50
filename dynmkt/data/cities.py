"""A simulated geo experiment, for the examples."""

import numpy as np
import pandas as pd

_CITIES = (
    "Aberdeen Belfast Birmingham Bradford Brighton Bristol Cardiff Coventry Derby Edinburgh Exeter "
    "Glasgow Hull Leeds Leicester Liverpool Manchester Newcastle Norwich Nottingham Plymouth "
    "Sheffield Southampton York"
)
_DAYS, _START, _TEST = 273, 238, 28
_ROI, _CARRYOVER = 2.0, 0.4


def demo_data(seed: int = 0) -> pd.DataFrame:
    """Simulated daily sales in 24 cities, with a geo experiment in three of them.

    Spend on video is tripled in Leeds, Bristol and Glasgow from 2025-03-01 to 2025-03-28. Each unit
    brings 2 of sales, some of it in the following days. The cities share a weekly pattern and two
    shocks, and each also wanders by itself.

    Args:
        seed: The seed of the simulation.

    Returns:
        A DataFrame with the columns `city`, `day`, `sales` and `video`.

    Example:
        >>> dm.geo.demo_data().shape
        (6552, 4)
    """
    rng, cities, time = np.random.default_rng(seed), _CITIES.split(), np.arange(_DAYS)
    shape = len(cities), _DAYS
    sizes = 20_000 * rng.lognormal(0, 0.5, (len(cities), 1))
    shocks = rng.normal([1, 0], 0.3, (len(cities), 2)) @ rng.normal(0, 0.01, (2, _DAYS)).cumsum(1)
    local = rng.normal(0, 0.002, shape).cumsum(axis=1) + rng.normal(0, 0.05, shape)
    demand = sizes * np.exp(0.12 * np.sin(2 * np.pi * time / 7) + shocks + local)
    is_treated = np.isin(cities, ["Leeds", "Bristol", "Glasgow"])[:, None]
    is_tested = is_treated & (time >= _START) & (time < _START + _TEST)
    video = 0.02 * sizes * rng.lognormal(0, 0.1, shape) * np.where(is_tested, 3, 1)
    lags = time - time[:, None]
    adstock = video @ np.where(lags >= 0, (1 - _CARRYOVER) * _CARRYOVER ** np.abs(lags), 0)
    days = np.datetime64("2025-03-01") - _START + time
    return pd.DataFrame(
        {
            "city": np.repeat(cities, _DAYS),
            "day": pd.to_datetime(np.tile(days, len(cities))),
            "sales": (demand + _ROI * adstock).round().ravel(),
            "video": video.round().ravel(),
        }
    )
