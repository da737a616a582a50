"""The posterior of a diffusion curve's terms, with the variances of noise and drift integrated out.

Before the peak the market's size lies along a long, bent ridge, of which a filter's one normal
belief sees only a part. Given the size, sales are nearly linear in everything else. So the size's
prior is cut into narrow normal slices, the curve is linearised at its mode within each, and the
slices are weighed by their evidence over a grid of variances. The result is a mixture of normals.

It runs in NumPy, one series at a time, so that a fit has nothing more to compile.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Paths = Float[np.ndarray, "term time path"]

_DRAWS = 2000
_BLOCKS = 100  # a longer series is summed into this many, as the work grows with their cube
_KEPT = 16  # the likeliest shapes of the variances, which alone are tried in every slice
_POWERS = (0, 1, 2)  # of sales, in the noise's variance: additive, Poisson-like and proportional
_BALANCES = 2.0 ** np.arange(-3, 4)  # a further outcome's relative noise, over the first's
_RATIOS = np.append(0, 10 ** np.arange(-0.5, 2.1, 0.5))  # the whole drift's deviation over noise's
_EDGES = np.concatenate([[0], _RATIOS[1:] / 10**0.25, [1e9]])  # of the cell about each ratio
_USUAL_NOISE, _NOISE_SPREAD = 0.1, 1.5  # the log-normal prior of the noise's relative size
_DRIFTS, _USUAL_DRIFT = 0.5, 0.1  # the prior chance of any drift, and its median deviation if so
_FLOOR = 0.01  # under the prior density of the size's logarithm, whose peak is about 1
_OVERLAP = 0.6  # a slice's deviation over the gap to the next, at which their sum is smooth
_NUDGE, _ITERATIONS, _SETTLED, _HOPELESS = 1e-6, 12, 0.05, 60


class Slices(NamedTuple):
    """A prior as a mixture of normals, in each of which the terms are independent."""

    mean: Float[np.ndarray, "slice term"]
    spread: Float[np.ndarray, "slice term"]
    log_weight: Float[np.ndarray, " slice"]


class Known(NamedTuple):
    """Variances that are taken as given: of the noise at some level of sales, and of each step."""

    noise: Callable[[np.ndarray], np.ndarray]
    steps: Float[np.ndarray, " group"]


class Launch(NamedTuple):
    """One series, and the curve that is to explain it.

    Attributes:
        adopters: From paths of the terms, the adopters at launch and after each period.
        period: From the terms and the adopters before each period, the adopters after it and then
            its expected outcomes, along a new second axis.
        y: The outcomes in their own units, with NaN for a blank.
        log: Whether the errors are those of logarithms.
        start: Paths that fit the data, such as the smoother's.
        units: By group of terms that share a variance, the size of each term's steps, or zero.
        at_end: The terms whose prior is for the last period, and not for the launch.
        known: The variances, if they are not to be integrated out.
    """

    adopters: Callable[[Paths], np.ndarray]
    period: Callable[[Paths, np.ndarray], np.ndarray]
    y: Float[np.ndarray, "time outcome"]
    log: bool
    start: Float[np.ndarray, "term time"]
    units: Float[np.ndarray, "group term"]
    at_end: Bool[np.ndarray, " term"]
    known: Known | None = None


def normal_slices(mean: float, spread: float) -> tuple[np.ndarray, ...]:
    """The means, deviations and log weights of slices that add up to a normal prior."""
    z, gap = np.linspace(-5, 5, 31 if spread else 2, retstep=True)
    width = min(_OVERLAP * gap, 1)
    return mean + spread * np.sqrt(1 - width**2) * z, spread * width + 0 * z, -(z**2) / 2


def open_slices(adopters: float) -> tuple[np.ndarray, ...]:
    """The same for the logarithm of a market's size that nobody has guessed.

    The share that has adopted is uniform, as sales are linear in it. A floor under the density, up
    to about a thousand times the adopters, keeps the interval open until the data close it. The
    slices are narrowest where nearly all have adopted, as the posterior bends most there.
    """
    u, gap = np.linspace(-2, 3.2, 27, retstep=True)
    excess, widths = np.sinh(u) / 2, gap * np.cosh(u) / 2
    density = np.exp(-np.abs(excess)) + _FLOOR
    return np.log(adopters) + excess, _OVERLAP * widths, np.log(widths * density)


def draw(launch: Launch, whole: Slices, slices: Slices, rng: np.random.Generator) -> Paths:
    """Draws of the terms' paths. `whole` is one normal that roughly spans all the `slices`."""
    curve = _Curve(launch)
    centre = _refit(curve, whole, curve.unknowns(launch.start)[None])[0]
    centre, order, likeliest = _refit(_Curve(launch, curve.paths(centre)), whole, centre)
    curve = _Curve(launch, curve.paths(centre))

    # Each slice starts as far from its prior mean as the centre is from that of its own slice.
    terms, is_cut = len(launch.start), (slices.spread != whole.spread).any(axis=0)
    nearest = np.argmin(np.abs(slices.mean - centre[:, :terms]) @ is_cut)
    start = np.repeat(centre, len(slices.mean), axis=0)
    start[:, :terms] = slices.mean + (start[:, :terms] - slices.mean[nearest]) * ~is_cut
    linear, misfit, promised = _gauss_newton(curve, slices, start, *likeliest)
    # A slice that has not reached its mode is credited only with the fit that it did reach.
    slices = slices._replace(log_weight=slices.log_weight - promised / 2)
    kept = np.isfinite(misfit + promised)
    slices, linear = Slices(*(a[kept] for a in slices)), _Linear(*(a[kept] for a in linear))
    grid = _grid(curve).only(order)
    return curve.paths(_sample(grid, slices, linear, _weigh(grid, slices, linear), rng))


