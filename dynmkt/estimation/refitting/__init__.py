"""Methods that fit each series many times over: the bootstrap, and partial pooling."""
