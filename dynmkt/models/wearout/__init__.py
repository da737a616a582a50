"""Advertising themes that wear out: Bruce (2008)."""
