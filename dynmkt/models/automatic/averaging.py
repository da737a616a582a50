"""Each series' structure, as the average of the candidates under their posterior probabilities.

A filter's gains do not depend on the data, so series with the same gaps share them, and a batch is
scored by a few matrix products. That is done in NumPy, where it takes less time than compiling.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dynmkt.models.automatic import candidates
from dynmkt.models.automatic.candidates import Matrices
from dynmkt.runtime.batch_map import in_parallel

# The likelihoods are raised to these powers, since no candidate is exactly right. That of the
# logarithm is low because a logarithm turns a trend into a forecast of compound growth.
_TRUST, _TRUST_IN_LOG = 0.85, 0.2
_LOG_ODDS = -0.2  # for the logarithm, before the data are seen
_WIDE = 1e6  # a flat prior's variance, as a multiple of the noise
_LIKELY = 0.01  # the probability below which a part is left out
_FEW_GAPS = 8
_CELLS = 2**22  # of whitened data that are held at once


class Scores(NamedTuple):
    """By candidate, series and scale: the log-likelihood, and the variance of the noise."""

    loglik: Float[np.ndarray, "candidate series 2"]
    noise: Float[np.ndarray, "candidate series 2"]


def choose(
    periods: tuple[float, ...],
    y: Float[np.ndarray, "series time"],
    regressors: Float[np.ndarray, "series time k"],
    may_transform: bool,
) -> dict[str, np.ndarray]:
    """By series, the averaged parameters, the power, and the probability of each part."""
    seen = ~np.isnan(y)
    count = np.maximum(seen.sum(axis=1), 1)
    is_positive = may_transform & (seen.sum(axis=1) > 0) & (np.where(seen, y, 1).min(axis=1) > 0)
    logs = np.log(np.where(seen & is_positive[:, None], y, 1))
    centre, mean = np.exp(logs.sum(axis=1) / count), np.nansum(y, axis=1) / count
    scales = np.stack([centre[:, None] * (logs - np.log(centre)[:, None]), y - mean[:, None]], -1)
    columns = np.where(seen[..., None], np.dstack([scales, _standardised(regressors, seen)]), 0)

    lengths = y.shape[1] - seen[:, ::-1].argmax(axis=1)
    lengths, groups = np.where(seen.any(axis=1), lengths, 1), defaultdict(list)
    # Lengths are rounded to a power of √2, so that series of like length share their filters.
    spans, values = 2 ** (np.round(2 * np.log2(lengths)) / 2), candidates.draw(periods)
    within = np.arange(y.shape[1]) < lengths[:, None]
    for i, gaps in enumerate(within & ~seen):
        pattern = gaps.tobytes() if gaps.sum() > _FEW_GAPS else bool(gaps.any())
        groups[spans[i], pattern].append(i)

    def score(group: tuple[tuple[float, Any], list[int]]) -> None:
        (span, pattern), members = group
        cells = np.s_[members, : lengths[members].max()]
        given = columns[cells], seen[cells]
        given = (_filled(*given, within[cells]), within[cells]) if pattern is True else given
        system = candidates.matrices(periods, values, np.exp(-values["fade"] / span), np)
        loglik, noise = _score(system, values["obs_var"], *given)
        scores.loglik[:, members], scores.noise[:, members] = loglik, noise

    scores = Scores(*np.zeros((2, candidates.COUNT, len(y), 2)))
    in_parallel(score, list(groups.items()))
    chosen = _average(periods, scores, is_positive)
    floor = np.where((np.where(seen, y, 0) < 0).any(axis=1), -np.inf, 0)
    fading = np.exp(-chosen.pop("fade") / spans)
    return chosen | {"centre": centre, "floor": floor, "periods": count, "fading": fading}


def _standardised(x: Float[np.ndarray, "series time k"], seen: np.ndarray) -> np.ndarray:
    x, count = np.where(seen[..., None], x, 0), np.maximum(seen.sum(axis=1), 1)[:, None, None]
    gaps = np.where(seen[..., None], x - x.sum(axis=1, keepdims=True) / count, 0)
    spread = np.sqrt((gaps**2).sum(axis=1, keepdims=True) / count)
    return gaps / np.where(spread > 1e-9 * np.abs(x).max(axis=1, keepdims=True), spread, np.inf)


def _filled(columns: np.ndarray, seen: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Each gap takes the values before it and a regressor of its own, which leaves it no say.

    Series with a few gaps can then share the gains of those with none.
    """
    gaps, times = within & ~seen, np.arange(seen.shape[1])
    latest = np.maximum.accumulate(times * seen, axis=1)
    numbers = np.arange(1, gaps.sum(axis=1).max() + 1)
    dummies = (gaps * gaps.cumsum(axis=1))[..., None] == numbers
    return np.dstack([np.take_along_axis(columns, latest[..., None], axis=1), dummies])


