"""The calls that a user makes, each of which runs from a specification to a result."""
