"""NumPyro and samplers: arrays in, arrays out."""

from dynmkt.bayes.distribution import StateSpace
from dynmkt.models.priors import CappedInverseGamma

__all__ = ["CappedInverseGamma", "StateSpace"]
