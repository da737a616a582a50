"""One of statsforecast's models on a competition, in that package's own environment."""

import sys
import time

import numpy as np
import pandas as pd
from statsforecast import StatsForecast, models

from benchmarks.structure.series import competition


def forecast(name, group):
    frames = (
        pd.DataFrame({"unique_id": i, "ds": range(len(y)), "y": y})
        for i, y in enumerate(group.training)
    )
    table, model = pd.concat(frames), getattr(models, name)(season_length=group.period)
    started, ahead = time.perf_counter(), group.holdout.shape[1]
    out = StatsForecast([model], freq=1, n_jobs=2).forecast(df=table, h=ahead, level=[95])
    columns = [name, f"{name}-lo-95", f"{name}-hi-95"]
    return out[columns].to_numpy().reshape(-1, ahead, 3), time.perf_counter() - started


if __name__ == "__main__":
    data, name, path = sys.argv[1:]
    forecasts, seconds = zip(*(forecast(name, group) for group in competition(data)), strict=True)
    np.savez(path, *forecasts, seconds=sum(seconds))
