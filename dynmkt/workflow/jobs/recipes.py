"""Priors as plain values, for a saved posterior."""

from typing import Any

import jax


def describe(prior: Any) -> Any:
    """A NumPyro family and its arguments if those rebuild the prior, and otherwise its name."""
    if isinstance(prior, str):
        return prior
    try:
        arguments = {name: float(getattr(prior, name)) for name in prior.arg_constraints}
        recipe = {"family": type(prior).__name__, "arguments": arguments}
        again = revive(recipe)
        same = type(again) is type(prior) and jax.tree.leaves(again) == jax.tree.leaves(prior)
    except (AttributeError, TypeError, ValueError):
        return type(prior).__name__
    return recipe if same else type(prior).__name__


def revive(saved: Any) -> Any:
    if isinstance(saved, str):
        return saved
    from numpyro import distributions

    family = getattr(distributions, saved["family"], None)
    if not (isinstance(family, type) and issubclass(family, distributions.Distribution)):
        raise ValueError(f"{saved['family']} is no distribution")
    with jax.enable_x64(True):
        return family(**{name: float(value) for name, value in saved["arguments"].items()})
