"""pymc-marketing with nutpie and its default priors, in an environment of its own.

python mix_peer.py JOBS.json

Each job names a CSV, its columns and a holdout, and may name a column of regions. One line of JSON
answers each.
"""

import json
import sys
import time

import arviz_stats
import pandas as pd
from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation


def run(path, date, y, media, controls, holdout, harmonics, by=None):
    start, table = time.perf_counter(), pd.read_csv(path, parse_dates=[date])
    dims = (by,) if by else ()
    X, rows = table[[date, *dims, *media, *controls]], len(table) - holdout
    model = MMM(
        date_column=date,
        target_column=y,
        channel_columns=media,
        control_columns=controls,
        adstock=GeometricAdstock(l_max=8),
        saturation=LogisticSaturation(),
        yearly_seasonality=harmonics,
        dims=dims,
    )
    options = {"chains": 4, "draws": 1000, "nuts_sampler": "nutpie", "progressbar": False}
    posterior = model.fit(X[:rows], table[y][:rows], random_seed=0, **options).posterior
    found = {"seconds": time.perf_counter() - start}
    names = ["adstock_alpha", "saturation_lam", "saturation_beta"]
    sizes = [
        min(v, 4000)
        for name in names
        for v in arviz_stats.ess(posterior[name]).values.ravel().tolist()
    ]
    scale = model.idata.constant_data["target_scale"]
    weekly = posterior["channel_contribution"].mean(["chain", "draw"]) * scale
    brought = weekly.sum(["date", *dims])
    found |= {
        "ess": sizes,
        "roi": {c: float(brought.sel(channel=c)) / table[c][:rows].sum() for c in media},
        "contributions": weekly.sel(channel=media)
        .transpose(*dims, "date", "channel")
        .values.tolist(),
    }
    if holdout:
        ahead = model.sample_posterior_predictive(
            X[rows:], extend_idata=False, include_last_observations=True, progressbar=False
        )
        found["forecast"] = (ahead["y"].mean("sample") * scale).values.tolist()
    return found


if __name__ == "__main__":
    with open(sys.argv[1]) as file:
        for job in json.load(file):
            print("ANSWER", json.dumps(run(**job)), flush=True)
