"""All that may change with JAX: its internals, its versions, and fast_paths that lean on XLA."""
