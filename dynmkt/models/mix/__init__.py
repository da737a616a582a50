"""The marketing-mix model."""
