"""NUTS with steps that split, on Neal's funnel, whose distribution is known."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from dynmkt.bayes.mcmc import moves

GUIDE = moves.Guide(np.zeros((1, 3)), np.eye(3), np.eye(3), np.array(False))


def funnel(z):
    """z[0] is N(0, 3²), and the logarithm of the variance of the other two."""
    return -(z[0] ** 2) / 18 - (z[1:] ** 2).sum() * jnp.exp(-z[0]) / 2 - z[0]


def moved(density, starts, count):
    def chain(z, key):
        def move(z, key):
            leap = moves.nuts(key, density, z, jnp.array(0.5), GUIDE, moves.Nuts())
            return leap.z, leap.diverged

        return jax.lax.scan(move, z, jax.random.split(key, count))

    keys = jax.random.split(jax.random.key(0), len(starts))
    return map(np.asarray, jax.lax.map(lambda pair: chain(*pair), (starts, keys)))


def test_exact_draws_stay_exact_and_move_in_the_neck():
    starts = np.random.default_rng(0).normal(size=(10_000, 3)) * [3, 1, 1]
    starts[:, 1:] *= np.exp(starts[:, :1] / 2)
    ends, diverged = moved(funnel, starts, 10)
    assert stats.kstest(ends[:, 0] / 3, "norm").pvalue > 0.001
    assert stats.kstest(ends[:, 1] / np.exp(ends[:, 0] / 2), "norm").pvalue > 0.001
    # A plain step of 0.5 is unstable wherever the deviation is under 0.25, or z[0] under -2.8.
    neck = (starts[:, 0] < -4) & (starts[:, 0] > -7)
    assert (ends[neck] != starts[neck]).all(axis=1).mean() > 0.95
    assert diverged[neck].mean() < 0.01


def test_a_density_too_sharp_for_the_shortest_step_diverges():
    ends, diverged = moved(lambda z: -(z**2).sum() * 1e8, np.zeros((5, 3)), 2)
    assert diverged.all()
    assert not ends.any()
