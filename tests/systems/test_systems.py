import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dynmkt as dm
from dynmkt import InputError, LinearGaussian, simulate
from dynmkt.systems.linalg import ldl
from tests.oracles import joint, random_system

pytestmark = pytest.mark.usefixtures("x64")
factor = jax.jit(ldl)


@pytest.mark.thorough
def test_simulation_has_the_joint_moments():
    spec = random_system(0, 3, 2, 4, state_rank=1, obs_rank=1)
    draws = 40_000
    keys = jax.random.split(jax.random.key(0), draws)
    paths = jax.vmap(simulate, (None, 0))(LinearGaussian(**spec), keys)
    mean, cov, _, Z, c, H = joint(spec, 4)
    assert paths.valid.all()
    for sample, mu, sigma in [
        (paths.states, mean, cov),
        (paths.observations, Z @ mean + c, Z @ cov @ Z.T + H),
    ]:
        sample, sd = np.asarray(sample).reshape(draws, -1), np.sqrt(np.diag(sigma))
        assert np.abs((sample.mean(0) - mu) / sd).max() < 4.5 / draws**0.5
        assert (
            np.abs((np.cov(sample.T) - sigma) / np.outer(sd, sd)).max() < 4.5 * (2 / draws) ** 0.5
        )


def test_simulation_needs_a_length_and_a_proper_start():
    system = LinearGaussian(transition=0.5, design=1, state_cov=0, obs_cov=0)
    key = jax.random.key(0)
    with pytest.raises(InputError, match="number of periods"):
        simulate(system, key, initial_state=8)
    with pytest.raises(InputError, match="diffuse"):
        simulate(system, key, 3)
    assert not jax.jit(simulate, static_argnums=2)(system, key, 3).valid
    assert simulate(system, key, 3, initial_state=8).observations.ravel().tolist() == [8, 4, 2]


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("transition", (3, 3)),
        ("transition", (6, 2, 2)),
        ("state_cov", (2,)),
        ("state_intercept", (5,)),
        ("obs_cov", (5,)),
        ("initial_mean", (5, 2)),
        ("design", (2,)),
        ("diffuse", (3,)),
    ],
)
def test_shapes_that_do_not_fit_are_refused(name, shape):
    with pytest.raises(InputError, match=r"has shape|covers"):
        LinearGaussian(**random_system(0, 2, 1, 5) | {name: np.ones(shape)})


@pytest.mark.parametrize("cov", [[[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[1, 0], [0, -1]]])
def test_a_matrix_that_is_no_covariance_is_noticed(cov):
    spec = random_system(0, 2, 1, 5)
    assert LinearGaussian(**spec).valid()
    assert not LinearGaussian(**spec | {"state_cov": cov}).valid()


@given(seed=st.integers(0, 10**6), rank=st.integers(0, 4))
def test_ldl_factors_singular_matrices_in_mixed_units(seed, rank):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-9, 9, 4)
    root = rng.normal(size=(4, rank))
    out = factor((root @ root.T) * np.outer(units, units))
    rebuilt = np.asarray(out.lower) @ np.diag(out.pivots) @ np.asarray(out.lower).T
    assert (out.pivots > 0).sum() == rank
    assert_allclose(rebuilt / np.outer(units, units), root @ root.T, atol=1e-9)


def test_a_system_of_numpy_arrays_and_masked_data_are_taken():
    terms = {"transition": 1, "design": 1, "state_cov": 1, "obs_cov": 1, "initial_cov": 1}
    system, key = dm.LinearGaussian(obs_intercept=np.ones((3, 1)), **terms), jax.random.key(0)
    plain = jax.tree.map(lambda array: np.asarray(array, float), system)
    assert_allclose(dm.simulate(plain, key).observations, dm.simulate(system, key).observations)
    masked = np.ma.masked_equal([1, -999, 2], -999)
    assert dm.filters.loglik(system, masked) == dm.filters.loglik(system, [1, np.nan, 2])
    with pytest.raises(dm.InputError, match="system comes first"):
        dm.filters.loglik(masked, system)
