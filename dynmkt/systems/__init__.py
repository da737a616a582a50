"""State-space types, and simulation from them."""

from dynmkt.systems.counts import Binomial, NegativeBinomial, Poisson
from dynmkt.systems.dynamics import combine, discretize, stationary
from dynmkt.systems.joining import Drift, drifting
from dynmkt.systems.linear import LinearGaussian, Period
from dynmkt.systems.nonlinear import Nonlinear
from dynmkt.systems.observed import Observed, StudentT
from dynmkt.systems.simulation import Simulation, simulate
from dynmkt.systems.sparse import Sparse

__all__ = [
    "Binomial",
    "Drift",
    "LinearGaussian",
    "NegativeBinomial",
    "Nonlinear",
    "Observed",
    "Period",
    "Poisson",
    "Simulation",
    "Sparse",
    "StudentT",
    "combine",
    "discretize",
    "drifting",
    "simulate",
    "stationary",
]
