"""Starts that spread over the many peaks of the likelihood of an ARMA model or a damped trend.

How high a start is says little about the peak that it leads to, so the optimiser runs from all of
them.
"""

import itertools

import numpy as np
import scipy
from jaxtyping import Float

from dynmkt.estimation.problem import Problem
from dynmkt.models.declarations.polynomial import LagPolynomial

_INSET = 0.92  # keeps the starts off the unit circle, where every slope vanishes
_NOTCHES = 16
_LASTING = (0.99999, 0.998, 0.99999, 0.98)
_AR_RADIUS, _MA_RADIUS = 0.9, 0.97


def scatter(problem: Problem) -> dict[str, Float[np.ndarray, " start"]]:
    """Values of the lag polynomials' coefficients, by name. A plain autoregression needs none.

    The first starts fill the region of partial autocorrelations evenly.
    In the rest, a pair of autoregressive roots nearly cancels a pair of the moving average. Such a
    notch in the spectrum can make a narrow peak at any frequency.
    """
    polynomials = list(dict.fromkeys(filter(None, (p.polynomial for p in problem.searched))))
    kinds, terms = {poly.moving_average for poly in polynomials}, sum(map(_order, polynomials))
    if not kinds or (kinds == {False} and sum(p.is_variance for p in problem.parameters) < 2):
        return {}
    simple = len(kinds) == 1 and terms < 3 and not any(poly.faint for poly in polynomials)
    count = 8 if simple else 16 if terms < 4 else 32
    pairs = [
        (ar, ma)
        for ar, ma in itertools.pairwise(polynomials)
        if ma.moving_average and not ar.moving_average and min(_order(ar), _order(ma)) > 1
    ]
    # Halton's sequence, if not scrambled, involves no random numbers.
    shares = scipy.stats.qmc.Halton(terms, scramble=False).random(count + _NOTCHES * len(pairs))
    shares[0] = 0.5
    columns = iter(np.sin(_INSET * np.pi * (shares - 0.5)).T)
    partials = {poly: np.array([next(columns) for _ in poly.names]) for poly in polynomials}
    values = {poly: np.array(poly.coefficients(list(pacf))) for poly, pacf in partials.items()}

    frequencies = np.pi * ((np.arange(_NOTCHES) + 0.5) / _NOTCHES) ** 1.3  # more are near zero
    for start, (pair, frequency) in enumerate(itertools.product(pairs, frequencies), count):
        for poly, radius in zip(pair, (_AR_RADIUS, _MA_RADIUS), strict=True):
            sign = 1 if poly.moving_average else -1
            tail = sign * np.array(poly.coefficients(list(partials[poly][2:, start])))
            notch = [1, -2 * radius * np.cos(frequency), radius**2]
            values[poly][:, start] = sign * np.convolve(notch, np.append(1, tail))[1:]
    lags = {name: values[poly][i] for poly in polynomials for i, name in enumerate(poly.names)}
    for p in (p for p in problem.searched if p.polynomial and _order(p.polynomial) == 1):
        lags[p.name] = np.interp(lags[p.name], (-1, 1), (p.lower, p.upper))
    for poly in (poly for poly in polynomials if poly.faint):
        lags[poly.names[0]][::2] = np.resize(_LASTING, len(shares[::2]))
    return lags


def _order(polynomial: LagPolynomial) -> int:
    return len(polynomial.names)
