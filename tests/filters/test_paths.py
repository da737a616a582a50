"""The fast path equals the general one, and both treat blanks and padding alike."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dynmkt import LinearGaussian, filters
from dynmkt.filters.driver import run
from dynmkt.filters.linear.scalar_step import Scalar
from dynmkt.filters.passes import choose
from tests.oracles import dense, minimax, random_data, random_system

pytestmark = pytest.mark.usefixtures("x64")
BLANKS = {"leading": np.s_[:3], "gap": np.s_[4:8], "trailing": np.s_[-3:], "all": np.s_[:]}
PATHS = {"fast": (1, 1), "general": (3, 2)}
FILTERS = {
    "kalman": jax.jit(filters.kalman),
    "robust": jax.jit(lambda system, y, **options: filters.robust(system, y, 50.0, **options)),
}
SLOPES = {
    "kalman": jax.jit(jax.grad(filters.loglik)),
    "robust": jax.jit(jax.grad(lambda system, y: filters.loglik(system, y, 50.0))),
}


@eqx.filter_jit
def everything(steps, system, y):
    def keep(at):
        shown = [
            (b.mean, jnp.where(b.is_diffuse, 0, b.cov), b.diffuse_cov)
            for b in (at.predicted, at.filtered)
        ]
        return shown, at.evidence.loglik, at.evidence.precision * at.evidence.innovation

    def criterion(system):
        return jnp.sum(run(steps, system, y, lambda at: at.evidence.loglik).kept)

    return run(steps, system, y, keep), jax.grad(criterion)(system)


@pytest.mark.parametrize("inverse_gamma", [None, 0.15])
@given(
    seed=st.integers(0, 10**6),
    blanks=st.sampled_from(list(BLANKS)),
    obs_rank=st.sampled_from([None, 0]),
    diffuse=st.booleans(),
)
def test_fast_path_equals_general_path(inverse_gamma, seed, blanks, obs_rank, diffuse):
    spec = random_system(seed, 1, 1, 12, obs_rank=obs_rank) | {"diffuse": [diffuse]}
    if obs_rank is None:
        spec["design"][:2] = 0  # observations that say nothing of the state
    system, y = LinearGaussian(**spec), random_data(seed, 1, 12, missing=0.1)
    y[BLANKS[blanks]] = np.nan
    rate = None if inverse_gamma is None else jnp.asarray(inverse_gamma)
    fast, general = (
        choose(system, y, rate),
        filters.Kalman() if rate is None else filters.Minimax(rate),
    )
    assert isinstance(fast, Scalar)
    ours, theirs = (jax.tree.leaves(everything(steps, system, y)) for steps in (fast, general))
    for a, b in zip(ours, theirs, strict=True):
        assert_allclose(a, b, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("blanks", BLANKS)
def test_blanks_add_nothing_and_time_passes(path, name, blanks):
    m, n = PATHS[path]
    spec, y = random_system(6, m, n, 12), random_data(6, n, 12, missing=0)
    y[BLANKS[blanks]] = np.nan
    out = FILTERS[name](LinearGaussian(**spec), y)
    criterion, mean, cov, _ = minimax(spec, y, np.inf if name == "kalman" else 50.0)
    assert out.status == 0
    assert not out.loglik_terms[BLANKS[blanks]].any()
    assert_allclose(out.loglik, criterion, atol=1e-9)
    assert_allclose(out.predicted_mean, mean, atol=1e-9)
    assert_allclose(out.predicted_cov, cov, atol=1e-9)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("name", FILTERS)
def test_leading_blanks_leave_a_diffuse_state_diffuse(path, name):
    m, n = PATHS[path]
    spec, y = random_system(7, m, n, 12, diffuse=m), random_data(7, n, 12, missing=0)
    y[:3] = np.nan
    out = FILTERS[name](LinearGaussian(**spec), y)
    assert out.guaranteed
    assert (~out.informative[3:]).sum() == m
    last = 3 + (m - 1) // n  # both filters take the Kalman step until the start is resolved
    loglik, mean, _ = dense(spec, np.r_[y[: last + 1], y[last + 1 :] * np.nan])
    assert_allclose(out.loglik_terms[: last + 1].sum(), loglik, rtol=1e-9)
    assert_allclose(out.filtered_mean[last], mean[last], rtol=1e-9)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("filler", [0.0, 1.0, np.nan])
@pytest.mark.thorough
def test_padding_changes_no_likelihood_status_final_state_or_gradient(path, name, filler):
    m, n = PATHS[path]
    spec, y = random_system(8, m, n, 12, diffuse=1), random_data(8, n, 12, missing=0)
    timed = [key for key in spec if not key.startswith(("initial", "diffuse"))]
    short = LinearGaussian(**spec | {key: spec[key][:9] for key in timed})
    for key in timed:
        spec[key][9:] = filler
    y[9:] = np.nan
    padded = LinearGaussian(**spec)
    plain, out = FILTERS[name](short, y[:9]), FILTERS[name](padded, y)
    ends = (jax.tree.leaves((o.loglik, o.status, o.guaranteed, o.final)) for o in (out, plain))
    for a, b in zip(*ends, strict=True):
        assert_allclose(a, b, rtol=1e-12)
    slope, plain_slope = SLOPES[name](padded, y), SLOPES[name](short, y[:9])
    assert_allclose(slope.transition[:9], plain_slope.transition, rtol=1e-9, atol=1e-9)
    assert_allclose(slope.initial_mean, plain_slope.initial_mean, rtol=1e-9, atol=1e-9)


def test_length_keeps_blanks_that_belong_to_the_series():
    system = LinearGaussian(transition=0.5, design=1, state_cov=1, obs_cov=0)
    y = np.array([1.0, 8.0, np.nan, np.nan, np.nan])
    assert FILTERS["kalman"](system, y).final.mean == 8
    assert FILTERS["kalman"](system, y, length=4).final.mean == 2
    assert FILTERS["kalman"](system, y, length=1).final.mean == 1