class _Linear(NamedTuple):
    """The errors at a point, and how they fall as each unknown rises."""

    point: Float[np.ndarray, "slice unknown"]
    errors: Float[np.ndarray, "slice row"]
    slopes: Float[np.ndarray, "slice row unknown"]

    def standardised(self, prior: Slices) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The errors at the prior's mean, and the slopes in the standard terms and in the steps."""
        X, J = np.split(self.slopes, [prior.mean.shape[1]], axis=-1)
        errors = self.errors + _times(self.slopes, self.point) - _times(X, prior.mean)
        return errors, X * prior.spread[:, None], J


class _Curve:
    """A curve's errors, relative to the sales along `reference` and summed over blocks of periods.

    The unknowns are each term's value where its prior applies, and then the steps, one a block, of
    the terms that drift.
    """

    def __init__(self, launch: Launch, reference: Paths | None = None) -> None:
        self.launch, (periods, outcomes) = launch, launch.y.shape
        path = launch.start[..., None] if reference is None else reference
        sales = launch.period(path, launch.adopters(path)[:-1])[:, 1:, 0]
        self.level = np.hypot(sales, 0.01 * np.nanmean(launch.y, axis=0))

        blocks = np.arange(periods) * min(periods, _BLOCKS) // periods
        lengths, each = np.bincount(blocks), np.arange(blocks[-1] + 1)
        sums = np.kron(each[:, None] == blocks, np.eye(outcomes)) * ~np.isnan(launch.y).ravel()
        self.sums = sums[sums.any(axis=1)]

        # By unknown, the term that it moves, and by how much in each period.
        groups, drifting = np.nonzero(launch.units)
        walks = [
            ((blocks[:, None] >= each) - float(launch.at_end[term])) * np.sqrt(lengths) * unit
            for term, unit in zip(drifting, launch.units[groups, drifting], strict=True)
        ]
        self.moves = np.hstack([np.ones((periods, len(path))), *walks])
        self.terms = np.append(np.arange(len(path)), np.repeat(drifting, len(each)))
        self.groups = np.repeat(groups, len(each))

    def paths(self, unknowns: Float[np.ndarray, "path unknown"]) -> Paths:
        owned = (self.terms == term for term in range(len(self.launch.start)))
        return np.array([self.moves[:, mask] @ unknowns[:, mask].T for mask in owned])

    def unknowns(self, path: Float[np.ndarray, "term time"]) -> Float[np.ndarray, " unknown"]:
        """The unknowns whose paths are nearest to these."""
        unknowns = np.zeros(len(self.terms))
        unknowns[: len(path)] = anchors = np.where(self.launch.at_end, path[:, -1], path[:, 0])
        for term in np.unique(self.terms[len(path) :]):
            steps = np.flatnonzero(self.terms == term)[1:]
            unknowns[steps] = np.linalg.lstsq(self.moves[:, steps], path[term] - anchors[term])[0]
        return unknowns

    def linearised(self, point: Float[np.ndarray, "slice unknown"]) -> _Linear:
        launch, paths = self.launch, self.paths(point)
        (terms, periods, count), y = paths.shape, launch.y[..., None, None]
        before = launch.adopters(paths)[:-1, :, None]

        # One period's derivatives are differences: in each term, and in the adopters before it.
        nudges, gaps = _NUDGE * np.eye(terms + 2)[1:], before + self.level[:, :1, None]
        values = launch.period(
            (paths[..., None] + nudges[:-1, None, None]).reshape(terms, periods, -1),
            (before + gaps * nudges[-1]).reshape(periods, -1),
        ).reshape(periods, -1, count, terms + 2)
        level = self.level[..., None, None]
        if launch.log:
            values[:, 1:] = np.log(np.maximum(values[:, 1:], 1e-6 * level) / y)
        else:
            values[:, 1:] = (values[:, 1:] - y) / level
        values[:, 1:] = np.where(np.isnan(y), 0, values[:, 1:])
        partials = (values[..., 1:] - values[..., :1]) / _NUDGE
        carried = partials[..., -1:] / gaps[:, None]
        slopes = partials[..., self.terms] * self.moves[:, None, None]
        for t in range(1, periods):
            slopes[t] += carried[t] * slopes[t - 1, 0]
        errors = -values[:, 1:, :, 0].reshape(-1, count).T @ self.sums.T
        slopes = self.sums @ slopes[:, 1:].reshape(y.size, -1)
        return _Linear(point, errors, slopes.reshape(len(slopes), count, -1).swapaxes(0, 1))

    def noise(self, power: float, balance: Float[np.ndarray, " outcome"]) -> np.ndarray:
        """The errors' variances, if outcomes of their mean size have these relative errors."""
        relative = self.level / np.nanmean(self.launch.y, axis=0)
        return self.sums @ (balance**2 * relative ** (power - 2)).ravel()


