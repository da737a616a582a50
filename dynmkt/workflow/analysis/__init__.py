"""Estimates or draws go in, and tables come out."""
