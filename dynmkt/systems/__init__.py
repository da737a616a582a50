"""State-space types, and simulation from them."""

from dynmkt.systems.dynamics import combine, discretise, stationary
from dynmkt.systems.joining import Drift, drift
from dynmkt.systems.linear import LinearGaussian
from dynmkt.systems.nonlinear import Nonlinear
from dynmkt.systems.simulation import Simulation, simulate
from dynmkt.systems.sparse import Sparse

__all__ = [
    "Drift",
    "LinearGaussian",
    "Nonlinear",
    "Simulation",
    "Sparse",
    "combine",
    "discretise",
    "drift",
    "simulate",
    "stationary",
]
