"""A second sampler of the lagged BSTS model with Student-t errors, which shares no code with ours.

It is Gibbs sampling in NumPy, from the model's equation and with no filter:

    y_t - carryover y_{t-1} = level_t + (x_t - x_0)'b - start [t > 0] + error_t,  with y_{-1} = 0

The level is a random walk whose first value is N(0, 1). The priors are those of `priors`.
"""

import numpy as np
from numpyro import distributions as dist
from scipy import linalg, signal, stats

from dynmkt.bayes import CappedInverseGamma

SHAPE, CAP, RATES = 3.0, 20.0, {"obs_var": 2.0, "level_var": 0.1, "goodwill_var": 0.4}
INFORMATION, START, NU = 4.0, 2.0, (2.5, 15.0)


def priors(model, student):
    """Priors that depend on no data."""
    variances = [p.name for p in model.parameters() if p.is_variance]
    fixed = {name: CappedInverseGamma(SHAPE, RATES[name], CAP) for name in variances}
    return fixed | {"start": dist.Normal(0, START)} | ({"nu": dist.Uniform(*NU)} if student else {})


def sample(y, columns, sweeps, rng):
    """Draws by name, as (series, draw), from (series, time) arrays. A tenth more are discarded."""
    chain = _Chain(y, np.stack(list(columns.values()), axis=-1), rng)
    draws = np.stack([chain.sweep() for _ in range(sweeps + sweeps // 10)][-sweeps:], axis=-1)
    names = [*columns, "start", "carryover", "level_var", "obs_var", "nu"]
    return dict(zip(names, draws, strict=True))


class _Chain:
    """One chain for each series. The coefficients are b and then the start."""

    def __init__(self, y, x, rng):
        (count, periods, k), self.rng = x.shape, rng
        first = np.broadcast_to(np.arange(periods) == 0, y.shape)
        lagged = np.where(first, 0, np.roll(y, 1, axis=1))
        self.table = np.dstack([x - x[:, :1], first - 1.0, lagged, y])

        stocks = signal.lfilter([1], [1, -0.5], x, axis=1)
        stocks -= stocks.mean(axis=1, keepdims=True)
        slab = INFORMATION * stocks.mT @ stocks / periods * (1 + np.eye(k)) / 2
        self.slab = np.pad(slab, ((0, 0), (0, 1), (0, 1)))
        self.start_precision = np.diag([0] * k + [START**-2])

        self.included, self.weights = np.ones((count, k + 1), bool), np.ones(y.shape)
        self.carryover, self.level_var, self.obs_var, self.nu = np.outer(
            [0.5, 0.1, 1, 8], np.ones(count)
        )

    def sweep(self):
        rng, (count, periods) = self.rng, self.weights.shape
        root, pulls = self._level_root(), self.table * (self.weights.T / self.obs_var).T[..., None]
        levels = linalg.cho_solve_banded((root, False), pulls.reshape(count * periods, -1))
        levels = levels.reshape(pulls.shape)
        b = self._coefficients(pulls.mT @ (self.table - levels))

        loading = np.column_stack([-b, -self.carryover, np.ones(count)])[..., None]
        shocks = linalg.solve_banded((0, 1), root, rng.normal(size=count * periods))
        level = (levels @ loading)[..., 0] + shocks.reshape(count, periods)
        errors = (self.table @ loading)[..., 0] - level

        self.level_var = self._variance("level_var", periods - 1, (np.diff(level) ** 2).sum(1))
        squares = (self.weights * errors**2).sum(1) + np.einsum("si,sij,sj->s", b, self.slab, b)
        self.obs_var = self._variance("obs_var", periods + self.included[:, :-1].sum(1), squares)
        self._tails(errors / self.obs_var[:, None] ** 0.5)
        return np.vstack([b.T, self.carryover, self.level_var, self.obs_var, self.nu])

    def _level_root(self):
        """The Cholesky factor of the levels' tridiagonal precision, with the series end to end."""
        t, step = np.arange(self.weights.shape[1]), 1 / self.level_var[:, None]
        diagonal = step * (t > 0) + step * (t < t[-1]) + (t == 0)
        diagonal += self.weights / self.obs_var[:, None]
        return linalg.cholesky_banded([(-step * (t > 0)).ravel(), diagonal.ravel()])

    def _coefficients(self, gram):
        """Move the carry-over and the inclusions with the coefficients integrated out."""
        rng, (count, k) = self.rng, self.included.shape
        prior = self.slab / self.obs_var[:, None, None] + self.start_precision

        def regress(included, carryover):
            block = included[:, None] & included[..., None]
            before, after = (
                np.where(block, a, np.eye(k)) for a in (prior, prior + gram[:, :k, :k])
            )
            cross = gram[..., -1] - carryover[:, None] * gram[..., -2]
            pull, left = cross[:, :k] * included, cross[:, -1] - carryover * cross[:, -2]
            mean = np.linalg.solve(after, pull[..., None])[..., 0]
            ratio = np.linalg.slogdet(before)[1] - np.linalg.slogdet(after)[1]
            beta = np.log(np.maximum(carryover * (1 - carryover), 1e-300))
            return (ratio + (pull * mean).sum(1) - left) / 2 + beta, mean, after

        score = regress(self.included, self.carryover)[0]
        for size in (0.2, 0.03, 0):
            flip = (np.arange(k) == rng.integers(k - 1, size=(count, 1))) & (size == 0)
            included, carryover = self.included ^ flip, rng.normal(self.carryover, size)
            trial = regress(included, carryover)[0]
            accept = np.log(rng.random(count)) < trial - score
            score[accept], self.included[accept] = trial[accept], included[accept]
            self.carryover[accept] = carryover[accept]
        _, mean, precision = regress(self.included, self.carryover)
        shocks = np.linalg.solve(np.linalg.cholesky(precision).mT, rng.normal(size=(count, k, 1)))
        return (mean + shocks[..., 0]) * self.included

    def _variance(self, name, count, squares):
        draw = (RATES[name] + squares / 2) / self.rng.gamma(SHAPE + count / 2, size=len(squares))
        return np.where(draw <= CAP, draw, getattr(self, name))

    def _tails(self, errors):
        both = np.stack([self.nu, self.rng.uniform(*NU, len(errors))])
        old, new = stats.t.logpdf(errors, both[..., None]).sum(axis=-1)
        self.nu = np.where(np.log(self.rng.random(len(errors))) < new - old, *both[::-1])
        self.weights = self.rng.gamma(
            (self.nu[:, None] + 1) / 2, 2 / (self.nu[:, None] + errors**2)
        )
