"""Any model and its data as a JAX pytree."""
