"""One step of the minimax filter: Rubel and Naik (2017), equations 16 to 18.

The paper's M = (P⁻¹ + Z'H⁻¹Z - W/γ)⁻¹ is a Kalman update followed by one more, in which each row
of a factor of W is "observed" at its predicted value with noise of variance -γ. Done so, neither H
nor P is inverted, and the Kalman smoother's recursion yields the worst-case disturbances.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dynmkt.filters.belief import Belief, Evidence, Gain, Status
from dynmkt.filters.linear.kalman_step import Kalman
from dynmkt.systems.linalg import ldl, matvec
from dynmkt.systems.linear import Period


class Minimax(Kalman):
    """The steps of the minimax filter of Rubel and Naik (2017).

    Attributes:
        inverse_gamma: 1/γ, so that the Kalman filter is the ordinary value 0. If `weight` is None,
            it may have an entry for each observed series.
        weight: The matrix W that weights the errors in the states. None means Z'Z, where Z is the
            design.

    Example:
        >>> level = dm.LinearGaussian(transition=1.0, design=1.0, state_cov=1.0, obs_cov=2.0)
        >>> steps = dm.filters.Minimax(inverse_gamma=jnp.array(0.1))
        >>> out = dm.filters.run(steps, level, np.array([1.0, 2.0, 4.0]))
        >>> round(float(out.final.mean[0]), 2)
        3.09
    """

    inverse_gamma: Float[Array, "..."]
    weight: Float[Array, "m m"] | None = None

    def update(
        self, belief: Belief, now: Period, y: Float[Array, " n"], seen: Bool[Array, " n"]
    ) -> tuple[Belief, Evidence]:
        """Take the Kalman update, and then the minimax update that moves further towards y.

        A diffuse or wholly missing period takes the Kalman step alone.
        """
        filtered, evidence = super().update(belief, now, y, seen)
        active = seen.any() & ~belief.is_diffuse
        if self.weight is None:
            rows, weights = (
                jnp.where(active & ~jnp.isnan(now.design), now.design, 0),
                jnp.ones_like(y),
            )
        else:
            factor = ldl(self.weight)
            rows, weights = factor.lower.T, factor.pivots
        rates = jnp.where(active, self.inverse_gamma * weights, 0)

        filtered, slack, gains = _widen(filtered, belief.mean, rows, rates)
        _, margin, _ = _widen(belief, belief.mean, rows, rates)  # positive iff P W < γ I
        invalid = ~jnp.all(self.inverse_gamma >= 0) | jnp.any(weights < 0)
        status = jnp.maximum(Status.INADMISSIBLE.where(slack <= 0), Status.INVALID.where(invalid))
        return filtered, evidence._replace(
            status=jnp.maximum(evidence.status, status),
            margin=margin,
            gains=jax.tree.map(lambda *parts: jnp.concatenate(parts), evidence.gains, gains),
        )


def _widen(
    belief: Belief,
    predicted: Float[Array, " m"],
    rows: Float[Array, "k m"],
    rates: Float[Array, " k"],
) -> tuple[Belief, Float[Array, ""], Gain]:
    """Subtract Σ rate · z z' from a belief's precision. The least pivot must be positive."""

    def step(belief: Belief, row: tuple[Array, Array]) -> tuple[Belief, tuple[Array, Gain]]:
        z, rate = row
        M = matvec(belief.cov, z)
        pivot = 1 - rate * jnp.sum(z * M)
        f = jnp.where(pivot > 0, -rate, 0) / jnp.where(pivot > 0, pivot, 1)
        v = jnp.sum(z * (predicted - belief.mean))
        wider = Belief(belief.mean + f * v * M, belief.cov - f * jnp.outer(M, M), belief.diffuse)
        return wider, (pivot, Gain(z, v, f * M, jnp.zeros_like(M), f, jnp.zeros_like(f)))

    belief, (pivots, gains) = lax.scan(step, belief, (rows, rates))
    return belief, pivots.min(), gains
