"""Independent NumPy versions of what the kernels compute."""

import numpy as np
from scipy.linalg import block_diag


def random_system(seed, m, n, periods, *, diffuse=0, obs_rank=None, state_rank=None, varying=True):
    """Keyword arguments of a hard system: offsets, full noise matrices and a far-off start."""
    rng = np.random.default_rng(seed)
    lead = (periods,) if varying else ()

    def cov(lead, size, rank):
        root = rng.normal(size=(*lead, size, size + 2 if rank is None else rank)) / 2
        return root @ root.swapaxes(-1, -2)

    rotation = np.linalg.qr(rng.normal(size=(*lead, m, m)))[0]
    return {
        "transition": rotation * rng.uniform(0.6, 1.0, (*lead, 1, m)),
        "design": rng.normal(size=(*lead, n, m)),
        "state_cov": cov(lead, m, state_rank),
        "obs_cov": cov(lead, n, obs_rank),
        "state_intercept": rng.normal(size=(*lead, m)),
        "obs_intercept": rng.normal(size=(*lead, n)) + 50,
        "initial_mean": rng.normal(size=m) + 10,
        "initial_cov": cov((), m, None),
        "diffuse": np.arange(m) < diffuse if diffuse else None,
    }


def random_data(seed, n, periods, missing=0.25):
    rng = np.random.default_rng([seed, 1])
    y = rng.normal(size=(periods, n)) * 3 + 50
    return np.where(rng.random(y.shape) < missing, np.nan, y)


def by_period(spec, periods):
    axes = {"transition": 2, "design": 2, "state_cov": 2, "obs_cov": 2}
    axes |= {"state_intercept": 1, "obs_intercept": 1}
    return [np.broadcast_to(spec[k], (periods, *spec[k].shape[-d:])) for k, d in axes.items()]


def joint(spec, periods):
    """The stacked states' mean, covariance and loading on the diffuse states; then Z, c and H."""
    T, Z, Q, H, d, c = by_period(spec, periods)
    m = T.shape[-1]
    reach = np.eye(periods * m).reshape(periods, m, -1)
    for t in range(1, periods):
        reach[t] += T[t] @ reach[t - 1]
    reach = reach.reshape(periods * m, -1)
    mean = reach @ np.concatenate([spec["initial_mean"], *d[1:]])
    cov = reach @ block_diag(spec["initial_cov"], *Q[1:]) @ reach.T
    mask = np.zeros(m, bool) if spec.get("diffuse") is None else spec["diffuse"]
    return mean, cov, reach[:, :m][:, mask], block_diag(*Z), c.ravel(), block_diag(*H)


def dense(spec, y):
    """Log-likelihood and state moments by conditioning the joint Gaussian on the observed cells.

    Diffuse states get a flat prior, which is generalised least squares.
    """
    periods, m = len(y), len(spec["initial_mean"])
    mean, cov, B, Z, c, H = joint(spec, periods)
    cov = cov + B @ B.T  # finite variance changes nothing beside infinite, and helps the inverse
    seen = ~np.isnan(y.ravel())
    Z, r = Z[seen], (y.ravel() - c - Z @ mean)[seen]
    S = Z @ cov @ Z.T + H[np.ix_(seen, seen)]
    X, inverse = Z @ B, np.linalg.inv(S)
    information = X.T @ inverse @ X
    delta = np.linalg.solve(information, X.T @ inverse @ r)
    r = r - X @ delta
    gain = cov @ Z.T @ inverse
    leak = B - gain @ X
    mean = mean + B @ delta + gain @ r
    cov = cov - gain @ Z @ cov + leak @ np.linalg.solve(information, leak.T)
    logdet = np.linalg.slogdet(S)[1] + np.linalg.slogdet(information)[1]
    loglik = -(seen.sum() * np.log(2 * np.pi) + logdet + r @ inverse @ r) / 2
    blocks = cov.reshape(periods, m, periods, m)[np.arange(periods), :, np.arange(periods)]
    return loglik, mean.reshape(periods, m), blocks


def minimax(spec, y, gamma, weight=None):
    """Equations 13 and 16 to 19 of Rubel and Naik as printed, with H inverted."""
    T, Z, Q, H, d, c = by_period(spec, len(y))
    a, P = spec["initial_mean"], spec["initial_cov"]
    eye = np.eye(len(a))
    weight = eye if weight is None else weight
    criterion, trail = 0.0, []
    for t in range(len(y)):
        if t:
            a, P = T[t] @ a + d[t], T[t] @ P @ T[t].T + Q[t]
        seen = ~np.isnan(y[t])
        z, h = Z[t][seen], H[t][np.ix_(seen, seen)]
        v, F = (y[t] - c[t])[seen] - z @ a, z @ P @ z.T + h
        criterion -= (np.linalg.slogdet(2 * np.pi * F)[1] + v @ np.linalg.solve(F, v)) / 2
        core = np.linalg.inv(
            eye - seen.any() * weight @ P / gamma + z.T @ np.linalg.solve(h, z) @ P
        )
        pull = z.T @ np.linalg.solve(h, v)
        trail.append((a, P, core, pull))
        a, P = a + P @ core @ pull, P @ core
    costate, later = [], np.zeros(len(a))
    for t, (_, _, core, pull) in reversed(list(enumerate(trail))):
        costate.insert(0, core @ (later + pull))
        later = T[t].T @ costate[0]
    means, covs = (np.array([row[i] for row in trail]) for i in (0, 1))
    return criterion, means, covs, np.array(costate)
