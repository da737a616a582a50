"""Sets of regions that are worth a closer look, by a greedy search on a rough measure of noise."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dynmkt.experiments.market import Market
from dynmkt.experiments.placebos import Regions

_SIZES = (1, 2, 3, 5, 8, 13, 20, 30, 50, 80)
_SEARCHES = 12
_OFFERED = 0.7  # the share of the regions that a search after the first two may choose from
_CORRELATION = 0.25  # Only this much of a sample correlation is believed, as most of it is chance.


class Rules(NamedTuple):
    """A set has all of `included`, any of `optional`, and at most so many regions and `share`."""

    included: Regions
    optional: Regions
    most: int
    share: float


def propose(
    market: Market, rules: Rules, shares: Float[np.ndarray, " region"], horizon: int, seed: int
) -> dict[int, list[Regions]]:
    """Distinct sets, under the least of a few sizes that is no smaller than theirs."""
    cov, rng = _covariance(market, horizon), np.random.default_rng(seed)
    proposed = defaultdict(dict)
    for search in range(_SEARCHES):
        offered = rules.optional[(rng.random(len(rules.optional)) < _OFFERED) | (search < 2)]
        chosen = _grown(cov, shares, rules._replace(optional=offered), 2 - search % 2)
        sizes = {len(rules.included), *_SIZES, len(chosen)}
        for size in (n for n in sizes if max(len(rules.included), 1) <= n <= len(chosen)):
            regions = np.sort(chosen[:size])
            kind = min((n for n in _SIZES if n >= size), default=_SIZES[-1])
            proposed[kind][regions.tobytes()] = regions
    return {size: list(sets.values()) for size, sets in sorted(proposed.items())}


def _covariance(market: Market, horizon: int) -> Float[np.ndarray, "region region"]:
    """The covariance of the regions' changes against the market, over spans as long as a test."""
    span = max(min(horizon, market.history // 4), 1)
    sums = np.pad(market.deviations.cumsum(axis=1), ((0, 0), (1, 0)))
    changes = sums[:, 2 * span :] - 2 * sums[:, span:-span] + sums[:, : -2 * span]
    cov = changes @ changes.T / changes.shape[1]
    # Spans are few, so the noise from period to period has an equal say.
    variances = (cov.diagonal() + span * np.diff(market.deviations).var(axis=1)) / 2
    return _CORRELATION * (cov - np.diag(cov.diagonal())) + np.diag(variances)


def _grown(cov: np.ndarray, shares: np.ndarray, rules: Rules, power: int) -> Regions:
    """Add the best region until none fits, and return them in that order.

    A `power` of 2 seeks the least relative noise, and 1 the least noise for the share taken.
    """
    chosen, left = list(rules.included), rules.optional
    weighted = shares[:, None] * cov * shares
    while len(chosen) < rules.most:
        share = shares[chosen].sum()
        if not len(left := left[share + shares[left] <= rules.share + 1e-12]):
            break
        variances = weighted[np.ix_(chosen, chosen)].sum() + weighted[left, left]
        variances += 2 * weighted[np.ix_(chosen, left)].sum(axis=0)
        best = np.argmin(variances / (share + shares[left]) ** power)
        chosen.append(left[best])
        left = np.delete(left, best)
    return np.array(chosen, int)
