"""One series' forecasts by each way of extending its parameters, and the choice among them."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from dynmkt.forecasting import extension, tracks
from dynmkt.forecasting.koyck import Koyck
from dynmkt.models.base.model import saturate
from dynmkt.runtime.batch_map import batch_map, take

METHODS = ("last", "mean", "chebyshev", "pool", "reverting", "draws", "spline", "var", "koyck")
# What "auto" chooses among, with a factor on the error of those that fail worst when they fail.
CONTENDERS = {"last": 1, "pool": 1, "reverting": 1, "mean": 1.25, "chebyshev": 1.25}
POOL = ("last", "mean", "fade", "damped 1", "damped 2", "sinusoid")
# Methods are ranked this many periods ahead. Longer forecasts overlap so much that luck decides.
NEAR = 8
HORIZON, _ORIGINS, _SHORTEST, _LEARNING = 24, 36, 12, 6
_RATES, _STEPS, _NOISES = (0, 0.03, 0.1, 0.3, 1), (1 / 4, 1, 4, 16, 64), (1 / 16, 1 / 4, 1)


class Lead(NamedTuple):
    """One course of the extended states from a starting state, and its share in a forecast."""

    weight: float
    state: np.ndarray
    path: np.ndarray | None


class Rivals:
    """Nothing at an origin reads a later outcome, other than through the source's estimates.

    A candidate is a method that needs no validation, or a part of one such as "degree 2".

    Args:
        degrees: Those that "chebyshev" chooses among.
        learning: Leave out the start of each path, which mostly shows the filter learning: six
            periods, or a quarter of a short path.
        horizon: How far validation looks ahead, up to 24 periods.
    """

    def __init__(
        self,
        source: tracks.Source,
        seed: Sequence[int],
        degrees: Iterable[int] = (0, 1, 2),
        learning: bool = True,
        horizon: int = HORIZON,
    ) -> None:
        self.source, self._seed, self._learning = source, list(seed), learning
        self.degrees = [f"degree {degree}" for degree in degrees]
        self.places, self.actual = tracks.extended(source.model), self.natural(source.y)
        self.track = take(batch_map(tracks.track, source.model, *take(source[1:], None), size=1), 0)
        self._horizon = min(horizon, HORIZON)
        self._tried: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def forecast(self, method: str, origin: int, periods: int) -> tuple[np.ndarray, np.ndarray]:
        """The outcomes in their own units, and the extended states."""
        blend = self.blend(method, origin)
        runs = self._run([(name, origin) for name in blend], periods)
        outcomes, paths = (np.tensordot(list(blend.values()), part, 1) for part in runs)
        return outcomes, paths

    def choose(self, method: str, origin: int) -> str:
        """The method itself, or for "auto" the contender that validates best."""
        if method != "auto":
            return method
        return min(CONTENDERS, key=lambda name: CONTENDERS[name] * self.score(name, origin, NEAR))

    def blend(self, method: str, origin: int) -> dict[str, float]:
        """A method as weights on candidates."""
        method = self.choose(method, origin)
        if method == "chebyshev":
            return {min(self.degrees, key=lambda name: self.score(name, origin)): 1.0}
        if method != "pool":
            return {method: 1.0}
        weights = np.maximum([self.score(name, origin) for name in POOL], 1e-12) ** -2
        usable = {name: w / weights.sum() for name, w in zip(POOL, weights, strict=True) if w > 0}
        return usable or {"last": 1.0}

    def score(self, method: str, origin: int, ahead: int = HORIZON) -> float:
        """The mean absolute percentage error of forecasts from up to 36 earlier origins.

        An outcome counts as at least a tenth of the mean.
        """
        inner = np.arange(max(min(_SHORTEST, origin // 2), origin - _ORIGINS, 1), origin)
        times, blend = inner[:, None] + np.arange(HORIZON), self.blend(method, origin)
        actual = self.actual[np.minimum(times, origin - 1)]
        scored = (times < np.minimum(origin, inner[:, None] + min(ahead, self._horizon)))[
            ..., None
        ] & ~np.isnan(actual)
        if not scored.any():
            return np.inf
        size = np.maximum(np.abs(actual), 0.1 * np.nanmean(np.abs(self.actual[:origin]), axis=0))
        with np.errstate(all="ignore"):
            forecast = sum(weight * self.tried(name, inner) for name, weight in blend.items())
            error = 100 * np.mean((np.abs(forecast - actual) / size)[scored])
        return float(error) if np.isfinite(error) else np.inf

    def tried(self, name: str, origins: np.ndarray) -> np.ndarray:
        """A candidate's forecasts from these origins, as (origin, HORIZON, outcome)."""
        if name not in self._tried:
            count, n = self.actual.shape
            self._tried[name] = np.zeros((count + 1, HORIZON, n)), np.zeros(count + 1, bool)
        table, done = self._tried[name]
        if len(new := origins[~done[origins]]):
            table[new], done[new] = self._run([(name, t) for t in new.tolist()], HORIZON)[0], True
        return table[origins]

    def degree(self, origin: int) -> int:
        """The degree of the polynomial that the Chebyshev forecast uses."""
        return int(next(iter(self.blend("chebyshev", origin))).split()[1])

    def reach(self, origin: int, periods: int) -> np.ndarray:
        """Half the width of the paper's band about the Chebyshev forecast of each state."""
        variances = np.diagonal(self.track.cov[:origin], axis1=1, axis2=2).T
        degree = self.degree(origin)
        widths = (
            extension.chebyshev_reach(variance[first:], periods, degree)
            for variance, first in zip(variances, self._firsts(origin), strict=True)
        )
        return np.stack(list(widths), axis=1)

    def natural(self, values: np.ndarray) -> np.ndarray:
        """Outcomes on the model's scale, in their own units."""
        model = self.source.model
        with np.errstate(over="ignore"):
            return (
                np.exp(values)
                if model.log
                else np.maximum(values, 0)
                if model.data_needs.launches
                else values
            )

    def _run(self, jobs: list[tuple[str, int]], periods: int) -> tuple[np.ndarray, np.ndarray]:
        leads = [
            (i, t, lead) for i, (n, t) in enumerate(jobs) for lead in self._leads(n, t, periods)
        ]
        owner, origins, free = (
            np.array(v) for v in zip(*((i, t, x.path is None) for i, t, x in leads), strict=True)
        )
        blank, dtype = np.zeros((periods, len(self.places))), self.source.y.dtype
        states = np.array([lead.state for *_, lead in leads], dtype)
        paths = np.array([blank if x.path is None else x.path for *_, x in leads], dtype)
        outcomes, paths = batch_map(tracks.roll, self.source, states, origins, paths, free, size=64)
        weights, sums = np.array([lead.weight for *_, lead in leads])[:, None, None], []
        for part in (self.natural(outcomes), paths):
            sums.append(np.add.reduceat(weights * part, np.unique(owner, return_index=True)[1]))
        for i, (name, origin) in enumerate(jobs):
            if name == "koyck":
                levels = np.stack([fit.forecast(origin, periods) for fit in self._koyck], axis=1)
                sums[0][i] = (
                    np.maximum(levels, 0) if self.source.model.data_needs.launches else levels
                )
        return sums[0], sums[1]

    @cached_property
    def _koyck(self) -> list[Koyck]:
        model, _, inputs, y = self.source
        x = model.regressors(inputs)
        x = np.array(
            [x[c] / saturate(model, c, inputs.scale(c), inputs) for c in model.media], y.dtype
        )
        return [Koyck(z, x.reshape(-1, len(y)).T) for z in self.actual.T]

    @cached_property
    def _active(self) -> np.ndarray:
        """For each extended state, the first period in which its channel runs."""
        model, _, inputs, y = self.source
        columns = (model.states()[i].column for i in self.places)
        ran = [inputs.columns[c][: len(y)] > 0 if c in model.media else [True] for c in columns]
        return np.array([np.argmax(periods) for periods in ran], int)

    def _firsts(self, origin: int) -> np.ndarray:
        active = np.minimum(self._active, origin - 1)
        return active + self._learning * np.minimum((origin - active) // 4, _LEARNING)

    def _leads(self, name: str, origin: int, periods: int) -> list[Lead]:
        state, past = self.track.mean[origin - 1], self.track.mean[:origin, self.places]
        if name in ("last", "koyck") or not np.isfinite(past).all():
            return [Lead(1, state, None)]
        if name == "reverting":
            return self._reverting(origin, periods)
        if name == "var":
            return [Lead(1, state, extension.var(past[self._firsts(origin).max() :], periods))]
        if name == "draws":
            covs = (
                self.track.cov[origin - 1]
                + np.arange(1, periods + 1)[:, None, None] * self.track.step
            )
            values, vectors = np.linalg.eigh(covs)
            shocks = np.random.default_rng([*self._seed, origin]).standard_normal(values.shape)
            return [
                Lead(1, state, past[-1] + np.matvec(vectors, np.maximum(values, 0) ** 0.5 * shocks))
            ]
        paths = (
            _extend(name, b[t:], periods) for b, t in zip(past.T, self._firsts(origin), strict=True)
        )
        return [Lead(1, state, np.stack(list(paths), axis=1))]

    @cached_property
    def _variants(self) -> tuple[np.ndarray, np.ndarray]:
        """By rate and scaling of the variances: the filtered means, and the likelihood so far."""
        grid = np.array(list(itertools.product(_RATES, _STEPS, _NOISES)), self.source.y.dtype).T
        means, terms = batch_map(
            tracks.reverting, self.source, *grid, size=len(_RATES) * len(_NOISES)
        )
        sound = np.isfinite(terms) & np.isfinite(means).all(axis=-1)
        scores = np.cumsum(np.where(sound, terms, -np.inf), axis=1)
        return tuple(a.reshape(len(_RATES), -1, *a.shape[1:]) for a in (means, scores))  # pyright: ignore

    def _reverting(self, origin: int, periods: int) -> list[Lead]:
        """Each rate of reversion at its best variances, weighted by its likelihood."""
        (means, scores), m = (a[:, :, origin - 1] for a in self._variants), self.track.mean.shape[1]
        if not np.isfinite(scores).any():
            return self._leads("last", origin, periods)
        states, leads = means[np.arange(len(_RATES)), scores.argmax(axis=1)], []
        for rate, weight, x in zip(
            _RATES, scipy.special.softmax(scores.max(axis=1)), states, strict=True
        ):
            left = np.exp(-rate * (np.arange(periods)[:, None] + 0.5))
            leads += [Lead(weight, x[:m], x[m:] + left * (x[self.places] - x[m:]))] * bool(
                weight > 1e-9
            )
        return leads


def _extend(name: str, path: np.ndarray, periods: int) -> np.ndarray:
    kind, _, degree = name.partition(" ")
    if kind in ("degree", "damped"):
        return extension.chebyshev(path, periods, int(degree), kind == "damped")
    if kind == "mean":
        return np.full(periods, path.mean())
    ways: Mapping[str, Any] = {
        "fade": extension.fade,
        "spline": extension.spline,
        "sinusoid": extension.sinusoid,
    }
    return ways[kind](path, periods)
