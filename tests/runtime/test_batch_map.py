"""Programs over lanes: their layout and their devices."""

import os
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose

from dynmkt import LinearGaussian, filters
from dynmkt.runtime import devices, last_axis
from dynmkt.runtime.batch_map import meanwhile
from dynmkt.systems import linalg
from tests.markets import fit, markets

pytestmark = pytest.mark.usefixtures("x64")


def looped(shared, x):
    def step(carry, row):
        count, total = carry
        return (count + 1, total * 0.5 + row * shared[count % 3, 0]), (count, total[::-1])

    return lax.scan(step, (0, jnp.zeros(3)), jnp.tile(x, (2, 1)), reverse=True)


def reshaped(shared, x):
    padded = jnp.pad(x.T, ((1, 0), (0, 2)))[::2, 1:].reshape(-1)
    return jnp.cumsum(padded), x.argmax(axis=0), x[x[0].argmax()], jnp.stack([x, shared], axis=1)


def multiplied(shared, x):
    long = jnp.tile(x, (30, 1))
    return shared @ x, x @ shared[0], long.T @ long, jnp.einsum("ab,ac->cab", x, x), jnp.vdot(x, x)


def branched(shared, x):
    found = lax.cond(shared[0, 0] > 0, jnp.sin, lambda _: shared, x)
    found = lax.cond(x[0, 0] > 0, jnp.cos, jnp.abs, found)
    return lax.while_loop(lambda x: x.max() < 9, lambda x: jnp.abs(x) * 2 + 1, found), jnp.sort(x)


@pytest.mark.parametrize("function", [looped, reshaped, multiplied, branched])
@pytest.mark.core
def test_lanes_on_the_last_axis_equal_a_loop(function):
    """Every axis has three entries, so that a mistaken one changes values and no shape."""
    shared, *lanes = np.random.default_rng(0).normal(size=(4, 3, 3))
    expected = jax.tree.map(lambda *x: np.stack(x), *(jax.jit(function)(shared, x) for x in lanes))
    found = jax.jit(lambda *given: last_axis.vmap_last_axis(function, *given))(
        shared, np.stack(lanes)
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-12), found, expected)


LOG = jax.jit(lambda x: linalg.reciprocal_and_log(x)[1])


@given(st.floats(1e-300, 1e300) | st.floats(0.5, 2))
def test_the_filters_logarithm_is_exact_to_rounding(x):
    with jax.enable_x64(True):
        assert float(LOG(np.float64(x))) == pytest.approx(np.log(x), rel=1e-15, abs=0)


def test_the_logarithm_of_an_overflow_is_not_finite():
    assert not np.isfinite(LOG(np.array([np.inf, np.nan]))).any()
    system = LinearGaussian(transition=1e200, design=1, state_cov=1, obs_cov=1, initial_cov=1)
    assert filters.loglik(system, np.ones(4)) == -np.inf


def test_chunks_follow_the_device(monkeypatch):
    assert devices.chunk_size(100_000) == 64
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    assert devices.chunk_size(100_000) == 16_384
    assert devices.chunk_size(100_000, footprint=2**20) * 2**20 == devices.budget()


SHARDED = """
import jax, pandas as pd
from dynmkt.runtime import programs
from tests.markets import fit, markets

used, spread = set(), programs._spread
programs._spread = lambda among, function: used.add(len(among)) or spread(among, function)
fit(markets(70)).params.to_pickle("sharded.pkl")
assert used == {3}, used
"""


@pytest.mark.thorough
def test_three_devices_agree_with_one(tmp_path, request):
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=3"
    env = os.environ | {"XLA_FLAGS": flags, "PYTHONPATH": str(request.config.rootpath)}
    subprocess.run([sys.executable, "-c", SHARDED], env=env, cwd=tmp_path, check=True, timeout=300)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        alone = fit(markets(70)).params
    pd.testing.assert_frame_equal(pd.read_pickle(tmp_path / "sharded.pkl"), alone, rtol=1e-6)


@pytest.mark.parametrize("at_once", [True, False])
def test_jobs_run_meanwhile_under_the_callers_settings(at_once, monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 2)
    began = threading.Event()

    def job():
        began.set()
        return jnp.zeros(1).dtype

    with meanwhile({"dtype": job}, at_once) as results:
        assert began.wait(30 if at_once else 0) == at_once
    assert results == {"dtype": np.float64}
    with pytest.raises(ZeroDivisionError), meanwhile({"fails": lambda: 1 / 0}, at_once):
        pass
