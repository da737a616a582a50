"""The variational normal, on densities whose mass is known."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from dynmkt.bayes.mcmc import variational
from dynmkt.bayes.mcmc.laplace import Modes

SIZE, SPIKE, WIDTH = 6, 3.0, 0.01
MEANS, DEVIATIONS = np.linspace(-1, 1, SIZE), np.linspace(0.3, 1.5, SIZE)


class Spiked(eqx.Module):
    """A normal, and a taller peak that holds exp(log_share) times as much mass."""

    def posterior(self, z, log_share):
        bulk = -jnp.sum(((z - MEANS) / DEVIATIONS) ** 2) / 2 - np.log(DEVIATIONS).sum()
        spike = log_share - jnp.sum(((z - SPIKE) / WIDTH) ** 2) / 2 - SIZE * np.log(WIDTH)
        return jnp.logaddexp(bulk, spike), None


def at_the_spike(log_share):
    shared, root = (Spiked(), np.array(log_share)), WIDTH * np.eye(SIZE)
    return Modes(shared, np.full((1, SIZE), SPIKE), root[None], np.ones(1), True)


def test_a_tall_peak_with_little_mass_gives_way_to_the_bulk(x64):
    fitted = variational.widest(at_the_spike(-10.0), np.zeros(SIZE))
    np.testing.assert_allclose(fitted.means[0], MEANS, atol=0.01)
    np.testing.assert_allclose(fitted.cov, np.diag(DEVIATIONS**2), atol=0.02)


def test_a_peak_that_holds_the_mass_is_kept(x64):
    modes = at_the_spike(10.0)
    assert variational.widest(modes, np.zeros(SIZE)) is modes
