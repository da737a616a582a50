"""A structure that is chosen for each series, by averaging over candidates."""
