"""Gallego et al., Table 1: one-step MAPE under 5%, and yearly totals within 0.3%.

The retailer's data are from Sibyl He's mmm_stan, and the orange juice from Montgomery (1997).
"""

import numpy as np
import pandas as pd

import dynmkt as dm
from benchmarks.bayes_study import ROLES, markets
from benchmarks.catalogue_study import DATA
from benchmarks.claims.summaries import mean_and_error, tally
from dynmkt.models import BSTS

YEAR = 52
OPTIONS = {"chains": 2, "draws": 500, "seed": 0}


def score(title, actual, predicted):
    """Arrays are (series, week). Years are counted from the start of the holdout."""
    mape = np.abs(predicted / actual - 1).mean(axis=1)
    totals = [np.reshape(a, (-1, YEAR)).sum(axis=1) for a in (predicted, actual)]
    gaps = totals[0] / totals[1] - 1
    if len(mape) == 1:
        print(f"{title}: MAPE {mape[0]:.1%}; yearly totals", *(f"{gap:+.1%}" for gap in gaps))
        return
    print(
        f"{title}: median MAPE {np.median(mape):.1%}, from {mape.min():.1%} to {mape.max():.1%}; "
        f"yearly totals {mean_and_error(gaps)}, a median of {np.median(np.abs(gaps)):.1%} off, "
        f"and within 0.3% in {tally(np.abs(gaps) < 0.003)}"
    )


def report(title, posterior, holdout):
    """Score the one-step predictions, and those that repeat the week before."""
    count = len(posterior.series)
    actual, mean = (
        posterior.predictions[name].to_numpy().reshape(count, -1) for name in ("actual", "mean")
    )
    title += f" (R-hat up to {posterior.series['r_hat'].max():.2f})"
    score(title, actual[:, -holdout:], mean[:, -holdout:])
    score("  the week before", actual[:, -holdout:], actual[:, -holdout - 1 : -1])


def retailer():
    """The paper's three variants, trained like them on two years. The next two are held out."""
    others = ["hldy_*", "seas_*", "me_*", "st_ct", "mrkdn_*", "va_pub_*"]
    options = OPTIONS | {"date": "wk_strt_dt", "holdout": 2 * YEAR, "expected_size": 5}
    for name, controls, forced in (("B", (), ()), ("RA", others, ()), ("RF", others, "mdsp_*")):
        model = BSTS("sales", media="mdsp_*", controls=controls)
        posterior = dm.sample(model, DATA / "retailer_mmm_weekly.csv", forced=forced, **options)
        report(name, posterior, 2 * YEAR)


def orange_juice():
    """Variant RA on the chain's mean store, since the paper's series is a chain's too."""
    panel = pd.read_csv(DATA / "orange_juice_panel.csv").drop(columns="store")
    brands = panel.groupby(["brand", "week"], as_index=False).mean()
    model = BSTS("move", media="feat", controls=["price", "deal"], lag=0)
    options = OPTIONS | {"date": "week", "by": "brand", "holdout": YEAR, "expected_size": 2}
    report("11 brands", dm.sample(model, brands, **options), YEAR)


def simulated():
    """50 series from the model itself, with two years of training and two held out."""
    options = OPTIONS | {"date": "week", "by": "region", "holdout": 2 * YEAR, "expected_size": 2}
    report("Simulated", dm.sample(BSTS(**ROLES), markets(50, 4 * YEAR), **options), 2 * YEAR)


STUDIES = (retailer, orange_juice, simulated)
