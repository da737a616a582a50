"""The wear-out model's default priors. docs/explanation/wearout.md explains them."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp

from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Parameter

# By kind of parameter: the mean and deviation of its normal prior.
NORMAL = {
    "repetition_wearout": (0.0, 0.05),
    "interaction": (0.0, 0.05),
    "pooling": (0.0, 0.1),
    "forgetting": (-2.5, 1.0),
    "forgetting_goodwill": (0.0, 1.0),
    "forgetting_curve": (0.0, 1.0),
    "forgetting_competitor": (0.0, 0.5),
    "forgetting_emotional": (0.0, 1.0),
}
_PAPER = 18 / 5  # the goodwill for each theme in Bruce (2008)


def defaults(
    parameters: Sequence[Parameter], inputs: Inputs, y: str, themes: int, effects: Mapping[str, str]
) -> dict[str, Any]:
    """The priors by name. `effects` has the column of each coefficient of a control."""
    from numpyro import distributions as dist

    spread, per_theme = inputs.scale(y), inputs.mean(y) / themes
    wearout = dist.TransformedDistribution(
        dist.Normal(-1.5, 1.0, validate_args=False),
        dist.transforms.SigmoidTransform(),
        validate_args=False,
    )
    logs = {
        "potency": (per_theme / _PAPER, 1.0),
        "shape": (1.0, 0.5),
        "obs_var": ((0.2 * spread) ** 2, 2.0),
        "goodwill_var": ((0.1 * spread) ** 2, 2.0),
        "quality_var": (1e-4, 1.4),
    }
    priors = {}
    for p in parameters:
        column = effects.get(p.name)
        if column or p.component:
            size = inputs.facts[f"deviation[{column}]"] if column else 1
            priors[p.name] = dist.Normal(0.0, spread / size, validate_args=False)
        elif (kind := p.name.partition("[")[0]) in logs:
            middle, width = logs[kind]
            priors[p.name] = dist.LogNormal(jnp.log(middle), width, validate_args=False)
        elif kind in NORMAL:
            priors[p.name] = dist.Normal(*NORMAL[kind], validate_args=False)
        else:
            priors[p.name] = wearout
    return priors
