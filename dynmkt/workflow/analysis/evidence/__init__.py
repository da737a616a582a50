"""Whether the data, and any lift tests, support the effect that a fit credits to an input."""
