"""From chains under an approximate filter to the exact posterior, by particles."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dynmkt.bayes.diagnostics import evidence, identification
from dynmkt.bayes.diagnostics.evidence import Marginal
from dynmkt.bayes.mcmc.chains import (
    Chains,
    Draws,
    Schedule,
    effective_share,
    prepare,
    random_keys,
    resampled,
)
from dynmkt.bayes.mcmc.moves import POOL
from dynmkt.bayes.particles import exact
from dynmkt.bayes.target import Target
from dynmkt.errors import InputError
from dynmkt.estimation.problem import Series
from dynmkt.filters import Particles
from dynmkt.runtime.batch_map import anticipate, batch_map, join, take

SETTLING = 2  # segments in which an exact sampler leaves the approximate posterior
_PILOT, _MOST, _GIBBS = 256, 2048, 64  # particles
_POINTS, _REPEATS = 16, 8  # of the warm-up, and the filters at each
_OFTEN = 0.25  # of the filters
# Effective shares, below which the weights are found anew, draw a warning, and are not applied.
_AMPLE, _POOR, _USELESS = 0.5, 0.3, 0.02
_UNKNOWN = Marginal(np.nan, np.nan)


def run(
    target: Target, series: Series, seeds: Sequence[Any], schedule: Schedule, particles: int | None
) -> Draws:
    """One series at a time, as each takes its own number of particles."""
    results, is_exact = [], schedule.method in ("pmmh", "particle_gibbs")
    approximate = schedule._replace(method="nuts") if is_exact else schedule
    for i, seed in enumerate(seeds):
        single = take(series, np.s_[i : i + 1])
        prepared = prepare(target, single, single.y, np.zeros((1, 0)), [seed])
        running = Chains.start(target, prepared, approximate)
        filters = _Filters(running, np.random.default_rng([*seed, 3]))
        running.anticipate()
        filters.anticipate(particles or _PILOT)
        running.warm(schedule.warmup)
        if is_exact:
            results.append(_exact(filters, schedule.method, particles, schedule.draws))
        else:
            results.append(_weighted(filters, particles, schedule.draws))
    return join(results)


class _Filters:
    """Independent particle filters for one series."""

    def __init__(self, chains: Chains, rng: np.random.Generator) -> None:
        self.chains, self.rng, self.collapsed = chains, rng, 0.0
        self.target, self.data = chains.sampler.target, take(chains.data, 0)

    def each(self, function: Callable[..., Any], count: int, z: np.ndarray) -> Any:
        shared = self.target, Particles(count), self.data
        return batch_map(function, shared, z, random_keys(self.rng, len(z)), size=1)

    def anticipate(self, count: int) -> None:
        """Start compiling the filter, and the density that the marginal likelihood needs."""
        z, keys = self.chains.chain.z, self.chains.chain.rng_key
        anticipate(exact.estimate, (self.target, Particles(count), self.data), z, keys, size=1)
        identification.anticipate_marginal(self.target, self.data, z)

    def tune(self, count: int | None, wanted: float) -> tuple[int, float]:
        """A number of particles for about the wanted log-likelihood noise, and the noise seen."""

        def noise(count: int) -> float:
            z = np.repeat(self.chains.guide.pool[0, :: POOL // _POINTS], _REPEATS, axis=0)
            values, collapsed = self.each(exact.estimate, count, z)
            self.collapsed = float(collapsed.mean())
            with np.errstate(invalid="ignore"):
                deviations = values.reshape(-1, _REPEATS).std(axis=1, ddof=1)
            return float(np.median(np.where(np.isnan(deviations), np.inf, deviations)))

        pilot_sd = noise(count or _PILOT)
        if count is not None or pilot_sd <= wanted:
            return count or _PILOT, pilot_sd
        more = 1 << math.ceil(math.log2(min(_PILOT * (pilot_sd / wanted) ** 2, _MOST)))
        return more, noise(more)

    def weigh(self, count: int, z: np.ndarray, base: np.ndarray) -> tuple[np.ndarray, float]:
        """Log weights for (chain, draw) draws of density `base`, and their effective share."""
        values, collapsed = self.each(exact.estimate, count, z.reshape(-1, z.shape[-1]))
        self.collapsed = float(collapsed.mean())
        with np.errstate(invalid="ignore"):
            logs = np.nan_to_num(values.reshape(base.shape) - base, nan=-np.inf, neginf=-np.inf)
        return logs, effective_share(logs)

    def finish(self, draws: Draws, count: int, noise: float, share: float, total: Any) -> Draws:
        try:
            marginal = total() if np.isfinite(draws.params).all() else _UNKNOWN
        except InputError:  # too few draws, which a note then says
            marginal = _UNKNOWN
        mass = identification.log_mass(self.target, self.data, np.asarray(self.chains.guide.pool))
        numbers = count, noise, self.collapsed, share, marginal.value - mass, marginal.error
        return Draws(*draws[:5], *(np.array([number], float) for number in numbers))


def _weighted(filters: _Filters, count: int | None, draws: int) -> Draws:
    """Weigh each draw by its own filter's estimate over the approximate likelihood."""
    asked, (sample, (z,), (base,)) = count, filters.chains.collect(draws)
    count, noise = filters.tune(asked, 0.6)
    log_weights, share = filters.weigh(count, z, base)
    if share < _AMPLE and asked is None and count < _MOST:  # a few noisy estimates can be to blame
        count, noise = filters.tune(min(4 * count, _MOST), 0.6)
        log_weights, share = filters.weigh(count, z, base)
    if not share:
        return filters.finish(sample, count, noise, share, lambda: _UNKNOWN)

    for chain, logs in enumerate(log_weights if share >= _USELESS else ()):
        sample.params[0, chain] = sample.params[0, chain, resampled(logs, filters.rng)]

    def total() -> Marginal:
        plain = identification.marginal(filters.target, filters.data, z, filters.rng, base)
        factor = evidence.log_mean(log_weights)
        return Marginal(plain.value + factor.value, math.hypot(plain.error, factor.error))

    return filters.finish(sample, count, noise, share, total)


