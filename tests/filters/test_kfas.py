"""Against the outputs of R's KFAS that ship inside statsmodels, on that package's test systems."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.tests import test_exact_diffuse_filtering as peer

from dynmkt import LinearGaussian, filters

pytestmark = pytest.mark.usefixtures("x64")


def blank(ssm, *cells):
    y = ssm.endog.T.copy()
    for cell in cells:
        y[cell] = np.nan
    return ssm, y


CASES = {
    "local_level": lambda: blank(peer.model_local_level()[1]),
    "local_linear_trend": lambda: blank(peer.model_local_linear_trend()[1]),
    "local_linear_trend_missing": lambda: blank(peer.model_local_linear_trend()[1], 1),
    "common_level": lambda: blank(peer.model_common_level()),
    "common_level_restricted": lambda: blank(peer.model_common_level(restricted=True)),
    "var1": lambda: blank(peer.model_var1()[1]),
    "var1_measurement_error": lambda: blank(peer.model_var1(measurement_error=True)[1]),
    "var1_missing": lambda: blank(peer.model_var1()[1], np.s_[:5, 0], np.s_[8:12]),
    "var1_mixed": lambda: blank(peer.model_var1()[1]),
    "dfm": lambda: blank(peer.model_dfm()[1]),
}
STARTS = {"var1_mixed": {"diffuse": [True, False], "initial_cov": np.diag([0, 3 / (1 - 0.4**2)])}}
# Three files have wrong means in their last diffuse period: one smooths a state that is observed
# without noise to twice its value. statsmodels disagrees with them there too.
MISPRINTED = {"common_level_restricted": [0], "var1_mixed": [0], "dfm": [1]}


@pytest.mark.parametrize("case", CASES)
def test_exact_diffuse_filter_and_smoother_match_kfas(case):
    ssm, y = CASES[case]()
    kfas = pd.read_csv(Path(peer.__file__).parent / f"results/results_exact_initial_{case}_R.csv")
    kfas = kfas[: len(y)]
    system = LinearGaussian(
        transition=ssm["transition"],
        design=ssm["design"],
        state_cov=ssm["selection"] @ ssm["state_cov"] @ ssm["selection"].T,
        obs_cov=ssm["obs_cov"],
        **STARTS.get(case, {}),
    )
    out, smoothed = jax.jit(filters.kalman)(system, y), jax.jit(filters.smooth)(system, y)

    def check(name, ours, skip=slice(0)):
        ours = np.asarray(ours).reshape(len(y), -1)
        if f"sum{name}" in kfas:
            ours, theirs = ours.sum(axis=1), kfas[f"sum{name}"]
        else:
            theirs = kfas.filter(regex=rf"^{name}_\d")
        ours, theirs = (np.delete(side, skip, axis=0) for side in (ours, theirs.fillna(0)))
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8, err_msg=name)

    check("a", out.predicted_mean, MISPRINTED.get(case, []))
    check("P", out.predicted_cov)
    check("Pinf", out.predicted_diffuse_cov)
    check("alphahat", smoothed.mean, MISPRINTED.get(case, []))
    check("V", smoothed.cov)
    if case in ("common_level_restricted", "dfm"):
        assert_allclose(smoothed.mean, ssm.smooth().smoothed_state.T, rtol=1e-8)
    # KFAS leaves out the constant of each observation that resolves a diffuse state.
    resolving = int(system.diffuse.sum())
    assert_allclose(out.loglik + resolving * np.log(2 * np.pi) / 2, kfas["llf"][0], rtol=1e-10)
