"""Checks on a posterior: convergence, identification and the marginal likelihood."""