def _score(
    system: Matrices,
    obs_var: Float[np.ndarray, " candidate"],
    columns: Float[np.ndarray, "series time c"],
    seen: Bool[np.ndarray, "series time"],
) -> Scores:
    """Series with the same gaps. The first two columns are the outcome, and the rest regressors."""
    count, length, width = columns.shape
    gains, precisions = _gains(system, obs_var, seen.max(axis=0))
    # With more columns than periods, it is quicker to filter an identity matrix and multiply by it.
    shared = _whiten(system, gains, precisions, np.eye(length)) if count * width > length else None
    parts = []
    for rows in np.array_split(np.arange(count), -(-columns.size * len(obs_var) // _CELLS)):
        if not len(rows):
            continue
        flat = columns[rows].transpose(1, 0, 2).reshape(length, -1)
        if shared is None:
            errors = _whiten(system, gains, precisions, flat)
        else:
            errors = shared.reshape(-1, length) @ flat
        errors = errors.reshape(len(obs_var), length, len(rows), width)
        errors *= seen[rows].T[..., None]
        parts.append(_regress(errors))
    squares, volume, rank = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
    volume -= np.log(np.where(precisions > 0, precisions, 1)) @ seen.T
    free = np.maximum(seen.sum(axis=1) - 1 - rank.max(axis=0), 1)[:, None]
    squares = np.maximum(squares, np.finfo(float).tiny)
    return Scores(
        -(volume[..., None] + free * np.log(squares)) / 2, squares / np.maximum(free - 2, 1)
    )


def _regress(errors: Float[np.ndarray, "candidate time series c"]) -> tuple[np.ndarray, ...]:
    """The sums of squared residuals, and the log determinant and rank of the Gram matrix."""
    if not (k := errors.shape[-1] - 2):
        squares = np.einsum("gtsc,gtsc->gsc", errors, errors)
        return squares, np.zeros(squares.shape[:2]), np.zeros(squares.shape[:2])
    by_series = np.ascontiguousarray(errors.transpose(0, 2, 1, 3))
    gram = by_series.mT @ by_series
    root = np.linalg.cholesky(gram[..., 2:, 2:] + np.eye(k) / _WIDE)
    explained = (np.linalg.solve(root, gram[..., 2:, :2]) ** 2).sum(axis=-2)
    pivots = np.diagonal(root, axis1=-2, axis2=-1) ** 2
    squares = np.diagonal(gram, axis1=-2, axis2=-1)[..., :2] - explained
    return squares, np.log(pivots).sum(axis=-1), (pivots > 100 / _WIDE).sum(axis=-1)


def _gains(system: Matrices, obs_var: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, ...]:
    """By period the Kalman gains, and by candidate the innovations' precisions.

    The level starts diffuse, so the first observation only fixes it.
    """
    T, z, eye = system.transition, system.design, np.eye(len(system.design))
    P, Q = system.initial_var[..., None] * eye, system.state_var[..., None] * eye
    gains, precisions = np.zeros((len(seen), *P.shape[:2])), np.zeros((len(P), len(seen)))
    turned, first = np.ascontiguousarray(T.mT), seen.argmax()
    for t, is_seen in enumerate(seen):
        if is_seen:
            M = P @ z
            F = M @ z + obs_var
            if t == first:
                gains[t, :, 0], row = 1, F[:, None] * eye[0] / 2 - M
                P[:, 0] += row
                P[:, :, 0] += row
            else:
                gains[t], precisions[:, t] = M / F[:, None], 1 / F
                P -= gains[t][..., None] * M[:, None]
        P = T @ P @ turned + Q
    return gains, precisions


def _whiten(
    system: Matrices,
    gains: np.ndarray,
    precisions: np.ndarray,
    columns: Float[np.ndarray, "time c"],
) -> Float[np.ndarray, "candidate time c"]:
    """The standardised one-step errors of each column under each candidate."""
    state = np.zeros((*gains.shape[1:], columns.shape[1]))
    errors = np.zeros((len(precisions), *columns.shape))
    begun = np.maximum.accumulate((columns != 0) @ np.diag(np.arange(1, columns.shape[1] + 1)), 0)
    for t, (gain, width) in enumerate(zip(gains, begun.max(axis=1), strict=True)):
        active = state[..., :width]  # a column is all zeros until its first entry
        errors[:, t, :width] = error = columns[t, :width] - system.design @ active
        active[:] = system.transition @ (active + gain[..., None] * error[:, None])
    return errors * np.sqrt(precisions)[..., None]


def _average(periods: tuple[float, ...], scores: Scores, is_positive: np.ndarray) -> dict[str, Any]:
    """Deviations are averaged, and not variances, which a few wild candidates would dominate."""
    logs, values = _TRUST * scores.loglik, candidates.draw(periods)
    weights = np.exp(logs - (top := logs.max(axis=0)))
    evidence = top + np.log(weights.sum(axis=0))
    odds = _TRUST_IN_LOG * (evidence[:, 0] - evidence[:, 1]) + _LOG_ODDS
    of_log = np.where(is_positive, (1 + np.tanh(odds / 2)) / 2, 0)
    weights *= np.stack([of_log, 1 - of_log], axis=1) / weights.sum(axis=0)
    by_deviation = (weights * np.sqrt(scores.noise)).sum(axis=2).T
    by_variance, weights = (weights * scores.noise).sum(axis=2).T, weights.sum(axis=2).T

    chosen = {"power": np.round(1 - of_log, 1), "chance[log]": of_log}
    for name in candidates.variances(candidates.seasons(periods)):
        chance, prior = weights @ (values[name] > 0), np.mean(values[name] > 0)
        support = chance * (1 - prior), np.maximum(1 - chance, 0) * prior
        if prior < 1:
            chosen[f"chance[{name}]"] = support[0] / sum(support)
        chosen[name] = (by_deviation @ np.sqrt(values[name])) ** 2 * (chance >= _LIKELY)
    for name, part in (("damping", "slope_var"), ("ar1", "error_var"), ("fade", "drift_size")):
        variance = values[part]
        total = by_variance @ variance
        chosen[name] = by_variance @ (variance * values[name]) / np.where(total > 0, total, 1)
    return chosen
