"""Filters for counts whose signal is a linear Gaussian system."""
