"""Everything about JAX as a machine: batching, devices, memory, compiling and the disk cache."""
