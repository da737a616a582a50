"""Optimisers and standard errors: arrays in, arrays out."""

from dynmkt.estimation.expectation import Ascent, em
from dynmkt.estimation.inference import Covariances, covariances
from dynmkt.estimation.newton import Convergence
from dynmkt.estimation.optimize import Optimum, maximize

__all__ = ["Ascent", "Convergence", "Covariances", "Optimum", "covariances", "em", "maximize"]
