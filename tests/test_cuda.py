"""Every kernel, and the workflow's own programs, lower for CUDA with no call back to the host.

This needs no GPU, and shows nothing about speed on one.
"""

import re
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dynmkt as dm
from dynmkt import control, estimation, filters, systems
from dynmkt.estimation import batch
from dynmkt.filters.linear import proper_start, schur
from dynmkt.runtime import devices, programs
from dynmkt.runtime.batch_map import batch_map
from tests.catalogue import CASES
from tests.markets import fit, markets

KEY, SWARM = jax.random.key(0), filters.Particles(16)


def linear(theta, states=2, sparse=False, **start):
    pattern = np.eye(states, dtype=bool) | np.eye(states, k=-1, dtype=bool)
    T, identity = theta * pattern.astype(theta.dtype), jnp.eye(states, dtype=theta.dtype)
    return dm.LinearGaussian(
        transition=systems.Sparse(T, pattern) if sparse else T,
        design=identity[:1],
        state_cov=identity,
        obs_cov=theta,
        **start,
    )


def proper(theta):
    return linear(theta, initial_cov=jnp.eye(2, dtype=theta.dtype))


def curved(theta, **more):
    return dm.Nonlinear(
        transition=lambda x, v: v["rate"] * jnp.sin(x),
        observation=lambda x, v: x**2,
        state_cov=theta,
        obs_cov=theta,
        initial_mean=theta,
        initial_cov=theta,
        params={"rate": theta},
        **more,
    )


def optimum(method):
    def terms(theta, y):
        return filters.kalman(linear(theta, 1), y).loglik_terms

    def run(theta, y):
        best = estimation.maximize(lambda x: terms(x, y), theta, lower=0.0, method=method)
        return best, estimation.covariances(lambda x: terms(x, y), best)

    return run


def chain(sampler):
    def run(theta, y):
        terms = {"particles": SWARM, "warmup": 2, "draws": 2}
        return sampler(proper, lambda x: -(x**2), y, theta, KEY, **terms)

    return run


KERNELS = {
    "kalman": lambda t, y: [filters.kalman(linear(t, m, m > 2), y) for m in (1, 2, 9)],
    "square_root": lambda t, y: filters.kalman(linear(t), y, method="square_root"),
    "parallel": lambda t, y: filters.smooth(proper(t), y, method="parallel"),
    "robust": lambda t, y: filters.robust(linear(t), y, 30.0),
    "loglik": jax.grad(lambda t, y: filters.loglik(linear(t), y)),
    "smooth": lambda t, y: filters.smooth(linear(t), y),
    "disturbances": lambda t, y: filters.disturbances(linear(t), y),
    "worst_case": lambda t, y: filters.worst_case(linear(t), y, 30.0),
    "fixed_lag": lambda t, y: filters.fixed_lag(linear(t), y, 2),
    "fixed_point": lambda t, y: filters.fixed_point(linear(t), y, 2),
    "run": lambda t, y: filters.run(filters.Kalman(), proper(t), y),
    "sample_states": lambda t, y: filters.sample_states(proper(t), y, KEY),
    "simulate": lambda t, y: [dm.simulate(build(t), KEY, len(y)) for build in (proper, curved)],
    "regimes": lambda t, y: filters.regimes(t + y[:2], jnp.outer(y[:2], y[:2]), jnp.c_[y, y]),
    "extended": lambda t, y: filters.extended(curved(t, gaps=y), y, iterations=2),
    "unscented": lambda t, y: filters.unscented(curved(t), y),
    "laplace": lambda t, y: filters.laplace(systems.Poisson(linear(t)), y, KEY, draws=4),
    "Particles": lambda t, y: (
        SWARM.sample_states(curved(t), y, KEY, 2),
        SWARM.filter(systems.Poisson(proper(t)), y, KEY),
    ),
    "particle_metropolis": chain(dm.bayes.particle_metropolis),
    "particle_gibbs": chain(dm.bayes.particle_gibbs),
    "maximize": optimum("newton"),
    "lbfgs": optimum("lbfgs"),
    "bhhh": optimum("bhhh"),
    "em": lambda t, y: estimation.em(lambda x: linear(x, 1), y, t, lower=0.0),
}


def rounded_products(text):
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return [product for product in products if "HIGHEST" not in product]