class _Grid(NamedTuple):
    """Shapes of the variances, each of which is tried at every scale of the noise."""

    noise: Float[np.ndarray, "shape row"]  # variances
    drift: Float[np.ndarray, "shape group"]  # deviations
    log_prior: Float[np.ndarray, "shape scale"]
    scales: Float[np.ndarray, " scale"]
    groups: np.ndarray  # of each step

    @property
    def steps(self) -> Float[np.ndarray, "shape step"]:
        return self.drift[:, self.groups]

    def only(self, shapes: np.ndarray) -> "_Grid":
        noise, drift, log_prior = (part[shapes] for part in self[:3])
        return self._replace(noise=noise, drift=drift, log_prior=log_prior)


def _grid(curve: _Curve) -> _Grid:
    launch, (periods, outcomes) = curve.launch, curve.level.shape
    if launch.known:
        noise = curve.sums @ launch.known.noise(curve.level).ravel()
        drift = np.sqrt(launch.known.steps)
        return _Grid(noise[None], drift[None], np.zeros((1, 1)), np.ones(1), curve.groups)
    # The gap is about the posterior deviation of the scale's logarithm.
    scales = np.exp(np.arange(np.log(1e-3), np.log(5), min(0.25, len(curve.sums) ** -0.5)))
    balances = itertools.product([1.0], *[_BALANCES] * (outcomes - 1))
    noises = np.array([curve.noise(power, np.array(b)) for b in balances for power in _POWERS])
    picks = np.array(list(np.ndindex(len(noises), *[len(_RATIOS)] * len(launch.units))))
    cells = np.log(-np.diff(_drift_exceeds(_EDGES[:, None] * scales), axis=0))
    log_prior = cells[picks[:, 1:]].sum(axis=1)
    log_prior -= (np.log(scales / _USUAL_NOISE) / _NOISE_SPREAD) ** 2 / 2
    drift = _RATIOS[picks[:, 1:]] / np.sqrt(periods)
    return _Grid(noises[picks[:, 0]], drift, log_prior, scales, curve.groups)