def _exact(filters: _Filters, method: str, count: int | None, draws: int) -> Draws:
    chains, (enough, noise) = filters.chains, filters.tune(count, 1.0)
    nuts = chains.sampler.nuts
    if method == "pmmh":
        sampler = exact.PseudoMarginal(filters.target, method, Particles(enough), nuts=nuts)
        chain = chains.chain.scoring(filters.each(exact.estimate, enough, chains.chain.z)[0])
    else:
        sampler = exact.Conditional(filters.target, method, Particles(count or _GIBBS), nuts=nuts)
        path, noisy = filters.each(exact.first_path, enough, chains.chain.z)
        if not noisy.all():
            raise InputError(
                "Particle Gibbs needs noise in every state and outcome. Use method='pmmh'."
            )
        chain = chains.chain._replace(path=path, step=chains.chain.step / 4)
    warm = chains.guide
    chains = replace(chains, sampler=sampler, chain=chain, guide=warm._replace(tuning=~warm.tuning))
    for _ in range(SETTLING):
        chains.segment()
    chains.guide = warm
    sample, (z,), (base,) = chains.collect(draws)

    def total() -> Marginal:
        def density(points: np.ndarray) -> np.ndarray:
            return filters.each(exact.estimate, enough, points)[0]

        if method == "pmmh":
            return evidence.bridge(density, z, filters.rng, known=base)
        return evidence.importance(density, z, filters.rng)

    return filters.finish(sample, enough, noise, np.nan, total)


def cautions(draws: Draws) -> Iterator[tuple[str, str]]:
    """Kinds of warning and their text, for one series."""
    if draws.efficiency < _POOR:
        unused = " They were not applied, so the results are those of the approximate filter."
        yield (
            "poor_weights",
            f"The particle weights are only {draws.efficiency:.1%} effective, and should be over "
            f"{_POOR:.0%}.{unused * bool(draws.efficiency < _USELESS)} Use "
            + ("more particles, or " if draws.noise > 1 else "")
            + "the exact method 'pmmh'.",
        )
    if draws.collapsed > _OFTEN:
        yield (
            "collapsed",
            f"The particles' weights collapsed in {draws.collapsed:.0%} of the filters, which "
            "happens when an outcome lies far from every prediction. Add controls for such "
            "periods, or leave them blank.",
        )
    if np.isnan(draws.evidence):
        yield (
            "no_evidence",
            "There is no marginal likelihood, because estimating it needs more draws.",
        )
