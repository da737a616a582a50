"""Models that add something to any other model."""
