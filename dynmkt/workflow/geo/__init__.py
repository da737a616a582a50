"""Geo experiments: from a table of regions to the tables of a design or a result."""
