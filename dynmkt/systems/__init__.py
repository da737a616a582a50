"""State-space types, and simulation from them."""

from dynmkt.systems.dynamics import combine, discretise, stationary
from dynmkt.systems.linear import LinearGaussian
from dynmkt.systems.simulation import Simulation, simulate
from dynmkt.systems.sparse import Sparse

__all__ = [
    "LinearGaussian",
    "Simulation",
    "Sparse",
    "combine",
    "discretise",
    "simulate",
    "stationary",
]