def _drift_exceeds(deviation: np.ndarray) -> np.ndarray:
    """The prior chance that the drift over the whole series has at least this deviation."""
    return np.where(deviation > 0, _DRIFTS / (1 + (deviation / _USUAL_DRIFT) ** 2), 1)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _gauss_newton(
    curve: _Curve,
    prior: Slices,
    start: Float[np.ndarray, "slice unknown"],
    noise: Float[np.ndarray, " row"],
    steps: Float[np.ndarray, " step"],
) -> tuple[_Linear, Float[np.ndarray, " slice"], Float[np.ndarray, " slice"]]:
    """Find each slice's mode by Gauss-Newton, with its misfit and the next step's expected gain."""
    count = len(start)
    mean = np.pad(prior.mean, ((0, 0), (0, len(steps))))
    spread = np.hstack([prior.spread, np.tile(steps, (count, 1))])
    z = (start - mean) / np.where(spread > 0, spread, np.inf)
    step, length, (least, promised) = 0 * z, np.ones(count), np.full((2, count), np.inf)
    best = _Linear(0 * z, np.zeros((count, len(noise))), np.zeros((count, len(noise), z.shape[1])))
    active = np.arange(count)
    for _ in range(_ITERATIONS):
        trial = z[active] + length[active, None] * step[active]
        linear = curve.linearised(mean[active] + spread[active] * trial)
        misfit = np.sum(linear.errors**2 / noise, axis=1) + np.sum(trial**2, axis=1)
        is_better = (misfit < least[active]) & np.isfinite(linear.slopes).all(axis=(1, 2))
        moved = active[is_better]
        z[moved], least[moved] = trial[is_better], misfit[is_better]
        for old, new in zip(best, linear, strict=True):
            old[moved] = new[is_better]
        X = best.slopes[moved] * spread[moved, None]
        errors = best.errors[moved] + _times(X, z[moved])
        weights = np.linalg.solve(X @ X.mT + np.diag(noise), errors[..., None])[..., 0]
        step[moved] = _times(X.mT, weights) - z[moved]
        promised[moved] = least[moved] - np.sum(errors * weights, axis=1)
        length[active] /= 3
        reach = np.abs(curve.paths(step[moved] * spread[moved])).max(axis=(0, 1))
        length[moved] = 1 / np.maximum(reach, 1)  # no term changes by more than a factor of e
        has_hope = least - promised < least.min() + _HOPELESS
        if not len(active := np.flatnonzero((promised > _SETTLED) & has_hope)):
            break
    return best, least, promised


