"""The Bayesian Koyck rival: Kolsarici and Vakratsas (2015), equation 13.

    S_t = λ S_{t-1} + α · x_t + N(0, w σ²),    z_t = S_t + N(0, (1 - w) σ²)

The filter integrates out S and α, and σ² has a conjugate prior. λ and w are summed over a grid,
which gives the mean that a Gibbs sampler estimates, and from every origin in one pass.
"""

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from dynmkt import filters
from dynmkt.runtime.batch_map import batch_map
from dynmkt.systems import LinearGaussian

_CARRYOVERS = 1 + 0.02 * np.sinh(np.linspace(-4.6, 3.7, 84))  # 0 to 1.4, and closest near 1
_SHARES = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)
_START, _EFFECT = 1e6, 1e4  # prior variances, in multiples of σ²
_SHAPE, _RATE = 0.01, 1e-6  # of 1/σ², with z in units of its first value


def _pass(data: tuple[Array, Array], carryover: Array, share: Array) -> tuple[Array, ...]:
    x, z = data
    first = jnp.eye(1 + x.shape[1], dtype=z.dtype)[0]
    transition = jnp.tile(jnp.diag(1 + (carryover - 1) * first), (len(z), 1, 1))
    system = LinearGaussian(
        transition=transition.at[:, 0, 1:].set(x),
        design=first[None],
        state_cov=jnp.diag(share * first),
        obs_cov=1 - share,
        initial_cov=jnp.diag(_EFFECT + (_START - _EFFECT) * first),
    )
    out = filters.kalman(system, z)
    squares = out.residuals[:, 0] ** 2
    return out.filtered_mean, jnp.cumsum(out.loglik_terms + squares / 2), jnp.cumsum(squares)


class Koyck:
    """One outcome's posterior at every origin. λ is N(0.5, 1) within the grid."""

    def __init__(self, z: Float[np.ndarray, " time"], x: Float[np.ndarray, "time media"]) -> None:
        self._unit = next((abs(value) for value in z if abs(value) > 0), 1.0)
        self._x, count = x, np.cumsum(~np.isnan(z))
        self._carryover = np.repeat(_CARRYOVERS, len(_SHARES)).astype(z.dtype)
        grid = self._carryover, np.tile(_SHARES, len(_CARRYOVERS)).astype(z.dtype)
        self._means, log_norm, squares = batch_map(_pass, (x, z / self._unit), *grid, size=98)
        prior = np.log(np.gradient(_CARRYOVERS)) - (_CARRYOVERS - 0.5) ** 2 / 2
        evidence = log_norm - (_SHAPE + count / 2) * np.log(_RATE + squares / 2)
        evidence = np.nan_to_num(evidence, nan=-np.inf) + np.repeat(prior, len(_SHARES))[:, None]
        self._weights = scipy.special.softmax(evidence, axis=0)

    def forecast(self, origin: int, periods: int) -> Float[np.ndarray, " ahead"]:
        """With λ and α at their posterior means, as in the paper."""
        weights = self._weights[:, origin - 1]
        level, *effects = weights @ self._means[:, origin - 1]
        carryover = weights @ self._carryover
        pushes = np.take(self._x, origin + np.arange(periods), axis=0, mode="clip") @ effects
        levels = scipy.signal.lfilter([1], [1, -carryover], pushes, zi=[carryover * level])[0]
        return self._unit * levels