def for_cuda(function, *shapes):
    """The calls back to the host. No matrix product may be left for a GPU to round to TF32."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*shapes).mlir_module()
    assert "stablehlo" in text
    assert rounded_products(text) == []
    return re.findall(
        r"custom_call @(\w*(?:callback|lapack)\w*)|\.(infeed|outfeed|send|recv)", text
    )


def test_every_public_kernel_is_listed():
    functions = {name for name in filters.__all__ + estimation.__all__ if name.islower()}
    assert functions - {"covariances"} <= KERNELS.keys()


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.thorough
def test_a_kernel_lowers_under_vmap(name):
    with jax.enable_x64(True):
        assert not for_cuda(jax.vmap(KERNELS[name]), np.full(3, 0.5), np.ones((3, 6)))


def test_a_callback_would_be_caught():
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        assert not for_cuda(lambda x: jax.pure_callback(np.sin, x, x), np.ones(2, np.float32))


def test_a_product_at_the_default_precision_would_be_caught():
    with pytest.raises(AssertionError, match="dot_general"):
        for_cuda(lambda x: x @ x, np.eye(2, dtype=np.float32))


@pytest.mark.parametrize("name", CASES)
def test_a_models_system_keeps_full_precision_outside_the_workflow(name):
    model, truth, _ = CASES[name]

    def system(params, columns):
        means = dict.fromkeys([*columns, *model.outcomes], 1.0)
        inputs = dm.models.Inputs(jnp.arange(6.0), columns, means=means)
        return eqx.filter(model.system(params, inputs), eqx.is_array)

    columns = dict.fromkeys(["tv", "radio", "price", "gap"], np.ones(6, np.float32))
    params = jax.tree.map(np.float32, truth)
    assert not for_cuda(lambda *given: jax.tree.leaves(system(*given)), params, columns)


PROFIT = {"margin": 2.0, "discount": 0.1}
MEDIA = PROFIT | {"decay": 0.1, "synergy": 0.01}
CONTROLS = {
    "synergy": lambda x: control.synergy(effect=x, **MEDIA),
    "sethi_two_media": lambda x: control.sethi_two_media(effect=x, **MEDIA),
    "nash": lambda x: control.nash(effect=x, rivalry=0.5, cost=1.0, start=x, **PROFIT),
    "delayed_forgetting": lambda x: control.delayed_forgetting(
        x, effect=1.0, decay=0.1, delay=1.0, horizon=5.0, **PROFIT
    ),
}


@pytest.mark.parametrize("name", CONTROLS)
def test_a_control_problem_keeps_full_precision(name):
    text = jax.jit(CONTROLS[name]).lower(np.ones(2, np.float32)).as_text()
    assert "dot_general" in text and rounded_products(text) == []


def squared(_, x):
    return x @ x


@pytest.mark.usefixtures("own_programs")
def test_the_workflow_gives_full_precision_to_a_plain_product(monkeypatch):
    texts, lower = [], programs.lower

    def recorded(*arguments):
        program = lower(*arguments)
        texts.append(program.lowered.as_text())
        return program

    monkeypatch.setattr(programs, "lower", recorded)
    batch_map(squared, None, np.ones((2, 3, 3), np.float32), size=2)
    assert "precision = [HIGHEST, HIGHEST]" in texts[0]


@pytest.mark.thorough
def test_a_batch_of_fits_lowers_as_an_accelerator_would_get_it(monkeypatch):
    seen, lower = [], programs.lower

    def exported(function, shapes, style, spread):
        seen.append((style, len(np.empty(shapes[1][0].shape)), for_cuda(function, *shapes)))
        return lower(function, shapes, style, spread)

    for module in (devices, batch):
        monkeypatch.setattr(module, "on_cpu", lambda: False)
    monkeypatch.setattr(programs, "lower", exported)
    found = fit(markets(3), kappa=0.5, path_points=2).params
    assert len(seen) >= 4
    assert all(style is None and not calls for style, _, calls in seen)
    assert max(size for _, size, _ in seen) == 32
    monkeypatch.undo()
    np.testing.assert_allclose(
        found["estimate"], fit(markets(3), kappa=0.5, path_points=2).params["estimate"], rtol=1e-6
    )


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::dynmkt.DataWarning")
@pytest.mark.usefixtures("own_programs")
def test_schurs_recursion_lowers_in_a_fit_and_in_a_posterior(monkeypatch):
    calls, lower = [], programs.lower

    def exported(function, shapes, style, spread):
        calls.append(for_cuda(function, *shapes))
        return lower(function, shapes, style, spread)

    monkeypatch.setattr(programs, "lower", exported)
    data = markets(1).iloc[:40].copy()
    data.loc[data.index[20], "sales"] = np.nan
    model = dm.models.Structural("sales", blocks=[dm.models.Level(), dm.models.Season(7)])
    for module, name in ((schur, "run"), (proper_start, "whiten")):
        monkeypatch.setattr(module, name, mock.Mock(wraps=getattr(module, name)))
    dm.fit(model, data, date="week")
    dm.sample(model, data, date="week", chains=2, warmup=50, draws=50)
    assert schur.run.called and proper_start.whiten.called
    assert calls and not any(calls)
