"""The state-space model of the gap between treated and control regions, and its forecast.

The gap is a regression on the controls' factors, plus a random walk and an AR(1). The Kalman filter
whitens the gap and every regressor at each point of a grid of variances, in one pass that serves
every origin. The coefficients and the noise's scale are then integrated out in closed form, and the
forecasts are averaged over the grid. docs/explanation/geo.md has the equations.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import softmax

from dynmkt.experiments.market import Gap
from dynmkt.filters import kalman
from dynmkt.runtime.batch_map import call
from dynmkt.systems import LinearGaussian

_PERSISTENCES = (-0.2, 0.0, 0.2, 0.4, 0.6, 0.8, 0.92)  # of the AR(1)
_DRIFTS = (0.0, 0.001, 0.004, 0.016, 0.06, 0.25, 2.0)  # the walk's variance over the AR(1)'s shock
SPREADS = np.array([0.01, 0.7, 3.0])  # the prior deviation of the factors' coefficients
PERSISTENCE, DRIFT = np.array(list(itertools.product(_PERSISTENCES, _DRIFTS))).T
FLAT = np.full((len(DRIFT), len(SPREADS)), 1 / (len(DRIFT) * len(SPREADS)))
EARLY = 0.6  # the share of a history on which a design chooses its regions
_LEAST_RECENT = 16  # observed periods after those, if they are to have a say of their own
LEAST_HISTORY = 10  # observed periods before an origin
_LEAST_VARIANCE = 1e-16  # Rounding alone leaves about this much in data that have no noise.
_VAGUE = 1e6  # the variance of the first level
_NEGLIGIBLE = 1e-4  # of the likeliest point's probability
_PRIOR_REGIONS = 1  # the weight of a flat prior on the grid, beside the panel's regions
_EM_STEPS = 30
_BLOCK = 128  # periods. A series is padded to a multiple, so that similar data share a program.

Weights = Float[np.ndarray, "grid spread"]


class Forecast(NamedTuple):
    """The mean and covariance of some periods' values."""

    mean: Float[np.ndarray, " horizon"]
    cov: Float[np.ndarray, "horizon horizon"]


class Noise(NamedTuple):
    """What some periods say about the variances, at each point of the grid.

    Attributes:
        squares: The sum of squared standardised errors, with the coefficients integrated out.
        log_det: The log determinant of the gap's covariance, over the noise variance.
        periods: The observations, less the one that the level takes.
    """

    squares: Weights
    log_det: Weights
    periods: int

    @property
    def loglik(self) -> Weights:
        return -(self.log_det + self.periods * np.log(self.squares)) / 2

    @property
    def variance(self) -> Weights:
        """The posterior mean of the variance of the AR(1)'s shock."""
        return self.squares / (self.periods - 2)

    def since(self, earlier: "Noise") -> "Noise":
        """What is said by only the periods after an earlier origin."""
        periods = self.periods - earlier.periods
        squares = np.maximum(self.squares - earlier.squares, periods * _LEAST_VARIANCE)
        return Noise(squares, self.log_det - earlier.log_det, periods)


class Evidence(NamedTuple):
    """What the periods before an origin say at each point of the grid.

    Attributes:
        cov, state_cov: The covariances of the coefficients and the states, over the noise variance.
        states: The walk and the AR(1) at the origin, as filtered from the gap and each regressor.
        recent: The `noise` of only the latest periods, if there are enough of them.
    """

    origin: int
    coefficients: Float[np.ndarray, "grid spread k"]
    cov: Float[np.ndarray, "grid spread k k"]
    states: Float[np.ndarray, "grid 2 k+1"]
    state_cov: Float[np.ndarray, "grid 2 2"]
    noise: Noise
    recent: Noise | None


def _filter(_: None, gap: Float[Array, " time"], columns: Float[Array, "time k"]) -> Any:
    """By point of the grid: each column's standardised errors and states, and their variances."""

    def at(persistence: Array, drift: Array) -> Any:
        system = LinearGaussian(
            transition=jnp.diag(jnp.stack([1.0, persistence])),
            design=jnp.ones((1, 2)),
            state_cov=jnp.diag(jnp.stack([drift, 1.0])),
            obs_cov=0.0,
            initial_cov=jnp.diag(jnp.stack([_VAGUE, 1 / (1 - persistence**2)])),
        )

        def linear(y: Array) -> Any:
            out = kalman(system, y)
            variance = out.predicted_cov.sum(axis=(1, 2))
            return (out.residuals[:, 0], out.filtered_mean), (variance, out.filtered_cov)

        # The filter is linear in the data, so its derivative filters a column with the same gains.
        def column(x: Array) -> Any:
            return jax.jvp(linear, (gap,), (x,), has_aux=True)[1:]

        return jax.vmap(column, 1, (-1, None))(columns)

    return jax.vmap(at)(jnp.asarray(PERSISTENCE), jnp.asarray(DRIFT))


