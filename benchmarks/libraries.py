"""dynmkt's own diagnostics and NUTS warm-up beside the libraries': python -m benchmarks.libraries

Times are CPU seconds in one process, on simulated data.
"""

import time
import warnings

import jax
import numpy as np
import scipy
from arviz_stats.base import array_stats as arviz
from numpyro.infer import MCMC, NUTS

from dynmkt.bayes.diagnostics import convergence
from dynmkt.bayes.mcmc import chains
from dynmkt.data.panel import build
from dynmkt.estimation import diagnostics
from dynmkt.runtime.batch_map import take
from dynmkt.workflow.inference import sampling
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.specify import specify
from tests.markets import MODEL, market


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def of_convergence():
    draws, axes = (
        np.random.default_rng(0).normal(size=(4, 1000, 500)),
        {"chain_axis": 0, "draw_axis": 1},
    )

    def theirs():
        return {
            "r_hat": arviz.rhat(draws, **axes),
            "ess": arviz.ess(draws, method="bulk", **axes),
            "ess_tail": arviz.ess(draws, method="tail", prob=(0.05, 0.95), **axes),
            "mcse": arviz.mcse(draws, method="mean", **axes),
        }

    convergence.measure(draws[..., :1])  # loads SciPy
    (a, ours), (b, peer) = timed(lambda: convergence.measure(draws)), timed(theirs)
    assert all(np.allclose(a[name], b[name]) for name in b)
    print(f"R-hat, ESS and MCSE of 500 parameters: dynmkt {ours:.2f} s, ArviZ {peer:.2f} s")


def of_residuals():
    residuals = np.random.default_rng(0).normal(size=(5000, 156))
    residuals[:, 0] = np.nan  # as after a diffuse start
    a, ours = timed(lambda: diagnostics.jarque_bera(residuals, np.zeros(5000)))
    b, peer = timed(lambda: scipy.stats.jarque_bera(residuals, axis=1, nan_policy="omit"))
    assert np.allclose(a.statistic, b.statistic)
    print(f"Jarque-Bera tests of 5,000 series: dynmkt {ours:.2f} s, SciPy {peer:.2f} s")


def of_nuts():
    """Both sample one density, with the states and the effects integrated out."""
    records, model, options = specify(MODEL, market(), None, Options.sampled(method="nuts"))
    given = sampling.given(model, build(records, model, "mean"), options, np.arange(1))
    target, (data, starts, _) = given[0], chains.prepare(*given)
    searched = [target.problem.names.index(p.name) for p in target.problem.searched]

    def ours():
        return chains.run(*given, chains.Schedule("nuts")).params[0][..., searched]

    def theirs():
        kernel = NUTS(potential_fn=lambda z: -target.log_density(z, take(data, 0)), dense_mass=True)
        mcmc = MCMC(
            kernel,
            num_warmup=500,
            num_samples=1000,
            num_chains=4,
            chain_method="vectorized",
            progress_bar=False,
        )
        mcmc.run(jax.random.key(0), init_params=starts[0, :4])
        return np.asarray(mcmc.get_samples(group_by_chain=True))

    for name, run in {"dynmkt": ours, "NumPyro": theirs}.items():
        draws, seconds = timed(run)
        ess = convergence.measure(draws)["ess"].min()
        print(f"NUTS in {name}: least ESS {ess:.0f} in {seconds:.0f} s, compiling included")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    of_convergence()
    of_residuals()
    with jax.enable_x64(True):
        of_nuts()
