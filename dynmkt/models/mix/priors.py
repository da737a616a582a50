"""The marketing mix's default priors. docs/mix.md explains them."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter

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


def defaults(
    parameters: Sequence[Parameter], inputs: Inputs, stated: Mapping[str, tuple[float, float]]
) -> dict[str, Any]:
    """The priors by name. `stated` has the user's 90% range for some channels' ROI."""
    from numpyro.distributions import LogNormal, Normal

    priors = {}
    for p in parameters:
        if p.linear or (kind := p.name.partition("[")[0]) not in LOGNORMAL:
            continue
        family, (median, width) = LogNormal if p.lower == 0 else Normal, LOGNORMAL[kind]
        if p.column is not None and p.column in stated:
            low, high = np.log(stated[p.column]) if p.lower == 0 else stated[p.column]
            terms = (low + high) / 2, (high - low) / 2 / _Z90
        elif p.lower == 0:
            terms = jnp.log(median * p.unit(inputs)), width
        else:
            terms = p.unit(inputs), 3 * p.unit(inputs)
        priors[p.name] = family(*terms, validate_args=False)
    return priors
