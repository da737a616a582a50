"""A result goes in, and a plan of spending comes out."""
