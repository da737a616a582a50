"""A specification and a panel go in, and estimates or draws come out."""
