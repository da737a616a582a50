"""Effective draws a second against pybuc: python -m benchmarks.bayes_speed [pybuc's draws]

Both fit a local linear trend, a 52-week dummy season and the ten search terms to the claims data.
pybuc has no selection, so we run with every term forced as well as with the default.
"""

import resource
import sys
import time

import numpy as np
import pandas as pd

import dynmkt as dm
from benchmarks.catalogue_study import DATA
from dynmkt.bayes import mixing


def report(name, seconds, ess):
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{name}: {seconds:.0f} s, least ESS {ess:.0f}, {ess / seconds:.3g} a second, ", end="")
    print(f"peak so far {memory:.1f} GB", flush=True)


def main(count=400):
    data = pd.read_csv(DATA / "iclaims.csv")
    model = dm.models.BSTS("iclaimsNSA", controls="*", trend="slope", season=52)
    for name, options in (("forced, with compiling", {"forced": "*"}), ("selecting, compiled", {})):
        start = time.perf_counter()
        ours = dm.sample(model, data, **options)
        report(f"dynmkt, {name}", time.perf_counter() - start, ours.params["ess"].min())
        if options:
            forced = ours.params.loc[list(data.columns[2:])]

    from pybuc.buc import BayesianUnobservedComponents

    def peer(draws):
        y, x = data.iloc[:, 1].to_numpy(), data.iloc[:, 2:].to_numpy()
        parts = {"level": True, "trend": True, "dummy_seasonal": (52,)}
        return BayesianUnobservedComponents(y, x, seed=1, **parts).sample(draws)

    peer(2)  # its compiling is not counted
    start = time.perf_counter()
    found = peer(int(count))
    seconds, burn = time.perf_counter() - start, int(count) // 5
    variances = np.diagonal(found.state_error_covariance, axis1=1, axis2=2)
    effects = found.regression_coefficients[..., 0]
    draws = np.hstack([found.response_error_variance[:, 0], variances, effects])[burn:]
    report("pybuc", seconds, np.nanmin(mixing.measure(draws[None])["ess"]))
    gaps = (forced["estimate"] - effects[burn:].mean(axis=0)) / forced["se"]
    print(f"The effects differ by at most {gaps.abs().max():.2f} posterior deviations")


if __name__ == "__main__":
    main(*sys.argv[1:])
