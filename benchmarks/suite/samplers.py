"""Particles on the simulated reference market, and posteriors on public data.

A posterior's time includes its warm-up, and is divided by its least effective sample size.
"""

import os

import numpy as np
import pandas as pd

from benchmarks.jobs import SHARED, retailer
from benchmarks.suite.side import Scaled

CLAIMS = SHARED / "data" / "iclaims.csv"


def particles(folder):
    import jax

    import dynmkt as dm
    from tests import themes

    jax.config.update("jax_enable_x64", True)
    table = themes.market(0)
    system, y = themes.model().system(themes.TRUTH, themes.inputs(table)), table["calls"].to_numpy()
    given = system.inputs["week"]._asdict() | {"y": y, "mean": system.initial_mean}
    given |= {"Q": np.diag(system.state_cov), "H": system.obs_cov[0, 0]}
    np.savez(folder / "given.npz", deviation=np.diag(system.initial_cov) ** 0.5, **given)
    program = jax.jit(lambda s, y, i: dm.filters.Particles(1000).loglik(s, y, jax.random.key(i)))
    return lambda repeat: float(program(system, y, repeat))


def claims(_):
    """A local linear trend, 52 dummies and ten search terms, all forced: pybuc selects none."""
    import dynmkt as dm

    data = pd.read_csv(CLAIMS)
    model = dm.models.BSTS("iclaimsNSA", controls="*", trend="slope", season=52)

    def run(repeat):
        params = dm.sample(model, data, forced="*", seed=repeat).params
        return Scaled(params.loc[data.columns[2:], ["estimate", "se"]].T, 1 / params["ess"].min())

    return run


def claims_pybuc(_, count=400):
    """Memory keeps its chain short."""
    from pybuc.buc import BayesianUnobservedComponents

    from dynmkt.bayes.diagnostics import convergence

    data = pd.read_csv(CLAIMS)
    y, x = data.iloc[:, 1].to_numpy(), data.iloc[:, 2:].to_numpy()

    def sample(draws):
        parts = {"level": True, "trend": True, "dummy_seasonal": (52,)}
        return BayesianUnobservedComponents(y, x, seed=1, **parts).sample(draws)

    def run(_):
        found = sample(count)
        variances = np.diagonal(found.state_error_covariance, axis1=1, axis2=2)
        effects = found.regression_coefficients[..., 0]
        draws = np.hstack([found.response_error_variance[:, 0], variances, effects])[count // 5 :]
        least = np.nanmin(convergence.measure(draws[None])["ess"])
        return Scaled(effects[count // 5 :].mean(axis=0), 1 / least)

    sample(2)  # its compiling is not counted
    return run


def mix_again(folder):
    """As `mix`, with the programs of the first run in the disk cache."""
    os.environ.update(DYNMKT_CACHE_DIR=str(folder / "cache"), DYNMKT_CACHE_MB="")
    return mix(folder)


def mix(_):
    """The retailer's ten channels. Both sides count their compiling, every time."""
    import jax

    import dynmkt as dm
    from dynmkt.runtime import programs

    job = retailer()
    model = dm.models.MarketingMix(
        "sales", media=job["media"], controls=job["controls"], money=True
    )

    def run(repeat):
        programs.forget()
        jax.clear_caches()
        sizes = dm.sample(model, job["path"], seed=repeat).params["ess"].filter(like="[mdsp")
        return Scaled(sizes, 1 / sizes.min())

    return run


def mix_pymc(_):
    from benchmarks.mix_peer import run

    def once(_):
        sizes = run(**retailer(), holdout=0)["ess"]
        return Scaled(sizes, 1 / min(sizes))

    return once


def fit_pymc(_):
    from benchmarks.mix_peer import run

    return lambda _: run(**retailer(), holdout=0)["ess"]
