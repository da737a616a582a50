"""State-space types, and simulation from them."""

from dynmkt.systems.linear import LinearGaussian
from dynmkt.systems.simulation import Simulation, simulate

__all__ = ["LinearGaussian", "Simulation", "simulate"]
