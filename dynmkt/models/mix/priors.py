"""The marketing mix's default priors. docs/explanation/mix.md explains them."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter

TAIL = 3.0  # the shape of the inverse-gamma prior of the channels' mean ROI
_ALIKE, _ALIKE_STEEPNESS = 0.8, 0.9  # correlations between the channels' log parameters
_Z90 = 1.6448536269514722
# By kind of parameter: the median of its log-normal prior, in its units, and the log's deviation.
LOGNORMAL = {
    "roi": (1.0, 1.0),
    "synergy": (0.01, 1.0),
    "drift_var": (0.03**2, 1.4),
    "control_spread": (0.15, 1.0),
    "season_spread": (0.3, 1.0),
    "level_var": (0.03**2, 2.0),
    "obs_var": (0.4**2, 2.0),
}


def positive(name: str, lower: float = 0.0, **terms: Any) -> Parameter:
    """A parameter whose search starts at the median of its log-normal prior."""
    median = LOGNORMAL[name.partition("[")[0]][0]
    return Parameter(name, lower=lower, starts=(median,), dynamic=False, **terms)


def defaults(parameters: Sequence[Parameter], inputs: Inputs) -> dict[str, Any]:
    """The log-normal priors by name, or a normal one for an ROI that may be negative."""
    from numpyro.distributions import LogNormal, Normal

    priors = {}
    for p in parameters:
        if p.linear or (kind := p.name.partition("[")[0]) not in LOGNORMAL:
            continue
        (median, width), unit = LOGNORMAL[kind], p.unit(inputs)
        family, terms = LogNormal, (jnp.log(median * unit), width)
        family, terms = (family, terms) if p.lower == 0 else (Normal, (unit, 3 * unit))
        priors[p.name] = family(*terms, validate_args=False)
    return priors


def between(ends: Sequence[Any], is_positive: bool) -> Any:
    """The log-normal or normal prior that puts 90% of its mass between two ends."""
    from numpyro.distributions import LogNormal, Normal

    low, high = map(jnp.log, ends) if is_positive else ends
    family = LogNormal if is_positive else Normal
    return family((low + high) / 2, (high - low) / 2 / _Z90, validate_args=False)


def of_one_return(unit: Any) -> Any:
    """One channel's ROI under the joint prior of `coupling`. Its mean is `unit`."""
    from dynmkt.models.declarations.priors import Lomax

    return Lomax(TAIL, (TAIL - 1) * unit)


def coupling(multiples: Float[Array, " channel"]) -> Float[Array, ""]:
    """The log of the joint prior of some ROIs, in multiples of their means, over that of each.

    They are exponential about one unknown mean, which is integrated out. So media's total share of
    the outcome has about the same prior however many channels there are, any split of it is as
    likely as another, and a channel may well do nothing.
    """
    n, x = len(multiples), multiples / (TAIL - 1)
    constant = math.lgamma(TAIL + n) - math.lgamma(TAIL) - n * math.log(TAIL)
    return constant - (TAIL + n) * jnp.log1p(x.sum()) + (TAIL + 1) * jnp.log1p(x).sum()


def draw(priors: Sequence[Any], key: Array, count: int) -> Float[Array, "draw channel"]:
    """Draws of some ROIs. Those of `of_one_return` share their unknown mean, as in `coupling`."""
    from dynmkt.models.declarations.priors import Lomax

    common, *keys = jax.random.split(key, len(priors) + 1)
    mean = 1 / jax.random.gamma(common, TAIL, (count,))
    draws = [
        prior.scale * mean * jax.random.exponential(key, (count,))
        if isinstance(prior, Lomax)
        else prior.sample(key, (count,))
        for prior, key in zip(priors, keys, strict=True)
    ]
    return jnp.stack(draws, axis=1)


def alike(name: str, scores: Float[Array, " channel"]) -> Float[Array, ""]:
    """The log of the factor that correlates the standard normal scores of one curve parameter.

    Channels in one market tend to have curves of like shape, so one that the data reveal says
    something of one that they do not. No channel's own prior changes.
    """
    n, squares = len(scores), jnp.sum(scores**2)
    r = _ALIKE_STEEPNESS if name == "steepness" else _ALIKE
    along = 1 + (n - 1) * r
    joint = (squares - r * scores.sum() ** 2 / along) / (1 - r)
    return (squares - joint - (n - 1) * math.log(1 - r) - math.log(along)) / 2
