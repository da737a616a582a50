"""NumPyro and samplers: arrays in, arrays out."""

from dynmkt.bayes.distribution import StateSpace
from dynmkt.bayes.evidence import bridge
from dynmkt.bayes.particle_mcmc import ParticleChain, particle_gibbs, particle_metropolis
from dynmkt.models.priors import CappedInverseGamma

__all__ = [
    "CappedInverseGamma",
    "ParticleChain",
    "StateSpace",
    "bridge",
    "particle_gibbs",
    "particle_metropolis",
]
