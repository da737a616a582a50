"""The steps of the extended, unscented and hidden Markov filters."""
