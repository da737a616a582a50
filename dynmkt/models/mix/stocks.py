"""Many stocks side by side, each with its own carry-over."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dynmkt.models.blocks.block import part
from dynmkt.systems import LinearGaussian, Sparse


class Stocks(NamedTuple):
    """A period's `gain` reaches the outcome over all later periods, with weights that sum to one.

    With carry-over a, the weight at lag k is (1 - a) aᵏ. A share `delay` first waits in a second
    stock with the same a, and has (1 - a)² k aᵏ⁻¹. The stocks start where the `usual` gain would
    hold them. A gain that drifts is multiplied by one plus a random walk of variance `drift_var`.
    """

    gain: Float[Array, "time k"]
    usual: Float[Array, " k"]
    carryover: Float[Array, " k"]
    delay: Float[Array, " k"]
    drift_var: Float[Array, " k"]
    delayed: np.ndarray
    drifting: np.ndarray

    def only(self, mask: np.ndarray) -> "Stocks":
        places = np.flatnonzero(mask)
        return self if mask.all() else Stocks._make(array[..., places] for array in self)

    def _flows(self) -> tuple[Array, Array, Array, Array]:
        """What enters the seen and the waiting stocks, and what they hold in the first period."""
        a, excess = self.carryover, self.gain[0] - self.usual
        now, later = (1 - a) * (1 - self.delay), (1 - a) * self.delay
        first = self.usual + now * excess, self.delay * self.usual + later * excess
        return now[None] * self.gain, later[None] * self.gain, *first

    def signal(self) -> Float[Array, " time"]:
        """The seen stocks' sum, if no gain drifts."""
        a, (now, later, seen, waiting) = self.carryover, self._flows()

        def step(held: tuple[Array, Array], xs: tuple[Array, Array]) -> tuple[tuple, Array]:
            seen, waiting = a * held[0] + xs[0], held[1]
            if self.delayed.any():
                seen, waiting = seen + (1 - a) * waiting, a * waiting + xs[1]
            return (seen, waiting), seen

        later_periods = lax.scan(step, (seen, waiting), (now[1:], later[1:]))[1]
        return jnp.append(seen.sum(), later_periods.sum(axis=1))

    def system(self) -> LinearGaussian:
        """The states are the seen stocks, then those that wait, and then the drifts."""
        a, (now, later, seen, waiting) = self.carryover, self._flows()
        k, slow, moving = len(a), np.flatnonzero(self.delayed), np.flatnonzero(self.drifting)
        stocks, zeros = k + len(slow), jnp.zeros(len(moving), a.dtype)
        inflow = jnp.pad(jnp.hstack([now, later[:, slow]]), ((0, 0), (0, len(moving))))

        links, feeds = np.zeros((2, stocks + len(moving), stocks + len(moving)), a.dtype)
        links[slow, np.arange(k, stocks)] = 1
        feeds[:stocks, stocks:] = np.r_[np.arange(k), slow][:, None] == moving
        carry = jnp.concatenate([a, a[slow], zeros + 1])
        transition = jnp.diag(carry) + links * (1 - carry)[:, None]
        if len(moving):
            transition = transition[None] + feeds[None] * inflow[:, :, None]
        noise = jnp.diag(jnp.pad(self.drift_var[moving], (stocks, 0)))
        return part(
            Sparse(transition, np.eye(len(links)) + links + feeds > 0),
            (np.arange(len(links)) < k).astype(a.dtype),
            noise,
            state_intercept=inflow,
            initial_mean=jnp.concatenate([seen, waiting[slow], zeros]),
            initial_cov=0 * noise,
        )


def timing(a: Array, delay: Array) -> tuple[Array, Array]:
    """The periods after which half of a gain is still to come, and the lag of its peak."""

    def improve(_: Array, k: Array) -> Array:
        """What is still to come after k periods is aᵏ (1 + delay k (1 - a) / a)."""
        return -jnp.log(2 + 2 * delay * k * (1 - a) / a) / jnp.log(a)

    rising = a * (2 - 1 / delay) / (1 - a)  # the weights rise while the lag is below this
    return lax.fori_loop(0, 40, improve, 0 * a + 1), jnp.maximum(jnp.ceil(rising), 0)