def _refit(
    curve: _Curve, prior: Slices, point: Float[np.ndarray, "1 unknown"]
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Refit under the likeliest variances. Returns the mode, the best shapes and the variances."""
    grid = _grid(curve)
    chances = _weigh(grid, prior, curve.linearised(point)).chances[:, 0]
    order = np.argsort(-chances.sum(axis=1))[:_KEPT]
    scale = grid.scales[chances[order[0]].argmax()]
    likeliest = scale**2 * grid.noise[order[0]], scale * grid.steps[order[0]]
    return _gauss_newton(curve, prior, point, *likeliest)[0].point, order, likeliest


class _Mixture(NamedTuple):
    """Regressions of the errors on the standardised terms, in their principal axes."""

    chances: Float[np.ndarray, "shape slice scale"]
    axes: Float[np.ndarray, "shape slice term term"]
    information: Float[np.ndarray, "shape slice term"]
    score: Float[np.ndarray, "shape slice term"]
    cov: Float[np.ndarray, "shape slice row row"]  # of the noise and the drift, at a scale of 1


def _weigh(grid: _Grid, prior: Slices, linear: _Linear) -> _Mixture:
    errors, X, J = linear.standardised(prior)
    rows, variances = errors.shape[1], grid.scales**2
    cov = np.repeat(grid.noise[:, None, None] * np.eye(rows), len(X), axis=1)
    for group, deviations in enumerate(grid.drift.T):
        part = J[..., grid.groups == group]
        cov += deviations[:, None, None, None] ** 2 * (part @ part.mT)
    columns = np.concatenate([errors[..., None], X], axis=-1)
    squares = columns.mT @ np.linalg.solve(cov, columns)
    information, axes = np.linalg.eigh(squares[..., 1:, 1:])
    information, score = np.maximum(information, 0), _times(axes.mT, squares[..., 0, 1:])
    totals = information[..., None] + variances
    misfit = (squares[..., 0, :1] - np.sum(score[..., None] ** 2 / totals, axis=2)) / variances
    volume = np.log(totals / variances).sum(axis=2) + rows * np.log(variances)
    volume += np.linalg.slogdet(cov)[1][..., None]
    logs = grid.log_prior[:, None] + prior.log_weight[:, None] - (misfit + volume) / 2
    if not np.isfinite(logs.max(initial=-np.inf)):
        raise np.linalg.LinAlgError("The Bass curve's marginal likelihood is not finite.")
    chances = np.exp(logs - logs.max())
    return _Mixture(chances / chances.sum(), axes, information, score, cov)


def _sample(
    grid: _Grid, prior: Slices, linear: _Linear, mixture: _Mixture, rng: np.random.Generator
) -> Float[np.ndarray, "draw unknown"]:
    # Evenly spaced picks, in order of the slices, leave little chance in the size's quantiles.
    chances = mixture.chances.swapaxes(0, 1)
    picks = np.searchsorted(np.cumsum(chances), (np.arange(_DRAWS) + 0.5) / _DRAWS)
    slices, shapes, scales = np.unravel_index(picks, chances.shape)
    scale, picked = grid.scales[scales, None], (shapes, slices)
    totals = mixture.information[picked] + scale**2
    z = mixture.score[picked] + scale * np.sqrt(totals) * rng.standard_normal(totals.shape)
    z = _times(mixture.axes[picked], z / totals)

    # Steps drawn from their prior are corrected by the errors that they and drawn noise leave.
    errors, X, J = linear.standardised(prior)
    deviations = grid.steps[shapes]
    steps = scale * deviations * rng.standard_normal(deviations.shape)
    left = errors[slices] - _times(X[slices], z)
    left -= scale * np.sqrt(grid.noise[shapes]) * rng.standard_normal(left.shape)
    for shape, j in set(zip(shapes.tolist(), slices.tolist(), strict=True)):
        if grid.drift[shape].any():
            rows = (shapes == shape) & (slices == j)
            weights = np.linalg.solve(mixture.cov[shape, j], left[rows].T - J[j] @ steps[rows].T)
            steps[rows] += deviations[rows] ** 2 * (weights.T @ J[j])
    return np.hstack([prior.mean[slices] + prior.spread[slices] * z, steps])
