"""Many channels' adstocks side by side, as one signal or as one system."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dynmkt.models.blocks.block import part
from dynmkt.models.declarations.parameter import Params
from dynmkt.models.media.adstock import Adstock
from dynmkt.models.media.part import by_channel
from dynmkt.systems import LinearGaussian, Sparse

ByStock = list[Float[Array, " channel"]]


class Stocks(NamedTuple):
    """A period's `gain` reaches the outcome over all later periods, with weights that sum to one.

    A channel has `sizes` stocks, which start where its `usual` gain would hold them. A gain that
    drifts is multiplied by one plus a random walk of variance `drift_var`.
    """

    gain: Float[Array, "time channel"]
    usual: Float[Array, " channel"]
    drift_var: Float[Array, " channel"]
    drifting: np.ndarray
    sizes: np.ndarray
    transition: list[ByStock]
    inflow: ByStock
    steady: ByStock

    @classmethod
    def of(cls, adstocks: dict[str, Adstock], params: Params, *fields: Any) -> "Stocks":
        """From each channel's adstock, and the first four fields."""
        sizes = np.array([adstock.size for adstock in adstocks.values()])

        def padded(entries: list[Any]) -> ByStock:
            entries = entries + [0] * (sizes.max() - len(entries))
            return [jnp.full(len(sizes), entry, fields[0].dtype) for entry in entries]

        def terms(adstock: Adstock, values: Params) -> tuple[list[ByStock], ByStock, ByStock]:
            (rows, inflow), (loss, levels) = adstock.stocks(values), adstock.steady_state(values)
            rows = [padded(row) for row in rows + [[]] * (sizes.max() - len(rows))]
            return rows, padded([loss * share for share in inflow]), padded(levels)

        return cls._make((*fields, sizes, *by_channel(adstocks, params, terms)))

    def only(self, mask: np.ndarray) -> "Stocks":
        return self if mask.all() else jax.tree.map(lambda a: a[..., np.flatnonzero(mask)], self)

    def _flows(self) -> tuple[list[Array], ByStock]:
        """What enters each stock by period, and what each holds in the first period."""
        excess, stocks = self.gain[0] - self.usual, range(self.sizes.max())
        first = [self.steady[i] * self.usual + self.inflow[i] * excess for i in stocks]
        return [self.inflow[i][None] * self.gain for i in stocks], first

    def signal(self) -> Float[Array, " time"]:
        """What the outcome sees of all the channels, if no gain drifts."""
        T, (flows, first) = self.transition, self._flows()

        def step(x: ByStock, flow: ByStock) -> tuple[ByStock, Array]:
            x = [
                sum((T[i][j] * x[j] for j in range(i + 1, len(x))), T[i][i] * x[i] + added)
                for i, added in enumerate(flow)
            ]
            return x, x[0]

        later = lax.scan(step, first, [flow[1:] for flow in flows])[1]
        return jnp.append(first[0].sum(), later.sum(axis=1))

    def system(self) -> LinearGaussian:
        """The states are each channel's first stock, then any further ones, and then the drifts."""
        (flows, first), moving = self._flows(), np.flatnonzero(self.drifting)
        stock, channel = np.nonzero(np.arange(self.sizes.max())[:, None] < self.sizes)
        count, drifts = len(stock), (0, len(moving))
        inflow = jnp.pad(jnp.stack(flows, axis=1)[:, stock, channel], ((0, 0), drifts))
        linked = (channel[:, None] == channel) & (stock[:, None] <= stock)
        links = jnp.array(self.transition)[stock[:, None], stock, channel[:, None]]
        is_drift = np.diag(np.arange(count + len(moving)) >= count)
        transition = jnp.where(is_drift, 1, jnp.pad(jnp.where(linked, links, 0), drifts))
        feeds = np.pad(channel[:, None] == moving, (drifts, (count, 0)))
        if len(moving):
            transition = jnp.where(feeds[None], inflow[:, :, None], transition[None])
        noise = jnp.diag(jnp.pad(self.drift_var[moving], (count, 0)))
        return part(
            Sparse(transition, np.pad(linked, drifts) | is_drift | feeds),
            np.pad(stock == 0, drifts).astype(inflow.dtype),
            noise,
            state_intercept=inflow,
            initial_mean=jnp.pad(jnp.stack(first)[stock, channel], drifts),
            initial_cov=0 * noise,
        )
