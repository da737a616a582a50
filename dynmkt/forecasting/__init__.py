"""Projections and their accuracy: arrays in, arrays out."""
