"""NumPyro and samplers: arrays in, arrays out."""

from dynmkt.bayes.diagnostics.evidence import bridge
from dynmkt.bayes.distribution import StateSpace
from dynmkt.bayes.particles.particle_mcmc import ParticleChain, particle_gibbs, particle_metropolis
from dynmkt.models.declarations.priors import CappedInverseGamma

__all__ = [
    "CappedInverseGamma",
    "ParticleChain",
    "StateSpace",
    "bridge",
    "particle_gibbs",
    "particle_metropolis",
]
