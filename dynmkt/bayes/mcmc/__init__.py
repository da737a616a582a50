"""Markov chain samplers, and the normal approximation that starts them."""
