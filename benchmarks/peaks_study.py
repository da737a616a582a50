"""How often a structural fit misses the highest peak: python -m benchmarks.peaks_study

The model is a trend and a dummy season of 12. The reference for each simulated series is the best
of 30 more fits from random starts. The search was settled on other seeds.
"""

import warnings

import numpy as np
import pandas as pd

import dynmkt as dm

MODEL = dm.models.Structural("y", blocks=[dm.models.Trend(), dm.models.Season(12)])
NAMES = ("slope_var", "level_var", "season_var", "obs_var")
SERIES, STARTS = 600, 30


def simulate(rng, periods):
    """Deviations that span two or three decades, each of which is sometimes zero."""
    deviations = 10 ** rng.uniform([-3, -1.5, -2, -1], [-0.5, 0.3, 0, 0.3], (SERIES, 4))
    deviations *= rng.random((SERIES, 4)) > [0.25, 0.15, 0.25, 0]
    slope, level, shock, noise = rng.normal(size=(4, SERIES, periods)) * deviations.T[..., None]
    season = rng.normal(0, 2, (SERIES, periods))
    for t in range(11, periods):
        season[:, t] = shock[:, t] - season[:, t - 11 : t].sum(axis=1)
    y = (slope.cumsum(axis=1) + level).cumsum(axis=1) + season + noise
    series, period = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"series": series, "period": period + 1, "y": y.ravel()})


def logliks(data, **options):
    return dm.fit(MODEL, data, date="period", by="series", **options).series["loglik"].to_numpy()


if __name__ == "__main__":
    warnings.simplefilter("ignore", dm.DataWarning)
    rng = np.random.default_rng(100)
    for periods in (72, 208):
        data = simulate(rng, periods)
        starts = 10 ** rng.uniform([-7, -3, -4, -2], 0, (STARTS, 4)) * (
            rng.random((STARTS, 4)) > 0.2
        )
        best = np.max([logliks(data, starts=dict(zip(NAMES, x, strict=True))) for x in starts], 0)
        short = best - logliks(data)
        count = (short > 1e-3).sum()
        print(f"{periods} periods: {count} of {SERIES} lower, by up to {short.max():.2f}")
