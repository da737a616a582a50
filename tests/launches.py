"""Simulated launches: the designs of Kolsarici and Vakratsas (2015), tables 5 and 7a."""

import numpy as np

P, Q, MONTHS = 0.003, 0.025, 120
DESIGNS = ("sinusoidal", "quadratic", "ar1", "random_walk", "random_coefficient")
INTERACTIONS = ("interaction_sinusoidal", "interaction_random")


def effects(design, e):
    t = np.arange(1, MONTHS + 1)[:, None]
    if design == "sinusoidal":
        return np.array([7, 6]) + np.array([3, 3.2]) * np.sin([0.4, 0.3] * (t + np.array([0, 12])))
    if design == "quadratic":
        return 5e-4 * (np.array([1e4, 1.8e4]) + [-2, -1] * t**2 + [250, 20] * t) + e
    if design == "ar1":
        alpha = e + np.array([2, 1.8])
        for i in range(1, MONTHS):
            alpha[i] += [0.7, 0.8] * alpha[i - 1]
        return alpha
    if design == "random_walk":
        return e.cumsum(axis=0)
    if design == "random_coefficient":
        return [9, 7] + [3, 3.5] * e
    if design == "interaction_sinusoidal":
        return 10 + 1.7 * (-3 + 1.75 * np.sin(0.4 * t) + e[:, :1]) + e[:, 1:]
    return 3.75 + 2 * (2 + 1.5 * e[:, :1]) + e[:, 1:]


def adoptions(p, q, multiplier):
    """Each period's share of the market, from the closed form."""
    e = np.exp(-(p + q) * np.append(0, np.cumsum(multiplier)))
    return np.diff((1 - e) / (1 + q / p * e))


def launch(design, seed):
    """Sales in a market of 1, and the root of each channel's spend."""
    rng = np.random.default_rng(seed)
    x, e = 0.02 * rng.uniform(0.5, 1.5, (MONTHS, 2)), rng.standard_normal((MONTHS, 2))
    alpha = effects(design, e)
    x = x[:, : alpha.shape[1]]
    sales = adoptions(P, Q, np.exp((alpha * x).sum(axis=1)))
    return sales * np.exp(0.01 * rng.standard_normal(MONTHS)), x