class Filtered:
    """The filter's results for one gap."""

    def __init__(self, gap: Gap) -> None:
        self._seen = ~np.isnan(gap.values)
        self._centre = gap.values[self._seen][0]
        columns = np.column_stack([np.nan_to_num(gap.values - self._centre), gap.regressors])
        padding = 0, -len(columns) % _BLOCK
        blanks = np.pad(np.where(self._seen, 0, np.nan), padding, constant_values=np.nan)
        with jax.enable_x64(True):
            filtered = call(_filter, None, blanks, np.pad(columns, (padding, (0, 0))))
        (self._errors, self._states), (self._variances, self._state_cov) = filtered
        is_factor = np.arange(columns.shape[1] - 1) < gap.factors.shape[1]
        self._precision = np.where(is_factor, SPREADS[:, None] ** -2, 1)

    def evidence(self, origin: int) -> Evidence:
        coefficients, cov, noise = self._regression(origin)
        early, recent = round(EARLY * origin), None
        if (
            self._seen[:early].sum() >= LEAST_HISTORY
            and self._seen[early:origin].sum() >= _LEAST_RECENT
        ):
            recent = noise.since(self._regression(early)[2])
        states, state_cov = (np.array(v[:, origin - 1]) for v in (self._states, self._state_cov))
        states[:, 0, 0] += self._centre
        return Evidence(origin, coefficients, cov, states, state_cov, noise, recent)

    def _regression(self, origin: int) -> tuple[np.ndarray, np.ndarray, Noise]:
        errors, seen = self._errors[:, :origin], self._seen[:origin]
        gram = (errors.mT @ errors)[:, None]
        precision = gram[..., 1:, 1:] + self._precision[:, None] * np.eye(gram.shape[-1] - 1)
        cov = np.linalg.inv(precision)
        coefficients = (cov @ gram[..., 1:, :1])[..., 0]
        squares = gram[..., 0, 0] - np.sum(coefficients * gram[..., 0, 1:], axis=-1)
        log_det = np.linalg.slogdet(precision)[1] - np.log(self._precision).sum(axis=1)
        log_det += np.log(self._variances[:, np.flatnonzero(seen)[1:]]).sum(axis=1)[:, None]
        count = int(seen.sum()) - 1
        noise = Noise(np.maximum(squares, count * _LEAST_VARIANCE), log_det, count)
        return coefficients, cov, noise

    def one_step(self, evidence: Evidence, prior: Weights) -> tuple[np.ndarray, np.ndarray]:
        """Before the origin, each period's error and its variance, under the final coefficients.

        They are NaN for a blank, and for the first period, which only sets the level.
        """
        weights, origin = posterior(evidence.noise, prior), evidence.origin
        errors, variances = self._errors[:, :origin], self._variances[:, None, :origin]
        standard = errors[:, None, :, 0] - evidence.coefficients @ errors[..., 1:].mT
        usable = self._seen[:origin] & (self._seen[:origin].cumsum() > 1)
        error, variance = (
            np.where(usable, np.tensordot(weights, values, 2), np.nan)
            for values in (
                standard * variances**0.5,
                evidence.noise.variance[..., None] * variances,
            )
        )
        return error, variance


def forecast(gap: Gap, evidence: Evidence, horizon: int, prior: Weights) -> Forecast:
    """The gap's forecast from an origin: by the variances of all periods, or of the recent ones.

    The less certain of the two is taken. Regions that were chosen for being calm were partly just
    lucky, and would otherwise raise twice as many false alarms as they should.
    """
    noises = evidence.noise, evidence.recent
    mixtures = (_mixture(gap, evidence, noise, horizon, prior) for noise in noises if noise)
    return max(mixtures, key=lambda mixture: mixture.cov.sum())


def _mixture(gap: Gap, evidence: Evidence, noise: Noise, horizon: int, prior: Weights) -> Forecast:
    weights, origin = posterior(noise, prior), evidence.origin
    points, spreads = np.nonzero(weights > _NEGLIGIBLE * weights.max())
    kept, ahead = (points, spreads), np.arange(1, horizon + 1)
    weights = weights[kept] / weights[kept].sum()
    scaled = weights * noise.variance[kept]
    powers = PERSISTENCE[points, None] ** ahead
    loadings = np.stack([np.ones_like(powers), powers], axis=-1)
    carried = loadings @ evidence.states[points]
    news = gap.regressors[origin : origin + horizon] - carried[..., 1:]
    means = carried[..., 0] + (news @ evidence.coefficients[kept][..., None])[..., 0]
    mean = weights @ means
    cov = (means - mean).T * weights @ (means - mean)
    cov += _weighted(scaled, news, evidence.cov[kept])
    cov += _weighted(scaled, loadings, evidence.state_cov[points])
    earlier, apart = np.minimum.outer(ahead, ahead), np.abs(ahead[:, None] - ahead)
    cov += scaled @ DRIFT[points] * earlier
    for persistence in _PERSISTENCES:
        stationary = scaled[PERSISTENCE[points] == persistence].sum() / (1 - persistence**2)
        decay = persistence ** np.arange(2 * horizon + 1)
        cov += stationary * decay[apart] * (1 - decay[2 * earlier])
    return Forecast(mean, cov)


def _weighted(weights: np.ndarray, loadings: np.ndarray, covs: np.ndarray) -> np.ndarray:
    """The sum of w L C L' over the first axis."""
    return np.tensordot(weights[:, None, None] * loadings @ covs, loadings, ((0, 2), (0, 2)))


def posterior(noise: Noise, prior: Weights) -> Weights:
    return softmax(noise.loglik + np.log(prior))


def learnt_prior(others: list[Noise]) -> Weights:
    """How the variances are distributed over a panel's regions, by the EM algorithm."""
    likelihoods = np.array([posterior(each, FLAT) for each in others]).reshape(-1, *FLAT.shape)
    prior = FLAT
    for _ in range(_EM_STEPS):
        joint = likelihoods * prior
        counts = np.sum(joint / joint.sum(axis=(1, 2), keepdims=True), 0) + _PRIOR_REGIONS * FLAT
        prior = counts / counts.sum()
    return prior
